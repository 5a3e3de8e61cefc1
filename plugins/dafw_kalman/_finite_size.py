"""The finite-size filter, which finds its own inflation at every analysis."""

import math
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

import dafw
from dafw import Array
from dafw_kalman._filters import ETKF, Kalman


@dafw.compiled
def _likeliest_factor(variances: Array, squares: Array, members: int) -> float:
    """The minimum nearest to 1 of Bocquet's dual cost, with Raanes' correction for observations that say little.

    Along each observed direction, `variances` is the forecast's and `squares` the squared innovation, both scaled.
    """
    unseen = (members - len(variances) + (1 / (1 + variances)).sum()) / members
    correction = ((members + 1) * (members - 1) / members**2) ** (unseen / 2)
    pull, push = (members + 1) / members / correction, members / (members - 1) * correction

    def rises(square: float) -> bool:
        return bool(push / square - pull / square**2 > (squares * variances / (1 + square * variances) ** 2).sum())

    low = high = pull / push  # the cost falls at least as far as this, the mode of the prior
    while not rises(high) and high < 1e6:
        low, high = high, 1.5 * high
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if rises(middle) else (middle, high)
    return math.sqrt(high)


@attrs.frozen(kw_only=True)
class EnKFN(ETKF):
    """The finite-size filter of Bocquet (2011): an ETKF that allows for its own sampling error, with no tuning.

    Its settings are those of `ETKF`. Any inflation that they set comes on top, as for the error of a model.
    """

    needs_no_copies = True
    long_names: ClassVar[Mapping[str, str]] = {
        **Kalman.long_names,
        "finite_size_inflation": "factor on the forecast anomalies for the ensemble's sampling error",
    }

    def reach(self, space: dafw.Space, observed: dafw.Batch) -> Array | None:
        return super().reach(space, observed)

    def _prior_factor(
        self, forecast: dafw.Ensemble, problem: dafw.Problem
    ) -> tuple[dafw.Ensemble, float, dict[str, float]]:
        forecast, factor, diagnostics = super()._prior_factor(forecast, problem)
        terms, _ = self._terms(np.empty((len(forecast), 0)), problem.predictions(forecast), problem, 0)
        basis, variances = terms.transform.seen()
        squares = (basis.T @ (terms.scaled @ terms.innovation)) ** 2 / variances
        own = _likeliest_factor(factor**2 * variances.ravel(), squares.ravel(), len(forecast))
        return forecast, factor * own, diagnostics | {"finite_size_inflation": own}
