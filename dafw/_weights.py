"""Importance weights, kept as logarithms so that tiny likelihoods lose nothing."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from dafw._errors import NumericalError
from dafw._types import Array


@attrs.frozen(eq=False)
class Weights:
    """Normalised weights. Start from `Weights.uniform`, and multiply with `updated`."""

    values: Array
    """The weights, (member,), summing to 1."""
    log: Array
    """Their logarithms, which stay finite where a weight underflows."""

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def uniform(members: int) -> Weights:
        """Equal weights."""
        values, log = np.full(members, 1 / members), np.full(members, -math.log(members))
        values.flags.writeable = log.flags.writeable = False  # they are shared
        return Weights(values, log)

    @property
    def ess(self) -> float:
        """The effective sample size, 1 / sum(w ** 2)."""
        return 1 / float(self.values.dot(self.values))

    def updated(self, log_factor: Array) -> tuple[Weights, float]:
        """The weights times exp(`log_factor`), normalised, and the log of the sum that was divided out."""
        shift = log_factor[log_factor.argmax()]
        if math.isnan(shift) or shift == math.inf:
            raise NumericalError(f"the log-likelihood of member {log_factor.argmax()} is {shift}")
        # Shifting first keeps the old weights' digits beside a huge log-likelihood.
        log = self.log + (log_factor - shift) if shift > -math.inf else log_factor
        largest = log[log.argmax()]
        if largest == -math.inf:
            raise NumericalError(
                f"every member (0 to {len(log) - 1}) has zero weight: "
                "each has a log-likelihood of -inf, so none can explain the observations"
            )
        log -= largest
        values = np.exp(log)
        total = float(np.add.reduce(values))
        values /= total
        log -= math.log(total)
        return Weights(values, log), float(shift + largest + math.log(total))
