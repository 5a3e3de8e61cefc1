"""Finds out whether a file of a classic netCDF format is cut short. The library reads zeros past its end."""

import math
from pathlib import Path
from typing import BinaryIO

_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_DAMAGED = "the file is cut short or damaged in its header"


def is_classic(path: Path) -> bool:
    """Whether a file begins as one of the three formats that are not HDF5."""
    with path.open("rb") as file:
        return file.read(4) in _MARKS


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads the parts of a header, in the order in which they lie."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        version = file.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def _require(self, size: int) -> None:
        if self._file.tell() + size > self._size:
            raise OSError(_DAMAGED)

    def _number(self, size: int) -> int:
        self._require(size)
        return int.from_bytes(self._file.read(size), "big")

    def _skip(self, size: int) -> None:
        self._require(_padded(size))
        self._file.seek(_padded(size), 1)

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _items(self) -> range:
        count = self._count()
        self._require(4 * count)
        return range(count)

    def _list(self) -> range:
        self._skip(4)  # the tag
        return self._items()

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            value_bytes = _TYPE_BYTES[self._number(4)]
            self._skip(value_bytes * self._count())

    def end_of_data(self) -> int:
        """The position after the last value of any variable."""
        records, lengths = self._count(), []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends, recorded = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in self._items()]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._count()  # the stated size, which overflows for a large variable
            end = self._number(self._offset_bytes) + size
            if 0 in shape:  # the length that marks the unlimited dimension
                recorded.append((end, size))
            else:
                ends.append(end)
        stride = recorded[0][1] if len(recorded) == 1 else sum(_padded(size) for _, size in recorded)
        streamed = records == 256**self._count_bytes - 1  # the number of records is then not stated
        if records and not streamed:
            ends += [end + (records - 1) * stride for end, _ in recorded]
        return max(ends)


def require_whole(path: Path) -> None:
    """Raise `OSError` if a classic file lacks some of the values that its header announces."""
    size = path.stat().st_size
    with path.open("rb") as file:
        try:
            needed = _Header(file, size).end_of_data()
        except LookupError:
            raise OSError(_DAMAGED) from None
    if size < needed:
        raise OSError(f"the file is cut short, with {size:,} of its {needed:,} bytes")
