"""Flattens a netCDF file or a Dataset, in any of CF's time-series layouts, into columns."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from dafw._reading.formats.flags import is_flag, require_meanings, spelled
from dafw._reading.formats.variables import calendar_units, decoded
from dafw._reading.tables.names import find, folded, matches, not_found
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import MOST_BYTES, MOST_CELLS, Column, Report, Table, listed, quoted, require_size
from dafw._support import Indices, InputError, LibraryLock, opened_apart


def _group(name: str) -> str:
    return name[: name.rfind("/") + 1]


def _sense(attributes: Mapping[Any, Any]) -> str:
    """Whether CF's attributes say that a vertical coordinate grows up or down."""
    stated = str(attributes.get("positive", "")).lower()
    by_name = {"depth": "down", "height": "up", "altitude": "up"}
    return stated if stated in ("up", "down") else by_name.get(str(attributes.get("standard_name")), "")


class _Source:
    def __init__(self, dataset: xr.Dataset, options: Options, report: Report) -> None:
        self.report = report
        self.variables = {str(name): variable for name, variable in dataset.variables.items()}
        self.names = list(self.variables)
        self.data_names = [str(name) for name in dataset.data_vars]
        self.sizes = dataset.sizes
        # As in CF, a name is looked for in the value's group and then in those above it.
        self.scopes = [[name for name in self.names if not _group(name)]]
        own = _group(str(self.named("value", options.value[0]))) if options.value else ""
        groups = sorted({_group(name) for name in self.names if own.startswith(_group(name))}, reverse=True)
        self.scopes = [[name for name in self.names if _group(name) == group] for group in groups]

    def named(self, role: str, wanted: str | None) -> str | None:
        if role in ("station", "where", "drop") and wanted in self.sizes and wanted not in self.variables:
            self.variables[str(wanted)] = xr.Variable(str(wanted), np.arange(self.sizes[wanted]))
            return wanted
        for scope in self.scopes:
            short = [name.removeprefix(_group(name)) for name in scope]
            position = find(role, wanted, short, "variable") if wanted is None or wanted in short else None
            if position is not None:
                return scope[position]
        return None if wanted is None else self.names[find(role, wanted, self.names, "variable") or 0]

    def nearest(self, test: Callable[[str], bool]) -> str | None:
        """The only variable that passes `test`, in the nearest group that has any."""
        for scope in [*self.scopes, self.names]:
            if found := list(filter(test, scope)):
                return found[0] if len(found) == 1 else None
        return None

    def marked(self, test: Callable[[dict[str, str]], bool]) -> str | None:
        """The only variable whose attributes pass `test`."""
        return self.nearest(lambda name: test({key: str(text) for key, text in self.variables[name].attrs.items()}))

    def time(self, options: Options) -> list[str]:
        if options.no_time:
            return []
        if options.time:
            return [str(self.named("time", name)) for name in options.time]
        found = self.named("time", None)
        found = found or self.marked(lambda marks: marks.get("standard_name") == "time" or marks.get("axis") == "T")
        found = found or self.nearest(
            lambda name: (
                self.variables[name].dtype.kind == "M" or bool(calendar_units(self.variables[name].attrs.get("units")))
            )
        )
        if found is None and not options.for_analysis:
            raise not_found("time", "time", self.names, "variable")
        return [] if found is None else [found]

    def axis(self, role: str, wanted: str | None) -> str | None:
        # Degrees are seldom a model's coordinates, so longitude and latitude count only when they are named.
        return self.named(role, wanted) or self.marked(
            lambda marks: marks.get("axis") == role.upper() and not marks.get("units", "").startswith("degree")
        )

    def depth(self, wanted: str | None) -> str | None:
        found = self.named("z", wanted)
        # One depth for all says nothing that a plane model needs.
        return found if wanted or (found and self.variables[found].ndim) else None

    def station(self, wanted: str | None) -> str | None:
        marked = None if wanted else self.marked(lambda marks: marks.get("cf_role") == "timeseries_id")
        return marked or self.named("station", wanted)

    def is_text(self, name: str) -> bool:
        return name in self.names and self.variables[name].dtype.kind in "OSU"

    def ancillary(self, name: str) -> dict[str, xr.Variable]:
        names = str(self.variables[name].attrs.get("ancillary_variables", "")).split()
        group = _group(name)
        paths = [group + other if group + other in self.variables else other.lstrip("/") for other in names]
        return {path: self.variables[path] for path in paths if path in self.variables}

    def flags(self, name: str) -> list[str]:
        return [other for other, variable in self.ancillary(name).items() if is_flag(variable)]

    def error(self, name: str) -> str | None:
        meanings = {other: str(item.attrs.get("standard_name")) for other, item in self.ancillary(name).items()}
        return next((other for other, meaning in meanings.items() if meaning.endswith(" standard_error")), None)

    def values(self, options: Options, time: str | None, taken: set[str | None]) -> list[str]:
        if options.value:
            return [str(self.named("value", name)) for name in options.value]
        if value := self.named("value", None):
            return [value]
        clock = self.variables[time] if time else xr.Variable((), 0)
        along = set(clock.dims)
        taken = taken | {other for name in self.names for other in self.ancillary(name)}
        candidates = [
            name
            for name in self.data_names
            if name not in taken
            and along <= set(self.variables[name].dims)
            and "instance_dimension" not in self.variables[name].attrs
            and name != clock.attrs.get("bounds")
        ]
        candidates = [name for name in candidates if not _group(name)] or candidates
        stations = set(map(folded, options.stations))
        if found := [name for name in candidates if folded(name) in stations]:
            return found
        if len(candidates) != 1:
            raise not_found("value", "value", candidates or self.names, "variable")
        return candidates

    def owners(self, dimensions: tuple[Hashable, ...]) -> dict[Hashable, tuple[Hashable, Indices]]:
        """For ragged arrays: each station dimension, its sample dimension, and the station of every sample."""
        found: dict[Hashable, tuple[Hashable, Indices]] = {}
        for name, variable in self.variables.items():
            sample, instance = variable.attrs.get("sample_dimension"), variable.attrs.get("instance_dimension")
            if variable.ndim != 1 or not (sample in dimensions or (instance and variable.dims[0] in dimensions)):
                continue
            numbers = decoded(name, variable, self.report, measured=False)[0].values
            if sample in dimensions:
                counts = np.nan_to_num(numbers).astype(int)
                if (counts < 0).any() or counts.sum() > self.sizes[sample]:
                    raise InputError(f"the counts in {quoted(name)} do not fit the dimension {quoted(sample)}")
                owner = np.full(self.sizes[sample], -1)
                owner[: counts.sum()] = np.repeat(np.arange(len(counts)), counts)
                found[variable.dims[0]] = sample, owner
            else:
                if ((numbers < 0) | (numbers >= self.sizes.get(instance, 0))).any():
                    raise InputError(f"the indices in {quoted(name)} do not fit the dimension {quoted(instance)}")
                found[instance] = variable.dims[0], np.nan_to_num(numbers, nan=-1).astype(int)
        return found


