"""Chooses the layer of a field in three dimensions that a map shows, and the observations that lie in it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dafw._grids.planes import solid, tree_of
from dafw._results.plots.one_variable import is_longitude, roles_of
from dafw._support import Array, Indices, InputError, Mask, xr

_AIR_PRESSURES = ("pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars")


class Layer(NamedTuple):
    """The level that is shown, in all columns or in each, with -1 where a column has none."""

    level: Indices
    text: str
    observations: Mask


def _at_the_surface(coordinate: xr.DataArray, levels: Array) -> int:
    """The level that is nearest to the sea's surface or the ground."""
    is_pressure = str(coordinate.attrs.get("units")).lower() in _AIR_PRESSURES
    in_air = is_pressure or str(coordinate.attrs.get("standard_name")).startswith("atmosphere")
    return int(np.nanargmax(levels) if in_air else np.nanargmin(abs(levels)))


def _outside(wanted: float, name: str, levels: Array) -> InputError:
    lowest, highest = np.nanmin(levels), np.nanmax(levels)
    return InputError(f"the level {wanted:g} lies outside {name}, which runs {lowest:g} to {highest:g}")


def fixed_layer(run: xr.Dataset, name: str, levels: Array, wanted: float | None) -> Layer:
    """Out of increasing levels, the nearest to `wanted`, or else the most observed one."""
    observed = run[f"observation_{name}"].values
    placed = np.isfinite(observed)
    nearest = ((levels[1:] + levels[:-1]) / 2).searchsorted(observed)
    if wanted is not None:
        margin = np.diff(levels).max() if len(levels) > 1 else math.inf
        if not levels[0] - margin <= wanted <= levels[-1] + margin:
            raise _outside(wanted, name, levels)
        index = int(abs(levels - wanted).argmin())
    elif placed.any() or not roles_of(run):
        index = int(np.bincount(nearest[placed], minlength=1).argmax())
    else:
        index = _at_the_surface(run[name], levels)
    return Layer(np.array(index), f"{name} = {levels[index]:.4g}", (nearest == index) & placed)


def _nearest_level(heights: Array, wanted: Array | float) -> Indices:
    return np.asarray(np.nan_to_num(abs(heights - wanted), nan=np.inf).argmin(axis=0))


def _cut_at(heights: Array, wanted: float) -> Indices:
    """The level of each column (level, column) that holds this height, or -1."""
    index, columns = _nearest_level(heights, wanted), np.arange(heights.shape[1])
    own = heights[index, columns]
    beside = heights[(index + [[-1], [1]]).clip(0, len(heights) - 1), columns]
    reach = np.fmax.reduce(abs(beside - own)) if len(heights) > 1 else np.inf
    between = (np.fmin.reduce(heights) <= wanted) & (wanted <= np.fmax.reduce(heights))
    return np.where(between | (abs(own - wanted) <= 0.6 * reach), index, -1)


def _observed_cells(run: xr.Dataset, heights: Array, places: Array) -> tuple[Indices, Indices, Indices]:
    """The observations that have a place, and the level and the column that are nearest to each."""
    roles = roles_of(run)
    observed = np.column_stack([run[f"observation_{roles[role]}"].values for role in "xyz"])
    rows, known = (np.flatnonzero(np.isfinite(item).all(axis=1)) for item in (observed, places))
    spherical = is_longitude(run[roles["x"]])
    columns = known[tree_of(solid(places[known], spherical)).query(solid(observed[rows, :2], spherical))[1]]
    return rows, _nearest_level(heights[:, columns], observed[rows, 2]), columns


def layer_by_column(run: xr.Dataset, heights: Array, places: Array, wanted: float | None) -> Layer:
    """The cells at the height `wanted`, or else the most observed level, of columns (column, 2) with these heights."""
    roles = roles_of(run)
    coordinate, dimension = run[roles["z"]], roles["levels"]
    units = str(coordinate.attrs.get("units", "1"))
    units = "" if units == "1" else f" {units}"
    rows, levels, columns = _observed_cells(run, heights, places)
    if wanted is None:
        usual = np.ma.masked_invalid(heights).mean(axis=1).filled(np.nan)
        level = int(np.bincount(levels).argmax()) if len(rows) else _at_the_surface(coordinate, usual)
        index, (low, high) = np.full(len(places), level), (np.nanmin(heights[level]), np.nanmax(heights[level]))
        extent = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        text = f"{dimension} = {run[dimension].values[level]:.4g}, z = {extent}{units}"
    else:
        index, text = _cut_at(heights, wanted), f"z = {wanted:.4g}{units}"
        if (index < 0).all():
            raise _outside(wanted, "z", heights)
    observations = np.zeros(run.sizes["observation"], bool)
    observations[rows] = levels == index[columns]
    return Layer(index, text, observations)
