"""A stretch of model time."""

import functools
import math
from decimal import Decimal

import attrs
import numpy as np

from dafw._support import InputError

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

    def steps(self, time_step: float) -> tuple[int, float]:
        """The number and length of the fewest equal steps, none longer than `time_step`, that fill the window.

        A window that passes a whole number of steps only by the rounding of its times takes that number.
        """
        start, stop, time_step = float(self.start), float(self.stop), float(time_step)
        if 0 < stop - start <= time_step * (1 + 1e-10):
            return 1, stop - start
        return _steps(start, stop, time_step)

    def ticks(self, time_step: float) -> int:
        """How many multiples of `time_step` lie after the start and up to the stop: the steps of a discrete model.

        A time that falls short of a multiple only by its rounding, as 0.333 does of a third, has reached it.
        """
        _slack(self.start, self.stop, time_step)  # refuses too many
        return _tick(self.stop, time_step) - _tick(self.start, time_step)


def _slack(start: float, stop: float, time_step: float) -> float:
    if stop - start > _MOST_STEPS * time_step:
        raise InputError(
            f"the window from {start:g} to {stop:g} needs {(stop - start) / time_step:.3g} steps of "
            f"{time_step:g}; check the time step and the unit of the times, or add output_times between them"
        )
    # 0.3 / 0.1 < 3, and times far from zero have lost more digits still.
    return 1e-9 + 1e-15 * abs(stop) / time_step + 1e-15 * abs(start) / time_step


@functools.lru_cache(maxsize=256)  # the truth, the noise and the members all ask about each window
def _steps(start: float, stop: float, time_step: float) -> tuple[int, float]:
    exact = (stop - start) / time_step
    count = max(1, math.ceil(exact - _slack(start, stop, time_step)))
    if count > 1 and (excess := exact - (count - 1)) < 0.5:
        count -= excess <= sum(_rounding(time, time_step, 5, 5e-4) for time in (start, stop))
    return count, (stop - start) / count


def _tick(time: float, time_step: float) -> int:
    exact = time / time_step
    short = math.ceil(exact) - exact
    # Calendar times show no trace of how they were stored, hence the first allowance.
    reached = short <= 5e-4 + 2e-15 * abs(exact) or short <= _rounding(time, time_step, 2, 0.01)
    return math.ceil(exact) - (not reached)


@functools.lru_cache(maxsize=64)
def _rounding(time: float, time_step: float, digits: int, most: float) -> float:
    """How many steps a time may be off: in single precision, or by `most` if cut to `digits` decimal digits or more."""
    written = Decimal(repr(float(time))).normalize().as_tuple()
    decimal = 0.5 * 10.0 ** int(written.exponent) / time_step if len(written.digits) >= digits else 0.0
    single = 2 * 2**29 * math.ulp(time) / time_step
    is_single = single < 0.25 and abs(time) < 2**23 and float(np.float32(time)) == time
    return max(min(decimal, most), single if is_single else 0.0)
