"""Draws one run, in the way that suits its state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dafw._results.description import QUANTILES
from dafw._results.plots.captions import label, label_times, when
from dafw._results.plots.maps import LAND, draw_maps, edges_of
from dafw._results.plots.one_variable import clock_of, grid_of, has_state, is_masked, places_of, roles_of, state_of
from dafw._state import Sample
from dafw._support import Array, Mask, xr

_MOST_LINES = 200


def _name(run: xr.Dataset, otherwise: str) -> str:
    return label(state_of(run), run.attrs["dafw_variable"] or otherwise)


def is_map(result: xr.Dataset) -> bool:
    """Whether the state has more than one dimension."""
    return len(places_of(result)) > 1


def has_levels(result: xr.Dataset) -> bool:
    """Whether the state has three dimensions."""
    return has_state(result) and len(places_of(result)) == 3


def _stations(result: xr.Dataset) -> Array:
    """The places to draw curves for: those of a few fixed stations along a channel."""
    axis, *others = grid_of(result)
    if others or "period" in result[axis].attrs:
        return np.empty(0)
    long_name = result[axis].attrs["long_name"]
    is_read = axis in roles_of(result).values() and not axis.endswith("_face") and not long_name.startswith("number of")
    if not is_read and "centre" not in long_name:
        return np.empty(0)
    places = np.unique(result[f"observation_{axis}"])
    return places[np.isfinite(places)] if len(places) <= 24 else np.empty(0)


def panel_rows(result: xr.Dataset) -> float:
    """How many full-width rows a case needs, or 0 if it is one panel that can share a row."""
    return 1.4 if is_map(result) else math.ceil(len(_stations(result)) / 4)


def _bands(members: Array, weights: Array) -> Array:
    # One row for each time or observation, and each row has its own weights.
    rows = [
        Sample(values[row > 0], (), row[row > 0]).quantiles(QUANTILES)
        for values, row in zip(members, weights, strict=True)
    ]
    return np.array(rows).reshape(-1, len(QUANTILES)).T


def _filled(run: xr.Dataset, axis: str) -> Mask:
    return np.asarray(state_of(run).isel({clock_of(run): 0}).notnull().values.reshape(-1, run.sizes[axis]).any(axis=0))


def draw_series(axes: Any, run: xr.Dataset) -> None:
    """The first cell of a small state against time."""
    clock, (axis,) = clock_of(run), grid_of(run)
    first = run.isel({axis: int(_filled(run, axis).argmax())})
    state = state_of(first).dropna(clock, how="all")
    times = state[clock].values
    if "member" in state.dims:
        lower, middle, upper = _bands(state.values, run.weight.sel(time=times).values)
    else:
        lower, middle, upper = first.state_quantile.sel({clock: times}).values.T
    axes.fill_between(times, lower, upper, alpha=0.3, lw=0, label="90% of the members")
    axes.plot(times, middle, lw=1, label="median")
    if "truth" in run:
        axes.plot(times, first.truth.sel({clock: times}), "k", lw=0.8, label="truth")
    here = (run[f"observation_{axis}"] == first[axis]).values
    axes.plot(run.observation_time[here], run.observation_value[here], ".", color="C3", ms=3, label="observations")
    name = "state" if run.sizes[axis] == 1 else "first variable"
    axes.set(ylabel=_name(run, name), gid="state")
    label_times(axes.xaxis, run.time)


def _last(run: xr.Dataset) -> xr.Dataset:
    clock = clock_of(run)
    for index in reversed(range(run.sizes[clock])):
        if state_of(run).isel({clock: index}).notnull().any():
            break
    last = run.isel({clock: index})
    return last if clock == "time" else last.sel(time=last[clock])


def draw_profile(axes: Any, run: xr.Dataset, last: xr.Dataset) -> None:
    """The members along a line at the time `last`, with the truth and the observations."""
    (axis,), state = grid_of(run), state_of(run)
    filled = last[state.name].notnull().values.reshape(-1, last.sizes[axis]).any(axis=0)
    if is_masked(run):
        edges = np.repeat(edges_of(last[axis].values), 2)[1:-1]
        axes.fill_between(edges, 1, where=np.repeat(~filled, 2), color=LAND, lw=0, transform=axes.get_xaxis_transform())
    else:
        last = last.isel({axis: filled})
    x = last[axis].values
    if "member" in state.dims:
        members = last.state.dropna("member", how="all")[:_MOST_LINES]
        axes.plot(x, members.T, color="C0", alpha=0.3, lw=0.6)[0].set_label("members")
    else:
        axes.fill_between(x, *last.state_quantile[[0, -1]], alpha=0.3, lw=0, label="90% of the members")
        axes.plot(x, last.state_mean, label="mean")
    if "truth" in last:
        axes.plot(x, last.truth, "k", lw=1.3, label="truth")
    now = (run.observation_time == last.time).values
    places, values = run[f"observation_{axis}"][now], run.observation_value[now]
    if (places + values).notnull().any():
        axes.plot(places, values, ".", color="C3", label="observations")
    axes.set(xlabel=f"{label(run[axis], axis)}, at {when(last)}", ylabel=_name(run, "state"), gid="state")


def _observed_bands(rows: xr.Dataset, name: str, weight: str) -> Array:
    if name in rows and rows[name].notnull().any():
        return _bands(rows[name].values, rows[weight].sel(time=rows.observation_time).values)
    return np.asarray(rows[f"{name}_quantile"].values.T)


def _draw_leads(axes: Any, run: xr.Dataset, axis: str, place: float) -> None:
    if is_masked(run):  # a station on the coast reads its own cell, and not the land beside it
        sea = run[axis].values[_filled(run, axis)]
        run = run.sel({axis: sea})
        place = sea[abs(sea - place).argmin()]
    there = {axis: np.clip(place, run[axis].values[0], run[axis].values[-1])}
    if "lead_state" in run and run.lead_state.notnull().any():
        weights = run.weight.dropna("time", how="all").values[-1]
        lower, middle, upper = _bands(run.lead_state.interp(there).values, np.tile(weights, (run.sizes["lead"], 1)))
    else:
        lower, middle, upper = run.lead_state_quantile.interp(there).values.T
    axes.fill_between(run.lead_time, lower, upper, color="C2", alpha=0.3, lw=0, label="beyond the data, 90%")
    axes.plot(run.lead_time, middle, color="C2", lw=1.2)


def _draw_station(axes: Any, run: xr.Dataset, place: float) -> None:
    (axis,) = grid_of(run)
    rows = run.isel(observation=((run[f"observation_{axis}"] == place) & run.observation_value.notnull()).values)
    if not rows.sizes["observation"]:
        axes.set(title=f"{axis} = {place:g} (not observed)", xticks=[], yticks=[])
        return
    times, values = rows.observation_time.values, rows.observation_value.values
    lower, _, upper = _observed_bands(rows, "forecast", "forecast_weight")
    axes.fill_between(times, lower, upper, alpha=0.3, lw=0, label="forecast, 90%")
    axes.plot(times, _observed_bands(rows, "analysis", "weight")[1], lw=1.2, label="analysis, median")
    below = np.asarray(rows.get("observation_below_limit", np.zeros(len(times)))) == 1
    axes.plot(times[~below], values[~below], ".", color="C3", ms=4, label="measurements")
    if below.any():
        axes.plot(times[below], values[below], "v", color="C3", ms=4, mfc="none", label="below this limit")
    if "lead_time" in run and (ahead := run.dropna("lead", subset=["lead_time"])).sizes["lead"]:
        _draw_leads(axes, ahead, axis, place)
    name = f"{rows.observation_station.values[0]}, " if "observation_station" in rows else ""
    withheld = " (withheld)" if "observation_withheld" in rows and (rows.observation_withheld == 1).all() else ""
    axes.set(title=f"{name}{axis} = {place:g}{withheld}", gid=f"station {place}")
    label_times(axes.xaxis, run.time)


def draw_case(figure: Any, run: xr.Dataset, level: float | None) -> None:
    """Fill a subfigure with one variable of one run."""
    if is_map(run):
        draw_maps(figure, run, _last(run), level)
        return
    places = _stations(run)
    if len(places):
        panels = figure.subplots(math.ceil(len(places) / 4), min(len(places), 4), squeeze=False)
        for axes, place in zip(panels.flat, places, strict=False):
            _draw_station(axes, run, place)
        for axes in panels.flat[len(places) :]:
            axes.remove()
        for axes in panels[:, 0]:
            axes.set_ylabel(_name(run, "value"))
        axes = panels[0, 0]
    else:
        axes = figure.subplots()
        if run.sizes[grid_of(run)[0]] <= 3:
            draw_series(axes, run)
        else:
            draw_profile(axes, run, _last(run))
    if axes.get_legend_handles_labels()[0]:  # a twin may never have seen its first station
        axes.legend(fontsize=7, frameon=False)
