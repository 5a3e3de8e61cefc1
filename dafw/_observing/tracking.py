"""Notices when a filter has lost the data: its analyses stay far from the values that they were given."""

import math
from typing import Any

import attrs
import numpy as np

from dafw._support import AnyArray, Array, Mask, compiled

# In squared standard deviations, of analysis and error together.
_TOLERATED = 9.0
_MOST_AT_ONE_TIME = 36.0
_MOST_OF_ONE_VALUE = 400.0
_MOST_IF_REJECTED = 22.0  # a few outliers are what the threshold is for
_ALARM = 60.0  # three gross misses in a row, or five rejections

LOST_ADVICE = (
    "With measured data, check their units, places and times. Then try a local filter such as letkf, inflation or "
    "more members, or widen the priors or the model's noise."
)


@compiled
def misfit(
    miss: Array, variance: Array, scale: Array, below_limit: Mask, rejected: Mask, withheld: Mask, degrees: Array
) -> float:
    """The mean square of the analysis minus the values, in standard deviations. NaN if all are withheld."""
    total = 0.0
    for row in range(len(miss)):
        square = 0.0 if below_limit[row] and miss[row] < 0 else miss[row] ** 2 / (variance[row] + scale[row] ** 2)
        if degrees[row] < math.inf:  # Student's t
            square = (degrees[row] + 1) * math.log1p(square / degrees[row])
        if not (withheld[row] or math.isnan(square)):  # a user's likelihood need not state a scale
            total += min(square, _MOST_IF_REJECTED if rejected[row] else _MOST_OF_ONE_VALUE)
    return total / float(len(miss) - withheld.sum())


def lasting_scale(scale: Array, persistence: Array) -> Array:
    """The scale by which to judge errors that last. One may stay at 3 standard deviations by chance, but not at 5."""
    return scale * (1 + 2 / 3 * persistence**2)


def degrees_of(likelihood: dict[str, Any], variables: AnyArray | None, count: int) -> Array:
    """Each row's degrees of freedom, from a described likelihood. They are infinite but for Student's t."""
    if "class" in likelihood or variables is None:
        return np.full(count, likelihood.get("degrees", math.inf), dtype=float)
    degrees = np.full(count, math.inf)
    for name, part in likelihood.items():
        degrees[variables == name] = part.get("degrees", math.inf)
    return degrees


@attrs.frozen
class Tracking:
    """The evidence that a filter is off the data now, the analysis at which that began, and the first proven loss."""

    evidence: float = 0.0
    since: int = 0
    lost_since: int | None = None

    def after(self, index: int, misfit: float, observed_times: int) -> "Tracking":
        """One analysis later. A run with few `observed_times` in all has fewer misses to show."""
        if (misfit <= _TOLERATED and not self.evidence) or self.lost_since is not None or math.isnan(misfit):
            return self
        evidence = max(0.0, self.evidence + min(misfit, _MOST_AT_ONE_TIME) - _TOLERATED)
        since = self.since if self.evidence else index
        return Tracking(evidence, since, since if evidence > min(_ALARM, 15 * observed_times) else None)


def lost_message(time: object) -> str:
    """The warning for a loss that began at this time."""
    return f"the filter lost the data at time {time_text(time)}: its analyses stay far from them. {LOST_ADVICE}"


def time_text(time: object) -> str:
    """A model or calendar time in a few characters."""
    value = np.asarray(time)
    return str(value.astype("datetime64[s]")) if value.dtype.kind == "M" else f"{float(value):.10g}"
