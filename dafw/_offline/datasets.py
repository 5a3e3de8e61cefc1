"""Members along a dimension of a Dataset, and the arrays that take their analysis."""

from __future__ import annotations

import importlib
import math
import os
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from dafw._offline.members import Change, Member, Read, Write, Written, as_increment
from dafw._offline.packing import Packing
from dafw._support import AnyArray, reason_of, xr
from dafw._support.errors import StorageError

_MOST_AT_ONCE = 2**26  # bytes of one variable


class Stack:
    """The members of a `dataset` along a `dimension`. With none, it is one state."""

    def __init__(self, dataset: xr.Dataset, dimension: str | None) -> None:
        self.dataset, self.dimension = dataset, dimension
        self._latest: dict[str, tuple[range, AnyArray]] = {}

    def __len__(self) -> int:
        return 1 if self.dimension is None else self.dataset.sizes[self.dimension]

    def members(self) -> list[DatasetMember]:
        """Each of them."""
        return [DatasetMember(self, number) for number in range(len(self))]

    def values(self, name: str, number: int) -> AnyArray:
        """One member's variable. The members of one chunk are computed together, as far as there is room."""
        variable = self.dataset.variables[name]
        if self.dimension is None or variable.chunks is None:
            return np.asarray((variable if self.dimension is None else variable[{self.dimension: number}]).values)
        if number not in self._latest.get(name, [()])[0]:
            ends = np.cumsum(variable.chunksizes[self.dimension])
            room = max(1, _MOST_AT_ONCE * len(self) // variable.nbytes)
            numbers = range(number, min(number + room, ends[ends > number][0]))
            block = variable[{self.dimension: slice(numbers.start, numbers.stop)}]
            self._latest[name] = numbers, block.transpose(self.dimension, ...).values
        numbers, values = self._latest[name]
        return np.asarray(values[number - numbers.start])


@attrs.frozen(eq=False)
class DatasetMember:
    """One member of a stack."""

    stack: Stack
    number: int

    @property
    def label(self) -> str:
        """Its position along the dimension."""
        return "the background" if self.stack.dimension is None else f"the member {self.stack.dimension}={self.number}"

    @contextmanager
    def described(self) -> Iterator[xr.Dataset]:
        """All its variables."""
        stack = self.stack
        yield (
            stack.dataset if stack.dimension is None else stack.dataset.isel({stack.dimension: self.number}, drop=True)
        )

    def read(self, name: str) -> AnyArray:
        """A variable as floats."""
        values = self.stack.values(name, self.number)
        return values if values.dtype.kind == "f" else values.astype(float)

    @contextmanager
    def reading(self) -> Iterator[Read]:
        """Open it for reading."""
        yield self.read


class _OnDisk:
    """An array in a temporary file, which lasts as long as this object does. A pickled copy only borrows the file."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype, self.ndim = shape, dtype, len(shape)
        descriptor, name = tempfile.mkstemp(prefix="dafw-analysis-")
        os.close(descriptor)
        self._path = Path(name)
        weakref.finalize(self, self._path.unlink, missing_ok=True)

    def __setitem__(self, number: int, values: AnyArray) -> None:
        try:
            with self._path.open("rb+") as file:
                file.seek(number * math.prod(self.shape[1:]) * self.dtype.itemsize)
                file.write(np.ascontiguousarray(values, self.dtype).data)
        except OSError as error:
            raise StorageError(
                f"could not write {self._path}: {reason_of(error)}; set TMPDIR to a larger disk"
            ) from error

    def __getitem__(self, key: Any) -> AnyArray:
        return np.array(np.memmap(self._path, self.dtype, "r", shape=self.shape)[key])


def _packing_of(variable: xr.Variable) -> Packing | None:
    """That which xarray would apply on saving it, where that cannot hold every value."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return Packing.of(stored, variable.encoding) if stored.kind in "iu" else None


class NewArrays:
    """Takes the analysis of a stack's members. That of a chunked variable waits on disk."""

    def __init__(self, stack: Stack, increments: bool) -> None:
        self._stack, self._increments = stack, increments
        self._arrays: dict[str, Any] = {}

    @contextmanager
    def writing(self, member: Member) -> Iterator[Write]:
        """Open the result of one member."""
        assert isinstance(member, DatasetMember)
        yield lambda change: self._write(member, change)

    def revised(self, member: Member) -> None:
        """A result is as it was written."""

    def _write(self, member: DatasetMember, change: Change) -> Written:
        variable = self._stack.dataset.variables[change.name]
        state, values, beyond = np.array(member.read(change.name), order="C"), change.values, 0
        if self._increments:
            self._keep(change.name, member.number, as_increment(state, change))
        elif (packing := _packing_of(variable)) is not None:
            values, beyond = packing.within_range(values)
            values = values if variable.dtype.kind == "f" else np.rint(values)
        else:
            values, beyond = Packing(dtype=state.dtype).packed(values, change.bounds)
        state.reshape(-1)[change.positions] = values
        if not self._increments:
            self._keep(change.name, member.number, state.astype(variable.dtype, copy=False))
        return Written(state, beyond)

    def _keep(self, name: str, number: int, values: AnyArray) -> None:
        if name not in self._arrays:
            create = np.empty if self._stack.dataset.variables[name].chunks is None else _OnDisk
            self._arrays[name] = create((len(self._stack), *values.shape), values.dtype)
        self._arrays[name][number] = values

    def variable(self, name: str) -> xr.Variable:
        """The analysis of one field, with the dimensions and chunks that it came with."""
        given, values = self._stack.dataset.variables[name], self._arrays[name]
        own = [dimension for dimension in given.dims if dimension != self._stack.dimension]
        if given.chunks is not None:
            chunks = [given.chunksizes.get(self._stack.dimension, 1), *(given.chunksizes[key] for key in own)]
            meta = np.empty((0,) * values.ndim, values.dtype)
            array = importlib.import_module("dask.array")
            values = array.from_array(values, tuple(chunks), name=f"analysed-{uuid.uuid4().hex}", meta=meta)
        if self._stack.dimension is None:
            return xr.Variable(own, values[0], given.attrs, given.encoding)
        return xr.Variable([self._stack.dimension, *own], values, given.attrs, given.encoding).transpose(*given.dims)

    @property
    def names(self) -> list[str]:
        """Those of the fields that were written."""
        return list(self._arrays)
