"""Errors that are not symmetric, for quantities that cannot be negative."""

import math

import attrs
import numpy as np

from dafw import fields
from dafw._observing.likelihoods import Sized, own_sigma
from dafw._observing.observations import Batch
from dafw._state.priors import truncated
from dafw._support import Array, InputError, special

_HALF_LOG_TAU = math.log(2 * math.pi) / 2


@attrs.frozen(kw_only=True)
class LogNormalError(Sized):
    """A measurement is the true value times exp(`sigma` z), for a standard normal z.

    With a `median`, it is the true value plus `median` exp(`sigma` z) instead, so it always lies above the truth.
    A row's own sigma counts as `sigma`: it is a standard deviation of the logarithm.
    """

    needs_no_copies = stackable = ignores_order = True

    median: float | None = fields.positive(None)

    @classmethod
    def example(cls) -> "LogNormalError":
        return cls(sigma=0.5)

    def _parts(self, observed: Batch, exact: Array) -> tuple[Array, Array, Array]:
        """The measurement is the first plus the second times exp(the third times z)."""
        sigma = own_sigma(observed, self.sigma)
        return (0 * exact, exact.clip(0), sigma) if self.median is None else (exact, 0 * exact + self.median, sigma)

    def log_density(self, observed: Batch, predicted: Array) -> Array:
        offset, size, sigma = self._parts(observed, predicted)
        excess = observed.value - offset
        if self.median is None and (excess <= 0).any():
            raise InputError(
                "an error that multiplies cannot give a value of zero or less; give it as a detection limit"
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.log(excess / size) / sigma
            terms = np.where(
                observed.below_limit, special.log_ndtr(z), -(z**2) / 2 - np.log(excess * sigma) - _HALF_LOG_TAU
            )
        return np.asarray(np.where(excess > 0, terms, -np.inf).sum(axis=1))

    def mean(self, observed: Batch, exact: Array) -> Array:
        offset, size, sigma = self._parts(observed, exact)
        return np.asarray(offset + (exact if self.median is None else size) * np.exp(sigma**2 / 2))

    def scale(self, observed: Batch, expected: Array) -> Array:
        _, size, sigma = self._parts(observed, abs(expected))
        # An ensemble that is all zero would otherwise be compared with an error of zero.
        size = np.where(size > 0, size, abs(observed.value))
        return np.asarray(size * np.sqrt(np.expm1(sigma**2)) * np.exp(sigma**2 / 2))

    def simulate(self, observed: Batch, exact: Array, rng: np.random.Generator) -> Array:
        offset, size, sigma = self._parts(observed, exact)
        return np.asarray(offset + size * np.exp(sigma * rng.standard_normal(exact.shape)))


def _log_between(lower: Array, upper: Array) -> Array:
    """The log probability of a standard normal between two values, from whichever tail keeps its digits."""
    near, far = np.where(lower > 0, -lower, upper), np.where(lower > 0, -upper, lower)
    with np.errstate(divide="ignore"):
        return np.asarray(special.log_ndtr(near) + np.log(-np.expm1(special.log_ndtr(far) - special.log_ndtr(near))))


@attrs.frozen(kw_only=True)
class TruncatedNormalError(Sized):
    """Normal errors of size `sigma`, cut off so that the measurement lies from `lower` to `upper`. None removes one."""

    needs_no_copies = stackable = ignores_order = True

    lower: float | None = fields.number(0.0, optional=True)
    upper: float | None = fields.number(None)

    def __attrs_post_init__(self) -> None:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError(f"TruncatedNormalError.lower must be below upper, not {self.lower} and {self.upper}")

    @property
    def _bounds(self) -> tuple[float, float]:
        return -np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper

    def _ends(self, observed: Batch, exact: Array) -> tuple[Array, Array, Array]:
        """The error's size, and the bounds in that unit from the exact value."""
        sigma = own_sigma(observed, self.sigma)
        lower, upper = self._bounds
        return sigma, (lower - exact) / sigma, (upper - exact) / sigma

    def _moments(self, observed: Batch, exact: Array) -> tuple[Array, Array]:
        sigma, *ends = self._ends(observed, exact)
        log_mass, (lower, upper) = _log_between(*ends), (end.clip(-1e100, 1e100) for end in ends)
        first, second = (np.exp(-(end**2) / 2 - _HALF_LOG_TAU - log_mass) for end in (lower, upper))
        variance = 1 + lower * first - upper * second - (first - second) ** 2
        # Far outside the bounds that difference cancels, and the error is exponential.
        outside = np.maximum(np.maximum(lower, -upper), 1)
        return exact + sigma * (first - second), sigma**2 * np.where(outside > 100, outside**-2, variance)

    def log_density(self, observed: Batch, predicted: Array) -> Array:
        sigma, lower, upper = self._ends(observed, predicted)
        z = (observed.value - predicted) / sigma
        outside = ((z < lower) | ((z > upper) & ~observed.below_limit)).any(axis=0)
        if outside.any():
            raise InputError(f"the value {observed.value[outside][0]:g} lies outside the bounds of its truncated error")
        terms = -(z**2) / 2 - np.log(sigma) - _HALF_LOG_TAU
        if observed.below_limit.any():
            terms = np.where(observed.below_limit, _log_between(lower, np.minimum(z, upper)), terms)
        return np.asarray((terms - _log_between(lower, upper)).sum(axis=1))

    def mean(self, observed: Batch, exact: Array) -> Array:
        return self._moments(observed, exact)[0]

    def scale(self, observed: Batch, expected: Array) -> Array:
        return np.sqrt(self._moments(observed, expected)[1])

    def simulate(self, observed: Batch, exact: Array, rng: np.random.Generator) -> Array:
        sigma, lower, upper = self._ends(observed, exact)
        values = exact + sigma * truncated(rng.standard_normal(exact.shape), lower, upper)
        return np.asarray(values.clip(*self._bounds))  # against rounding
