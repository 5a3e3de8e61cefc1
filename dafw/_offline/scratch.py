"""Holds the members' values between the passes of an analysis."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from dafw._support import AnyArray, reason_of
from dafw._support.errors import StorageError


class Scratch:
    """A row of values for each field and member, in a file. Mapping it would count as memory, and crash on a full disk.

    Only one thread may use it.
    """

    def __init__(self, file: IO[bytes], place: str, members: int) -> None:
        self._file, self._place, self._members = file, place, members
        self._fields: dict[str, tuple[int, int, np.dtype[Any]]] = {}  # where each starts, its length and its type
        self._end = 0

    def add(self, name: str, size: int, dtype: np.dtype[Any]) -> None:
        """Make room for a field."""
        self._fields[name] = self._end, size, dtype
        self._end += self._members * size * dtype.itemsize

    def dtype(self, name: str) -> np.dtype[Any]:
        """The type in which a field is held."""
        return self._fields[name][2]

    def _seek(self, name: str, member: int, start: int) -> None:
        first, size, dtype = self._fields[name]
        self._file.seek(first + (member * size + start) * dtype.itemsize)

    def write(self, name: str, member: int, values: AnyArray, start: int = 0) -> None:
        """Keep some values of one member."""
        try:
            self._seek(name, member, start)
            self._file.write(np.ascontiguousarray(values, self.dtype(name)).data)
            self._file.flush()
        except OSError as error:
            needed = f"at least {self._end / 1e6:,.0f} MB"
            raise StorageError(
                f"could not write the working copy of the fields, {needed}, in {self._place}: {reason_of(error)}"
            ) from error

    def read(self, name: str, members: Sequence[int], cells: slice = slice(None)) -> AnyArray:
        """Some values of some members, (member, cell)."""
        start, stop, _ = cells.indices(self._fields[name][1])
        values = np.empty((len(members), stop - start), self.dtype(name))
        for member, row in zip(members, values, strict=True):
            self._seek(name, member, start)
            if self._file.readinto(row.data) != row.nbytes:  # type: ignore[attr-defined]
                raise StorageError(f"the working copy of the fields in {self._place} is cut short")
        return values


@contextmanager
def scratch_in(folder: Path | None, members: int) -> Iterator[Scratch]:
    """One in a file with no name, which even a kill does not leave behind. With no folder, it is in memory."""
    file = io.BytesIO() if folder is None else tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    try:
        yield Scratch(file, str(folder), members)
    finally:
        with suppress(OSError):  # on a full disk, closing tries the failed write again
            file.close()
