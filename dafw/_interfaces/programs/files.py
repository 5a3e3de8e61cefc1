"""The netCDF files that a program is given and writes, and the temporary folder that holds them."""

import collections
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafw._interfaces.models import Parameters
from dafw._interfaces.programs.guarding import guarded
from dafw._state import Space, Window, coordinates_in
from dafw._support import (
    LIBRARY_ERRORS,
    Array,
    InputError,
    LibraryLock,
    NumericalError,
    StorageError,
    name_fault,
    netCDF4,
    opened_handle,
    reason_of,
)

_ADVICE = "Make room there, or set TMPDIR to another folder"


class Entry(NamedTuple):
    """One variable of an input file. `role` says in words what it is."""

    role: str
    name: str
    dimensions: tuple[str, ...]
    values: Any
    attributes: Mapping[str, Any] = {}


def input_entries(space: Space, state: Array, window: Window, noise: Array, parameters: Parameters) -> list[Entry]:
    """What the input holds for one member."""
    entries = []
    for field in space.fields:
        axes, values = tuple(axis.name for axis in field.space.axes), field.space.on_grid(state[field.cells])
        role = "a variable" if field.suffix else "the state"
        entries.append(Entry(role, field.name, axes, values, {"units": field.space.units}))
    if noise.size:
        entries.append(Entry("the normals", "noise", ("normal",), noise))
    for name, values in parameters.items():
        entries.append(Entry("a parameter", name, (f"{name}_index",) if values.ndim else (), values))
    entries.append(Entry("the start of the window", "start", (), window.start))
    entries.append(Entry("the end of the window", "stop", (), window.stop))
    return entries + [Entry("a coordinate", name, *rest) for name, rest in coordinates_in(space).items()]


def check_names(entries: list[Entry]) -> None:
    """Refuse what one netCDF file cannot hold."""
    roles: dict[str, str] = {}
    sizes: dict[str, set[int]] = collections.defaultdict(set)
    for entry in entries:
        for name in (entry.name, *entry.dimensions):
            if fault := name_fault(name):
                raise InputError(f"the program's netCDF input cannot hold the name {name!r}, as {fault}")
        if entry.name in roles:
            raise InputError(
                f"in the program's input, {entry.name!r} would name both {roles[entry.name]} and {entry.role}; "
                "choose another name"
            )
        roles[entry.name] = entry.role
        for dimension, size in zip(entry.dimensions, np.shape(entry.values), strict=True):
            sizes[dimension].add(size)
            if len(sizes[dimension]) > 1:
                raise InputError(f"the program's input needs the dimension {dimension!r} itself, so rename that axis")


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A new folder, which is removed after the block."""
    try:
        folder = tempfile.TemporaryDirectory(prefix="dafw-", ignore_cleanup_errors=True)
    except OSError as error:
        where = f" {error.filename}" if error.filename else ""  # without one, the reason lists the folders tried
        raise StorageError(f"could not make the temporary folder{where}: {reason_of(error)}. {_ADVICE}") from error
    path = Path(folder.name).absolute()
    with guarded(str(path)), folder:
        yield path


def require_room(folder: Path, size: int) -> None:
    """Raise `StorageError` unless the folder takes a further file of this size. Only a try shows a quota."""
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            for written in range(0, size, 2**20):
                probe.write(bytes(min(2**20, size - written)))
    except OSError as error:
        raise StorageError(
            f"the temporary folder {folder} has no room for the program's files: {reason_of(error)}. {_ADVICE}"
        ) from error


def write_input(path: Path, space: Space, entries: list[Entry]) -> None:
    """Write one member's input."""
    try:
        with LibraryLock(), netCDF4.Dataset(path, "w") as file:
            for entry in entries:
                for dimension, size in zip(entry.dimensions, np.shape(entry.values), strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, size)
                variable = file.createVariable(entry.name, "f8", entry.dimensions, fill_value=np.nan)
                variable[...] = entry.values
                variable.setncatts(dict(entry.attributes))
            meshes = [field.space.mesh for field in space.fields if field.space.mesh is not None]
            if meshes:
                file.coordinates = " ".join(dict.fromkeys(name for mesh in meshes for name in mesh.names))
    except LIBRARY_ERRORS as error:
        # The library's own reason misleads: a full disk is "Permission denied" or "HDF error".
        require_room(path.parent, 2**16 + sum(8 * np.size(entry.values) for entry in entries))
        raise StorageError(f"could not write {path}: {reason_of(error)}; is the disk full?") from error


def _values(file: Any, name: str, axes: list[str]) -> Any:
    if name not in file.variables:
        raise NumericalError(f"it wrote no netCDF output with a variable `{name}`")
    values, order = file[name][...], file[name].dimensions
    if np.asarray(values).dtype.kind not in "fiu":
        raise NumericalError(f"the variable `{name}` of its output does not hold numbers")
    return values.transpose([*map(order.index, axes)]) if sorted(order) == sorted(axes) else values


def read_output(path: Path, space: Space) -> Any:
    """Each field by name. Raises `NumericalError` if the file is missing or not whole."""
    if not path.exists():
        raise NumericalError(f"it wrote no netCDF output with a variable `{space.fields[0].name}`")
    lock = LibraryLock("its output is not a readable netCDF file", NumericalError)
    with opened_handle(path, lock) as file, lock:
        return {
            field.name: _values(file, field.name, [axis.name for axis in field.space.axes]) for field in space.fields
        }
