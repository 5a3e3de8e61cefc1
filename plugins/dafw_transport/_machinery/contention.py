"""Notices when the caller keeps losing its processor, as it does on a busy host once a helper runs too."""

import math
import threading
import time

_SAMPLE_SECONDS = 0.02
_LEAST_SHARE = 0.8  # of the time that the caller should get; about there, a helper costs what it gains
_SHORTEST_REST, _LONGEST_REST = 0.1, 6.4  # seconds without helpers; each failed try doubles it


class Contention(threading.local):
    """Compares a thread's processor time with the clock, over each stretch of closely spaced jobs."""

    def __init__(self) -> None:
        self._alone_until = self._latest_job = -math.inf
        self._began = self._used = 0.0
        self._rest = _SHORTEST_REST

    def allows_helpers(self) -> bool:
        """Whether to share the short job that is about to start."""
        now = time.monotonic()
        if now < self._alone_until:
            return False
        paused, self._latest_job = now - self._latest_job > _SAMPLE_SECONDS, now
        if paused or now - self._began > _SAMPLE_SECONDS:
            used = time.thread_time()
            if not paused:
                self._judge((used - self._used) / (now - self._began), now)
            self._began, self._used = now, used
        return now >= self._alone_until

    def _judge(self, share: float, now: float) -> None:
        if share < _LEAST_SHARE:
            self._alone_until, self._rest = now + self._rest, min(2 * self._rest, _LONGEST_REST)
        else:
            self._rest = max(0.8 * self._rest, _SHORTEST_REST)
