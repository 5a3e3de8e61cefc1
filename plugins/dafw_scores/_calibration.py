"""Whether the ensemble's uncertainty is honest."""

import math

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_scores._accuracy import RMSE
from dafw_scores._properties import Spread


class SpreadOverError(dafw.Metric):
    """The spread over the RMSE of the mean: near 1 when calibrated, given many points."""

    needs_no_copies = True
    in_state_units = False
    pooling = "ratio"

    def ratio_terms(self, sample: dafw.Sample) -> tuple[float, float]:
        return Spread().score(sample.measured()), RMSE().score(sample)

    def score(self, sample: dafw.Sample) -> float:
        spread, error = self.ratio_terms(sample)
        return spread / error if error else math.inf if spread else 1.0


@attrs.frozen(kw_only=True)
class Coverage(dafw.Metric):
    """The share of points whose target lies in the members' central interval of this `level`, ends included."""

    needs_no_copies = True
    in_state_units = False
    pooling = "points"

    level: float = fields.fraction(0.9)

    @property
    def name(self) -> str:
        return "coverage" if self.level == 0.9 else f"coverage_{100 * self.level:g}".replace(".", "_")

    @property
    def long_name(self) -> str:
        return f"coverage of the central {100 * self.level:g}% interval"

    def score(self, sample: dafw.Sample) -> float:
        lower, upper = sample.measured().quantiles([(1 - self.level) / 2, (1 + self.level) / 2])
        return float(sample.average((lower <= sample.target) & (sample.target <= upper)))


@attrs.frozen(kw_only=True)
class RankHistogram(dafw.Metric):
    """The share of points at each rank of the target among the members, with ties broken at random.

    There are `bins` ranks, by default one more than members. A member counts in proportion to its weight.
    """

    needs_no_copies = True
    in_state_units = False
    pooling = "points"

    bins: int | None = fields.count(None)

    def score(self, sample: dafw.Sample) -> Array:
        count, points = sample.members.shape
        sample = sample.measured(count)  # more draws than ranks would leave the outer ranks short
        below, tied = (
            count * sample.weights @ side for side in (sample.members < sample.target, sample.members == sample.target)
        )
        position = (below + sample.rng().random(points) * (tied + 1)) / (count + 1)
        bins = self.bins or count + 1
        ranks = np.minimum((position * bins).astype(int), bins - 1)
        shares = np.bincount(ranks, sample.point_weights, minlength=bins)
        return np.asarray(shares / shares.sum())
