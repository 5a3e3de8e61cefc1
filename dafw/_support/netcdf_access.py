"""Opens and writes netCDF files with xarray, so that every call of the library is under the lock."""

from __future__ import annotations

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dafw._support.late import netCDF4, xr
from dafw._support.netcdf_classic import is_classic, require_whole
from dafw._support.netcdf_heaps import require_sound_heaps
from dafw._support.netcdf_lock import LibraryLock


def mapped(path: Path) -> Any:
    """A file's bytes, for the library to open as memory. The map is closed once nothing refers to it.

    HDF5 crashes on a scalar string if one handle stays open while others to the same file come and go. It cannot
    tell that a memory map is the same file.
    """
    if not path.stat().st_size:
        raise OSError("the file is empty")
    with path.open("rb") as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    require_sound_heaps(content)
    return content


class _Borrowed:
    """Lends xarray a handle. Its own manager for that would close the handle under a lock of its choice."""

    def __init__(self, handle: Any) -> None:
        self._handle = handle

    @contextmanager
    def acquire_context(self, needs_lock: bool = True) -> Iterator[Any]:
        yield self._handle

    def close(self, needs_lock: bool = True) -> None:
        """Leave that to the lender."""


def _group(handle: Any, group: str | None, lock: LibraryLock, **options: Any) -> xr.Dataset:
    store = xr.backends.NetCDF4DataStore(_Borrowed(handle), group=group, lock=lock)  # type: ignore[no-untyped-call]
    return xr.open_dataset(store, cache=False, **options)


def _with_groups(handle: Any, lock: LibraryLock, **options: Any) -> xr.Dataset:
    """The variables of all groups, named as in 'group/variable'. So is a dimension whose plain name is taken."""
    variables, taken = {}, set[str]()
    pending: list[tuple[Any, dict[str, str]]] = [(handle, {})]
    while pending:
        group, inherited = pending.pop(0)
        prefix = f"{group.path}/".lstrip("/")
        dimensions = inherited | {name: prefix * (name in taken) + name for name in group.dimensions}
        taken |= set(group.dimensions)
        part = _group(handle, group.path, lock, **options)
        for name, variable in part.variables.items():
            own = variables[f"{prefix}{name}"] = variable.to_base_variable()
            own.dims = tuple(dimensions.get(str(key), key) for key in variable.dims)
        pending += [(child, dimensions) for child in group.groups.values()]
    return xr.Dataset(variables, attrs={name: handle.getncattr(name) for name in handle.ncattrs()})


@contextmanager
def opened_handle(path: Path, lock: LibraryLock) -> Iterator[Any]:
    """The library's handle to a file that is whole. It shares nothing with other handles. Use it under the lock."""
    with lock:
        if is_classic(path):  # HDF5 has no part in these, and some cannot be opened as memory
            require_whole(path)
            handle = netCDF4.Dataset(path)
        else:
            handle = netCDF4.Dataset("memory", memory=mapped(path))
    try:
        yield handle
    finally:
        with lock:
            handle.close()


@contextmanager
def opened_apart(path: Path, lock: LibraryLock, *, groups: bool = False, **options: Any) -> Iterator[xr.Dataset]:
    """A file, opened lazily for the length of the block, that shares nothing with other handles to it."""
    with opened_handle(path, lock) as handle:
        with lock:
            nested = groups and handle.groups
            dataset = _with_groups(handle, lock, **options) if nested else _group(handle, None, lock, **options)
        yield dataset


def opened_to_keep(path: Path, lock: LibraryLock, **options: Any) -> xr.Dataset:
    """A file, opened lazily. It pickles, and opens itself again if it is read after it was closed."""
    with lock:
        return xr.open_dataset(path, engine="netcdf4", lock=lock, cache=False, **options)


class _Writer:
    """Takes the arrays that xarray has encoded. Those of Dask wait, since its threads need the lock."""

    def __init__(self) -> None:
        self.waiting: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any) -> None:
        if hasattr(source, "dask"):
            self.waiting.append((source, target))
        else:
            target[...] = source


def write_netcdf(dataset: xr.Dataset, path: Path, lock: LibraryLock, unlimited: list[str]) -> None:
    """Write a dataset whose variables are in memory, or are Dask's arrays of numbers."""
    writer = _Writer()
    with lock:
        store = xr.backends.NetCDF4DataStore.open(str(path), mode="w", lock=lock)  # type: ignore[no-untyped-call]
    try:
        with lock:
            dataset.dump_to_store(store, writer=writer, unlimited_dims=unlimited)
        for source, target in writer.waiting:
            source.store(target, lock=False, scheduler="threads")
    finally:
        with lock:
            store.close()
