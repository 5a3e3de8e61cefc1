"""A process that outlasts dafw by a moment, to stop its programs and remove their files however dafw has ended.

It is run as a script, and imports nothing of dafw. Each line of its input is JSON: whether to watch or to forget, and
a program's process number or a folder. The system closes that input when dafw ends, even by SIGKILL.
"""

import json
import os
import shutil
import signal
import sys
from contextlib import suppress

import psutil

_GONE = (psutil.Error, OSError)


def _session(leader: int) -> list[int]:
    """The processes of a session. Tools such as mpirun and timeout leave the process group, but stay in that."""
    if not hasattr(os, "getsid"):
        return [leader]
    found = []
    for number in psutil.pids():
        with suppress(OSError):
            if number and os.getsid(number) == leader:
                found.append(number)
    return found


def _family(leader: int) -> set[psutil.Process]:
    found = set()
    for number in _session(leader):
        with suppress(*_GONE):
            process = psutil.Process(number)
            if process not in found:
                found |= {process, *process.children(recursive=True)}
    return found


def stop_family(leader: int) -> None:
    """Kill a program that leads a session, the rest of that session, and all their descendants."""
    killed: set[psutil.Process] = set()
    while found := _family(leader) - killed:  # one of them may just have started another
        for process in found:
            with suppress(*_GONE):
                process.kill()
        killed |= found


def _guard() -> None:
    for name in ("SIGHUP", "SIGINT", "SIGTERM"):  # a batch system sends these to all processes of a job
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    watched: set[int | str] = set()
    for line in sys.stdin:
        with suppress(ValueError):  # dafw may have died within a line
            watch, item = json.loads(line)
            if watch:
                watched.add(item)
            else:
                watched.discard(item)
    for item in watched:
        if isinstance(item, int):
            stop_family(item)
    for item in watched:
        if isinstance(item, str):
            shutil.rmtree(item, ignore_errors=True)


if __name__ == "__main__":
    _guard()
