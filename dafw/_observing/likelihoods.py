"""How observed values scatter about what a member predicts."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

from dafw import fields
from dafw._components import Component
from dafw._observing.observations import Batch
from dafw._support import Array, InputError, Mask, lean, special

if TYPE_CHECKING:
    from dafw._cycle.scenario import Scenario


class Likelihood(Component):
    """The law of the observation errors. They are independent of each other, but for `CorrelatedGaussian`."""

    kind: ClassVar[str] = "likelihood"

    @abstractmethod
    def log_density(self, observed: Batch, predicted: Array) -> Array:
        """Each member's log-likelihood (member,), with its constants, from predictions (member, observation)."""

    def scale(self, observed: Batch, expected: Array) -> Array:
        """The size of each error, (observation,), where the ensemble expects these values."""
        return observed.sigma

    def variance(self, observed: Batch, expected: Array) -> Array:
        """The error variances that a Kalman filter should use, (observation,)."""
        return self.scale(observed, expected) ** 2

    def mean(self, observed: Batch, exact: Array) -> Array:
        """The mean measurement of `exact` values (..., observation), for errors whose mean is not zero.

        A class that overrides this must take that shape in `variance` too.
        """
        return exact

    def simulate(self, observed: Batch, exact: Array, rng: np.random.Generator) -> Array:
        """Noisy values (observation,) of the `exact` ones, for a twin experiment."""
        raise InputError(f"{type(self).__name__} needs a simulate() method to make observations from a truth")


@lean
def _fill_gaps(given: Array, otherwise: float, filled: Array) -> None:
    for row in range(len(given)):
        filled[row] = otherwise if math.isnan(given[row]) else given[row]


def own_sigma(observed: Batch, otherwise: float | None) -> Array:
    """Each row's sigma, or this one where it has none."""
    if otherwise is None:
        return observed.sigma
    _fill_gaps(observed.sigma, otherwise, filled := np.empty(len(observed.sigma)))
    return filled


@attrs.frozen(kw_only=True)
class Sized(Likelihood):
    """A likelihood whose `sigma` serves the rows that have none."""

    sigma: float | None = fields.positive(None)

    def validate(self, scenario: Scenario) -> None:
        table, parts = scenario.observations, scenario.likelihood
        lacking = np.ones(len(table), dtype=bool) if table.sigma is None else np.isnan(table.sigma)
        if isinstance(parts, Mapping) and table.variable is not None:
            lacking &= np.isin(table.variable, [name for name, part in parts.items() if part is self])
        if self.sigma is None and lacking.any():
            raise InputError("some observations have no error: give them a sigma, or set likelihood.sigma")


@attrs.frozen(kw_only=True)
class Scaled(Sized):
    """Errors of one shape, about the prediction, whose size may grow with the value."""

    relative: float = fields.non_negative(0.0)
    relative_to: str = fields.choice("observed", "predicted")

    @abstractmethod
    def _log_density_sum(self, standard: Array) -> Array: ...

    @abstractmethod
    def _log_below(self, standard: Array) -> Array: ...

    @abstractmethod
    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array: ...

    def _scale(self, observed: Batch, value: Array) -> Array:
        if self.sigma is None or not self.relative:
            return own_sigma(observed, self.sigma)
        return np.where(np.isnan(observed.sigma), self.sigma + self.relative * abs(value), observed.sigma)

    def scale(self, observed: Batch, expected: Array) -> Array:
        return self._scale(observed, observed.value if self.relative_to == "observed" else expected)

    def log_density(self, observed: Batch, predicted: Array) -> Array:
        scale = self.scale(observed, predicted)
        standard = (observed.value - predicted) / scale
        if not np.count_nonzero(observed.below_limit):
            return np.asarray(self._log_density_sum(standard) - np.add.reduce(np.log(scale), axis=-1))
        below = observed.below_limit
        measured = self._log_density_sum(standard[:, ~below]) - np.log(scale[..., ~below]).sum(axis=-1)
        return np.asarray(measured + self._log_below(standard[:, below]).sum(axis=1))

    def simulate(self, observed: Batch, exact: Array, rng: np.random.Generator) -> Array:
        return np.asarray(exact + self._scale(observed, exact) * self._draw(np.shape(exact), rng))


