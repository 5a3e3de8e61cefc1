"""The ensemble-space algebra of a Kalman update, for a stack of independent problems."""

import functools

import numpy as np

import dafw
from dafw import Array

WELL_CONDITIONED = 1e7  # beyond it, squaring the matrix would drown the weaker observations in rounding
UNSEEN = 1e-12  # of the error variance: a spread that the observations cannot tell from none


class Transform:
    """The update implied by `scaled` (..., member, observation): predicted anomalies over sqrt((E - 1) R).

    It works in the smaller of the two spaces, so the cost is linear in the larger. If it is `stiff`, it takes
    singular values, as it otherwise does only where some problem of the stack needs them.
    """

    def __init__(self, scaled: Array, stiff: bool = False) -> None:
        self._scaled = scaled
        self._orthonormal = scaled.shape[-2] <= scaled.shape[-1]
        values, vectors = np.linalg.eigh(scaled @ scaled.mT if self._orthonormal else scaled.mT @ scaled)
        largest = values.item(values.argmax())
        self._least = UNSEEN * max(largest, 1)
        if stiff or largest > WELL_CONDITIONED:
            vectors, singular, right = np.linalg.svd(scaled, full_matrices=False)
            singular *= singular > 1e-14 * singular[..., :1]  # rounding, which would pass for information
            self._orthonormal, self._least, values = True, UNSEEN, singular**2
            self._basis, self._projector = vectors, singular[..., None] * right
        elif self._orthonormal:
            self._basis, self._projector = vectors, vectors.mT @ scaled
        else:
            self._basis, self._projector = scaled @ vectors, vectors.mT
        self._values = values[..., None]
        self._growth = 1 + self._values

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

    def seen(self) -> tuple[Array, Array]:
        """One problem's observed directions (member, k), orthonormal, and their variances over the errors' (k, 1)."""
        seen = self._values[:, 0] > self._least
        values = self._values[seen]
        return self._basis[:, seen] / (1 if self._orthonormal else np.sqrt(values.T)), values

    def signal(self) -> Array:
        """The degrees of freedom for signal of each problem."""
        return np.asarray((self._values / self._growth).sum(axis=(-2, -1)))

    def sees(self, count: int) -> bool:
        """Whether one problem has at least so many observed directions."""
        return bool(np.count_nonzero(self._values > self._least) >= count)

    def left_out(self, anomalies: Array) -> tuple[Array, Array]:
        """Each member's `anomalies` (member, column) as the other members' gain guesses them from its predictions.

        Also returns the variance that the observation errors add to such a guess, (column,).
        """
        members, (basis, values) = len(anomalies), self.seen()
        # A perfect fit would leave zero over zero, so the best-seen directions are fitted a little less well.
        fitted = np.minimum(values / (1 + values), 1 - 1e-10)
        coordinates = basis.T @ anomalies
        residuals = (anomalies - basis @ (fitted * coordinates)) / (1 - 1 / members - basis**2 @ fitted).clip(1e-11)
        noise = (values / (1 + values) ** 2 * coordinates**2).sum(axis=0) / (members - 1)
        return anomalies - residuals * (1 - 1 / members), noise

    def log_density(self, innovation: Array, variance: Array) -> float:
        """The Gaussian log density of one problem's innovation (observation, 1)."""
        # Two sums of squares, where the textbook's difference would cancel.
        weights = self._basis @ self._coefficients(innovation)
        residual = innovation - self._scaled.T @ weights
        misfit = (len(weights) - 1) * (np.vdot(weights, weights) + np.vdot(residual, residual))
        return -0.5 * float(misfit + np.log(self._growth).sum() + np.log(2 * np.pi * variance).sum())


def rotated(anomalies: Array, rng: np.random.Generator, held: Array | None = None) -> Array:
    """Anomalies (member, column) mixed by a uniformly random orthogonal matrix that keeps their mean at zero.

    The matrix also leaves the anomalies `held` (member, any) as they are, so it may have no freedom left.
    """
    if held is not None and held.any():
        held = held[:, held.any(axis=0)]
        held = np.hstack([np.ones((len(held), 1)), held / abs(held).max(axis=0)])
        directions, singular, _ = np.linalg.svd(held, full_matrices=False)
        fixed = directions[:, singular > 1e-13 * singular[0]]
        free = np.linalg.qr(fixed, mode="complete")[0][:, fixed.shape[1] :].T
        rest = free @ anomalies
        return np.asarray(anomalies + free.T @ (_mixed(rest, rng) - rest))
    mixed = _reflected(np.ascontiguousarray(anomalies))
    mixed[0], mixed[1:] = 0.0, _mixed(mixed[1:], rng)
    return _reflected(mixed)


@dafw.compiled
def _reflected(anomalies: Array) -> Array:
    """The reflection that swaps the direction of the mean with the first axis, so the other rows hold all the rest."""
    members, result = len(anomalies), anomalies.copy()
    mirror = np.full(members, members**-0.5)
    mirror[0] -= 1
    along = (mirror @ anomalies) / (1 - members**-0.5)
    for member in range(members):
        for column in range(len(along)):
            result[member, column] -= mirror[member] * along[column]
    return result


@functools.lru_cache(maxsize=8)
def _upper(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def _mixed(rows: Array, rng: np.random.Generator) -> Array:
    from scipy.linalg import lapack  # on small matrices, NumPy's own qr spends most of its time in Python

    count, columns = rows.shape
    if not rows.size:
        return rows
    if columns < count:  # only as many directions as there are columns need an image
        rows = lapack.dgeqrf(rows, 64 * columns)[0][:columns] * _upper(columns)
    packed, factors, _, _ = lapack.dgeqrf(rng.standard_normal((count, len(rows))), 64 * len(rows))
    frame = lapack.dorgqr(packed, factors, 64 * len(rows))[0]
    return np.asarray((frame * np.sign(packed.diagonal())).dot(rows))
