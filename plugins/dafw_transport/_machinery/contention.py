"""Notices when the caller keeps losing its processor, as it does on a busy host once a helper runs too."""

import math
import threading
import time

_SAMPLE_SECONDS = 0.02
_LEAST_SHARE = 0.8  # of the time that the caller should get; about there, a helper costs what it gains
_ALONE_SECONDS = 0.5


class Contention(threading.local):
    """Compares a thread's processor time with the clock, over each stretch of closely spaced jobs."""

    def __init__(self) -> None:
        self._alone_until = self._latest_job = -math.inf
        self._began = self._used = 0.0

    def allows_helpers(self) -> bool:
        """Whether to share the short job that is about to start."""
        now = time.monotonic()
        if now < self._alone_until:
            return False
        paused, self._latest_job = now - self._latest_job > _SAMPLE_SECONDS, now
        if paused or now - self._began > _SAMPLE_SECONDS:
            used = time.thread_time()
            if not paused and used - self._used < _LEAST_SHARE * (now - self._began):
                self._alone_until = now + _ALONE_SECONDS
            self._began, self._used = now, used
        return now >= self._alone_until
