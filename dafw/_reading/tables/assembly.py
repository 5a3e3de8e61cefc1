"""Builds the table of observations from the chosen columns."""

import re
import unicodedata
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dafw._observing.observations import Observations
from dafw._reading.tables.names import folded
from dafw._reading.tables.numbers import checked, decimal_mark, measurements, to_numbers
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.roles import Roles, Sensor, choose_roles
from dafw._reading.tables.table import Column, Report, Table, listed, quoted
from dafw._reading.tables.times import read_times
from dafw._reading.tables.units import stated_units, unify
from dafw._support import AnyArray, Array, Indices, InputError, Mask

Columns = dict[str, AnyArray]


def _measured(sensor: Sensor, options: Options, report: Report) -> Columns:
    found = measurements(sensor.value, options, report, limits=True)
    present = ~np.isnan(found.values)
    sigma = np.full(len(present), np.nan)
    if sensor.sigma is not None:
        sigma = measurements(sensor.sigma, options, report, limits=False).values
        sensor.sigma.refuse(
            present & (sigma <= 0),
            f"must be positive, or empty for the default error; to ignore the column, give none as {option('sigma')}",
        )
    if sensor.below_limit is not None:
        found.below_limit[sensor.below_limit] = True
    if not options.absolute_error and (options.absolute_error, options.relative_error) != (None, None):
        errorless = present & np.isnan(sigma) & (found.values * (options.relative_error or 0) == 0)
        sensor.value.refuse(errorless, f"would have no error; give a positive {option('absolute_error')}")
    return {"value": found.values, "sigma": sigma, "below_limit": found.below_limit}


def _station_names(column: Column, present: Mask, options: Options, report: Report) -> Columns:
    """The station of each row, and its place if places were given by name."""
    codes, distinct = pd.factorize(column.cells if column.plain() else column.texts())
    names = [unicodedata.normalize("NFC", name.strip()) for name in distinct]
    # The table gives every row the room of the longest name.
    long = np.array([len(name) > 100 for name in names])
    column.refuse(present & long[codes], "is too long for a station's name, at over 100 characters")
    if not options.stations:
        return {"station": pd.Categorical(names)[codes]} if any(names) else {}
    known = {folded(name): name for name in options.stations}
    names = [name if name in options.stations else known.get(folded(name), name) for name in names]
    placeless = np.array([name not in options.stations for name in names])
    column.refuse(present & placeless[codes], f"has no place; give it one with {option('places')}")
    nowhere = (np.nan,) * len(next(iter(options.stations.values())))
    places = np.array([options.stations.get(name, nowhere) for name in names])[codes]
    return {"station": pd.Categorical(names)[codes], **dict(zip("xyz", places.T, strict=False))}


def _kinds(kind: Column | str, present: Mask) -> Columns:
    """The kind of each row, unless all are empty."""
    if isinstance(kind, str):
        codes, distinct = np.zeros(len(present), np.intp), [kind]
    else:
        codes, distinct = pd.factorize(kind.cells if kind.plain() else kind.texts())
    # The table gives every row the room of the longest name, so a column of remarks is cut short.
    names = [unicodedata.normalize("NFC", name.strip())[:100] for name in distinct]
    return {"kind": pd.Categorical(names)[codes]} if any(names) else {}


def _variables(column: Column, present: Mask, options: Options, report: Report) -> Columns:
    """The variable of each row, unless the column holds other things than names."""
    names = column.texts()
    wrong = present & ~pd.Series(names).str.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,99}").to_numpy(bool)
    if options.variable:
        column.refuse(wrong, "is no name of a variable, which has letters, digits and underscores")
    if not wrong.any():
        return {"variable": names}
    if len(set(names[present])) == 1:
        return {}
    if options.for_analysis:  # an odd name is one that is not analysed
        return {"variable": pd.Series(names).str[:100].to_numpy(object)}
    report.warnings.append(f"the rows differ in {quoted(column.name)}, and are read as one variable")
    return {}


