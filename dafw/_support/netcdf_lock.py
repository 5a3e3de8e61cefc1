"""The one lock around the netCDF library, which crashes if two threads are inside it."""

import os
import threading
from types import TracebackType
from typing import Any

from dafw._support.errors import DafwError

LIBRARY_ERRORS = (OSError, RuntimeError, AttributeError, UnicodeError)
"""What netCDF4 raises for a bad file or a full disk. The last two come from attributes and names."""


class _State:
    def __init__(self) -> None:
        self.turn = threading.RLock()
        self.depth = 0
        self.borrowed: list[Any] = []  # the locks of xarray that the holder has


_state = _State()


def _return_borrowed() -> None:
    while _state.borrowed:
        _state.borrowed.pop().release()


def _start_afresh() -> None:
    global _state
    _return_borrowed()
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def _borrow(blocking: bool) -> bool:
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    # Part by part, as some versions of xarray keep the first part when they fail to get the second.
    for part in getattr(NETCDF4_PYTHON_LOCK, "locks", [NETCDF4_PYTHON_LOCK]):
        if not part.acquire(blocking):
            return False
        _state.borrowed.append(part)
    return True


def reason_of(error: BaseException) -> str:
    """An error of the library or the system, in its own few words."""
    return str(getattr(error, "strerror", None) or error)


class LibraryLock:
    """A handle to the lock. It is reentrant, it pickles, and it holds xarray's own lock too.

    A file that is opened with it as xarray's `lock` is read and closed under it. xarray's lock is not reentrant, so
    the holder must not touch a lazy dataset that was opened without it, nor call a user's code.
    """

    def __init__(self, complaint: str | None = None, kind: type[DafwError] = DafwError) -> None:
        """With a `complaint`, an error of the library under this handle becomes one of this `kind` that begins so."""
        self._complaint, self._kind = complaint, kind

    def acquire(self, blocking: bool = True) -> bool:
        """Take the lock, and say whether that succeeded."""
        if not _state.turn.acquire(blocking):
            return False
        _state.depth += 1
        taken = False
        try:
            taken = _state.depth > 1 or _borrow(blocking)
        finally:
            if not taken:
                self.release()
        return taken

    def release(self) -> None:
        """Undo one `acquire`."""
        try:
            if _state.depth == 1:
                _return_borrowed()
        finally:
            _state.depth -= 1
            _state.turn.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.release()
        if self._complaint is not None and isinstance(error, LIBRARY_ERRORS):
            raise self._kind(f"{self._complaint}: {reason_of(error)}") from error


class _Turn:
    def __enter__(self) -> None:
        _state.turn.acquire()

    def __exit__(self, *_: object) -> None:
        _state.turn.release()


def one_thread() -> Any:
    """The part of the lock that keeps out dafw's other threads, and not xarray's. Any code may run under it."""
    return _Turn()
