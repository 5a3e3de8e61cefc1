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

    time: Column | None
    axes: dict[str, Column]
    variable: Column | None
    station: Column | None
    sensors: list[Sensor]
    units: Column | None
    kind: Column | str | None


class _Chooser:
    def __init__(self, table: Table, options: Options, report: Report) -> None:
        self.columns, self.names = table.columns, table.names
        self.options, self.report = options, report
        self.used: dict[Column, str] = {}
        self.by_name: dict[str, list[Column]] = defaultdict(list)
        self.by_stem: dict[str, list[Column]] = defaultdict(list)
        for column in table.columns:
            self.by_name[folded(column.name)].append(column)
            self.by_stem[stem(column.name)].append(column)

    def take(self, role: str, wanted: str | None) -> Column | None:
        position = None if role == "sigma" and self.options.no_sigma else find(role, wanted, self.names)
        if position is None:
            return None
        column = self.columns[position]
        if column in self.used and {role, self.used[column]} != {"x", "station"}:
            if wanted is None:
                return None
            raise InputError(f"column {quoted(column.name)} cannot be both {self.used[column]} and {role}")
        self.used[column] = role
        return column

    def take_all(self, role: str, wanted: Iterable[str | None]) -> list[Column]:
        return list(filter(None, (self.take(role, name) for name in wanted)))

    def unused(self) -> list[Column]:
        return [column for column in self.columns if column not in self.used]

    def time(self, given: list[Column]) -> Column | None:
        if self.options.no_time:
            return None
        columns = given or self.take_all("time", [None])
        if not columns and self.options.for_analysis:
            return None
        if not columns:
            raise not_found("time", "time", self.names)
        taken = {"x", "y", "z", "value", "sigma", *map(stem, self.options.stations)}
        others = [column for column in self.unused() if stem(column.name) not in taken]
        time, parts = whole_time(columns, others, self.options, self.report)
        self.used |= dict.fromkeys([*parts, *filter(is_zone_column, others)], "time")
        return time

    def station_columns(self) -> dict[Column, str]:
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
        absent = [station for station in self.options.stations if station not in present]
        if found and absent:
            self.report.warnings.append(f"there is no column for the stations {listed(map(quoted, absent))}")
        return found

    def place_columns(self, columns: list[Column]) -> dict[Column, float]:
        """The place of each column whose header is a number. A header such as 01619500 is a gauge's name."""
        found = {}
        for column in columns:
            text = re.sub(r"^x\s*=\s*", "", folded(column.name))
            place = number(text, self.options.decimal or ("," if "," in text else "."))
            if not math.isnan(place) and not re.match(r"0\d", text):
                found[column] = place
        return found

    def own_sigma(self, value: Column) -> Column | None:
        name = stem(value.name)
        found = self.by_stem[f"{name} sigma"] + self.by_stem[f"sigma {name}"]
        if self.options.no_sigma or not found:
            return None
        self.used[found[0]] = "sigma"
        return found[0]

    def describe(self) -> None:
        by_role = defaultdict(list)
        for column, role in self.used.items():
            by_role[role].append(quoted(column.name))
        uses = [f"{role} from {listed(names, 8)}" for role, names in by_role.items()]
        self.report.notes.append("columns: " + "; ".join(uses))
        unused = [quoted(column.name) for column in self.unused() if column.name or np.any(column.texts() != "")]
        if unused:
            self.report.notes.append(f"not used: {listed(unused, 8)}")


def _labels(station: str, place: Place) -> dict[str, str | float]:
    return {"station": station, **dict(zip("xyz", place, strict=False))}


def _header_labels(chooser: _Chooser, values: list[Column]) -> dict[Column, dict[str, str | float]]:
    """The station or the place that each column stands for."""
    stations = chooser.options.stations
    if stations:
        labels = {column: _labels(name, stations[name]) for column, name in chooser.station_columns().items()}
        for column in values:
            if column not in labels:
                raise InputError(f"column {quoted(column.name)} has no place; give it one with {option('places')}")
        return labels
    places = chooser.place_columns(values or chooser.unused())
    if len(places) < len(values):
        return {column: {"station": column.name} for column in values}
    if places and chooser.options.places is not None:
        raise InputError(f"the headers are places already; give {option('places')} as HEADER=X, or leave it out")
    return {column: {"x": place} for column, place in places.items()}


def _wide(chooser: _Chooser, values: list[Column], sigma: Column | None) -> list[Sensor]:
    """The sensors of a table that has a column for each station or place."""
    labels = _header_labels(chooser, values)
    if not labels:
        raise not_found("value", "value", chooser.names)
    chosen = values or list(labels)
    chooser.used |= dict.fromkeys(chosen, "value")
    sensors = [Sensor(column, chooser.own_sigma(column) or sigma, labels[column]) for column in chosen]
    placeless = [] if values else [quoted(column.name) for column in chooser.unused() if _holds_numbers(column)]
    if placeless:
        chooser.report.warnings.append(f"left out for want of a place: {listed(placeless)}; see {option('places')}")
    return sensors


def _sensors(chooser: _Chooser, values: list[Column], single: dict[str, Column]) -> list[Sensor]:
    """The sensors of a table with one column of values, or with one for each station."""
    stations, sigma = chooser.options.stations, single.get("sigma")
    if "station" in single and len(values) > 1:
        raise InputError(f"with the station column {quoted(single['station'].name)}, name one {option('value')}")
    if not values and ("station" in single or ("x" in single and not stations)):
        raise not_found("value", "value", chooser.names)
    if len(values) == 1 and ("station" in single or not stations):
        return [Sensor(values[0], sigma)]
    if len(values) == len(stations) == 1:
        [(station, place)] = stations.items()
        return [Sensor(values[0], sigma, _labels(station, place))]
    return _wide(chooser, values, sigma)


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


