"""The likelihood of the observations near one cell."""

import numpy as np

import dafw
from dafw import Array, Indices

_HALF_TRUST = 20.0  # the effective sample size at which the correlation counts by half


class LocalLikelihood:
    """The members' log-likelihood of some rows, each with a weight, but for a constant."""

    def __init__(self, forecast: dafw.Ensemble, problem: dafw.Problem) -> None:
        rows = problem.unwhitened
        self._terms, self._correlated = problem.log_likelihood_terms(forecast.state), rows.correlated
        self._any_correlated = self._correlated.any()
        if self._any_correlated:
            from scipy.sparse.csgraph import connected_components

            self._covariance, self._sigma = rows.covariance, rows.observed.sigma
            self._groups = connected_components(rows.covariance != 0, directed=False)[1]
            scale = rows.error_scale(forecast)[:, None]
            self._misses = (rows.observed.value - rows.predictions(forecast)) / scale
            alone = (rows.observed.value - rows.predictions(forecast, carried_errors=False)) / scale / self._sigma
            self._squares = alone**2
            self._terms = np.where(self._correlated, -self._squares / 2 - np.log(scale), self._terms)

    def __call__(self, rows: Indices, weights: Array) -> Array:
        independent = np.asarray(self._terms[:, rows] @ weights)
        if not self._any_correlated or not (chosen := self._correlated[rows]).any():
            return independent
        rows, weights = rows[chosen], weights[chosen]
        change = (self._squares[:, rows] @ weights - self._misfit(rows, weights)) / 2
        # A correlation makes differences precise, and few members are left. Then their luck would outweigh the gain.
        ess = dafw.Weights.uniform(len(change)).updated(independent + change)[0].ess
        return np.asarray(independent + change * ess / (ess + _HALF_TRUST))

    def _misfit(self, rows: Indices, weights: Array) -> Array:
        """A weight w adds an independent error of 1 / w - 1 times the row's variance, as a power does to a lone row."""
        from scipy.linalg import solve_triangular

        total, groups, covariance = np.zeros(len(self._misses)), self._groups[rows], self._covariance[rows][:, rows]
        widened = covariance.toarray() * np.outer(np.sqrt(weights), np.sqrt(weights))
        widened[np.diag_indices(len(rows))] += (1 - weights) * self._sigma[rows] ** 2
        misses = (self._misses[:, rows] * np.sqrt(weights)).T
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            root = np.linalg.cholesky(widened[np.ix_(own, own)])
            total += (solve_triangular(root, misses[own], lower=True, check_finite=False) ** 2).sum(axis=0)
        return total
