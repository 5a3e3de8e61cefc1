"""Lays the pieces of one run or many out on shared, labelled dimensions."""

from __future__ import annotations

import datetime
import functools
import importlib.metadata
import itertools
import json
import platform
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dafw._errors import InputError
from dafw._types import AnyArray, Indices
from dafw._variables import FORMAT_VERSION, QUANTILES, Piece, Variable, parameter_dimensions

if TYPE_CHECKING:
    import xarray as xr

    from dafw._scenario import Scenario

Key = tuple[int, ...]
"""The position of a run: its case, its seed, then its value in each sweep."""
Labelled = tuple[AnyArray, dict[str, Any]]


@functools.cache
def _versions() -> str:
    names = {"dafw", "numpy", "numba", "scipy", "xarray", "netCDF4"}
    names |= {entry.dist.name for entry in importlib.metadata.entry_points(group="dafw") if entry.dist}
    found = {name: importlib.metadata.version(name) for name in sorted(names)}
    return json.dumps({"python": platform.python_version(), **found})


def _time_attributes(scenario: Scenario, long_name: str) -> dict[str, Any]:
    if scenario._schedule.epoch is None:
        return {"long_name": long_name, "units": scenario.model.time_units}
    zone = scenario.observations.time_zone
    return {"long_name": long_name, "standard_name": "time"} | ({"time_zone": zone} if zone else {})


def _coordinates(scenario: Scenario) -> dict[str, Labelled]:
    schedule = scenario._schedule
    times = schedule.labels(schedule.times)

    def numbered(count: int, long_name: str) -> Labelled:
        return np.arange(count, dtype=np.int32), {"long_name": long_name, "units": "1"}

    found = {"time": (times, _time_attributes(scenario, "time of the analysis"))}
    found["observation"] = numbered(len(scenario.observations), "row of the observation table")
    if scenario.keep_every > 1:
        found["kept_time"] = times[:: scenario.keep_every], _time_attributes(scenario, "time of the kept fields")
    if scenario.keep == "members":
        found["member"] = numbered(scenario.members, "ensemble member")
    else:
        found["level"] = np.array(QUANTILES), {"long_name": "level of the quantile", "units": "1"}
    if scenario.leads.size:
        attributes = {"long_name": "time after the last analysis", "units": scenario.model.time_units}
        found["lead"] = scenario.leads.ravel().copy(), attributes
    for axis in scenario.model.space.axes:
        long_name = "number of the variable" if axis.discrete else f"{axis.name} of the cell centre"
        period = {"period": axis.upper - axis.lower} if axis.periodic else {}
        found[axis.name] = axis.centres, {"long_name": long_name, "units": axis.units} | period
    for name, prior in scenario.parameters.items():
        for dimension in parameter_dimensions(scenario, name):
            labels = numbered(prior.size or 1, dimension.replace("_", " "))
            if len(found.setdefault(dimension, labels)[0]) != prior.size:
                raise InputError(f"the parameter {name!r} has size {prior.size}, unlike its dimension {dimension!r}")
    return found


def _table(scenario: Scenario) -> dict[str, Labelled]:
    table, schedule = scenario.observations, scenario._schedule
    analysis_times = schedule.times[np.searchsorted(schedule.times, schedule.row_times, side="right") - 1]
    found = {"time": (schedule.labels(analysis_times), _time_attributes(scenario, "time of the observation"))}
    for column, axis in enumerate(scenario.model.space.axes):
        attributes = {"long_name": f"{axis.name} of the observation", "units": axis.units}
        found[axis.name] = schedule.places[:, column].copy(), attributes
    if table.station is not None:
        found["station"] = table.station.astype(object), {"long_name": "station of the observation"}
    if table.below_limit is not None:
        found["below_limit"] = (
            table.below_limit * 1.0,
            {"long_name": "1 if the value is a detection limit", "units": "1"},
        )
    if scenario.withheld:
        found["withheld"] = schedule.withheld * 1.0, {"long_name": "1 if withheld from the filter", "units": "1"}
    return {f"observation_{name}": column for name, column in found.items()}


def _missing(like: AnyArray) -> Any:
    return {"M": np.datetime64("NaT", "us"), "O": ""}.get(like.dtype.kind, np.nan)


