"""How many threads the kernels and BLAS may use."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl

from dafw._errors import InputError

_chosen: int | None = None


def set_threads(count: int | None) -> None:
    """Use this many threads in this process. None means every available core. Results do not depend on it."""
    global _chosen
    if count is not None and (not isinstance(count, int) or count < 1):
        raise InputError(f"the number of threads must be a whole number of at least 1, not {count!r}")
    _chosen = count


def chosen_threads() -> int | None:
    """What `set_threads` was last given."""
    return _chosen


@functools.cache
def _cores() -> int:
    import numba

    return int(numba.config.NUMBA_NUM_THREADS)  # respects CPU affinity and the variable of that name


def thread_count() -> int:
    """How many threads a kernel may use."""
    return _chosen or _cores()


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


_serial_lock = threading.Lock()
_serial_users: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its sums depend on the thread count, and its idle threads spin against ours."""
    with _serial_lock:
        _serial_users.append(None if _serial_users else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _serial_lock:
            if (limits := _serial_users.pop()) is not None:
                limits.restore_original_limits()
