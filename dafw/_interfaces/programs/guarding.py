"""Starts this process's guardian, and tells it what must not be left behind."""

import atexit
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dafw._support import one_thread

_SCRIPT = Path(__file__).with_name("guardian.py")


class _Guardian:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._watched: set[int | str] = set()

    def _start(self) -> None:
        self._hang_up()
        with one_thread():  # a starting child briefly holds the locks of all open netCDF files
            self._process = subprocess.Popen(
                [sys.executable, "-P", _SCRIPT],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        for item in self._watched.copy():
            self._send(True, item)

    def _send(self, watch: bool, item: int | str) -> None:
        if self._process is not None and self._process.stdin is not None:
            with suppress(OSError):  # someone has killed it, and the next window starts another
                self._process.stdin.write(json.dumps([watch, item]).encode() + b"\n")

    def _hang_up(self) -> None:
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()

    def ensure_running(self) -> None:
        if self._process is None or self._process.poll() is not None:
            with one_thread(), self._lock:
                if self._process is None or self._process.poll() is not None:
                    self._start()

    def tell(self, watch: bool, item: int | str) -> None:
        with self._lock:
            if watch:
                self._watched.add(item)
            else:
                self._watched.discard(item)
            self._send(watch, item)

    def dismiss(self) -> None:
        if self._process is not None:
            self._hang_up()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)

    def disown(self) -> None:
        """In a forked child, whose copy of the pipe would hide the parent's end."""
        self._hang_up()
        if self._process is not None:
            self._process.returncode = 0  # it is no child of this process
        self._lock, self._process, self._watched = threading.Lock(), None, set()


_guardian = _Guardian()
atexit.register(_guardian.dismiss)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_guardian.disown)


def start_guardian() -> None:
    """Start it, unless it is running."""
    _guardian.ensure_running()


@contextmanager
def guarded(item: int | str) -> Iterator[None]:
    """If this process ends within the block, the program with this number is stopped, or this folder is removed."""
    _guardian.tell(True, item)
    try:
        yield
    finally:
        _guardian.tell(False, item)