class Layout:
    """The dimensions that a set of runs share. Where runs differ, a dimension holds the union of their labels."""

    def __init__(self, leading: Mapping[str, Labelled], scenarios: Mapping[Key, Scenario], title: str) -> None:
        """`leading` holds case, seed and the sweeps. `scenarios` are keyed without the seed."""
        self.leading = leading
        self.scenarios = scenarios
        self.title = title
        self.shape = tuple(len(labels) for labels, _ in leading.values())
        self.seed: int | None = None
        self._own = {key: _coordinates(scenario) for key, scenario in scenarios.items()}
        self.coordinates: dict[str, Labelled] = {}
        for own in self._own.values():
            for name, (labels, attributes) in own.items():
                known, known_attributes = self.coordinates.setdefault(name, (labels, attributes))
                if known_attributes.get("units") != attributes.get("units"):
                    raise InputError(f"the cases cannot share a result: their {name} has different units")
                if known is not labels:
                    self.coordinates[name] = np.union1d(known, labels), known_attributes
        for name in leading.keys() & {*self.coordinates, "truth"}:
            raise InputError(f"{name!r} cannot name both a sweep and a part of the result; use cases")
        self.variables: dict[str, Variable] = {}

    @classmethod
    def single(cls, scenario: Scenario, seed: int) -> Layout:
        """One run, with no leading dimension."""
        layout = cls({}, {(): scenario}, "dafw run")
        layout.seed = seed
        return layout

    def runs(self) -> Iterable[Key]:
        """Every run."""
        return itertools.product(*map(range, self.shape))

    def scenario(self, key: Key) -> Scenario:
        """The scenario of a run."""
        return self.scenarios[key[:1] + key[2:]]

    def describe(self, key: Key) -> str:
        """A run in words."""
        return ", ".join(
            f"{name} {labels[at]}" for (name, (labels, _)), at in zip(self.leading.items(), key, strict=True)
        )

    def own_labels(self, key: Key) -> dict[str, AnyArray]:
        """The labels that a run itself has on each dimension."""
        return {name: labels for name, (labels, _) in self._own[key[:1] + key[2:]].items()}

    def declare(self, name: str, variable: Variable, shape: Sequence[int]) -> None:
        """Note a variable that some run has, with the shape of one of its pieces."""
        known = self.variables.setdefault(name, variable)
        if known.dimensions != variable.dimensions:
            raise InputError(
                f"the cases cannot share a result: {name} has the dimensions {known.dimensions} in one "
                f"and {variable.dimensions} in another"
            )
        for dimension, size in zip(variable.dimensions, shape, strict=True):
            if variable.is_score and dimension.endswith("_bin") and size > self._size(dimension):
                self.coordinates[dimension] = np.arange(size, dtype=np.int32), {"long_name": "bin", "units": "1"}

    def _size(self, dimension: str) -> int:
        return len(self.coordinates[dimension][0]) if dimension in self.coordinates else 0

    def full_shape(self, variable: Variable) -> tuple[int, ...]:
        """The shape of a variable for one run, padding included."""
        return tuple(map(self._size, variable.dimensions))

    def _positions(self, key: Key, dimension: str, size: int) -> Indices:
        own = self._own[key[:1] + key[2:]].get(dimension)
        if own is None:
            return np.arange(size)
        return np.searchsorted(self.coordinates[dimension][0], own[0])

    def place(self, key: Key, piece: Piece) -> tuple[tuple[Any, ...], AnyArray]:
        """Where a piece goes in its variable, and its values padded to the shared dimensions."""
        dimensions, values = piece.variable.dimensions, piece.values
        skip = 0 if piece.rows is None else 1
        shape = values.shape[:skip] + self.full_shape(piece.variable)[skip:]
        if shape != values.shape:
            own = [self._positions(key, *pair) for pair in list(zip(dimensions, values.shape, strict=True))[skip:]]
            values = np.full(shape, piece.variable.padding)
            values[(slice(None),) * skip + np.ix_(*own)] = piece.values
        if piece.rows is None:
            return (*key, ...), values
        rows = piece.rows if len(self.scenarios) == 1 else self._positions(key, dimensions[0], 0)[piece.rows]
        unbroken = (np.diff(rows) == 1).all()
        return (*key, slice(int(rows[0]), int(rows[-1]) + 1) if unbroken else rows), values

    def skeleton(self, failures: Mapping[Key, str]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """The coordinates, small variables and global attributes: all that is not in the pieces."""
        coordinates = {name: ((name,), *labelled) for name, labelled in {**self.leading, **self.coordinates}.items()}
        by_scenario = tuple(name for name in self.leading if name != "seed")
        shape = self.shape[:1] + self.shape[2:]

        def per_scenario(values: Mapping[Key, Any], tail: tuple[int, ...] = ()) -> AnyArray:
            like = np.asarray(next(iter(values.values())))
            like = like.astype(object) if like.dtype.kind == "U" else like
            stacked = np.full(shape + tail, _missing(like), dtype=like.dtype)
            for key, value in values.items():
                stacked[key + tuple(map(slice, np.shape(value)))] = value
            return stacked

        small: dict[str, Any] = {}
        tables = {key: _table(scenario) for key, scenario in self.scenarios.items()}
        for name, (first, attributes) in {
            name: item for table in tables.values() for name, item in table.items()
        }.items():
            columns = {key: table[name][0] for key, table in tables.items() if name in table}
            if len(columns) == len(tables) and all(np.array_equal(first, column) for column in columns.values()):
                small[name] = ("observation",), first, attributes
            else:
                stacked = per_scenario(columns, (self._size("observation"),))
                small[name] = (*by_scenario, "observation"), stacked, attributes
        texts = {key: json.dumps(scenario._configuration) for key, scenario in self.scenarios.items()}
        small["configuration"] = by_scenario, per_scenario(texts), {"long_name": "the scenario, as JSON"}
        skipped = {key: _spin_up(scenario) for key, scenario in self.scenarios.items()}
        if any(scenario.spin_up for scenario in self.scenarios.values()):
            attributes = _time_attributes(next(iter(self.scenarios.values())), "summaries use the times after this")
            small["scored_after"] = by_scenario, per_scenario(skipped), attributes
        if failures:
            reasons = np.array([failures.get(key, "") for key in self.runs()], dtype=object).reshape(self.shape)
            small["failure"] = tuple(self.leading), reasons, {"long_name": "why the run failed, if it did"}
        return coordinates, small, self._attributes()

    def _attributes(self) -> dict[str, Any]:
        versions = _versions()
        source = f"dafw {json.loads(versions)['dafw']}"
        return {
            "Conventions": "CF-1.11",
            "title": self.title,
            "source": source,
            "history": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ} created by {source}",
            "dafw_format_version": FORMAT_VERSION,
            "versions": versions,
        } | ({} if self.seed is None else {"seed": self.seed})


