"""What one netCDF or HDF5 file holds, without the values of its fields."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafw._offline.member_files import reading_lock, stored_numbers
from dafw._support import AnyArray, opened_handle

NAMELESS = "phony_dim_"  # how the netCDF library begins the name of a dimension that has none
_LONGEST_LABEL = 10_000
_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


class Header(NamedTuple):
    """One variable."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attributes: dict[str, Any]


class Contents(NamedTuple):
    """A file's attributes, and its variables of numbers by their paths, such as "core/temp"."""

    attributes: dict[str, Any]
    variables: dict[str, Header]
    labels: dict[str, AnyArray]  # the values of short coordinates, which would else be read again and again

    @property
    def is_plain_hdf5(self) -> bool:
        """Whether it was written without the netCDF library, which can then read it but not change it."""
        return any(name.startswith(NAMELESS) for header in self.variables.values() for name in header.dimensions)


def holds_arrays(path: Path) -> bool:
    """Whether it is a netCDF or HDF5 file, or is named as one and may be damaged."""
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES or path.suffix in (".nc", ".nc4", ".h5", ".hdf5")


def _attributes(item: Any) -> dict[str, Any]:
    return {name: item.getncattr(name) for name in item.ncattrs()}


def _headers(handle: Any) -> dict[str, Header]:
    variables = {}
    groups = [handle]
    for group in groups:
        groups += group.groups.values()
        for name, item in group.variables.items():
            if isinstance(item.datatype, np.dtype) and item.dtype.kind in "fiu":
                header = Header(item.dimensions, item.shape, item.dtype.newbyteorder("="), _attributes(item))
                variables[f"{group.path}/{name}".lstrip("/")] = header
    return variables


def contents_of(path: Path) -> Contents:
    """Read them. A file that is cut short is refused."""
    lock = reading_lock(path)
    with opened_handle(path, lock) as handle:
        with lock:
            attributes, variables = _attributes(handle), _headers(handle)
        labels = {
            name: stored_numbers(handle, lock, name)
            for name, header in variables.items()
            if header.dimensions == (name,) and header.shape[0] <= _LONGEST_LABEL
        }
    return Contents(attributes, variables, labels)
