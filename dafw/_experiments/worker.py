"""What happens on a Dask worker around each task: its versions are checked, and its warnings are collected."""

import functools
import importlib.metadata
import os
import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import attrs

from dafw._support import Abandoned, DafwWarning, task_threads, wanted_while

_LIBRARIES = ("llvmlite", "numba", "numpy", "POT", "scipy")
_IMPORT = uuid.uuid4().hex
_heard: ContextVar[list[str] | None] = ContextVar("dafw_warnings", default=None)

# Plain types, which any two versions can exchange: "process", and the versions of "plugins" and of "libraries".
Versions = dict[str, Any]


@functools.cache
def _installed() -> tuple[dict[str, str], dict[str, str]]:
    entries = importlib.metadata.entry_points(group="dafw")
    libraries = {"Python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            libraries[name] = importlib.metadata.version(name)
    return {entry.dist.name: entry.dist.version for entry in entries if entry.dist}, libraries


def describe() -> Versions:
    """Which process this is, and the versions in it. dafw counts among the plugins."""
    plugins, libraries = _installed()
    return {
        "process": (_IMPORT, os.getpid()),
        "plugins": plugins | {"dafw": sys.modules["dafw"].__version__},
        "libraries": libraries,
    }


def conflicts(user: Versions, worker: Versions) -> list[str]:
    """The versions for which a worker is refused. A plugin that it lacks matters only if the scenario needs it."""
    return [
        f"{name} {worker['plugins'][name]} in place of {version}"
        for name, version in user["plugins"].items()
        if worker["plugins"].get(name, version) != version
    ]


def differences(user: Versions, worker: Versions) -> list[str]:
    """The versions that are worth a warning."""
    found = worker["plugins"] | worker["libraries"]
    return [
        f"{name} {found[name]} in place of {version}" if name in found else f"no {name}"
        for name, version in (user["plugins"] | user["libraries"]).items()
        if found.get(name) != version
    ]


def _show(usual: Callable[..., None], message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
    if issubclass(category, DafwWarning) and (heard := _heard.get()) is not None:
        heard.append(str(message))
    else:
        usual(message, category, *rest, **more)


def _collect_warnings() -> None:
    # The hook stays in place, because threads that each put back what they found would undo one another.
    if getattr(warnings.showwarning, "func", None) is not _show:
        warnings.showwarning = functools.partial(_show, warnings.showwarning)
    warnings.simplefilter("always", DafwWarning)


@attrs.frozen(eq=False)
class Reply:
    """What a task returned, what it warned of, and how long it took."""

    value: Any
    warned: list[str]
    seconds: float


def _first_attempt(worker: Any) -> bool:
    """Whether the current task has not begun before. The scheduler keeps the mark, and drops it with the task."""
    keys, sync = [worker.get_current_task()], importlib.import_module("distributed.utils").sync
    if sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=False):
        return False
    sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=True)
    return True


def _still_wanted(worker: Any, key: str) -> bool:
    """Dask cannot interrupt a thread. It only marks the task, when its client gives it up or is lost."""
    task = worker.state.tasks.get(key)
    return worker.status.name not in ("closing", "closed", "failed") and task is not None and task.state != "cancelled"


def perform(user: Versions, threads: int, work: bytes) -> tuple[str, Versions, Reply | None]:
    """Do a pickled call. Returns the worker's address and description, and the reply.

    There is no reply if the versions conflict, or if Dask is repeating a call that may have killed its last worker,
    or if the call was abandoned.
    """
    worker = importlib.import_module("distributed").get_worker()
    address, own = worker.address, describe()
    if conflicts(user, own) or not _first_attempt(worker):
        return address, own, None
    if own["process"] != user["process"]:  # in the user's own process, warnings need no help
        _collect_warnings()
    warned: list[str] = []
    token, started = _heard.set(warned), time.monotonic()
    try:
        with task_threads(threads), wanted_while(functools.partial(_still_wanted, worker, worker.get_current_task())):
            value = pickle.loads(work)()
    except Abandoned:
        return address, own, None
    finally:
        _heard.reset(token)
    return address, own, Reply(value, warned, time.monotonic() - started)
