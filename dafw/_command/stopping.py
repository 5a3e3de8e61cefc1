"""Ends a command in an orderly way when it gets a signal."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click


def _stop(number: int, frame: Any) -> None:
    raise KeyboardInterrupt(number)


def _signal_of(interrupt: BaseException) -> int:
    return interrupt.args[0] if interrupt.args and isinstance(interrupt.args[0], int) else signal.SIGINT


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """SIGTERM and SIGHUP act as Ctrl-C does, unless they are ignored, as under nohup."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    heeded = [number for number in numbers if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    usual_hook, timers = sys.unraisablehook, []

    def send_again(dropped: Any) -> None:
        """Python drops an exception that is raised in a finaliser or a callback."""
        if not isinstance(dropped.exc_value, KeyboardInterrupt):
            usual_hook(dropped)
            return
        timers.append(threading.Timer(0.02, signal.raise_signal, [_signal_of(dropped.exc_value)]))
        timers[-1].start()

    usual = {number: signal.signal(number, _stop) for number in heeded}
    sys.unraisablehook = send_again
    try:
        yield
    finally:
        for timer in timers:
            timer.cancel()
        sys.unraisablehook = usual_hook
        for number, handler in usual.items():
            signal.signal(number, handler)


@contextmanager
def stoppable(advice: str = "") -> Iterator[None]:
    """On a signal, say so with this advice, and exit with 128 plus its number."""
    try:
        with _signals_as_interrupts():
            yield
    except KeyboardInterrupt as interrupt:
        with suppress(OSError):  # the terminal may have been closed
            click.echo(f"stopped.{advice}", err=True)
        sys.exit(128 + _signal_of(interrupt))
