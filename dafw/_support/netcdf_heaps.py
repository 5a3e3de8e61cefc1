"""Finds the damage on which HDF5 never returns: zeros in a global heap, where netCDF lists a variable's dimensions."""

import mmap
import struct

_MARK = b"GCOL\x01\0\0\0"
_HEAD = struct.Struct("<H6xQ")  # of an object: its index and its size. A heap's own size lies at the same place.
_SEARCHED = 2**26  # bytes, so that opening a huge file does not read it all


def _is_endless(content: mmap.mmap, start: int) -> bool:
    """Whether a walk through the heap's objects comes to one that takes no room."""
    end = start + _HEAD.unpack_from(content, start)[1]
    if end > len(content):  # the library refuses this itself
        return False
    position = start + _HEAD.size
    while position + _HEAD.size <= end:
        index, size = _HEAD.unpack_from(content, position)
        if not (index or size):
            return True
        position += _HEAD.size + size + -size % 8 if index else size  # the size of free space includes its head
    return False


def require_sound_heaps(content: mmap.mmap) -> None:
    """Raise `OSError` if the library would hang on this file."""
    last = max(0, min(_SEARCHED, len(content) - 8))
    start = content.find(_MARK, 0, last)
    while start >= 0:
        if _is_endless(content, start):
            raise OSError(f"the file is damaged after byte {start:,}")
        start = content.find(_MARK, start + 1, last)
