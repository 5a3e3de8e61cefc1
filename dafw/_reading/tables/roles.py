"""Decides which column is what, in long form or with a column for each station."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from dafw._reading.tables.clocks import whole_time
from dafw._reading.tables.names import find, folded, not_found, stem, words
from dafw._reading.tables.numbers import number
from dafw._reading.tables.options import Options, Place, option
from dafw._reading.tables.table import Column, Report, Table, as_text, listed, quoted
from dafw._reading.tables.zones import is_zone_column
from dafw._support import InputError, Mask

_UNITS = re.compile(r"^((result|value|measure(ment)?)[ _./]*)*(units?|uom)([ _.]*(code|cd|name|of measure))?$")
_REMARK = re.compile(r"[<>≤≥]=?\s*[a-z]*|nd|bdl|not detected|non-?detect", re.IGNORECASE)
_SUBSTANCE = re.compile(r"(param(eter)?|parm|characteristic|substance|analyte|determinand|constituent|species).{0,6}")


@attrs.define(eq=False)
class Sensor:
    """A column of values. In wide form its header gives the station or the place."""

    value: Column
    sigma: Column | None
    labels: dict[str, str | float] = attrs.Factory(dict)
    """The station, the coordinates and the variable that hold for all of its rows."""
    below_limit: Mask | None = None
    """Where another column marks the value as a detection limit."""


@attrs.frozen(eq=False)
class Roles:
    """The columns that are used."""

    time: Column
    axes: dict[str, Column]
    variable: Column | None
    station: Column | None
    sensors: list[Sensor]
    units: Column | None


class _Chooser:
    def __init__(self, table: Table, options: Options) -> None:
        self.columns = table.columns
        self.names = [column.name for column in table.columns]
        self.options = options
        self.used: dict[Column, str] = {}
        self.by_name: dict[str, list[Column]] = defaultdict(list)
        self.by_stem: dict[str, list[Column]] = defaultdict(list)
        for column in table.columns:
            self.by_name[folded(column.name)].append(column)
            self.by_stem[stem(column.name)].append(column)

    def take(self, role: str, wanted: str | None) -> Column | None:
        ignored = role == "sigma" and self.options.no_sigma
        if ignored or (position := find(role, wanted, self.names)) is None:
            return None
        column = self.columns[position]
        if column in self.used and {role, self.used[column]} != {"x", "station"}:
            if wanted is None:
                return None
            raise InputError(f"column {quoted(column.name)} cannot be both {self.used[column]} and {role}")
        self.used[column] = role
        return column

    def take_all(self, role: str, wanted: Iterable[str | None]) -> list[Column]:
        return [column for name in wanted if (column := self.take(role, name))]

    def unused(self) -> list[Column]:
        return [column for column in self.columns if column not in self.used]

    def time(self, given: list[Column], report: Report) -> Column:
        columns = given or self.take_all("time", [None])
        if not columns:
            raise not_found("time", "time", self.names)
        taken = {"x", "y", "z", "value", "sigma", *map(stem, self.options.stations)}
        others = [column for column in self.unused() if stem(column.name) not in taken]
        time, parts = whole_time(columns, others, self.options, report)
        self.used |= dict.fromkeys([*parts, *filter(is_zone_column, others)], "time")
        return time

    def station_columns(self, report: Report) -> dict[Column, str]:
        """The columns that are named after the stations whose places were given."""
        found: dict[Column, str] = {}
        for station in self.options.stations:
            columns = self.by_name[folded(station)] or self.by_stem[stem(station)]
            if len(columns) > 1:
                names = listed(quoted(column.name) for column in columns)
                raise InputError(f"station {quoted(station)} in {option('places')} could mean any of {names}")
            if columns and (columns[0] in found or self.used.get(columns[0], "value") != "value"):
                raise InputError(f"column {quoted(columns[0].name)} is in use, and cannot be station {quoted(station)}")
            found |= dict.fromkeys(columns, station)
        present = set(found.values())
        if found and (absent := [station for station in self.options.stations if station not in present]):
            report.warnings.append(f"there is no column for the stations {listed(map(quoted, absent))}")
        return found

    def place_columns(self, columns: list[Column]) -> dict[Column, float]:
        """Those whose headers are numbers. One such as 01619500 is a gauge's name."""
        found = {}
        for column in columns:
            text = re.sub(r"^x\s*=\s*", "", folded(column.name))
            place = number(text, self.options.decimal or ("," if "," in text else "."))
            if not math.isnan(place) and not re.match(r"0\d", text):
                found[column] = place
        return found

    def own_sigma(self, value: Column) -> Column | None:
        name = stem(value.name)
        for column in () if self.options.no_sigma else self.by_stem[f"{name} sigma"] + self.by_stem[f"sigma {name}"]:
            self.used[column] = "sigma"
            return column
        return None


def _labels(station: str, place: Place) -> dict[str, str | float]:
    return {"station": station, **dict(zip("xyz", place, strict=False))}


def _wide(chooser: _Chooser, values: list[Column], sigma: Column | None, report: Report) -> list[Sensor]:
    stations = chooser.options.stations
    if stations:
        labels = {column: _labels(name, stations[name]) for column, name in chooser.station_columns(report).items()}
        for column in values:
            if column not in labels:
                raise InputError(f"column {quoted(column.name)} has no place; give it one with {option('places')}")
    elif len(chooser.place_columns(values)) < len(values):
        labels = {column: {"station": column.name} for column in values}
    else:
        places = chooser.place_columns(values or chooser.unused())
        if places and chooser.options.places is not None:
            raise InputError(f"the headers are places already; give {option('places')} as HEADER=X, or leave it out")
        labels = {column: {"x": place} for column, place in places.items()}
    if not labels:
        raise not_found("value", "value", chooser.names)
    chosen = values or list(labels)
    chooser.used |= dict.fromkeys(chosen, "value")
    sensors = [Sensor(column, chooser.own_sigma(column) or sigma, labels[column]) for column in chosen]
    if not values and (placeless := [quoted(column.name) for column in chooser.unused() if _holds_numbers(column)]):
        report.warnings.append(f"left out for want of a place: {listed(placeless)}; see {option('places')}")
    return sensors