def _spin_up(scenario: Scenario) -> Any:
    # Without a spin-up an observation at the very start counts too.
    offset = scenario.spin_up * (1 + 1e-12) if scenario.spin_up else -1.0
    return scenario._schedule.labels(np.array([scenario.start + offset]))[0]


def assemble(
    layout: Layout, pieces: Mapping[Key, Sequence[Piece]], failures: Mapping[Key, str] | None = None
) -> xr.Dataset:
    """The result of some runs, in memory."""
    import xarray as xr

    for piece in itertools.chain(*pieces.values()):
        layout.declare(piece.name, piece.variable, piece.values.shape)
    arrays: dict[str, AnyArray] = {}
    for key, own in pieces.items():
        for piece in own:
            where, values = layout.place(key, piece)
            if (
                not key
                and not isinstance(where[-1], np.ndarray)
                and values.shape == layout.full_shape(piece.variable)
                and len(own) == len(layout.variables)
            ):
                arrays[piece.name] = values  # the only piece: a copy would be a tenth of a short run
                continue
            if piece.name not in arrays:
                arrays[piece.name] = np.full(layout.shape + layout.full_shape(piece.variable), np.nan)
            arrays[piece.name][where] = values
    coordinates, small, attributes = layout.skeleton(failures or {})
    large = {
        name: ((*layout.leading, *variable.dimensions), arrays[name], variable.attributes)
        for name, variable in layout.variables.items()
    }
    # Ready-made variables spare xarray the search for each array's type.
    ready = {name: xr.Variable(*parts, fastpath=True) for name, parts in large.items()}
    return xr.Dataset(ready | small, coordinates, attributes)
