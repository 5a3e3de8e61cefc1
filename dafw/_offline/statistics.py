"""Builds the Dataset of statistics.nc."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dafw._grids import Geometry
from dafw._offline.observed.places import Levels
from dafw._offline.rows import Moments, Rows
from dafw._results.netcdf import STATISTICS_ATTRIBUTE, STATISTICS_VERSION
from dafw._results.statistics_file import ROW, RowStatus, by_kind, write_statistics
from dafw._state import Space, frame_of, geometry_of
from dafw._state.labels import labels_of
from dafw._support import AnyArray, Array, Indices, xr

__all__ = ["statistics_of", "surface_of", "write_statistics"]

_LONG_NAMES = {
    "table": "number of the row's table, from 0",
    "row": "position of the row in its table as given, from 0",
    "status": "'used', or the reason why the row was not",
    "kind": "kind of observation",
    "variable": "variable that is observed",
    "value": "observed value, in the units of its variable",
    "sigma": "standard deviation of the observation's error, as given",
    "used_sigma": "standard deviation of the observation's error, after the background check",
    "below_limit": "whether the value is a detection limit",
    "departure_before": "value minus the mean of the forecast's predictions",
    "departure_after": "value minus the mean of the analysis's predictions",
    "spread_before": "standard deviation of the forecast's predictions",
    "spread_after": "standard deviation of the analysis's predictions",
    "superobservation": "number of the superobservation that the row went into, or -1",
    "compared": "rows that were compared with the forecast",
    "independent_in_mean": "independent errors of the forecast in the mean of those rows",
    "independent_in_square": "independent errors of the forecast in the mean square of those rows",
}
Predictions = Moments | Iterable[AnyArray]


def _moments(predictions: Predictions | None, count: int) -> Moments:
    if predictions is None:
        return Moments(np.full(count, np.nan), np.full(count, np.nan))
    return predictions if isinstance(predictions, Moments) else Moments.of(predictions)


def _row_variables(rows: Rows, before: Moments, after: Moments) -> dict[str, Any]:
    # Rows share their texts as objects, which takes an eighth of the room.
    columns = {
        "table": rows.table,
        "row": rows.row.astype(np.int32),
        "status": np.array([status.text for status in RowStatus], dtype=object)[rows.status],
        "kind": rows.kind.distinct.astype(object)[rows.kind.codes],
        "variable": rows.variable.distinct.astype(object)[rows.variable.codes],
        "value": rows.value,
        "sigma": rows.sigma,
        "used_sigma": rows.used_sigma,
        "below_limit": rows.below_limit,
        "departure_before": rows.value - before.mean,
        "departure_after": rows.value - after.mean,
        "spread_before": before.spread,
        "spread_after": after.spread,
    }
    if rows.options.superobservations is not None:
        columns["superobservation"] = rows.group.astype(np.int32)
    return {name: (ROW, values, {"long_name": _LONG_NAMES[name]}) for name, values in columns.items()}


def _row_places(rows: Rows) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for coordinate, column in zip(frame_of(rows.space).coordinates, rows.places.T, strict=True):
        name = f"{ROW}_{coordinate.role}"
        if name in found:  # fields with unlike verticals
            found[name] = ROW, np.where(np.isnan(column), found[name][1], column), found[name][2]
        elif coordinate.role:
            attributes = {"long_name": f"{coordinate.name} of the observation", "units": coordinate.units}
            sense = {"positive": coordinate.positive} if coordinate.positive else {}
            found[name] = ROW, column, attributes | sense
    return found


def _row_times(rows: Rows) -> dict[str, Any]:
    """Calendar times and numbers each have a variable, since tables may differ in that."""
    found: dict[str, Any] = {}
    blanks = {"time": np.datetime64("NaT", "us"), "model_time": np.float64("nan")}
    for number, table in enumerate(rows.tables):
        if table.time is not None and len(table):
            name = "time" if table.time.dtype.kind == "M" else "model_time"
            attributes = {"long_name": f"{name.replace('_', ' ')} of the observation"}
            column = found.setdefault(f"{ROW}_{name}", (ROW, np.full(len(rows), blanks[name]), attributes))[1]
            column[rows.table == number] = table.time[table.row.argsort(kind="stable")]
    return found


def _independent(predicted: AnyArray, rows: Indices, before: Moments, sigma: Array) -> tuple[float, float]:
    """How many independent errors of the forecast these rows are worth, in a mean and in a mean square.

    Each member in turn stands for the truth. The less the mean varies among them, the more errors it has averaged.
    """
    mean, size = before.mean[rows], np.hypot(before.spread[rows], sigma[rows])
    anomalies = ((member[rows] - mean) / size for member in predicted)
    means, squares = np.array([(own.mean(), (own**2).mean()) for own in anomalies]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = np.array([squares.mean() / means.var(), 2 * squares.mean() ** 2 / squares.var()])
    in_mean, in_square = np.nan_to_num(counts, nan=1).clip(1, len(rows))
    return in_mean, in_square


def _groups(statistics: xr.Dataset, rows: Rows, predicted: AnyArray, before: Moments) -> xr.Dataset:
    """What a diagnosis needs to know of the members, for each kind."""
    compared = np.isin(rows.status, [RowStatus.USED, RowStatus.REJECTED]) & ~rows.below_limit
    groups = {name: own[compared[own]] for name, own in by_kind(statistics) if compared[own].any()}
    if not groups or len(predicted) < 2:
        return xr.Dataset()
    counts = np.array([_independent(predicted, own, before, rows.sigma) for own in groups.values()])
    columns = {
        "compared": np.array([len(own) for own in groups.values()], np.int32),
        "independent_in_mean": counts[:, 0],
        "independent_in_square": counts[:, 1],
    }
    variables = {name: ("group", values, {"long_name": _LONG_NAMES[name]}) for name, values in columns.items()}
    return xr.Dataset(variables, {"group": ("group", list(groups), {"long_name": "kind of observation"})})


def _surface(geometry: Geometry) -> Geometry:
    return geometry if geometry.vertical is None else Levels(geometry).surface


def surface_of(geometry: Geometry, values: AnyArray) -> AnyArray:
    """The level nearest the surface of a field (cell,), or of one on its axes. One with no levels stays whole."""
    if values.shape == (geometry.size,):
        values = geometry.on_grid(values)
    if geometry.vertical is None or values.ndim < len(geometry.shape):
        return values
    surface: AnyArray = np.asanyarray(values.take(Levels(geometry).top, geometry.level_axis))
    return surface


class _Maps:
    """Variables on the horizontal grids of the fields, with their coordinates."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.variables: dict[str, Any] = {}
        self.coordinates: dict[str, Any] = {}
        self._taken = {ROW, "group", *taken}

    def _free(self, name: str) -> str:
        return f"grid_{name}" if name in self._taken else name

    def add(self, name: str, geometry: Geometry, values: AnyArray, attributes: dict[str, Any]) -> None:
        """`values` lie on the field's axes but for its vertical."""
        surface = _surface(geometry)
        for label, (dimensions, places, own) in labels_of([surface]).items():
            self.coordinates.setdefault(self._free(label), (tuple(map(self._free, dimensions)), places, own))
        by_role = sorted(surface.frame.coordinates, key=lambda item: item.role)
        attributes = attributes | {"dafw_places": " ".join(self._free(item.name) for item in by_role)}
        wet = geometry.wet_columns.reshape(surface.shape)
        values = np.where(wet, np.ma.filled(values, np.nan), np.nan).astype(np.float32)
        self.variables[name] = tuple(map(self._free, surface.dimensions)), values, attributes


