"""Collects the rows of one variable."""

import math
from collections.abc import Sequence

import numpy as np

from dafw._results.description import ResultVariable, RowBlock
from dafw._support import Array

_BLOCK_VALUES = 2**23
_HUGE_PAGE = 2**18  # values
_NO_ROOM: Array = np.empty(0)


class Arena:
    """Hands out large arrays from whole huge pages. Faulting them in as small pages is a tenth of a short run."""

    def __init__(self) -> None:
        self._free: Array = np.empty(0)

    def empty(self, shape: tuple[int, ...]) -> Array:
        """Like `np.empty`."""
        size = math.prod(shape)
        if size < _HUGE_PAGE // 4:  # a small variable must not keep a large arena alive
            return np.empty(shape)
        if size > len(self._free):
            pages = max(2, math.ceil(size / _HUGE_PAGE))  # NumPy asks for huge pages from 4 MiB on
            fresh = np.empty((pages + 1) * _HUGE_PAGE)
            self._free = fresh[-fresh.ctypes.data // 8 % _HUGE_PAGE :]
        block, self._free = self._free[:size], self._free[size:]
        return block.reshape(shape)


class RowBuffer:
    """Copies rows into large arrays, so that a short run's result needs no second copy."""

    def __init__(self, name: str, variable: ResultVariable, most: int, arena: Arena) -> None:
        self._name, self._variable, self._most, self._arena = name, variable, most, arena
        self._array = _NO_ROOM
        self._filled = 0
        self._rows: list[int] = []  # the first of each addition
        self._counts: list[int] = []
        self._blocks: list[RowBlock] = []

    def __setitem__(self, row: int, value: Array | float) -> None:
        try:
            self._array[self._filled] = value
        except IndexError:
            self._start_array(np.shape(value), 1)
            self._array[0] = value
        self._filled += 1
        self._rows.append(row)
        self._counts.append(1)

    def put(self, rows: Sequence[int], values: Sequence[Array | float] | Array) -> None:
        """Add these rows."""
        self.reserve(rows, np.shape(values[0]))[:] = values

    def reserve(self, rows: Sequence[int], shape: tuple[int, ...]) -> Array:
        """Add these rows, each of this shape, for the caller to fill in."""
        room = self._room(shape, len(rows))
        self._rows += rows
        self._counts += [1] * len(rows)
        return room

    def extend(self, firsts: Sequence[int], pieces: Sequence[Array]) -> None:
        """Add pieces of several rows, each from its own first row on."""
        counts = list(map(len, pieces))
        np.concatenate(pieces, out=self._room(pieces[0].shape[1:], sum(counts)))
        self._rows += firsts
        self._counts += counts

    def _room(self, shape: tuple[int, ...], count: int) -> Array:
        if self._filled + count > len(self._array):
            self._start_array(shape, count)
        self._filled += count
        return self._array[self._filled - count : self._filled]

    def _start_array(self, shape: tuple[int, ...], least: int) -> None:
        self._close()
        fitting = _BLOCK_VALUES // max(1, math.prod(shape))
        self._array = self._arena.empty((max(least, min(self._most, fitting)), *shape))

    def _close(self) -> None:
        if self._filled:
            rows = np.fromiter(self._rows, np.intp, len(self._rows))
            if self._counts.count(1) < len(rows):
                counts = np.array(self._counts)
                rows = np.repeat(rows - (counts.cumsum() - counts), counts) + np.arange(self._filled)
            values = self._array[: len(rows)]
            # A view would hold on to a block that is mostly empty.
            values = values.copy() if 2 * len(rows) < len(self._array) else values
            self._blocks.append(RowBlock(self._name, self._variable, rows, values))
        self._array, self._filled, self._rows, self._counts = _NO_ROOM, 0, [], []

    def drain(self) -> list[RowBlock]:
        """The rows added since the last call."""
        self._close()
        blocks, self._blocks = self._blocks, []
        return blocks
