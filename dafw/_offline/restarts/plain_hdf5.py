"""Changes a variable of an HDF5 file that the netCDF library cannot write."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dafw._offline.members import Change, Write, Written
from dafw._offline.packing import Packing
from dafw._support import InputError, LibraryLock


def library(path: Path) -> Any:
    """h5py, which the file at `path` needs."""
    try:
        return importlib.import_module("h5py")
    except ImportError:
        raise InputError(
            f'{path} is plain HDF5, and changing it needs the extra "hdf5": in dafw\'s folder, pip install ".[hdf5]"'
        ) from None


def _change(file: Any, change: Change) -> Written:
    """Write the variable in one call, so that each compressed chunk is written once."""
    variable = file[change.name]
    packing = Packing.of(variable.dtype, variable.attrs)
    numbers = packing.numbers(np.asarray(variable[...]))
    numbers.reshape(-1)[change.positions], beyond = packing.packed(change.values, change.bounds)
    variable[...] = numbers.view(variable.dtype.newbyteorder("="))
    variable.attrs.pop("checksum", None)
    return Written(packing.unpacked(numbers), beyond)


@contextmanager
def changing(path: Path, lock: LibraryLock) -> Iterator[Write]:
    """Open it for changes in place."""

    def write(change: Change) -> Written:
        with lock, library(path).File(path, "r+") as file:  # the lock must be free between changes
            return _change(file, change)

    yield write
