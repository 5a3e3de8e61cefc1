"""Compares states with the observations of one time."""

import math

import numpy as np

from dafw._observing.censoring import as_measurements
from dafw._observing.combined import ByVariable, Operator, linearised, terms
from dafw._observing.likelihoods import Likelihood
from dafw._observing.observations import Batch, interpolate, selected
from dafw._state import Space
from dafw._support import Array, InputError, Mask, NumericalError, require_finite, unmasked


class Observer:
    """A likelihood and an operator, with all the rows of one time, of which those that are `used` count."""

    def __init__(self, likelihood: Likelihood, operator: Operator, space: Space, whole: Batch, used: Mask | None):
        self.likelihood, self.observed = likelihood, whole if used is None else selected(whole, used)
        self._operator, self.space, self.whole, self.used = operator, space, whole, used
        self._rows: dict[int, Observer] = {}

    def predict(self, state: Array) -> Array:
        """What members (member, cell) would observe without error, (member, observation)."""
        state = unmasked(state, "the state to observe")
        if self._operator is interpolate:
            return self.space.interpolate(state, self.observed.places, self.observed.variable)
        # The operator always gets all rows of the time, so that it may rely on their positions.
        returned = self._operator(state.copy(), selected(self.whole), self.space)
        predicted = np.array(unmasked(returned, "the result of the observation operator"), dtype=float)
        if predicted.shape != (len(state), len(self.whole)):
            raise InputError(
                "the observation operator must return an array of shape (member, observation) = "
                f"{(len(state), len(self.whole))}, not {predicted.shape}. A missing value has no row: "
                "batch.station and batch.row say which are there"
            )
        require_finite(predicted, "the observation operator", "observation")
        return predicted if self.used is None else predicted[:, self.used]

    def of_row(self, row: int) -> "Observer":
        """An observer for the likelihood of one used row. It is kept, because a serial filter asks many times."""
        if row not in self._rows:
            own, likelihood = selected(self.observed, np.array([row])), self.likelihood
            if isinstance(likelihood, ByVariable) and own.variable is not None:
                likelihood = likelihood.parts[own.variable[0]]
            self._rows[row] = Observer(likelihood, self._operator, self.space, own, None)
        return self._rows[row]

    def _rescaled(self, predicted: Array, error_scale: Array) -> Array:
        """Predictions that miss by as many of the stated errors as these do of each member's own."""
        return np.asarray(self.observed.value - (self.observed.value - predicted) / error_scale[:, None])

    def log_density(self, predicted: Array, error_scale: Array | None = None) -> Array:
        """Each member's log-likelihood of the used rows. Its errors may be `error_scale` times those stated."""
        if error_scale is not None:
            measured = np.count_nonzero(~self.observed.below_limit)
            return np.asarray(self.log_density(self._rescaled(predicted, error_scale)) - measured * np.log(error_scale))
        values = self.likelihood.log_density(self.observed, predicted)
        if values.shape != (len(predicted),):
            raise InputError(f"the likelihood must return one number for each member, not shape {values.shape}")
        worst = values.argmax()
        if not values[worst] < math.inf:
            raise NumericalError(f"the log-likelihood of member {worst} is {values[worst]}")
        return values

    def terms(self, predicted: Array, error_scale: Array | None = None) -> Array:
        """The same for each row apart, (member, observation)."""
        if error_scale is None:
            return terms(self.likelihood, self.observed, predicted)
        widening = np.outer(np.log(error_scale), ~self.observed.below_limit)
        return np.asarray(self.terms(self._rescaled(predicted, error_scale)) - widening)

    def as_gaussian(self, expected: Array, predicted: Array) -> tuple[Array, Array]:
        """See `Problem.as_gaussian`."""
        values, variance = linearised(self.likelihood, self.observed, expected, predicted)
        if not variance.min() > 0:
            raise InputError("the likelihood gives no positive error variance")
        if np.count_nonzero(self.observed.below_limit):
            return as_measurements(predicted, values, variance, self.observed.below_limit)
        return values.copy(), variance
