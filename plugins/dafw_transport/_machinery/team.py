"""Shares a kernel's members between threads.

numba's threading layers either abort in a forked child or cannot be entered from two threads. A plain pool
wakes too slowly for a window that lasts 0.1 ms. So a kernel posts its job on a board, where helpers that wait
in compiled code take it without the GIL, and each thread claims members from a shared counter.
"""

import contextlib
import ctypes
import os
import queue
import sys
import threading

import numpy as np

import dafw
from dafw_transport._machinery.decorators import kernel, loop
from dafw_transport._machinery.jobs import Job, Seat, add, call, exchange, pause, read

_WORTH_SHARING = 30_000  # updates of one cell in one stage
_PATIENCE = 700 * 128  # rests before a helper goes to sleep, a millisecond or two in all
_FIELDS = 7
_TAKEN, _FUNCTION, _ARGUMENTS, _SEATS, _LEFT, _AWAKE, _YIELD = range(0, 8 * _FIELDS, 8)  # offsets in the board

if sys.platform == "win32":
    _yield_function = ctypes.windll.kernel32.SwitchToThread
else:
    _yield_function = ctypes.CDLL(None).sched_yield
_current_processor = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None

Team = tuple[int, int]
"""The address of the board, and how many helpers may join."""


@loop
def _rest(board: int, count: int) -> None:
    pause()
    if count % 128 == 127:
        call(read(board + _YIELD), (0, 0))


@loop
def claim(seat: Seat) -> int:
    """The next number from 0 that no thread of this job has had."""
    return add(seat[1], 1)  # type: ignore[no-any-return]


@loop
def run_together(team: Team, job: Job) -> None:
    """Run a job on this thread and on any helpers that come in time. It returns when all have left the job."""
    (board, helpers), (function, arguments) = team, job
    if not helpers or exchange(board + _TAKEN, 1):  # a second caller works alone
        call(function, (arguments, 0))
        return
    exchange(board + _FUNCTION, function)
    exchange(board + _ARGUMENTS, arguments)
    exchange(board + _LEFT, 0)
    exchange(board + _SEATS, helpers)
    call(function, (arguments, 0))
    joined, rests = helpers - max(0, exchange(board + _SEATS, 0)), 0
    while read(board + _LEFT) < joined:
        _rest(board, rests)
        rests += 1
    exchange(board + _TAKEN, 0)


@kernel
def _serve(board: int) -> None:
    add(board + _AWAKE, 1)
    rests = 0
    while rests < _PATIENCE:
        # Only a thread that has won a seat may read the job: its owner waits for just those.
        seat = add(board + _SEATS, -1) if read(board + _SEATS) > 0 else 0
        if seat > 0:
            call(read(board + _FUNCTION), (read(board + _ARGUMENTS), seat))
            add(board + _LEFT, 1)
            rests = 0
        _rest(board, rests)
        rests += 1
    add(board + _AWAKE, -1)


class _Helpers:
    def __init__(self) -> None:
        self._board = np.zeros(_FIELDS, dtype=np.int64)
        self._board[_YIELD // 8] = ctypes.cast(_yield_function, ctypes.c_void_p).value or 0
        self.address = self._board.ctypes.data
        self._calls: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._apart_from: tuple[int, int] | None = None

    def _help(self) -> None:
        while True:
            self._calls.get()
            _serve(self.address)

    def wake(self, count: int) -> None:
        while len(self._threads) < count:
            # Here, because a child forked while a helper compiles would find the compiler locked for ever.
            _serve.compile("(int64,)")  # type: ignore[attr-defined]
            thread = threading.Thread(target=self._help, daemon=True, name="dafw")
            thread.start()
            self._threads.append(thread)
        self._keep_apart()
        for _ in range(count - self._board.item(_AWAKE // 8) - self._calls.qsize()):
            self._calls.put(None)

    def _keep_apart(self) -> None:
        # Linux often wakes a helper on the caller's own processor, and leaves both there for a long time.
        if _current_processor is None:
            return
        now = _current_processor(), len(self._threads)
        if now != self._apart_from:
            self._apart_from = now
            with contextlib.suppress(OSError):
                allowed = os.sched_getaffinity(0)
                for thread in self._threads:
                    os.sched_setaffinity(thread.native_id or 0, allowed - {now[0]} or allowed)


def _forget_helpers() -> None:
    global _helpers
    _helpers = _Helpers()


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)


def team_for(shares: int, updates: int) -> Team:
    """As many threads as this many cell updates are worth, in a job that has this many shares to claim."""
    if shares < 2 or updates < _WORTH_SHARING:
        return _helpers.address, 0
    helpers = min(dafw.thread_count(), shares, updates // _WORTH_SHARING + 1) - 1
    if helpers:
        _helpers.wake(helpers)
    return _helpers.address, helpers
