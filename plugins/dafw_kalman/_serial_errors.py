"""What a serial filter knows of correlated errors, as it takes one row after another."""

import math
from typing import Any

import numpy as np

import dafw
from dafw import Array

_GOLDEN = (math.sqrt(5) - 1) / 2
# The share of an error that is taken as independent: for a correlation that the taper cuts off, and times the members.
_FOR_TAPER, _FOR_SAMPLING, _MOST_INDEPENDENT = 0.3, 3.0, 0.6


def _softened(rows: dafw.Unwhitened, taper: Any, members: int) -> Array:
    """The dense covariance, with some of each error made independent.

    A strong correlation makes the differences between rows very precise. Tapered updates by few members are not.
    """
    dafw.require_memory(3 * len(rows.observed) ** 2, "the covariance of the errors", "use a shorter window")
    covariance = np.nan_to_num(rows.covariance.toarray())
    sigma = np.where(rows.correlated, rows.observed.sigma, 1.0)
    sizes = abs(covariance) / sigma
    kept = (taper.T * sizes).sum(axis=1) / sizes.sum(axis=1).clip(1e-300)
    share = np.minimum(_FOR_TAPER * (1 - kept) + _FOR_SAMPLING / members, _MOST_INDEPENDENT)
    covariance *= np.outer(np.sqrt(1 - share), np.sqrt(1 - share))
    covariance[np.diag_indices(len(sigma))] += share * sigma**2
    return np.asarray(covariance)


class SerialErrors:
    """Each error is the sum of what a member expects of it, and of a remainder with a known covariance.

    A row that has been assimilated tells each member its error, and so some of the errors nearby.

    Attributes:
        correlated: the rows that this applies to.
        predicted: the members' predictions (member, observation), which for those rows are not whitened.
        expected: the members' errors, (observation, member).
        order: of the rows. It is scattered, so that distant rows settle the large scales before neighbours meet.
    """

    def __init__(self, ensemble: dafw.Ensemble, whitened: Array, problem: dafw.Problem, taper: Any, power: float):
        """The `taper` has a compressed column for each row, which will count with this `power` of its likelihood."""
        rows = problem.unwhitened
        exact = rows.predictions(ensemble, carried_errors=False)
        self.correlated, self.predicted = rows.correlated, np.where(rows.correlated, exact, whitened)
        self.expected = np.ascontiguousarray((rows.predictions(ensemble) - exact).T)
        self.order: list[int] = np.argsort(np.arange(len(rows.observed)) * _GOLDEN % 1).tolist()
        self._values, self._covariance = rows.observed.value, _softened(rows, taper, len(ensemble)) / power
        self._taper, self._waiting = taper, self.correlated.copy()
        # A wider normal density is the likelihood to this power, but for its constant.
        variance = 2 * np.pi * problem.observed.sigma[self.correlated] ** 2
        self.log_constant = float((np.log(variance / power) - power * np.log(variance)).sum() / 2)

    def seen_from(self, row: int, standard: Array) -> "RowError":
        """The error of a row, beside the members' `standard` scores of its prediction."""
        return RowError(self._values[row], self.expected[row], self._covariance[row, row], standard)

    def learn(self, row: int, predicted: Array) -> None:
        """Pass on to the rows nearby what the analysed members leave unexplained of a row."""
        self._waiting[row] = False
        entries, shared = slice(self._taper.indptr[row], self._taper.indptr[row + 1]), self._covariance[row].copy()
        near, weights = self._taper.indices[entries], self._taper.data[entries]
        bearing = self._waiting[near] & (shared[near] != 0)
        near = near[bearing]
        gain = weights[bearing] * shared[near] / shared[row]
        self.expected[near] += np.outer(gain, self._values[row] - predicted - self.expected[row])
        # Joseph's form, which holds for a tapered gain too
        shared[near] -= gain * shared[row] / 2
        change = np.outer(gain, shared)
        self._covariance[near] -= change
        self._covariance[:, near] -= change.T


class RowError:
    """One row's error: a line in the score of its prediction, the members' scatter about that, and the remainder."""

    def __init__(self, value: float, expected: Array, variance: float, standard: Array) -> None:
        self._miss, self._slope = value - expected.mean(), expected @ standard / (len(standard) - 1)
        self._scatter = expected - expected.mean() - self._slope * standard
        self._spread = math.sqrt(self._scatter @ self._scatter / (len(standard) - 1))
        self._variance = variance + self._spread**2

    def _unexplained(self, standard: Array, predicted: Array) -> Array:
        return np.asarray(self._miss - predicted - self._slope * standard)

    def log_likelihood(self, standard: Array, predicted: Array) -> Array:
        """That of some scores, and of the predictions that they stand for."""
        squares = self._unexplained(standard, predicted) ** 2
        return -(squares / self._variance + math.log(2 * math.pi * self._variance)) / 2

    def scatter_moves(self, standard: Array, predicted: Array) -> list[tuple[Array, Array]]:
        """The standardised scatter with its Kalman update given the analysed members, unless it is negligible."""
        if (share := self._spread**2 / self._variance) < 1e-16:
            return []
        moves = share * self._unexplained(standard, predicted) + (math.sqrt(1 - share) - 1) * self._scatter
        return [(self._scatter / self._spread, moves / self._spread)]
