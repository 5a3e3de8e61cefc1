"""A member that is one netCDF file."""

from __future__ import annotations

import functools
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import attrs
import numpy as np

from dafw._offline.members import Change, Member, Read, Write, Written, as_increment, increments_dataset
from dafw._offline.packing import Packing, default_fill
from dafw._support import AnyArray, InputError, LibraryLock, netCDF4, opened_apart, write_netcdf, xr


def reading_lock(path: Path) -> LibraryLock:
    """The lock of the library, whose errors then name this file."""
    return LibraryLock(f"the member {path} is not a whole, readable netCDF file", InputError)


@contextmanager
def _opened(path: Path, mode: Literal["r", "a"], lock: LibraryLock) -> Iterator[Any]:
    with lock:
        handle = netCDF4.Dataset(path, mode)
    try:
        yield handle
    finally:
        with lock:
            handle.close()


def _stored(handle: Any, name: str) -> tuple[AnyArray, Packing]:
    """All the numbers of a variable, and their packing."""
    variable = handle[name]
    variable.set_auto_maskandscale(False)
    if handle.disk_format == "HDF5":
        variable.set_var_chunk_cache(0)  # each chunk passes once, so a cache would only take memory
    packing = Packing.of(variable.dtype, {key: variable.getncattr(key) for key in variable.ncattrs()})
    return packing.numbers(np.asarray(variable[...])), packing


def _read(handle: Any, lock: LibraryLock, name: str) -> AnyArray:
    with lock:
        numbers, packing = _stored(handle, name)
    return packing.unpacked(numbers)


def _change(handle: Any, lock: LibraryLock, change: Change) -> Written:
    """Write the variable in one call, so that each compressed chunk is written once."""
    with lock:
        numbers, packing = _stored(handle, change.name)
    numbers.reshape(-1)[change.positions], beyond = packing.packed(change.values, change.bounds)
    with lock:
        variable = handle[change.name]
        variable[...] = numbers.view(variable.dtype.newbyteorder("="))
        if "checksum" in variable.ncattrs():  # MOM6 and FV3 stop on a stale one, and not on an absent one
            variable.delncattr("checksum")
    return Written(packing.unpacked(numbers), beyond)


def stored_numbers(handle: Any, lock: LibraryLock, name: str) -> AnyArray:
    """One variable of an open file, in the type in which it is stored."""
    with lock:
        return np.asarray(_stored(handle, name)[0].view(handle[name].dtype.newbyteorder("=")))


@contextmanager
def reading_numbers(path: Path, lock: LibraryLock) -> Iterator[Read]:
    """Open a file that is known to be whole, for reading its `stored_numbers`."""
    with _opened(path, "r", lock) as handle:
        yield functools.partial(stored_numbers, handle, lock)


@contextmanager
def changing(path: Path, lock: LibraryLock) -> Iterator[Write]:
    """Open a file for changes in place."""
    with _opened(path, "a", lock) as handle:
        yield functools.partial(_change, handle, lock)


def decoded_but_for_times(stored: xr.Dataset) -> xr.Dataset:
    """With values unpacked, and with those missing that are marked so or were never written."""
    for variable in stored.variables.values():
        fill = default_fill(variable.dtype, variable.attrs)
        if fill is not None and variable.dtype.kind == "f" and variable.ndim > 1:
            variable.attrs["_FillValue"] = fill
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # such as for two marks of missing values
        return xr.decode_cf(stored, decode_times=False, decode_timedelta=False)


@attrs.frozen
class MemberFile:
    """The member in the netCDF file at `path`."""

    path: Path

    @property
    def label(self) -> str:
        """Its path."""
        return str(self.path)

    @property
    def _lock(self) -> LibraryLock:
        return reading_lock(self.path)

    @contextmanager
    def described(self) -> Iterator[xr.Dataset]:
        """All its variables, decoded but for times, and read only where they are used."""
        with opened_apart(self.path, self._lock, decode_cf=False) as stored:
            yield decoded_but_for_times(stored)

    @contextmanager
    def reading(self) -> Iterator[Read]:
        """Open it for reading."""
        with _opened(self.path, "r", self._lock) as handle:  # `described` has found it whole
            yield functools.partial(_read, handle, self._lock)

    @contextmanager
    def changing_a_copy(self, target: Path, lock: LibraryLock) -> Iterator[Write]:
        """Copy it to `target`, and open that for changes in place."""
        shutil.copyfile(self.path, target)
        with changing(target, lock) as write:
            yield write


@contextmanager
def writing_increments(member: Member, target: Path, lock: LibraryLock) -> Iterator[Write]:
    """Write a new file with each change minus the forecast. A state's packing could not hold those."""
    increments: dict[str, AnyArray] = {}

    def write(change: Change) -> Written:
        state = read(change.name)
        increments[change.name] = as_increment(state, change)
        state.reshape(-1)[change.positions] = change.values
        return Written(state)

    with member.reading() as read:
        yield write
    with member.described() as dataset:
        fields = {name: xr.Variable(dataset[name].dims, values) for name, values in increments.items()}
        described = increments_dataset(dataset, fields).compute()
        unlimited = [name for name in dataset.encoding.get("unlimited_dims", ()) if name in described.dims]
    for variable in described.variables.values():
        variable.encoding.setdefault("_FillValue", variable.encoding.pop("missing_value", None))
    write_netcdf(described, target, lock, unlimited)
