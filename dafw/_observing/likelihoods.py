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
from dafw._support import Array, InputError, Mask, special

if TYPE_CHECKING:
    from dafw._cycle.scenario import Scenario


class Likelihood(Component):
    """The law of the observation errors. They are independent of each other, but for `CorrelatedGaussian`."""

    kind: ClassVar[str] = "likelihood"

    stackable: ClassVar[bool] = False
    """A trait: its methods also take the rows of several times at once, and `simulate` takes many draws, as exact
    values (draw, observation). Each returns a plain array with a value for every row."""
    ignores_order: ClassVar[bool] = False
    """Whether it never goes by a row's position. It then meets the rows sorted by place, and not as they were given.
    A subclass that overrides a method must set it again."""
    additive: ClassVar[bool] = False
    """Whether a measurement is the exact value plus an error that does not depend on it, so that `error_scale` can
    stretch the errors. A subclass that overrides a method must set it again."""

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


def own_sigma(observed: Batch, otherwise: float | None) -> Array:
    """Each row's sigma, or this one where it has none."""
    return observed.sigma if otherwise is None else np.where(np.isnan(observed.sigma), otherwise, observed.sigma)


@attrs.frozen(kw_only=True)
class Sized(Likelihood):
    """A likelihood whose `sigma` serves the rows that have none."""

    sigma: float | None = fields.positive(None)

    def _own_rows(self, scenario: Scenario) -> Mask:
        """Those of the scenario's observations that have these errors."""
        table, parts = scenario.observations, scenario.likelihood
        if isinstance(parts, Mapping) and table.variable is not None:
            return np.isin(table.variable, [name for name, part in parts.items() if part is self])
        return np.ones(len(table), dtype=bool)

    def validate(self, scenario: Scenario) -> None:
        sigma = scenario.observations.sigma
        lacking = self._own_rows(scenario) & (True if sigma is None else np.isnan(sigma))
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


@attrs.frozen(kw_only=True)
class Gaussian(Scaled):
    """Normal errors of size `sigma + relative * abs(value)`, for observations that have no sigma of their own.

    `relative_to` says which value: the "observed" one, or the one that each member "predicted".
    """

    needs_no_copies = stackable = ignores_order = additive = True

    def _log_density_sum(self, standard: Array) -> Array:
        return np.asarray(-0.5 * (np.vecdot(standard, standard) + standard.shape[1] * math.log(2 * math.pi)))

    def _log_below(self, standard: Array) -> Array:
        return np.asarray(special.log_ndtr(standard))

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_normal(shape)


@attrs.frozen(kw_only=True)
class StudentT(Scaled):
    """Heavy-tailed errors with `degrees` of freedom, whose scale is set as in `Gaussian`."""

    needs_no_copies = stackable = ignores_order = additive = True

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