def _choose(source: _Source, options: Options) -> dict[str, list[str]]:
    """The names of the variables in each role."""
    time = source.time(options)
    single = {"x": source.axis("x", options.x), "y": source.axis("y", options.y)}
    single["z"] = source.depth(options.z) if options.z or single["y"] or options.for_analysis else None
    single["variable"] = str(options.variable) if options.variable and source.is_text(str(options.variable)) else None
    single["sigma"] = None if options.no_sigma else source.named("sigma", options.sigma)
    single["station"] = source.station(options.station)
    kind = options.kind or "kind"
    single["kind"] = kind if source.is_text(kind) else None
    values = source.values(options, time[0] if time else None, {*time, *single.values()})
    if len(values) == 1 and not options.no_sigma:
        single["sigma"] = single["sigma"] or source.error(values[0])
    return (
        ({"time": time} if time else {}) | {"value": values} | {role: [name] for role, name in single.items() if name}
    )


def _warn_of_flags(source: _Source, values: list[str], options: Options) -> None:
    for name in (name for value in values for name in source.flags(value)):
        applied = any(key == "flag" or matches(key, [name]) for key in options.drop | options.where)
        if "flag_meanings" in source.variables[name].attrs and not applied:
            source.report.warnings.append(
                f"the quality flags in {quoted(name)} are not applied; to do so, give flag=MEANING as {option('drop')}"
            )


