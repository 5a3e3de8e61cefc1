"""Shows the members as they go through time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafw._results.netcdf import opened_result, require_result
from dafw._results.plots.captions import label, titled, when
from dafw._results.plots.layout import axes_for, figure_of, runs_with_states, styled
from dafw._results.plots.map_cells import map_cells
from dafw._results.plots.maps import fields_at, label_map, paint, paint_land
from dafw._results.plots.one_variable import clock_of, each_variable, has_state, is_number, state_of
from dafw._results.plots.panels import draw_profile, draw_series, is_map
from dafw._support import InputError, PathLike, check_writable, replacing, xr

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation

_MOST_FRAMES = 100
_WRITERS = {"gif": "pillow", "mp4": "ffmpeg"}
Frame = Callable[["xr.Dataset"], None]


def _profile(axes: Any, run: xr.Dataset, name: str, limits: tuple[float, float]) -> Frame:
    def draw(now: xr.Dataset) -> None:
        axes.clear()
        draw_profile(axes, run, now)
        margin = 0.08 * (limits[1] - limits[0]) or 1.0
        axes.set(title=titled(run, name), ylim=(limits[0] - margin, limits[1] + margin))
        axes.legend(loc="upper right", fontsize=7, frameon=False)

    return draw


def _series(axes: Any, run: xr.Dataset, name: str) -> Frame:
    draw_series(axes, run)
    axes.set_title(titled(run, name))
    cursor = axes.axvline(run.time.values[0], color="0.4", lw=1)

    def draw(now: xr.Dataset) -> None:
        cursor.set_xdata([now.time.values[()]] * 2)

    return draw


def _map(axes: Any, run: xr.Dataset, name: str, limits: tuple[float, float], level: float | None) -> Frame:
    first = state_of(run).isel({clock_of(run): 0})
    first = first.isel(member=0) if "member" in first.dims else first
    cells = map_cells(run, first, level)
    values = np.ma.masked_invalid(cells.values(first))
    mesh = paint(axes, run, cells, values, vmin=limits[0], vmax=limits[1])
    paint_land(axes, run, cells, values)
    axes.figure.colorbar(mesh, ax=axes, label=label(state_of(run), "mean"))
    label_map(axes, run, cells)
    axes.set_ylabel(label(run[cells.up], cells.up))

    def draw(now: xr.Dataset) -> None:
        mesh.set_array(np.ma.masked_invalid(cells.values(fields_at(run, now)["mean"])))
        axes.set_title(titled(run, name, when(now), cells.level))

    return draw


def _loaded(result: xr.Dataset, variable: str | Sequence[str] | None) -> list[dict[str, xr.Dataset]]:
    """For each variable, its runs at the times of the frames. They are read now, as the file will be closed."""
    clock = clock_of(require_result(result, "plot"))
    result = result.isel({clock: slice(None, None, -(-result.sizes[clock] // _MOST_FRAMES))})
    views = [runs_with_states(view) for _, view in each_variable(result, variable) if has_state(view)]
    if not any(views):
        raise InputError("an animation needs a result with the states of a run that did not fail")
    unused = ("forecast", "analysis", "smoothed_", "lead_", "state_", "truth_")
    kept = ("state_mean", "state_spread", "state_quantile")
    return [
        {
            name: run[[key for key in map(str, run) if key in kept or not key.startswith(unused)]].compute()
            for name, run in runs.items()
        }
        for runs in views
    ]


def animate(
    result: xr.Dataset | PathLike,
    path: PathLike | None = None,
    *,
    axes: Any = None,
    variable: str | Sequence[str] | None = None,
    level: float | None = None,
) -> FuncAnimation:
    """Animate the first seed of each case, and save it at `path` if one is given, as .gif or .mp4.

    A line shows its members, the truth and the observations, a map shows the mean, and a single number its series.
    There are at most 100 frames. The other arguments are those of `plot`.
    In a notebook, show it with `IPython.display.HTML(animation.to_jshtml())`.
    """
    from matplotlib.animation import FuncAnimation, writers

    if path is not None:
        target, ending = check_writable(path), Path(path).suffix[1:].lower()
        writer = _WRITERS.get(ending, "")
        if not writers.is_available(writer):
            raise InputError("an animation is saved as .gif, or as .mp4 where the program ffmpeg is installed")
    with opened_result(result, "an animation") as opened:
        views = _loaded(opened, variable)
    count, frames = sum(map(len, views)), []
    columns = min(len(views[0]), 2 if len(views[0]) <= 4 else 3)
    with styled():
        every = axes_for((-(-count // columns), columns), count, axes, (4.5, 2.8))
        panels = iter(every)
        for runs in views:
            shown = [run[name] for run in runs.values() for name in ("state", "state_quantile", "truth") if name in run]
            limits = float(np.nanmin([item.min() for item in shown])), float(np.nanmax([item.max() for item in shown]))
            for name, run in runs.items():
                own = next(panels), run, name, limits
                if is_number(run):
                    frames.append((run, _series(*own[:3])))
                else:
                    frames.append((run, _map(*own, level) if is_map(run) else _profile(*own)))

    def draw(index: int) -> Any:
        with styled():
            for run, draw_frame in frames:
                clock = clock_of(run)
                now = run.isel({clock: index})
                if state_of(run).isel({clock: index}).notnull().any():  # it may be another case's time
                    draw_frame(now if clock == "time" else now.sel(time=now[clock]))

    first = frames[0][0]
    animation = FuncAnimation(figure_of(every[0]), draw, first.sizes[clock_of(first)], interval=100)
    if path is not None:
        with replacing(target) as temporary:  # the writers go by the ending of the name
            named = Path(f"{temporary}.{ending}")
            try:
                animation.save(named, writer, dpi=80)
                named.replace(temporary)
            finally:
                named.unlink(missing_ok=True)
    return animation
