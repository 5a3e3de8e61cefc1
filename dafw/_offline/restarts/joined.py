"""A member whose variables lie in several files, in pieces or in groups, seen as one Dataset."""

from __future__ import annotations

import functools
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import attrs
import numpy as np

from dafw._offline import member_files
from dafw._offline.member_files import MemberFile, reading_lock
from dafw._offline.members import Change, Read, Write, Written
from dafw._offline.packing import Packing, default_fill
from dafw._offline.restarts import plain_hdf5
from dafw._offline.restarts.catalogue import Catalogue, Entry, catalogue_of
from dafw._offline.restarts.headers import contents_of, holds_arrays
from dafw._offline.restarts.open_files import OpenFiles
from dafw._support import AnyArray, InputError, LibraryLock, reason_of, xr

_Opening = Callable[[str], AbstractContextManager[Read]]


@attrs.frozen(eq=False, kw_only=True)
class Joined:
    """The member at `path`. Its `files` are named from there, so that of a member that is one file has no name."""

    path: Path
    files: Sequence[str]
    plain: frozenset[str]  # the files that are plain HDF5
    catalogue: Catalogue
    labels: Mapping[Path, Mapping[str, AnyArray]]  # by whole paths, so that a changed copy has none

    @property
    def label(self) -> str:
        """Its path."""
        return str(self.path)

    @contextmanager
    def described(self) -> Iterator[xr.Dataset]:
        """All its variables, decoded but for times, and read only where they are used."""
        from dafw._offline.restarts.lazy import lazy_variable

        entries = self.catalogue.entries
        dimensions = {name for entry in entries.values() for name in entry.header.dimensions}
        variables = {
            name: lazy_variable(entry.header, functools.partial(self._numbers, entry, self._opening))
            for name, entry in entries.items()
            if name not in dimensions or entry.header.dimensions == (name,)
        }
        yield member_files.decoded_but_for_times(xr.Dataset(variables, attrs=self.catalogue.attributes))

    def _numbers(self, entry: Entry, opening: _Opening) -> AnyArray:
        """As they are stored. What no piece covers is missing."""
        header = entry.header
        if all(part.stop - part.start == size for part, size in zip(entry.parts[0].box, header.shape, strict=True)):
            return self._of_file(entry.parts[0].file, entry.path, opening)
        mark = header.attributes.get("_FillValue", default_fill(header.dtype, header.attributes) or 0)
        whole = np.full(header.shape, np.nan if header.dtype.kind == "f" else mark, header.dtype)
        covered = np.zeros(header.shape, bool)
        for part in entry.parts:
            numbers = self._of_file(part.file, entry.path, opening)
            np.copyto(whole[part.box], numbers, where=~covered[part.box])  # a halo yields to a neighbour's own cells
            whole[part.box][part.own], covered[part.box][part.own] = numbers[part.own], True
        return whole

    def _of_file(self, file: str, path: str, opening: _Opening) -> AnyArray:
        labels = self.labels.get(self.path / file, {})
        if path in labels:
            return labels[path].copy()
        with opening(file) as read:
            return read(path)

    def _opening(self, file: str) -> AbstractContextManager[Read]:
        return member_files.reading_numbers(self.path / file, reading_lock(self.path / file))

    @contextmanager
    def reading(self) -> Iterator[Read]:
        """Open it for reading."""
        with ExitStack() as stack:
            yield functools.partial(self._read, OpenFiles(stack, self._opening))

    def _read(self, files: OpenFiles[Read], name: str) -> AnyArray:
        entry = self.catalogue.entries[name]
        packing = Packing.of(entry.header.dtype, entry.header.attributes)
        return packing.unpacked(packing.numbers(self._numbers(entry, files.opened)))

    @contextmanager
    def changing_a_copy(self, target: Path, lock: LibraryLock) -> Iterator[Write]:
        """Copy it to `target`, and open that for changes in place."""
        for file in self.files:
            (target / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.path / file, target / file)
            if file:  # a folder may hold the model's scripts
                (target / file).chmod((self.path / file).stat().st_mode | 0o600)

        def opening(file: str) -> AbstractContextManager[Write]:
            changing = plain_hdf5.changing if file in self.plain else member_files.changing
            return changing(target / file, lock)

        with ExitStack() as stack:
            yield functools.partial(self._change, OpenFiles(stack, opening))

    def _change(self, files: OpenFiles[Write], change: Change) -> Written:
        entry = self.catalogue.entries[change.name]
        new, beyond = spread_out(change, entry.header.shape), 0
        for part in entry.parts:
            values = np.ravel(new[part.box])
            positions = np.flatnonzero(~np.isnan(values))
            with files.opened(part.file) as write:
                beyond += write(Change(entry.path, positions, values[positions], change.bounds)).beyond_packing
        return Written(new, beyond)


def spread_out(change: Change, shape: tuple[int, ...]) -> AnyArray:
    """The new values in the stored shape, with NaN where there are none."""
    new = np.full(shape, np.nan, change.values.dtype)
    new.reshape(-1)[change.positions] = change.values
    return new


def _files_in(folder: Path) -> list[str]:
    found = []
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            found.append(path.name)
        elif path.resolve() not in (folder.resolve(), *folder.resolve().parents):
            found += [f"{path.name}/{name}" for name in _files_in(path)]
    return found


def _holding_arrays(path: Path) -> Mapping[str, bool]:
    try:
        files = _files_in(path)
        for file in (path / name for name in files if not (path / name).is_file()):
            raise InputError(f"{file} is a broken link or no ordinary file, so the member cannot be copied")
        return {name: holds_arrays(path / name) for name in files}
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {reason_of(error)}") from None


def stored_member(path: Path, fields: Sequence[str], dimensions: Sequence[str]) -> MemberFile | Joined:
    """The member in a file or a folder, whose chosen `fields` may name their groups.

    `dimensions` names the axes by position, if it is not empty.
    """
    if not path.is_dir() and not path.is_file():
        raise InputError(f"the member {path} {'is not a file or a folder' if path.exists() else 'does not exist'}")
    files = _holding_arrays(path) if path.is_dir() else {"": True}
    contents = {name: contents_of(path / name) for name in files if files[name]}
    if not contents:
        raise InputError(f"the member {path} holds no netCDF or HDF5 file")
    plain = frozenset(name for name in contents if contents[name].is_plain_hdf5)
    has_groups = any("/" in name for own in contents.values() for name in own.variables)
    if path.is_file() and not (plain or has_groups or dimensions):
        return MemberFile(path)
    catalogue = catalogue_of(path, contents, fields, dimensions)
    labels = {path / name: own.labels for name, own in contents.items()}
    return Joined(path=path, files=list(files), plain=plain, catalogue=catalogue, labels=labels)