class _Rows:
    """Spreads variables over the cells of the value's variable."""

    def __init__(self, source: _Source, value: str) -> None:
        self.source, self.value, self.sizes = source, value, dict(source.variables[value].sizes)
        self.owners = source.owners(tuple(self.sizes))
        self.told_apart: set[Hashable] = set()

    def row(self, index: int) -> str:
        position = np.unravel_index(index, tuple(self.sizes.values()))
        return "index [" + ", ".join(f"{name}={place}" for name, place in zip(self.sizes, position, strict=True)) + "]"

    def column(self, role: str, name: str) -> Column:
        stored, sizes, measured = self.source.variables[name], self.sizes, role in ("value", "sigma")
        require_size(stored.size, MOST_BYTES if role == "station" else MOST_CELLS, "cells")
        variable, zone = decoded(name, stored, self.source.report, measured=measured)
        if variable.ndim == 1 and variable.dims[0] in self.owners:
            sample, owner = self.owners[variable.dims[0]]
            variable = xr.Variable(sample, pd.Series(variable.values).reindex(owner).to_numpy())
        variable = variable.isel({key: 0 for key, size in variable.sizes.items() if size == 1 and key not in sizes})
        if not set(variable.dims) <= set(sizes):
            kind = "variable" if role in ("where", "drop") else role
            raise InputError(
                f"variable {quoted(name)} has the dimensions {variable.dims}, and {quoted(self.value)} has "
                f"{tuple(sizes)}; name a {kind} that fits with {option(role)}"
            )
        if not measured and role != "drop" and (role != "where" or variable.ndim == 1):
            self.told_apart |= set(variable.dims)
        spread = variable.set_dims(sizes).transpose(*sizes)  # type: ignore[no-untyped-call]
        units = str(stored.attrs.get("units", "")) if role in ("value", "z") else ""
        column = Column(name, spread.values.ravel(), self.row, unit="" if units == "1" else units, time_zone=zone)
        return attrs.evolve(column, positive=_sense(stored.attrs)) if role == "z" else column

    def flags(self, role: str, names: list[str], wanted: tuple[str, ...]) -> Column:
        """One column for the flags in these variables."""
        variables = [self.source.variables[name] for name in names]
        if role == "drop":
            require_meanings(wanted, variables)
        elif all(word.lstrip("-").isdecimal() for word in wanted):
            return self.column(role, names[0])
        texts = [
            spelled(variable, self.column(role, name).cells, with_codes=role == "drop")
            for name, variable in zip(names, variables, strict=True)
        ]
        return Column(" + ".join(names), functools.reduce(lambda left, right: left + " " + right, texts), self.row)


def _add_choices(rows: _Rows, columns: dict[str, Column], values: list[str], options: Options) -> Options:
    """Add the columns that `where` and `drop` need, and return options that name them."""
    source, choices = rows.source, dict[str, Any](where={}, drop={})
    for role, own in choices.items():
        for key, wanted in getattr(options, role).items():
            flags = {value: source.flags(value) for value in values if key == "flag" and source.flags(value)}
            if flags and role == "drop":
                own[key] = wanted
                for value, names in flags.items():
                    label = f"flags of {value}"
                    columns[label] = attrs.evolve(rows.flags(role, names, wanted), name=label)
                    columns[value] = attrs.evolve(columns[value], flags=label)
                continue
            name = next(iter(flags.values()))[0] if flags else str(source.named(role, key))
            column = rows.flags(role, [name], wanted) if is_flag(source.variables[name]) else rows.column(role, name)
            columns.setdefault(name, column)
            own[name] = wanted
    return attrs.evolve(options, **choices)


def read_dataset(dataset: xr.Dataset, options: Options, report: Report) -> tuple[Table, Options]:
    """One row for each cell of the value's variable, and the options that name the resulting columns."""
    source = _Source(dataset, options, report)
    chosen = _choose(source, options)
    _warn_of_flags(source, chosen["value"], options)
    value = chosen["value"][0]
    count = sum(map(len, chosen.values())) + len(options.where) + len(options.drop)
    require_size(source.variables[value].size * count, MOST_CELLS, "cells")
    rows = _Rows(source, value)
    columns = {name: rows.column(role, name) for role, names in chosen.items() for name in names}
    own_errors = isinstance(options.variable, dict) and "sigma" not in chosen and not options.no_sigma
    for name in chosen["value"] if own_errors else ():
        if error := source.error(name):
            columns[f"{name} sigma"] = attrs.evolve(rows.column("sigma", error), name=f"{name} sigma")
    options = _add_choices(rows, columns, chosen["value"], options)
    if mixed := [key for key, size in rows.sizes.items() if size > 1 and key not in rows.told_apart]:
        raise InputError(
            f"variable {quoted(value)} also varies along {listed(map(quoted, mixed))}. Name the variable that gives "
            f"its places with {option('x')} or its stations with {option('station')}, or select a part of it with "
            f"{option('where')}, as in {quoted(f'{mixed[0]}=1')}"
        )
    names = {role: found if role in ("time", "value") else found[0] for role, found in chosen.items()}
    if options.places is not None:  # the variables x and y are then replaced, with a warning
        names = {role: name for role, name in names.items() if role not in ("x", "y", "z")}
    return Table(list(columns.values())), attrs.evolve(options, **names)  # type: ignore[arg-type]


@contextlib.contextmanager
def opened_netcdf(path: Path) -> Iterator[xr.Dataset]:
    """A file with its groups. Nothing is decoded yet, so that a fault in a variable that is not chosen does no harm."""
    lock = LibraryLock("it cannot be read as netCDF", InputError)
    try:
        with opened_apart(path, lock, groups=True, decode_cf=False) as dataset:
            if not dataset.variables:
                raise InputError("it has no variables")
            yield dataset
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"it cannot be read as netCDF: {error}") from None
