"""The part of a member that is analysed: no halo, one record if it is chosen, and the slice that is seen first."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.cf.attributes import is_time
from dafw._offline.layout import times_along
from dafw._offline.members import Change
from dafw._support import AnyArray, Indices, InputError, unknown_name, xr


class View(NamedTuple):
    """The stored `indices` that are kept along some dimensions, in their new order."""

    indices: Mapping[str, Indices]
    seen: Mapping[str, int]  # the stored index that the observations see, by dimension

    @staticmethod
    def of(dataset: xr.Dataset, halo: Mapping[str, int], at: Mapping[str, str]) -> View:
        """Work it out for one member, as the options --halo and --at say."""
        for option, names in (("--halo", halo), ("--at", at)):
            for name in names.keys() - set(dataset.dims):
                raise unknown_name(f"dimension for {option}", name, map(str, dataset.dims))
        indices, seen = {}, dict[str, int]()
        for name, width in halo.items():
            if 2 * width >= dataset.sizes[name]:
                raise InputError(f"--halo {name}={width} leaves nothing of its {dataset.sizes[name]} cells")
            indices[name] = np.arange(width, dataset.sizes[name] - width)
        for name in sorted(at, key=lambda name: not is_time(dataset, name)):  # a stored index may differ by record
            seen[name] = _index(dataset, name, at[name].strip(), seen)
            in_turn = np.roll(np.arange(dataset.sizes[name]), -seen[name])
            indices[name] = in_turn[:1] if is_time(dataset, name) else in_turn
        return View(indices, seen)

    def of_dataset(self, dataset: xr.Dataset) -> xr.Dataset:
        """That part of a Dataset. Slices lose their labels, since each member may have its own order."""
        labels = [name for name in self.seen if name in dataset.variables and not is_time(dataset, name)]
        return dataset.drop_vars(labels).isel(self.indices)

    def of_array(self, stored: AnyArray, dimensions: tuple[Any, ...]) -> AnyArray:
        """That part of a stored array."""
        for axis, name in enumerate(dimensions):
            if name in self.indices:
                stored = stored.take(self.indices[name], axis)
        return stored

    def as_stored(self, change: Change, stored: xr.Variable) -> Change:
        """A change of that part, as one of the stored variable."""
        if self.indices.keys().isdisjoint(stored.dims):
            return change
        positions = self.of_array(np.arange(stored.size).reshape(stored.shape), stored.dims)
        return change._replace(positions=positions.ravel()[change.positions])


def _index(dataset: xr.Dataset, dimension: str, choice: str, seen: Mapping[str, int]) -> int:
    size = dataset.sizes[dimension]
    if choice == "newest":
        if not is_time(dataset, dimension):
            raise InputError(f"--at {dimension}=newest needs times, and {dimension} has none; give an index")
        return int(np.nanargmax(times_along(dataset, dimension).values)) if size > 1 else 0
    index = int(choice) if re.fullmatch(r"-?\d+", choice) else _stored_index(dataset, choice, seen)
    if not 0 <= index < size:
        hint = f"; if it counts from 1, write {choice}-1" * (index == size and not choice.isdigit())
        raise InputError(f"--at {dimension}={choice} gives {index}, and its slices go from 0 to {size - 1}{hint}")
    return index


def _stored_index(dataset: xr.Dataset, choice: str, seen: Mapping[str, int]) -> int:
    shifted = re.fullmatch(r"(.*?)\s*([+-]\d+)?", choice)
    assert shifted is not None
    name = shifted[1].rpartition("/")[2]
    if name not in dataset.variables and name not in dataset.attrs:
        raise unknown_name("stored index for --at", name, stored_indices(dataset))
    stored = dataset[name].isel(seen, missing_dims="ignore").values if name in dataset else dataset.attrs[name]
    values = np.unique(stored)
    if len(values) != 1 or values.dtype.kind not in "fiu" or values[0] % 1 != 0:
        advice = "if it differs by record, choose one with --at too"
        raise InputError(f"--at needs one whole number in {name}, which holds {values[:4].tolist()}; {advice}")
    return int(values[0]) + int(shifted[2] or 0)


def stored_indices(dataset: xr.Dataset) -> list[str]:
    """The variables that may say which slice is current: whole numbers, one for each record at most."""
    return [
        str(name)
        for name, item in dataset.variables.items()
        if item.dtype.kind in "iu" and all(is_time(dataset, str(dimension)) for dimension in item.dims)
    ]
