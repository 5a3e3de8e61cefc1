"""Draws a field on a line against place and time."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafw._results.plots.captions import label, label_times, titled
from dafw._results.plots.layout import Panel, runs_with_states
from dafw._results.plots.maps import LAND, edges_of, fields_at, style_of
from dafw._results.plots.one_variable import (
    clock_of,
    each_variable,
    grid_of,
    has_state,
    is_masked,
    is_number,
    places_of,
    state_of,
)
from dafw._support import InputError, mpl, unknown_name, xr


def _draw(run: xr.Dataset, field: xr.DataArray, name: str, title: str, axes: Any) -> None:
    from matplotlib.dates import date2num

    (axis,), clock = grid_of(run), clock_of(run)
    field = field.dropna(clock, how="all")  # the times and cells of other cases
    field = field if is_masked(run) else field.dropna(axis, how="all")
    times, calendar = field[clock], field[clock].dtype.kind == "M"
    edges = edges_of(field[axis].values), edges_of(date2num(times.values) if calendar else times.values)
    values = np.ma.masked_invalid(field.transpose(clock, axis).values)
    mesh = axes.pcolormesh(*edges, values, rasterized=True, **style_of(name, values))
    if is_masked(run):
        axes.set_facecolor(LAND)
    units = state_of(run).attrs.get("units", "1")
    axes.figure.colorbar(mesh, ax=axes, label="" if units == "1" else units, ticks=mpl.ticker.MaxNLocator(4))
    axes.set(title=title, xlabel=label(run[axis], axis))
    label_times(axes.yaxis, times)


def space_time_panels(result: xr.Dataset, variables: Sequence[str], show: Sequence[str]) -> tuple[list[Panel], int]:
    """A row of panels for each variable and case, and the length of a row."""
    panels, columns = [], 1
    views = {name: view for name, view in each_variable(result, variables) if has_state(view)}
    lines = {name: view for name, view in views.items() if len(places_of(view)) == 1 and not is_number(view)}
    if len(lines) < len(views) and (variables or not lines):
        raise InputError("a space-time picture needs a state on a line; animate one that has more dimensions")
    for variable, view in lines.items():
        for case, run in runs_with_states(view).items():
            clock = clock_of(run)
            fields = fields_at(run, run if clock == "time" else run.sel(time=run[clock]))
            columns = max(columns, len(show or fields))
            for name in show or fields:
                if name not in fields:
                    raise unknown_name("field to show", name, fields)
                draw = functools.partial(_draw, run, fields[name], name, titled(run, case, name))
                panels.append(Panel(draw, f"{variable} {name.replace('truth', 'mean')}"))
    return panels, columns
