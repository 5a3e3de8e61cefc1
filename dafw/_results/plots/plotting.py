"""Chooses the kind of picture, and saves it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dafw._results.netcdf import opened_result, require_result
from dafw._results.plots.diagnosis_panels import diagnosis_panels
from dafw._results.plots.layout import by_case, draw_panels, styled
from dafw._results.plots.overview import draw_overview
from dafw._results.plots.passages import draw_passage, is_passage
from dafw._results.plots.posteriors import posterior_panels
from dafw._results.plots.scores import rank_panels, score_panels, sweep_panels
from dafw._results.plots.space_time import space_time_panels
from dafw._results.plots.statistics_panels import draw_statistics
from dafw._results.statistics_file import is_statistics
from dafw._support import InputError, PathLike, check_writable, mpl, replacing, unknown_name, xr

# Each kind, with the options that it takes.
KINDS = {
    "overview": ("variable", "level"),
    "space-time": ("axes", "variable", "show"),
    "scores": ("axes", "variable", "show"),
    "ranks": ("axes", "variable"),
    "parameters": ("axes", "show"),
    "sweep": ("axes", "variable", "show"),
    "diagnosis": ("axes",),
}


def _several(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


def _draw(result: xr.Dataset, kind: str, axes: Any, variables: Sequence[str], show: Sequence[str]) -> mpl.figure.Figure:
    columns, size = 2, (5.0, 3.0)
    if kind == "space-time":
        (panels, columns), size = space_time_panels(result, variables, show), (3.1, 2.3)
    elif kind == "ranks":
        panels, columns, size = rank_panels(result, variables), min(len(by_case(result)), 4), (2.8, 2.3)
    elif kind == "parameters":
        panels, columns, size = posterior_panels(result, show), 4, (2.8, 2.3)
    elif kind == "diagnosis":
        panels, columns, size = diagnosis_panels(result), 1, (9.0, 2.1)
    else:
        panels = (sweep_panels if kind == "sweep" else score_panels)(result, variables, show)
    if not panels:
        raise InputError("there is nothing to draw: the result has no states, or all its runs failed")
    return draw_panels(panels, columns, axes, size)


def _require_options(result: xr.Dataset, kind: str, given: Sequence[str]) -> None:
    if is_statistics(result):
        if kind != "overview" or set(given) - {"axes", "variable"}:
            raise InputError(
                "the statistics of an analysis have one kind of picture, which takes only variable and axes"
            )
        return
    for name in given:
        if name not in (("axes",) if is_passage(result) and kind == "overview" else KINDS[kind]):
            kinds = ", ".join(own for own, options in KINDS.items() if name in options)
            raise InputError(f"this picture takes no {name}, which is for the kinds {kinds}")


def plot(
    result: xr.Dataset | PathLike,
    path: PathLike | None = None,
    *,
    kind: str = "overview",
    axes: Any = None,
    variable: str | Sequence[str] | None = None,
    show: str | Sequence[str] | None = None,
    level: float | None = None,
) -> mpl.figure.Figure:
    """Draw a result, a saved file or a `passage`, and save the figure at `path` if one is given.

    The statistics of `analyse` give departures by kind and maps of the increments.
    States and parameters are those of each case's first seed. Choose other runs with `result.sel`.

    Args:
        kind: "overview" has the last members and the scores against time. The others are "space-time", "scores",
            "ranks", "parameters", "sweep" and "diagnosis".
        axes: your own matplotlib axes, one for each panel, for any kind but the overview.
        variable: one or several of the state's variables. By default all are drawn.
        show: one or several scores or parameters. For "space-time", any of "truth", "mean", "spread" and "error".
        level: in three dimensions, the vertical coordinate of the layer to draw. By default, the most observed one.
            Where levels differ by column, it draws the cell of each column that lies there.
    """
    from matplotlib.backend_bases import FigureCanvasBase

    if kind not in KINDS:
        raise unknown_name("kind of picture", kind, KINDS)
    if path is not None:
        target, ending = check_writable(path), Path(path).suffix[1:].lower() or "png"
        if ending not in FigureCanvasBase.get_supported_filetypes():
            raise InputError(f"cannot draw a .{ending} file; end the name in .png, .pdf or .svg")
    given = {"axes": axes, "variable": variable or None, "show": show or None, "level": level}
    with styled():
        with opened_result(result, "plot") as opened:
            _require_options(opened, kind, [name for name, value in given.items() if value is not None])
            if is_statistics(opened):
                figure = draw_statistics(opened, axes, _several(variable))
            elif is_passage(opened) and kind == "overview":
                figure = draw_passage(opened, axes)
            elif kind == "overview":
                figure = draw_overview(require_result(opened, "plot"), variable, level)
            else:
                figure = _draw(require_result(opened, "plot"), kind, axes, _several(variable), _several(show))
        if path is not None:
            with replacing(target) as temporary:
                figure.savefig(temporary, format=ending, dpi=110)
    return figure
