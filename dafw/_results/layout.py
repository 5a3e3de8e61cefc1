"""Lays the blocks of one run or many out on shared, labelled dimensions."""

from __future__ import annotations

import collections
import functools
import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from dafw._results.description import Description, ResultVariable, RowBlock, variables_of
from dafw._results.grid_variables import GridVariables, same_variable
from dafw._results.labels import Labelled, attributes_of, coordinates_of, late_times, missing, table_of
from dafw._results.prior_curves import PRIORS, priors_as_text
from dafw._state import coordinates_in
from dafw._support import AnyArray, Indices, InputError, xr

Key = tuple[int, ...]
"""The position of a run: its case, its seed, then its value in each sweep."""

_FIELDS = ("state", "smoothed_state", "lead_state", "truth", "lead_truth")
_ENDINGS = ("", "_mean", "_spread", "_quantile")


def _union(known: AnyArray, labels: AnyArray) -> AnyArray:
    """The labels of both. The `known` ones keep their order if they are all, and else their direction."""
    every = np.union1d(known, labels)
    if len(every) == len(known):
        return known
    return every[::-1] if len(known) > 1 and (known[1:] < known[:-1]).all() else every


def _positions_in(shared: AnyArray, labels: AnyArray) -> Indices:
    if np.array_equal(shared, labels):
        return np.arange(len(shared))
    order = shared.argsort()
    return order[shared.searchsorted(labels, sorter=order)]


def _same(first: AnyArray, second: AnyArray) -> bool:
    return bool(np.array_equal(first, second, equal_nan=first.dtype.kind == "f"))


