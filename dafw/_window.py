"""A stretch of model time."""

import math

import attrs

from dafw._errors import InputError

_MOST_STEPS = 10**7


@attrs.frozen
class Window:
    """The time from one analysis to the next."""

    start: float
    stop: float

    @property
    def duration(self) -> float:
        """Stop minus start."""
        return self.stop - self.start

    def _slack(self, time_step: float) -> float:
        if self.stop - self.start > _MOST_STEPS * time_step:
            raise InputError(
                f"the window from {self.start:g} to {self.stop:g} needs {self.duration / time_step:.3g} steps of "
                f"{time_step:g}; check the time step and the unit of the times, or add output_times between them"
            )
        # 0.3 / 0.1 < 3, and times far from zero have lost more digits still.
        return 1e-9 + 1e-15 * abs(self.stop) / time_step + 1e-15 * abs(self.start) / time_step

    def steps(self, time_step: float) -> tuple[int, float]:
        """The number and length of the fewest equal steps, none longer than `time_step`, that fill the window."""
        duration = self.stop - self.start
        count = max(1, math.ceil(duration / time_step - self._slack(time_step)))
        return count, duration / count

    def ticks(self, time_step: float) -> int:
        """How many multiples of `time_step` lie after the start and up to the stop: the steps of a discrete model."""
        slack = self._slack(time_step)
        return math.floor(self.stop / time_step + slack) - math.floor(self.start / time_step + slack)