def _holds_numbers(column: Column) -> bool:
    return any(not math.isnan(number(as_text(cell).lstrip("<").replace(",", "."), ".")) for cell in column.cells)


def _variables(chooser: _Chooser, given: dict[str, str] | str | None) -> tuple[Column | None, Iterable[str]]:
    """The column that names each row's variable, or else each sensor's variable."""
    if isinstance(given, dict):
        return None, given.values()
    # A column of numbers that bears the variable's name holds its values.
    own = [column for column in chooser.unused() if folded(column.name) == folded(given or "variable")]
    if (given or "").startswith("#") or (own and not _holds_numbers(own[0])):
        return chooser.take("variable", given), ()
    if given is not None and not given.isidentifier():
        raise not_found("variable", given, chooser.names)
    return None, itertools.repeat(given) if given else ()


def _apply_remarks(chooser: _Chooser, sensors: list[Sensor], report: Report) -> None:
    """Give each column of signs such as '<' to the values that it belongs to, or name it."""
    for column in chooser.unused():
        if column.spent or column.cells.dtype != object:
            continue
        cells = map(str.strip, pd.unique(column.cells if column.plain() else column.texts()))
        if not (signs := set(filter(_REMARK.fullmatch, cells))):
            continue
        at = chooser.columns.index(column)
        beside = chooser.columns[max(at - 1, 0) : at + 2]
        rivals = [other for other in beside if chooser.used.get(other, "value") == "value" and _holds_numbers(other)]
        owners = [sensor for sensor in sensors if f" {stem(sensor.value.name)} " in f" {words(column.name)} "]
        owners = owners or [sensor for sensor in sensors if rivals == [sensor.value]]
        if len(owners) == 1 and owners[0].below_limit is None:
            chooser.used[column] = "remark"
            owners[0].below_limit = np.isin(column.texts().astype("U1"), ["<", "≤"])
            signs = {sign for sign in signs if sign[0] not in "<≤"}
        if signs:
            report.warnings.append(
                f"the remarks {listed(map(quoted, sorted(signs)))} in column {quoted(column.name)} are not applied; "
                f"write a detection limit as <0.05, or leave such rows out with {option('drop')}"
            )


def choose_roles(table: Table, options: Options, report: Report) -> Roles:
    """The columns that the user named, and the default ones for the other roles."""
    chooser = _Chooser(table, options)
    # Named columns are taken first, so that no default claims one of them.
    times, values = chooser.take_all("time", options.time), chooser.take_all("value", options.value)
    single = {role: getattr(options, role) for role in ("x", "y", "sigma", "station")}
    named = {role: chooser.take(role, name) for role, name in single.items() if name is not None}
    time = chooser.time(times, report)
    x, y, sigma, station = (named.get(role) or chooser.take(role, None) for role in single)
    values = values or chooser.take_all("value", [None])
    z = chooser.take("z", options.z) if options.z or y else None
    variable, names = _variables(chooser, options.variable)
    if isinstance(options.variable, dict):
        sensors = [Sensor(column, chooser.own_sigma(column) or sigma) for column in values]
    elif len(values) == 1 and (station or not options.stations):
        sensors = [Sensor(values[0], sigma)]
    elif station and values:
        raise InputError(f"with the station column {quoted(station.name)}, name one {option('value')}")
    elif station or (not values and x and not options.stations):
        raise not_found("value", "value", chooser.names)
    elif len(values) == 1 and len(options.stations) == 1:
        sensors = [Sensor(values[0], sigma, _labels(*next(iter(options.stations.items()))))]
    else:
        sensors = _wide(chooser, values, sigma, report)
    axes = {axis: column for axis, column in zip("xyz", (x, y, z), strict=True) if column}
    if options.places is not None and (x or y):
        report.warnings.append(f"{option('places')} replaces the places in the file")
        axes = {}
    for sensor, name in zip(sensors, names, strict=False):
        sensor.labels["variable"] = name
    if len(sensors) == 1 and (flags := chooser.take("below_limit", None)):  # as `Observations.to_dataframe` has it
        texts = np.array([text.casefold() for text in flags.texts()], dtype=object)
        flags.refuse(~np.isin(texts, ["true", "1", "false", "0", ""]), "is neither true nor false")
        sensors[0].below_limit = np.isin(texts, ["true", "1"])
    else:
        _apply_remarks(chooser, sensors, report)
    stating = [column for column in chooser.unused() if _UNITS.search(folded(column.name))]
    stating = [column for column in stating if column.name == "units"] or stating
    units = chooser.take("units", stating[0].name) if len(stating) == len(sensors) == 1 else None
    for column in chooser.unused() if variable is None else ():
        if _SUBSTANCE.fullmatch(folded(column.name)) and len(set(column.texts()) - {""}) > 1 and not column.spent:
            report.warnings.append(f"the rows differ in {quoted(column.name)}; choose some with {option('where')}")
    by_role = defaultdict(list)
    for column, role in chooser.used.items():
        by_role[role].append(quoted(column.name))
    report.notes.append("columns: " + "; ".join(f"{role} from {listed(names, 8)}" for role, names in by_role.items()))
    if unused := [quoted(column.name) for column in chooser.unused() if column.name or np.any(column.texts() != "")]:
        report.notes.append(f"not used: {listed(unused, 8)}")
    return Roles(time, axes, variable, station, sensors, units)
