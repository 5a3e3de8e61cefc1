"""What the kinds of picture share: a result cut into cases, and panels that go on any axes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from dafw._results.plots.one_variable import on_own_cells
from dafw._results.scored import along
from dafw._support import InputError, mpl, plt, xr

_STYLE: Any = {"text.parse_math": False, "date.converter": "concise", "font.size": 9}  # a dollar sign is text


class Panel(NamedTuple):
    """What draws on one pair of axes. Panels with the same `scale` get the same limits."""

    draw: Callable[[Any], object]
    scale: str = ""


def styled() -> AbstractContextManager[None]:
    """The settings under which dafw draws."""
    # This loads the backend. A notebook's turns on the showing of figures as it loads, which the context would undo.
    if not plt.get_fignums():
        plt.draw_if_interactive()  # type: ignore[no-untyped-call]
    return mpl.rc_context(_STYLE)


def split(dataset: xr.Dataset, dimensions: Sequence[str]) -> dict[str, xr.Dataset]:
    """The parts along these dimensions, by their names in words. Each has the dimension seed."""
    found = {}
    for labels, part in along(dataset, dimensions):
        words = [str(label) if name == "case" else f"{name} = {label}" for name, label in labels.items()]
        found[", ".join(words)] = part if "seed" in part.dims else part.expand_dims("seed")
    return found


def case_dimensions(result: xr.Dataset) -> list[str]:
    """The case and any sweeps."""
    return [str(name) for name in result["log_evidence"].dims if name not in ("time", "seed")]


def by_case(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each case, with each value of any sweep."""
    return split(result, case_dimensions(result))


def first_runs(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each case's first seed that did not fail, if it has one."""
    runs = {}
    for name, case in by_case(result).items():
        succeeded = np.flatnonzero(case.failure == "" if "failure" in case else case.log_evidence.notnull().any("time"))
        if succeeded.size:
            runs[name] = case.isel(seed=succeeded[0])
    return runs


def runs_with_states(view: xr.Dataset) -> dict[str, xr.Dataset]:
    """The same for one variable, each on its own cells."""
    return on_own_cells(first_runs(view))


def draw_band(axes: Any, across: Any, values: xr.DataArray, **style: Any) -> Any:
    """The mean over the seeds as a line, which is returned, and their 10% to 90% as a band."""
    (line,) = axes.plot(across, values.mean("seed"), linewidth=1.2, **style)
    known = values.notnull().any("seed").values
    if values.sizes["seed"] > 1 and known.any():
        band = values.isel({name: known for name in values.dims if name != "seed"}).quantile([0.1, 0.9], "seed")
        axes.fill_between(np.asarray(across)[known], *band, color=line.get_color(), alpha=0.2, lw=0)
    return line


def share_scales(panels: Iterable[tuple[Any, str]]) -> None:
    """Give axes of one scale the same colours, or else the same heights."""
    groups: dict[str, list[Any]] = {}
    for axes, scale in panels:
        if scale and axes.has_data():
            groups.setdefault(scale, []).append(axes)
    for group in groups.values():
        meshes = [axes.collections[0] for axes in group if axes.collections and axes.collections[0].colorbar]
        limits = np.array([mesh.get_clim() for mesh in meshes] or [axes.get_ylim() for axes in group])
        for set_limits in [mesh.set_clim for mesh in meshes] or [axes.set_ylim for axes in group]:
            set_limits(limits.min(), limits.max())


def axes_for(shape: tuple[int, int], count: int, given: Any, size: tuple[float, float]) -> list[Any]:
    """The user's axes for so many panels, or else those of a new figure with this shape and size of a panel."""
    if given is None:
        figure = plt.figure(figsize=(max(5.5, size[0] * shape[1]), 0.4 + size[1] * shape[0]), layout="constrained")
        return [figure.add_subplot(*shape, number + 1) for number in range(count)]
    found = np.ravel(np.array(given, dtype=object)).tolist()
    if not all(isinstance(item, mpl.axes.Axes) for item in found):
        raise InputError(f"axes must be matplotlib axes, or a list of them, not {type(given).__name__}")
    if len(found) != count:
        raise InputError(
            f"this picture has {count} panels, and {len(found)} axes were given; "
            "choose fewer with result.sel(case=...), variable= or show="
        )
    return found  # type: ignore[no-any-return]


def draw_panels(panels: Sequence[Panel], columns: int, given: Any, size: tuple[float, float]) -> mpl.figure.Figure:
    """Draw them in rows of so many columns, or on the user's axes."""
    columns = min(columns, len(panels))
    every = axes_for((-(-len(panels) // columns), columns), len(panels), given, size)
    for axes, panel in zip(every, panels, strict=True):
        panel.draw(axes)
    share_scales((axes, panel.scale) for axes, panel in zip(every, panels, strict=True))
    return figure_of(every[0])


def figure_of(axes: Any) -> mpl.figure.Figure:
    """The whole figure, also where the axes lie in a subfigure."""
    return axes.figure.figure  # type: ignore[no-any-return]
