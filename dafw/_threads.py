"""Spreads compiled work over threads.

numba's own threading layers either abort in a forked child or cannot be entered from two threads, so kernels
release the GIL and run on plain Python threads.
"""

import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl

from dafw._errors import InputError

_WORTH_A_THREAD = 1e5  # nanoseconds; waking a thread costs about half of that
_tasks: "queue.SimpleQueue[Task]" = queue.SimpleQueue()
_workers: list[threading.Thread] = []
_chosen: int | None = None


def set_threads(count: int | None) -> None:
    """Use this many threads in this process. None means every available core. Results do not depend on it."""
    global _chosen
    if count is not None and (not isinstance(count, int) or count < 1):
        raise InputError(f"the number of threads must be a whole number of at least 1, not {count!r}")
    _chosen = count


@functools.cache
def _cores() -> int:
    import numba

    return int(numba.config.NUMBA_NUM_THREADS)  # respects CPU affinity and the variable of that name


def thread_count() -> int:
    """The number of threads in use."""
    return _chosen or _cores()


class Task:
    """Work offered to the other threads. Whoever claims it first does it, so a busy pool never delays the caller."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self._claimed, self._running = threading.Lock(), threading.Lock()
        self._running.acquire()
        self._value: Any = None
        self._error: BaseException | None = None
        self._process = os.getpid()
        while len(_workers) < thread_count() - 1:
            _workers.append(threading.Thread(target=_work, args=(_tasks,), daemon=True, name="dafw"))
            _workers[-1].start()
        if thread_count() > 1:
            _tasks.put(self)

    def _attempt(self) -> None:
        if self._claimed.acquire(blocking=False):
            try:
                self._value = self._function()
            except BaseException as error:
                self._error = error
            finally:
                self._running.release()

    def result(self) -> Any:
        """What the function returned."""
        if self._process != os.getpid():  # the thread that had it did not survive the fork
            return self._function()
        self._attempt()
        with self._running:
            if self._error is not None:
                raise self._error
            return self._value


def _work(tasks: "queue.SimpleQueue[Task]") -> None:
    while True:
        tasks.get()._attempt()


def _forget_workers() -> None:
    global _tasks
    _tasks = queue.SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)


def in_threads(function: Callable[[int, int], object], count: int, nanoseconds: float) -> None:
    """Call `function(first, stop)` on blocks of range(count), in parallel if the estimated time is worth it.

    The function should release the GIL, and an item's result must not depend on its block.
    """
    blocks = int(min(thread_count(), count, nanoseconds // _WORTH_A_THREAD))
    if blocks <= 1:
        function(0, count)
        return
    edges = [count * block // blocks for block in range(blocks + 1)]
    tasks = [Task(functools.partial(function, *pair)) for pair in zip(edges[1:-1], edges[2:], strict=True)]
    try:
        function(0, edges[1])
    finally:
        for task in tasks:
            task.result()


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
