"""Refuses work that cannot fit, before the system starts to swap."""

import functools
from pathlib import Path

from dafw._errors import InputError

_ALWAYS_FITS = 2**27


@functools.cache
def _limit() -> int:
    import psutil

    limit = int(psutil.virtual_memory().total)
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container, or no limit on it
        return limit


def require_memory(values: float, what: str, advice: str) -> None:
    """Raise `InputError` if this many float64 values exceed the machine's memory."""
    needed = 8.0 * values
    if needed > _ALWAYS_FITS and needed > 0.8 * _limit():
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and this machine has {_limit() / 2**30:.1f} GiB; {advice}"
        )
