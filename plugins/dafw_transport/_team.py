"""Shares a kernel's members between threads.

numba's threading layers either abort in a forked child or cannot be entered from two threads. A plain pool
wakes too slowly for a window that lasts 0.2 ms. So threads claim members one at a time from a shared counter,
and a helper waits a moment for the next window inside the kernel, where it needs no GIL.
"""

import contextlib
import ctypes
import itertools
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

import dafw
from dafw import Indices
from dafw_transport._stages import loop

_WORTH_SHARING = 30_000  # updates of one cell in one stage
_PATIENCE = 700  # short rests, a millisecond or two in all
_CLAIMED, _DONE, _COUNT, _NUMBER, _YIELD = range(5)

if sys.platform == "win32":
    _yield_function = ctypes.windll.kernel32.SwitchToThread
else:
    _yield_function = ctypes.CDLL(None).sched_yield
_yield_address = ctypes.cast(_yield_function, ctypes.c_void_p).value
_current_processor = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None

Seat = tuple[Indices, Indices, bool]
"""The job's counters, the number of the latest job, and whether this thread is a helper."""

_latest = np.zeros(1, dtype=np.intp)
_numbers = itertools.count(1)
_jobs: "queue.SimpleQueue[Any]" = queue.SimpleQueue()
_helpers: list[threading.Thread] = []
_apart_from: tuple[int, int] | None = None


def _typed_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return types.intp(array, types.intp, types.intp), generate


def _typed_rest(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # The processor's own hint leaves a shared core to the other thread, which system calls alone would not.
        if "x86_64" in builder.module.triple:
            pause = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(ir.VoidType(), []), "llvm.x86.sse2.pause"
            )
            with cgutils.for_range(builder, context.get_constant(types.intp, 128)):
                builder.call(pause, [])
        builder.call(builder.inttoptr(arguments[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])
        return context.get_dummy_value()

    return types.void(types.intp), generate


_fetch_and_add, _rest = intrinsic(_typed_add), intrinsic(_typed_rest)


@loop
def next_member(seat: Seat, finished: bool) -> int:
    """The next member for this thread, or -1 when all are done. `finished` reports one more as done."""
    board, latest, helper = seat
    if finished:
        _fetch_and_add(board, _DONE, 1)
    elif not helper and board[_NUMBER]:
        latest[0] = board[_NUMBER]  # only now is the GIL free for a waiting helper to take
    member: int = _fetch_and_add(board, _CLAIMED, 1)
    if member < board[_COUNT]:
        return member
    if helper:
        for _ in range(_PATIENCE):
            if _fetch_and_add(latest, 0, 0) > board[_NUMBER]:
                break
            _rest(board[_YIELD])
    else:
        while _fetch_and_add(board, _DONE, 0) < board[_COUNT]:
            _rest(board[_YIELD])
    return -1


def _help(jobs: "queue.SimpleQueue[Any]") -> None:
    while True:
        run, seat = jobs.get()
        # What fails here fails before a member is claimed, and the caller meets it too.
        with contextlib.suppress(Exception):
            run(seat)
        del run, seat


def _forget_helpers() -> None:
    global _jobs, _apart_from
    _jobs, _apart_from = queue.SimpleQueue(), None
    _helpers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)


def _keep_helpers_apart() -> None:
    # Linux often wakes a helper on the caller's own processor, and leaves both there for a long time.
    global _apart_from
    if _current_processor is not None and (now := (_current_processor(), len(_helpers))) != _apart_from:
        _apart_from = now
        with contextlib.suppress(OSError):
            allowed = os.sched_getaffinity(0)
            for helper in _helpers:
                os.sched_setaffinity(helper.native_id or 0, allowed - {now[0]} or allowed)


def share_members(run: Callable[[Seat], None], members: int, updates: int) -> None:
    """Call `run`, whose kernel loops with `next_member`, on as many threads as this many cell updates are worth."""
    helpers = 0 if members < 2 else min(dafw.thread_count(), members, updates // _WORTH_SHARING + 1) - 1
    board = np.array((0, 0, members, next(_numbers) if helpers else 0, _yield_address), dtype=np.intp)
    while len(_helpers) < helpers:
        _helpers.append(threading.Thread(target=_help, args=(_jobs,), daemon=True, name="dafw"))
        _helpers[-1].start()
    if helpers:
        _keep_helpers_apart()
    for _ in range(helpers):
        _jobs.put((run, (board, _latest, True)))
    run((board, _latest, False))