def _add_signal(maps: _Maps, space: Space, signal: Array | Mapping[str, Array]) -> None:
    """One map for each horizontal grid. The first is "signal", and the others are named after a field."""
    for field in space.fields:
        geometry = geometry_of(field.space)
        dimensions = _surface(geometry).dimensions
        name = next((own for own, (known, *_) in maps.variables.items() if known == dimensions), None)
        if isinstance(signal, Mapping):
            values = np.where(geometry.wet_columns, signal[field.name], np.nan).reshape(geometry.horizontal.shape)
        else:
            values = geometry.on_grid(signal[space.columns[field.cells]])
            values = values if geometry.vertical is None else np.fmax.reduce(values, axis=geometry.level_axis)
        if name is not None:
            np.fmax(maps.variables[name][1], values, out=maps.variables[name][1])
            continue
        attributes = {"long_name": "degrees of freedom for signal", "units": "1"}
        maps.add(f"signal_{field.name}" if maps.variables else "signal", geometry, values, attributes)


def statistics_of(
    rows: Rows,
    before: Predictions,
    after: Predictions | None,
    *,
    signal: Array | Mapping[str, Array] | None = None,
    increments: Mapping[str, AnyArray] | None = None,
    clipped: Mapping[str, int] | None = None,
    members: int | None = None,
) -> xr.Dataset:
    """What an analysis made of its rows, once they have been screened.

    Args:
        before, after: the predictions of all rows, as (member, row), as one member after another, or as `Moments`.
            A diagnosis is sharper if `before` is (member, row), which tells it how the errors are shared.
        signal: the degrees of freedom for signal, for each of `space.columns`, or by field for its grid's columns.
        increments: by field, the mean increment, as `surface_of` takes it or gives it.
        clipped: by field, how many values were clipped.
        members: how many there are, if `before` does not tell.
    """
    members = len(before) if isinstance(before, np.ndarray) else members
    moments = _moments(before, len(rows))
    variables = _row_variables(rows, moments, _moments(after, len(rows)))
    variables |= _row_places(rows) | _row_times(rows)
    maps = _Maps([*variables, "signal"])
    if signal is not None:
        _add_signal(maps, rows.space, signal)
    for field in rows.space.fields:
        if increments is not None and field.name in increments:
            geometry = geometry_of(field.space)
            where = "" if geometry.vertical is None else " nearest the surface"
            attributes = {"long_name": f"mean increment of {field.name}{where}", "units": field.space.units}
            maps.add(f"increment_{field.name}", geometry, surface_of(geometry, increments[field.name]), attributes)
    for name, count in (clipped or {}).items():
        variables[f"clipped_{name}"] = (), float(count), {"long_name": f"values of {name} that were clipped"}
    settings = {"members": members, "background_check": rows.options.background_check}
    described: dict[str, Any] = {"Conventions": "CF-1.11", "title": "Statistics of a dafw analysis"}
    stated: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
    described |= {STATISTICS_ATTRIBUTE: STATISTICS_VERSION, **stated}
    statistics = xr.Dataset(variables | maps.variables, maps.coordinates, described)
    if isinstance(before, np.ndarray):
        statistics.update(_groups(statistics, rows, before, moments))
    return statistics
