"""Importance weights, kept as logarithms so that tiny likelihoods lose nothing."""

import functools
import math

import attrs
import numpy as np

from dafw._support import Array, InputError, NumericalError, lean, unmasked


@lean
def _multiply(old: Array, log_factor: Array, values: Array, log: Array) -> float:
    shift = largest = -math.inf
    for factor in log_factor:
        shift = max(shift, factor)
    for member in range(len(log)):
        # Shifting first keeps the old weights' digits beside a huge log-likelihood.
        log[member] = old[member] + (log_factor[member] - shift)
        largest = max(largest, log[member])
    total = 0.0
    for member in range(len(log)):
        log[member] -= largest
        values[member] = math.exp(log[member])
        total += values[member]
    log_total = math.log(total)
    for member in range(len(log)):
        values[member] /= total
        log[member] -= log_total
    return shift + largest + log_total


@attrs.frozen(eq=False)
class Weights:
    """Normalised weights. Start from `Weights.uniform`, and multiply with `updated`."""

    values: Array
    """The weights, (member,), summing to 1."""
    log: Array
    """Their logarithms, which stay finite where a weight underflows."""

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def uniform(members: int) -> "Weights":
        """Equal weights."""
        values, log = np.full(members, 1 / members), np.full(members, -math.log(members))
        values.flags.writeable = log.flags.writeable = False  # they are shared
        return Weights(values, log)

    @property
    def ess(self) -> float:
        """The effective sample size, 1 / sum(w ** 2)."""
        return 1 / float(self.values.dot(self.values))

    def updated(self, log_factor: Array) -> tuple["Weights", float]:
        """The weights times exp(`log_factor`), normalised, and the log of the sum that was divided out."""
        log_factor = np.asarray(unmasked(log_factor, "the factor on the weights"), dtype=float)
        if log_factor.shape != self.log.shape:
            raise InputError(f"{len(self.log)} weights need as many factors, not shape {log_factor.shape}")
        values, log = np.empty(len(log_factor)), np.empty(len(log_factor))
        log_total = _multiply(self.log, log_factor, values, log)
        if not math.isfinite(log_total):
            if not log_factor[member := log_factor.argmax()] < math.inf:
                raise NumericalError(f"the log-likelihood of member {member} is {log_factor[member]}")
            raise NumericalError(
                f"every member (0 to {len(log) - 1}) has zero weight: "
                "each has a log-likelihood of -inf, so none can explain the observations"
            )
        return Weights(values, log), log_total
