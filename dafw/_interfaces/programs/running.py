"""Runs one program to its end, and leaves no process of it behind."""

import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, NamedTuple

from dafw._interfaces.programs.guarding import guarded
from dafw._support import InputError, one_thread

POLL = 0.1  # seconds between looks at whether the work is still wanted
_KEPT_BYTES = 2000


class Ending(NamedTuple):
    """How a program ended. It has no status if it was stopped."""

    status: int | None
    printed: str

    @property
    def last_words(self) -> str:
        """A sentence with the end of what it printed."""
        return f"Its last output was:\n{self.printed}" if self.printed else "It printed nothing."


class _Tail(threading.Thread):
    """Reads a pipe to its end, and keeps only the last of it."""

    def __init__(self, pipe: IO[bytes]) -> None:
        super().__init__(daemon=True)
        self._pipe, self.kept = pipe, b""

    def run(self) -> None:
        with self._pipe:
            while piece := self._pipe.read(2**16):
                self.kept = (self.kept + piece)[-_KEPT_BYTES:]


def _start(command: Sequence[str]) -> subprocess.Popen[bytes]:
    try:
        with one_thread():  # a starting child briefly holds the locks of all open netCDF files
            return subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
    except OSError as error:
        raise InputError(f"the program could not start: {error}") from None


def _wait(process: subprocess.Popen[bytes], time_limit: float, stop: threading.Event) -> int | None:
    deadline = time.monotonic() + time_limit
    while not stop.is_set() and time.monotonic() < deadline:
        with suppress(subprocess.TimeoutExpired):
            return process.wait(min(POLL, deadline - time.monotonic()))
    return None


def run_program(command: Sequence[str], time_limit: float, stop: threading.Event) -> Ending:
    """Run it until it ends, passes the time limit or `stop` is set. Whatever it has started is stopped with it."""
    from dafw._interfaces.programs.guardian import stop_family  # psutil is slow to import

    process = _start(command)
    with guarded(process.pid):
        try:
            assert process.stdout is not None
            tail = _Tail(process.stdout)
            tail.start()
            status = _wait(process, time_limit, stop)
        finally:
            stop_family(process.pid)
            process.wait()
    tail.join(1.0)  # a daemon that it started may keep the pipe open
    return Ending(status, tail.kept.decode(errors="replace").strip())