class Layout:
    """The dimensions that a set of runs share. Where runs differ, a dimension holds the union of their labels."""

    def __init__(self, leading: Mapping[str, Labelled], descriptions: Mapping[Key, Description], title: str) -> None:
        """`leading` holds case, seed and the sweeps. `descriptions` are keyed without the seed."""
        self.leading, self.descriptions, self.title = leading, descriptions, title
        self.shape = tuple(len(labels) for labels, _ in leading.values())
        self._own = {key: coordinates_of(run) for key, run in descriptions.items()}
        self.coordinates: dict[str, Labelled] = {}
        for own in self._own.values():
            for name, (labels, attributes) in own.items():
                known, known_attributes = self.coordinates.setdefault(name, (labels, attributes))
                if known_attributes.get("units") != attributes.get("units"):
                    raise InputError(f"the cases cannot share a result: their {name} has different units")
                if not np.array_equal(known, labels):
                    self.coordinates[name] = _union(known, labels), known_attributes
        for name in leading.keys() & {*self.coordinates, "truth"}:
            raise InputError(f"{name!r} cannot name both a sweep and a part of the result; use cases")
        self._places = self._shared_places()
        self.variables: dict[str, ResultVariable] = {}

    def _on_shared_labels(self, key: Key, item: Any) -> Any:
        """A run's (dimensions, values, attributes) in the shared order, or None if it lacks some shared labels."""
        dimensions, values, attributes = item
        for axis, name in enumerate(dimensions):
            own, shared = self._own[key].get(name), self.coordinates.get(name)
            if own is not None and shared is not None and not np.array_equal(own[0], shared[0]):
                if len(own[0]) != len(shared[0]):
                    return None
                values = values.take(_positions_in(own[0], shared[0]), axis)
        return dimensions, values, attributes

    def _shared_places(self) -> dict[str, Any]:
        """The coordinates that are no dimensions, such as the longitudes of a mesh."""
        places: dict[str, Any] = {}
        differ = len({run.space.mesh is None for run in self.descriptions.values()}) > 1
        for key, run in self.descriptions.items():
            for name, own in coordinates_in(run.space, run.layout == "dataset").items():
                if name not in self._own[key]:
                    own = self._on_shared_labels(key, own)
                    differ |= own is None or not same_variable(places.setdefault(name, own), own)
        if differ:
            raise InputError("the cases cannot share a result: their meshes differ")
        return places

    @functools.cached_property
    def _grids(self) -> GridVariables:
        """Those of the first run, less what another run has otherwise."""
        taken = {*self.leading, *self.coordinates, *self._places}
        by_space = {(id(run.space), run.layout): key for key, run in reversed(list(self.descriptions.items()))}
        first, *others = sorted(by_space.values())
        grids = GridVariables(self.descriptions[first], taken)
        shared = {name: self._on_shared_labels(first, item) for name, item in grids.variables.items()}
        for key in others:
            own = GridVariables(self.descriptions[key], taken)
            for name, item in shared.items():
                theirs = own.variables.get(name) and self._on_shared_labels(key, own.variables[name])
                if theirs and name in own.bounds.values() and item and theirs[1][0, 0] != item[1][0, 0]:
                    theirs = theirs[0], theirs[1][:, ::-1], theirs[2]  # its labels ran the other way
                shared[name] = item if item and theirs and same_variable(item, theirs) else None
        grids.keep({name: item for name, item in shared.items() if item})
        return grids

    def _with_grid(self, name: str, variable: ResultVariable) -> ResultVariable:
        """A field with the attributes that refer to its grid."""
        for suffix, attributes in self._grids.of_field.items():
            is_field = any(name == stem + suffix + ending for stem in _FIELDS for ending in _ENDINGS)
            if is_field and attributes:
                variable = attrs.evolve(variable, extras={**variable.extras, **attributes})
        return variable

    def runs(self) -> Iterable[Key]:
        """Every run."""
        return itertools.product(*map(range, self.shape))

    def description(self, key: Key) -> Description:
        """The description of a run."""
        return self.descriptions[key[:1] + key[2:]]

    def describe(self, key: Key) -> str:
        """A run in words."""
        return ", ".join(
            f"{name} {labels[at]}" for (name, (labels, _)), at in zip(self.leading.items(), key, strict=True)
        )

    def own_labels(self, key: Key) -> dict[str, AnyArray]:
        """The labels that a run itself has on each dimension."""
        return {name: labels for name, (labels, _) in self._own[key[:1] + key[2:]].items()}

    def declare(self, name: str, variable: ResultVariable, shape: Sequence[int]) -> None:
        """Note a variable that some run has, with the shape of one of its blocks."""
        if name not in self.variables:
            self.variables[name] = self._with_grid(name, variable)
        known = self.variables[name]
        if sorted(known.dimensions) != sorted(variable.dimensions):
            raise InputError(
                f"the cases cannot share a result: {name} has the dimensions {known.dimensions} in one "
                f"and {variable.dimensions} in another"
            )
        if variable.extras.keys() - known.extras.keys():  # the first rows came from a file of format 1
            self.variables[name] = self._with_grid(name, attrs.evolve(variable, dimensions=known.dimensions))
        for dimension, size in zip(variable.dimensions, shape, strict=True):
            if variable.is_score and dimension.endswith("_bin") and size > self._size(dimension):
                self.coordinates[dimension] = np.arange(size, dtype=np.int32), {"long_name": "bin", "units": "1"}

    def _size(self, dimension: str) -> int:
        return len(self.coordinates[dimension][0]) if dimension in self.coordinates else 0

    def full_shape(self, variable: ResultVariable) -> tuple[int, ...]:
        """The shape of a variable for one run, padding included."""
        return tuple(map(self._size, variable.dimensions))

    def _positions(self, key: Key, dimension: str, size: int) -> Indices:
        own = self._own[key[:1] + key[2:]].get(dimension)
        if own is None:
            return np.arange(size)
        return _positions_in(self.coordinates[dimension][0], own[0])

    def place(self, key: Key, block: RowBlock) -> tuple[tuple[Any, ...], AnyArray]:
        """Where a block goes in its variable, and its values padded to the shared dimensions."""
        variable = self.variables.get(block.name, block.variable)  # another case may have it transposed
        dimensions = variable.dimensions
        values = block.values.transpose([block.variable.dimensions.index(name) for name in dimensions])
        skip = 0 if block.rows is None else 1
        shape = values.shape[:skip] + self.full_shape(variable)[skip:]
        own = [self._positions(key, *pair) for pair in list(zip(dimensions, values.shape, strict=True))[skip:]]
        if shape != values.shape or any((np.diff(positions) < 0).any() for positions in own):
            values, given = np.full(shape, block.variable.padding), values
            values[(slice(None),) * skip + np.ix_(*own)] = given
        if block.rows is None:
            return (*key, ...), values
        rows = block.rows if len(self.descriptions) == 1 else self._positions(key, dimensions[0], 0)[block.rows]
        unbroken = not np.count_nonzero(rows[1:] - rows[:-1] - 1)
        return (*key, slice(int(rows[0]), int(rows[-1]) + 1) if unbroken else rows), values

    def skeleton(self, failures: Mapping[Key, str]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """The coordinates, small variables and global attributes: all that is not in the blocks."""
        labelled = {**self.leading, **self.coordinates}
        coordinates: dict[str, Any] = {name: ((name,), *item) for name, item in labelled.items()}
        space, grids = next(iter(self.descriptions.values())).space, self._grids
        for name, bounds in grids.bounds.items():
            coordinates[name] = (name,), labelled[name][0], labelled[name][1] | {"bounds": bounds}
        heights = {name: item for name, item in grids.variables.items() if item[2].get("axis") == "Z"}
        coordinates |= self._places | heights
        texts = {key: json.dumps(run.configuration) for key, run in self.descriptions.items()}
        small = self._observation_table()
        small["configuration"] = self._by_description(texts, (), {"long_name": "the scenario, as JSON"})
        if any(run.parameters for run in self.descriptions.values()):
            priors = {key: priors_as_text(run.parameters) for key, run in self.descriptions.items()}
            small[PRIORS] = self._by_description(priors, (), {"long_name": "quantiles of the priors, as JSON"})
        small |= self._late_times() | {name: item for name, item in grids.variables.items() if name not in heights}
        if failures:
            reasons = np.array([failures.get(key, "") for key in self.runs()], dtype=object).reshape(self.shape)
            small["failure"] = tuple(self.leading), reasons, {"long_name": "why the run failed, if it did"}
        named = {"dafw_variables": " ".join(space.slices)} if space.variables else {}
        return coordinates, small, attributes_of(self.title) | named

    def _by_description(self, values: Mapping[Key, Any], dimensions: tuple[str, ...], attributes: Any) -> Any:
        """A variable that lies on the case and the sweeps, and then on these dimensions, but not on the seed."""
        like = np.asarray(next(iter(values.values())))
        like = like.astype(object) if like.dtype.kind == "U" else like
        shape = (*self.shape[:1], *self.shape[2:], *map(self._size, dimensions))
        stacked = np.full(shape, missing(like), dtype=like.dtype)
        for key, value in values.items():
            stacked[key + tuple(map(slice, np.shape(value)))] = value
        return (*(name for name in self.leading if name != "seed"), *dimensions), stacked, attributes

    def _observation_table(self) -> dict[str, Any]:
        """Its columns. One that all runs share lies on the observations alone."""
        small: dict[str, Any] = {}
        tables = {key: table_of(run) for key, run in self.descriptions.items()}
        examples = {name: item for table in tables.values() for name, item in table.items()}
        for name, (example, attributes) in examples.items():
            columns = {key: table[name][0] for key, table in tables.items() if name in table}
            if len(columns) == len(tables) and all(_same(example, column) for column in columns.values()):
                small[name] = ("observation",), example, attributes
            else:
                small[name] = self._by_description(columns, ("observation",), attributes)
        if not self._size("observation"):  # no run has recorded these, and every reader of results expects them
            like = variables_of(next(iter(self.descriptions.values())))
            for name in ("observation_value", "observation_sigma"):
                small[name] = ("observation",), np.empty(0), like[name].attributes
        return small

    def _late_times(self) -> dict[str, Any]:
        """The end of the spin-up and the times of the lead forecasts, where some run has them."""
        spin_up = any(run.spin_up for run in self.descriptions.values())
        wanted: dict[str, tuple[str, ...]] = {"scored_after": ()} if spin_up else {}
        if "lead" in self.coordinates:
            wanted["lead_time"] = ("lead",)
        small = {}
        for name, dimensions in wanted.items():
            late = {key: late_times(run, self.coordinates)[name] for key, run in self.descriptions.items()}
            _, attributes = next(iter(late.values()))
            small[name] = self._by_description({key: times for key, (times, _) in late.items()}, dimensions, attributes)
        return small


def assemble(
    layout: Layout, blocks: Mapping[Key, Sequence[RowBlock]], failures: Mapping[Key, str] | None = None
) -> xr.Dataset:
    """The result of some runs, in memory. It may share arrays with the blocks."""
    for block in itertools.chain(*blocks.values()):
        layout.declare(block.name, block.variable, block.values.shape)
    arrays: dict[str, AnyArray] = {}
    for key, own in blocks.items():
        counts = collections.Counter(block.name for block in own)
        for block in own:
            if not key and counts[block.name] == 1 and block.values.shape == layout.full_shape(block.variable):
                arrays[block.name] = block.values  # it is the whole variable
                continue
            where, values = layout.place(key, block)
            if block.name not in arrays:
                arrays[block.name] = np.full(layout.shape + layout.full_shape(layout.variables[block.name]), np.nan)
            arrays[block.name][where] = values
    coordinates, small, attributes = layout.skeleton(failures or {})
    large = {
        name: ((*layout.leading, *variable.dimensions), arrays[name], variable.attributes)
        for name, variable in layout.variables.items()
    }
    # Ready-made variables spare xarray the search for each array's type.
    parts = (large | small).items()
    ready = {name: xr.Variable(dimensions, values, own, fastpath=True) for name, (dimensions, values, own) in parts}
    for variable in ready.values():
        if "coordinates" in variable.attrs:  # xarray has it here, also when it opens a file
            variable.encoding["coordinates"] = variable.attrs.pop("coordinates")
    return xr.Dataset(ready, coordinates, attributes)
