"""The rows of an analysis as they were measured, with the covariance of their errors."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafw._interfaces.physics import Physics
from dafw._observing import Batch, Gathered, Likelihood, StudentT
from dafw._observing.combined import ByVariable
from dafw._state import Ensemble
from dafw._support import Array, Mask


def state_of_age(ensemble: Ensemble, age: int) -> Array:
    """The members' state, or one of their past states."""
    cells = ensemble.state.shape[1]
    return ensemble.past[:, (age - 1) * cells : age * cells] if age else ensemble.state


def _variance(likelihood: Likelihood, observed: Batch, expected: Array) -> Array:
    if isinstance(likelihood, ByVariable):
        return likelihood.each(observed, expected, _variance)
    if isinstance(likelihood, StudentT) and likelihood.degrees <= 2:
        return np.full(len(observed), np.nan)
    return np.array(likelihood.variance(observed, expected))


class Unwhitened:
    """The rows of `Problem.observed`, in the same order, before their errors were made independent. A run builds it.

    Each row still belongs to its own place, as a filter that localises needs.
    """

    def __init__(self, physics: Physics, view: Gathered, ages: Sequence[int], predicted: Array) -> None:
        self._physics, self._view, self._ages, self._predicted = physics, view, ages, predicted

    @functools.cached_property
    def observed(self) -> Batch:
        """The `Batch`, with the values as they were measured. Each `correlated` row has its `sigma`."""
        batch = self._view.as_measured()
        if self._view.whitening is not None:
            batch.sigma = np.where(self.correlated, self._view.whitening.whole_sigma, batch.sigma)
        return batch

    @property
    def correlated(self) -> Mask:
        """The rows whose likelihood is a `CorrelatedGaussian`. The others are as in `Problem.observed`."""
        if self._view.whitening is None:
            return np.zeros(self._predicted.shape[1], dtype=bool)
        return ~np.isnan(self._view.whitening.sigma)

    def predictions(self, ensemble: Ensemble, carried_errors: bool = True) -> Array:
        """What the members expect to be measured, each value at its own time: (member, observation).

        With correlation in time, each member knows the errors of earlier analyses, and adds what is left of them.
        `carried_errors=False` leaves that out.
        """
        view, pairs = self._view, zip(self._view.observers, self._ages, strict=True)
        parts = [observer.predict(state_of_age(ensemble, age)) for observer, age in pairs]
        predicted = np.hstack(parts[view.known :])
        if carried_errors and view.known and view.whitening is not None:
            earlier = np.concatenate([observer.observed.value for observer in view.observers[: view.known]])
            predicted += view.whitening.carried_over(earlier - np.hstack(parts[: view.known]))
        return predicted

    @functools.cached_property
    def covariance(self) -> Any:
        """That of the values about a member's `predictions`, as a SciPy CSR array (observation, observation).

        A row that is not `correlated` has only its variance at the forecast's mean, or NaN if its likelihood has none.
        """
        from scipy.sparse import csr_array

        joint, whitening = self._view.joint, self._view.whitening
        variance = _variance(joint.likelihood, joint.observed, self._predicted.mean(axis=0))
        if whitening is not None:
            return whitening.covariance(variance)
        return csr_array((variance, np.arange(len(variance)), np.arange(len(variance) + 1)))

    def error_scale(self, ensemble: Ensemble) -> Array:
        """Each member's factor on the size of the errors, (member,). It is 1 unless `error_scale` is estimated."""
        scale = self._physics.error_scale(ensemble)
        return np.ones(len(ensemble)) if scale is None else np.array(scale)
