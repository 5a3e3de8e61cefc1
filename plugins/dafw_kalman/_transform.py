"""The ensemble-space algebra of a Kalman update, for a stack of independent problems."""

import numpy as np

from dafw import Array

_WELL_CONDITIONED = 1e7  # beyond it, squaring the matrix would drown the weaker observations in rounding


class Transform:
    """The update implied by `scaled` (..., member, observation): predicted anomalies over sqrt((E - 1) R).

    It works in the smaller of the two spaces, so the cost is linear in the larger.
    """

    def __init__(self, scaled: Array) -> None:
        self._scaled = scaled
        self._orthonormal = scaled.shape[-2] <= scaled.shape[-1]
        values, vectors = np.linalg.eigh(scaled @ scaled.mT if self._orthonormal else scaled.mT @ scaled)
        if values.max() > _WELL_CONDITIONED:
            vectors, singular, right = np.linalg.svd(scaled, full_matrices=False)
            singular *= singular > 1e-14 * singular[..., :1]  # rounding, which would pass for information
            self._orthonormal, values = True, singular**2
            self._basis, self._projector = vectors, singular[..., None] * right
        elif self._orthonormal:
            self._basis, self._projector = vectors, vectors.mT @ scaled
        else:
            self._basis, self._projector = scaled @ vectors, vectors.mT
        self._growth = 1 + values[..., None]

    def _coefficients(self, innovations: Array) -> Array:
        return np.asarray(self._projector @ innovations / self._growth)

    def increments(self, innovations: Array, anomalies: Array) -> Array:
        """The gain times `innovations` (..., observation, k), scaled like the predictions: (..., k, column)."""
        return np.asarray(self._coefficients(innovations).mT @ (self._basis.mT @ anomalies))

    def square_root_update(self, innovation: Array, anomalies: Array) -> Array:
        """The analysed members minus the forecast mean, by the symmetric root: (..., member, column)."""
        root = np.sqrt(self._growth)
        shrink = 1 / root - 1 if self._orthonormal else -1 / (root + self._growth)
        coordinates = self._basis.mT @ anomalies
        shift = self._coefficients(innovation).mT @ coordinates
        return np.asarray(anomalies + self._basis @ (shrink * coordinates) + shift)

    def log_density(self, innovation: Array, variance: Array) -> float:
        """The Gaussian log density of one problem's innovation (observation, 1)."""
        # Two sums of squares, where the textbook's difference would cancel.
        weights = self._basis @ self._coefficients(innovation)
        residual = innovation - self._scaled.T @ weights
        misfit = (len(weights) - 1) * (np.vdot(weights, weights) + np.vdot(residual, residual))
        return -0.5 * float(misfit + np.log(self._growth).sum() + np.log(2 * np.pi * variance).sum())


def rotated(anomalies: Array, rng: np.random.Generator) -> Array:
    """Anomalies (member, column) mixed by a uniformly random orthogonal matrix that keeps their mean at zero."""
    members = len(anomalies)
    # This reflection swaps the direction of the mean with the first axis, so the other rows hold all the rest.
    mirror = np.full((members, 1), members**-0.5)
    mirror[0] -= 1
    mirror *= (1 - members**-0.5) ** -0.5
    rest = (anomalies - mirror * (mirror.T @ anomalies))[1:]
    if rest.shape[1] < len(rest):  # only as many directions as there are columns need an image
        rest = np.linalg.qr(rest, mode="r")
    frame, triangle = np.linalg.qr(rng.standard_normal((members - 1, len(rest))))
    mixed = np.zeros_like(anomalies)
    mixed[1:] = (frame * np.sign(triangle.diagonal())) @ rest
    return np.asarray(mixed - mirror * (mirror.T @ mixed))