def _places(roles: Roles, present: Mask, options: Options, report: Report) -> Columns:
    columns: Columns = {}
    named = roles.variable is not None or "variable" in roles.sensors[0].labels
    may_lack = "xyz" if options.for_analysis and named else "z"  # an analysis gives such a row a status
    for axis, column in roles.axes.items():
        place: Array = checked(column, to_numbers(column, options))
        if np.isnan(place[present]).all() and (getattr(options, axis) is None or axis == "z"):
            report.notes.append(f"{axis}: none, as column {quoted(column.name)} is empty")
            continue
        if axis not in may_lack:
            column.refuse(present & np.isnan(place), "is missing, and the row has a value that needs a place")
        columns[axis] = place
    if roles.variable is not None:
        columns |= _variables(roles.variable, present, options, report)
    if roles.station is not None:
        columns |= _station_names(roles.station, present, options, report)
    if roles.kind is not None:
        columns |= _kinds(roles.kind, present)
    if isinstance(options.places, tuple):
        columns |= {axis: np.full(len(present), place) for axis, place in zip("xyz", options.places, strict=False)}
    return columns


def _stack(roles: Roles, shared: Columns, measured: list[Columns]) -> tuple[Columns, Indices]:
    """One row for each value that is present, and the row of the source that it came from."""
    parts = []
    for sensor, own in zip(roles.sensors, measured, strict=True):
        rows = np.flatnonzero(~np.isnan(own["value"]))
        kept = slice(None) if len(rows) == len(own["value"]) else rows  # a slice makes no copy
        part = {name: column[kept] for name, column in (shared | own).items()} | {"row": rows}
        for name, label in sensor.labels.items():
            part[name] = np.full(len(rows), label, dtype=object if isinstance(label, str) else float)
        parts.append(part)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts[1:] else parts[0]
    return columns, columns.pop("row")


def _report_empty(roles: Roles, measured: list[Columns], *, places: Columns, options: Options, report: Report) -> None:
    """Name the stations, and the columns of values, that have given nothing."""
    gaps = [np.isnan(own["value"]) for own in measured]
    empty = [sensor.value.name for sensor, own in zip(roles.sensors, gaps, strict=True) if own.all()]
    wanted = (options.stations or list(pd.unique(places["station"][gaps[0]]))) if "station" in places else []
    if wanted:
        filled = {"", *pd.unique(places["station"][~np.logical_and.reduce(gaps)])}
        empty += [name for name in wanted if name not in filled]
    if empty:
        report.warnings.append(f"there is no value for {listed(map(quoted, empty), 8)}")


def _describe(table: Observations, columns: Columns, *, rows: Indices, roles: Roles, report: Report) -> None:
    count, limits = len(rows), int(columns["below_limit"].sum())
    source = roles.sensors[0].value
    length = len(source.cells)
    report.notes.append(
        f"rows: {length:,}, with {count:,} values, {length * len(roles.sensors) - count:,} missing"
        + (f", {limits:,} below a detection limit" if limits else "")
    )
    keys = {name: columns[name] for name in ("time", *"xyz", "variable") if name in columns}
    # The table is sorted by these, so a repeat would stand next to its twin.
    alike = np.logical_and.reduce([getattr(table, name)[1:] == getattr(table, name)[:-1] for name in keys])
    if "kind" in columns:
        keys["kind"] = columns["kind"]
        report.notes.append(f"kinds: {listed(map(quoted, filter(None, pd.unique(columns['kind']))), 12)}")
    if "station" in columns:
        keys["station"] = columns["station"]
        report.notes.append(f"stations: {listed(map(quoted, pd.unique(columns['station'])), 12)}")
    repeated = pd.DataFrame(keys).duplicated().to_numpy() if alike.any() else alike
    if repeated.any():
        report.warnings.append(
            f"{source.row(int(rows[repeated.argmax()]))} repeats an earlier time and place "
            f"({repeated.sum():,} in all); each counts as a measurement of its own"
        )
    report.notes.append(f"times: {_span(table)}")


def _span(table: Observations) -> str:
    if table.time is None:
        return "none"
    first, last = (pd.Timestamp(time) if table.time.dtype.kind == "M" else time for time in table.time[[0, -1]])
    if table.time_zone is not None:
        first, last = (time.tz_localize("UTC").tz_convert(table.time_zone) for time in (first, last))
    return f"{first} to {last}" + (f", in {table.time_zone}" if table.time_zone else "")


