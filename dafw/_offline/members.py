"""What an analysis asks of a member and of the place of its result, wherever those are kept."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from dafw._grids.cf.attributes import is_time, role_of, terms, text
from dafw._offline.packing import default_fill
from dafw._state import Variable
from dafw._support import AnyArray, Indices, InputError, xr

_OF_A_STATE = ("standard_name", "valid_min", "valid_max", "valid_range", "actual_range", "checksum")

Read = Callable[[str], AnyArray]
"""Gives a whole variable by name, in its stored shape, as floats with NaN where it is missing."""


class Change(NamedTuple):
    """New `values` for the variable `name`, at `positions` in the C order of its stored shape."""

    name: str
    positions: Indices
    values: AnyArray
    bounds: Variable | None  # which rounding must not cross


class Written(NamedTuple):
    """What a `Change` has led to."""

    state: AnyArray  # the analysed variable, as `Read` gives it
    beyond_packing: int = 0


Write = Callable[[Change], Written]


class Member(Protocol):
    """One state."""

    @property
    def label(self) -> str:
        """What messages call it."""

    def described(self) -> AbstractContextManager[xr.Dataset]:
        """All its variables, decoded but for times, and read only where they are used."""

    def reading(self) -> AbstractContextManager[Read]:
        """Open it for reading."""


class Destination(Protocol):
    """Where analysed members go."""

    def writing(self, member: Member) -> AbstractContextManager[Write]:
        """Open the result of one member. Each of its variables is changed at most once."""

    def revised(self, member: Member) -> Member | None:
        """The result that has been written, if it may differ from the changes that it was given."""


def require_alike(dataset: xr.Dataset, label: str, first: xr.Dataset, first_label: str, names: Sequence[str]) -> None:
    """Refuse a member whose chosen variables do not lie as those of the first do."""
    for name in names:
        if name not in dataset.variables:
            raise InputError(f"{label} lacks the variable {name}, which {first_label} has")
        for own, theirs in zip(_summary(dataset[name]), _summary(first[name]), strict=True):
            if own != theirs:
                raise InputError(f"{name} has {own} in {label}, and {theirs} in {first_label}")
    for name in _places(first, names):
        if name in dataset.variables and not _same(dataset.variables[name], first.variables[name]):
            raise InputError(f"{label} does not match {first_label}: their {name} differs")


def single_precision(dataset: xr.Dataset, names: Sequence[str]) -> set[str]:
    """Those of these variables that are plain floats of four bytes."""
    found = set()
    for name in names:
        variable = dataset.variables[name]
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        is_packed = {"scale_factor", "add_offset"} & variable.encoding.keys()
        if not is_packed and variable.dtype.str[1:] == stored.str[1:] == "f4":
            found.add(name)
    return found


def _summary(field: xr.DataArray) -> tuple[str, str]:
    sizes = ", ".join(f"{name}: {size}" for name, size in field.sizes.items())
    return f"the dimensions ({sizes})", f"the units {text(field, 'units') or '1'!r}"


def _places(dataset: xr.Dataset, names: Sequence[str]) -> list[str]:
    """The variables that say where the fields' values lie. Members of one time may come from any time."""
    dimensions = {str(dimension) for name in names for dimension in dataset[name].dims}
    found = []
    for name in map(str, dataset.variables):
        is_label = name in dimensions and not (is_time(dataset, name) and dataset.sizes[name] == 1)
        is_place = dataset.variables[name].ndim and role_of(dataset[name]) in ("lon", "lat")
        if is_label or is_place:
            found.append(name)
    return found


def _same(own: xr.Variable, theirs: xr.Variable) -> bool:
    first, second = own.values, theirs.values
    since = [str(item.attrs.get("units")).partition(" since ")[2] for item in (own, theirs)]
    if first.shape != second.shape or since[0] != since[1]:
        return False
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool(np.array_equal(first, second))
    tolerance = 1e-12 if first.dtype == second.dtype else 2e-7
    return bool(np.allclose(first, second, rtol=tolerance, atol=0, equal_nan=True))


def as_increment(forecast: AnyArray, change: Change) -> AnyArray:
    """A change minus the forecast, in the stored shape. Land is missing where the forecast is, and else zero."""
    flat = np.ravel(forecast)
    increment = np.where(np.isnan(flat), flat, 0)
    increment[change.positions] = change.values - flat.take(change.positions)
    return increment.reshape(forecast.shape)


def increments_dataset(dataset: xr.Dataset, increments: Mapping[str, xr.Variable]) -> xr.Dataset:
    """These increments with what places them. They lose the packing and the valid range of a state."""
    referred: list[str] = []
    for item in (dataset[name] for name in dataset[list(increments)].variables):
        referred += [text(item, "bounds"), text(item, "grid_mapping"), *terms(item, "cell_measures").values()]
    found = dataset[[name for name in dict.fromkeys([*increments, *referred]) if name in dataset.variables]]
    for name, increment in increments.items():
        attributes = {key: value for key, value in dataset[name].attrs.items() if key not in _OF_A_STATE}
        attributes["long_name"] = f"analysis increment of {text(dataset[name], 'long_name') or name}"
        encoding = {"_FillValue": default_fill(increment.dtype, {})}
        found[name] = xr.Variable(increment.dims, increment.data, attributes, encoding)
    return found