def scaled_terms(errors: Scaled, observed: Batch, predicted: Array) -> Array:
    """The log-likelihood of each observation apart, (member, observation)."""
    scale, below = errors.scale(observed, predicted), observed.below_limit
    standard = (observed.value - predicted) / scale
    found = errors._log_density_sum(standard.reshape(-1, 1)).reshape(standard.shape) - np.log(scale)
    found[:, below] = errors._log_below(standard[:, below])
    return np.asarray(found)


@lean
def _normal_log_density(values: Array, own: Array, below: Mask, predicted: Array, sigma: float, density: Array) -> bool:
    """Fill in the usual case, in which no row has a sigma of its `own` or lies `below` a limit."""
    for row in range(len(values)):
        if below[row] or not math.isnan(own[row]):
            return False
    constant, precision = len(values) * (math.log(sigma) + math.log(2 * math.pi) / 2), 1 / sigma
    for member in range(len(predicted)):
        squares = 0.0
        for row in range(len(values)):
            squares += ((values[row] - predicted[member, row]) * precision) ** 2
        density[member] = -squares / 2 - constant
    return True


@attrs.frozen(kw_only=True)
class Gaussian(Scaled):
    """Normal errors of size `sigma + relative * abs(value)`, for observations that have no sigma of their own.

    `relative_to` says which value: the "observed" one, or the one that each member "predicted".
    """

    def log_density(self, observed: Batch, predicted: Array) -> Array:
        if self.sigma is not None and not self.relative and predicted.shape[1:] == observed.value.shape:
            density = np.empty(len(predicted))
            if _normal_log_density(
                observed.value, observed.sigma, observed.below_limit, predicted, self.sigma, density
            ):
                return density
        return super().log_density(observed, predicted)

    def _log_density_sum(self, standard: Array) -> Array:
        return np.asarray(-0.5 * (np.vecdot(standard, standard) + standard.shape[1] * math.log(2 * math.pi)))

    def _log_below(self, standard: Array) -> Array:

        return np.asarray(special.log_ndtr(standard))

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_normal(shape)


@attrs.frozen(kw_only=True)
class StudentT(Scaled):
    """Heavy-tailed errors with `degrees` of freedom, whose scale is set as in `Gaussian`."""

    degrees: float = fields.positive(4.0)

    def _log_density_sum(self, standard: Array) -> Array:
        half = self.degrees / 2
        constant = math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(math.pi * self.degrees)
        tails = np.log1p(standard**2 / self.degrees).sum(axis=1)
        return np.asarray(standard.shape[1] * constant - (half + 0.5) * tails)

    def _log_below(self, standard: Array) -> Array:

        with np.errstate(divide="ignore"):
            return np.asarray(np.log(special.stdtr(self.degrees, standard)))

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_t(self.degrees, shape)

    def variance(self, observed: Batch, expected: Array) -> Array:
        if self.degrees <= 2:
            raise InputError("Student-t errors with 2 degrees of freedom or fewer have no variance for a Kalman filter")
        return self.scale(observed, expected) ** 2 * self.degrees / (self.degrees - 2)


@lean
def _is_plain(sigma: Array, below: Mask) -> bool:
    plain = True
    for row in range(len(sigma)):
        plain &= sigma[row] ** 2 > 0 and not below[row]
    return plain


def plain_sigma(likelihood: Likelihood, observed: Batch) -> Array | None:
    """The size of each error, if all are normal, of a size that no value changes, and none is under a limit."""
    if type(likelihood) is not Gaussian or likelihood.relative:
        return None
    sigma = own_sigma(observed, likelihood.sigma)
    return sigma if _is_plain(sigma, observed.below_limit) else None