def _numeric_columns(roles: Roles, options: Options) -> list[Column]:
    """The columns that hold numbers, and so share one decimal mark."""
    columns = [*roles.axes.values(), *(column for own in roles.sensors for column in (own.value, own.sigma))]
    first_time = roles.time.sample()[:1] if roles.time else []
    calendar = any(re.search(r"\d:\d|\d[-/]\d+[-/]", text) for text in first_time)
    if options.date_format in (None, "excel", "unix") and not calendar:
        columns.append(roles.time)
    return [column for column in dict.fromkeys(columns) if column]


def _add_units(roles: Roles, measured: list[Columns], options: Options) -> None:
    """Give each value its units, unless nothing states any or the user has them ignored."""
    stated = [stated_units(sensor.value) for sensor in roles.sensors]
    if options.units != "none" and (roles.units or options.units or any(stated)):
        for own, text in zip(measured, stated, strict=True):
            own["units"] = roles.units.texts() if roles.units else np.array([text], object).repeat(len(own["value"]))


def _fill_errors(columns: Columns, options: Options) -> None:
    if options.absolute_error or options.relative_error:
        default = (options.absolute_error or 0) + (options.relative_error or 0) * abs(columns["value"])
        columns["sigma"] = np.where(np.isnan(columns["sigma"]), default, columns["sigma"])


def _vertical(roles: Roles, columns: Columns, report: Report) -> dict[str, str | None]:
    """The units and the sense that the file states for z. A depth grows downward, unless it is negative."""
    column = roles.axes.get("z")
    if column is None or "z" not in columns:
        return {}
    is_depth = "depth" in folded(column.name) and np.nanmedian(columns["z"]) >= 0
    units, sense = stated_units(column), column.positive or ("down" if is_depth else "")
    if units or sense:
        report.notes.append(
            "z: " + ", ".join(filter(None, [units and f"in {quoted(units)}", sense and f"positive {sense}"]))
        )
    return {"z_units": units or None, "z_positive": sense or None}


def _observations(columns: Columns, **stated: Any) -> Observations:
    """The table of `columns`, without those that say nothing."""
    kept: dict[str, Any] = dict(columns)
    if np.isnan(kept["sigma"]).all():
        del kept["sigma"]
    if not kept["below_limit"].any():
        del kept["below_limit"]
    for label in kept.keys() & {"station", "kind"}:  # each name is converted once
        codes, names = pd.factorize(kept[label])
        kept[label] = np.array(list(names), dtype=str)[codes]
    return Observations(**kept, **stated)


def assemble(table: Table, options: Options, report: Report) -> Observations:
    """The observations in `table`."""
    roles = choose_roles(table, options, report)
    numeric = _numeric_columns(roles, options)
    options = attrs.evolve(options, decimal=options.decimal or decimal_mark(numeric, table.separator, report))
    measured = [_measured(sensor, options, report) for sensor in roles.sensors]
    _add_units(roles, measured, options)
    present = np.logical_or.reduce([~np.isnan(own["value"]) for own in measured])
    if not present.any():
        raise InputError(f"there is no value in {listed(quoted(sensor.value.name) for sensor in roles.sensors)}")
    places = _places(roles, present, options, report)
    table = attrs.evolve(table, columns=[column for column in table.columns if column not in numeric])  # no zones
    shared, zone = places, None
    if roles.time is not None:
        where = [column for name, column in places.items() if name != "kind"]
        times, zone = read_times(roles.time, options, report, table=table, places=where)
        roles.time.refuse(
            present & np.isnan(times),
            "is missing, and the row has a value that needs a time. "
            "If the file gives only a start and a step, fill the times down",
        )
        shared = {"time": times} | places
    columns, rows = _stack(roles, shared, measured)
    if options.for_analysis and len(measured) == 1:
        columns["row"] = rows
    units = unify(columns, options, report, certain=roles.units is not None) if "units" in columns else None
    _fill_errors(columns, options)
    _report_empty(roles, measured, places=places, options=options, report=report)
    observations = _observations(columns, time_zone=zone, units=units, **_vertical(roles, columns, report))
    _describe(observations, columns, rows=rows, roles=roles, report=report)
    return observations
