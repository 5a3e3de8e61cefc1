"""Holds signals back while numba compiles. LLVM calls into Python there, and drops what a handler raises."""

import signal
import threading
from typing import Any

from numba.core import event

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM") if hasattr(signal, name)]


class _SignalKeeper(event.Listener):  # type: ignore[misc]
    """Delivers a signal once the function that is being compiled is done. A second signal is not kept waiting."""

    def __init__(self) -> None:
        self._depth = 0
        self._handlers: dict[int, Any] = {}
        self._waiting: int | None = None

    def _keep(self, number: int, frame: Any) -> None:
        if self._depth and self._waiting is None:
            self._waiting = number
        else:
            self._handlers[number](number, frame)

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is not threading.main_thread():  # the only one that runs handlers
            return
        for number in () if self._depth else _STOPPING:
            handler = signal.getsignal(number)
            if callable(handler) and handler != self._keep:
                self._handlers[number] = handler
                signal.signal(number, self._keep)
        self._depth += 1

    def on_end(self, _: Any) -> None:
        if threading.current_thread() is not threading.main_thread() or not self._depth:
            return
        self._depth -= 1
        if self._depth:
            return
        waiting, self._waiting = self._waiting, None
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._keep:
                signal.signal(number, handler)
        if waiting is not None:
            self._handlers[waiting](waiting, None)


def keep_signals_while_compiling() -> None:
    """From now on, in this process."""
    event.register("numba:compiler_lock", _SignalKeeper())
