"""Writes files so that a failure destroys nothing."""

import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dafw._support.errors import DafwError, InputError

PathLike = str | os.PathLike[str]


def _temporary(target: Path, folder: Path | None = None) -> Path:
    return (folder or target.parent) / f".{target.name[:40]}.{secrets.token_hex(4)}.tmp"


def check_writable(path: PathLike) -> Path:
    """The file that `path` names, once it is known that it can be replaced."""
    target = Path(path).expanduser().resolve()
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        probe = _temporary(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return target


@contextmanager
def replacing(target: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `target` only once it is whole and on disk."""
    temporary = _temporary(target, folder)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
    except BaseException as error:
        temporary.unlink(missing_ok=True)
        if isinstance(error, OSError) or (isinstance(error, RuntimeError) and "NetCDF" in str(error)):
            reason = getattr(error, "strerror", None) or f"{error}; is the disk full?"
            raise DafwError(f"could not write {target}: {reason}") from error
        raise
    try:
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:  # Windows, while another program has the old file open
        raise DafwError(f"could not replace {target}: {error.strerror}. The new file is {temporary}") from error


def _can_lock(folder: Path) -> bool:
    """Whether the folder's file system has locks, which some on clusters lack."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def lock_in(folder: Path, work: str) -> Any:
    """Take and return the lock of a folder, unless another process holds it for such `work`, as a "run"."""
    import filelock

    try:
        folder.mkdir(exist_ok=True)
        # filelock can fall back by itself, but many versions then delete a lock that another process holds.
        native = _can_lock(folder)
        lock = (filelock.FileLock if native else filelock.SoftFileLock)(folder / "lock")
        lock.acquire(timeout=0)
    except filelock.Timeout:
        advice = "" if native else f". If that {work} has died, delete {folder / 'lock'}"
        raise InputError(
            f"another {work} is writing to {folder}; wait for it, or choose another output{advice}"
        ) from None
    except OSError as error:
        raise DafwError(f"could not write {folder}: {error.strerror}") from error
    return lock