def _kind(chooser: _Chooser, given: str | None) -> Column | str | None:
    """The column that names each row's kind, or else the kind of all rows."""
    if folded(given or "") == "none":
        return None
    if (given or "").startswith("#"):
        return chooser.columns[find("kind", given, chooser.names) or 0]
    own = [column for column in chooser.by_name[folded(given or "kind")] if chooser.used.get(column) != "value"]
    if len(own) != 1 or (given is None and own[0] in chooser.used):
        return given
    chooser.used.setdefault(own[0], "kind")
    return own[0]


def _remark_owners(chooser: _Chooser, remarks: Column, sensors: list[Sensor]) -> list[Sensor]:
    """The sensors that the header of the `remarks` names, or else the one that has the only numbers beside them."""
    named = [sensor for sensor in sensors if f" {stem(sensor.value.name)} " in f" {words(remarks.name)} "]
    at = chooser.columns.index(remarks)
    beside = chooser.columns[max(at - 1, 0) : at + 2]
    rivals = [other for other in beside if chooser.used.get(other, "value") == "value" and _holds_numbers(other)]
    return named or [sensor for sensor in sensors if rivals == [sensor.value]]


def _apply_remarks(chooser: _Chooser, sensors: list[Sensor]) -> None:
    """Give each column of signs such as '<' to the values that it belongs to, or name it."""
    for column in chooser.unused():
        if column.spent or column.cells.dtype != object:
            continue
        cells = map(str.strip, pd.unique(column.cells if column.plain() else column.texts()))
        signs = set(filter(_REMARK.fullmatch, cells))
        owners = _remark_owners(chooser, column, sensors) if signs else []
        if len(owners) == 1 and owners[0].below_limit is None:
            chooser.used[column] = "remark"
            owners[0].below_limit = np.isin(column.texts().astype("U1"), ["<", "≤"])
            signs = {sign for sign in signs if sign[0] not in "<≤"}
        if signs:
            chooser.report.warnings.append(
                f"the remarks {listed(map(quoted, sorted(signs)))} in column {quoted(column.name)} are not applied; "
                f"write a detection limit as <0.05, or leave such rows out with {option('drop')}"
            )


def _mark_limits(chooser: _Chooser, sensors: list[Sensor]) -> None:
    """Mark detection limits by the column that `Observations.to_dataframe` writes, or else by remarks."""
    flags = chooser.take("below_limit", None) if len(sensors) == 1 else None
    if flags is None:
        _apply_remarks(chooser, sensors)
        return
    texts = np.array([text.casefold() for text in flags.texts()], dtype=object)
    flags.refuse(~np.isin(texts, ["true", "1", "false", "0", ""]), "is neither true nor false")
    sensors[0].below_limit = np.isin(texts, ["true", "1"])


def _take_units(chooser: _Chooser) -> Column | None:
    stating = [column for column in chooser.unused() if _UNITS.search(folded(column.name))]
    stating = [column for column in stating if column.name == "units"] or stating
    return chooser.take("units", stating[0].name) if len(stating) == 1 else None


def _warn_of_substances(columns: list[Column], report: Report) -> None:
    for column in columns:
        if _SUBSTANCE.fullmatch(folded(column.name)) and len(set(column.texts()) - {""}) > 1 and not column.spent:
            report.warnings.append(f"the rows differ in {quoted(column.name)}; choose some with {option('where')}")


def _take_columns(chooser: _Chooser, options: Options) -> tuple[Column | None, list[Column], dict[str, Column]]:
    """The time, the values, and the single column of each of x, y, z, sigma and station that is there."""
    # Named columns are taken first, so that no default claims one of them.
    times = [] if options.no_time else chooser.take_all("time", options.time)
    values = chooser.take_all("value", options.value)
    wanted = {role: getattr(options, role) for role in ("x", "y", "sigma", "station")}
    named = {role: chooser.take(role, name) for role, name in wanted.items() if name is not None}
    time = chooser.time(times)
    single = {role: named.get(role) or chooser.take(role, None) for role in wanted}
    values = values or chooser.take_all("value", [None])
    if options.z or single["y"] or options.for_analysis:  # there, a row with no z would observe the surface
        single["z"] = chooser.take("z", options.z)
    return time, values, {role: column for role, column in single.items() if column}


def choose_roles(table: Table, options: Options, report: Report) -> Roles:
    """The columns that the user named, and the default ones for the other roles."""
    chooser = _Chooser(table, options, report)
    time, values, single = _take_columns(chooser, options)
    variable, names = _variables(chooser, options.variable)
    if isinstance(options.variable, dict):
        sensors = [Sensor(column, chooser.own_sigma(column) or single.get("sigma")) for column in values]
    else:
        sensors = _sensors(chooser, values, single)
    for sensor, name in zip(sensors, names, strict=False):
        sensor.labels["variable"] = name
    axes = {axis: single[axis] for axis in "xyz" if axis in single}
    if options.places is not None and axes.keys() & {"x", "y"}:
        report.warnings.append(f"{option('places')} replaces the places in the file")
        axes = {}
    kind = _kind(chooser, options.kind)
    _mark_limits(chooser, sensors)
    units = _take_units(chooser) if len(sensors) == 1 else None
    if variable is None:
        _warn_of_substances(chooser.unused(), report)
    chooser.describe()
    return Roles(
        time=time, axes=axes, variable=variable, station=single.get("station"), sensors=sensors, units=units, kind=kind
    )
