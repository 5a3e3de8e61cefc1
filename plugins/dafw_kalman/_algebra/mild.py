"""The algebra of a mild Kalman update in the space of the members, with no decomposition into eigenvectors."""

import functools
import math

import numpy as np

import dafw
from dafw import Array
from dafw_kalman._algebra.transform import UNSEEN, Transform

_MILD = 1e3  # of the error variance; up to this spread, an explicit inverse keeps 13 digits
_MOST_MEMBERS = 128


@dafw.compiled(fastmath={"contract"})
def invert(matrix: Array) -> float:
    """Invert a symmetric matrix in place, and return its log determinant: NaN unless it is positive definite."""
    log_determinant, pivot_row = 0.0, np.empty(len(matrix))
    for step in range(len(matrix)):
        pivot = matrix[step, step]
        log_determinant += math.log(pivot) if pivot > 0 else math.nan
        for column in range(len(matrix)):
            pivot_row[column] = matrix[step, column] / pivot
        pivot_row[step] = 1 + 1 / pivot  # so that the loop below needs no exception for this column
        for row in range(len(matrix)):
            factor = matrix[row, step]
            for column in range(len(matrix)):
                matrix[row, column] -= factor * pivot_row[column]
        for column in range(len(matrix)):
            matrix[step, column] = pivot_row[column]
        matrix[step, step] = 1 / pivot
    return log_determinant


@dafw.compiled
def _plus_identity(matrix: Array, amount: float) -> Array:
    result = matrix.copy()
    for row in range(len(result)):
        result[row, row] += amount
    return result


@dafw.compiled
def _prepare(scaled: Array, gram: Array, inverse: Array) -> tuple[float, float]:
    """Fill in the members' Gram matrix G and the inverse of I + G.

    Returns the log determinant of I + G, and a bound on the eigenvalues of G.
    """
    np.dot(scaled, scaled.T, gram)
    for row in range(len(gram)):
        for column in range(len(gram)):
            inverse[row, column] = gram[row, column]
        inverse[row, row] += 1.0
    return invert(inverse), math.sqrt(gram.ravel() @ gram.ravel())


@dafw.compiled
def _exceeds(gram: Array, count: int, least: float) -> bool:
    """True only if `count` eigenvalues exceed `least`: those of a corner of the matrix lie below its own."""
    corner = _plus_identity(gram[:count, :count], -least)
    for step in range(count):  # it is positive definite if every pivot is positive
        if not corner[step, step] > 0:
            return False
        for row in range(step + 1, count):
            factor = corner[step, row] / corner[step, step]
            for column in range(count):
                corner[row, column] -= factor * corner[step, column]
    return True


@dafw.compiled
def inverse_root(gram: Array, bound: float) -> Array:
    """(I + G) ** -1/2 by the coupled Newton-Schulz iteration, with Chen and Chow's scaling."""
    least = 1 / math.sqrt(1 + bound)  # the root of the least eigenvalue of the product that tends to I
    root, inverse = _plus_identity(gram, 1.0) * least, np.eye(len(gram)) * least
    step, spare = np.empty_like(gram), np.empty_like(gram)
    while 1 - least > 1e-14:
        stretch = math.sqrt(3 / (1 + least + least**2))
        np.dot(inverse, root, step)
        for row in range(len(step)):
            for column in range(len(step)):
                step[row, column] *= -0.5 * stretch**3
            step[row, row] += 1.5 * stretch
        least = 0.5 * stretch * least * (3 - (stretch * least) ** 2)
        inverse, spare = np.dot(step, inverse, spare), inverse
        if 1 - least > 1e-14:
            root, spare = np.dot(root, step, spare), root
    return inverse


@dafw.compiled
def _mix(
    gram: Array, inverse: Array, bound: float, scaled: Array, innovation: Array, anomalies: Array, updated: Array
) -> None:
    mixture, shift = inverse_root(gram, bound), inverse @ (scaled @ innovation.ravel())
    for row in range(len(mixture)):
        for column in range(len(mixture)):
            mixture[row, column] += shift[column]
    np.dot(mixture, anomalies, updated)


@dafw.compiled
def _misfit(inverse: Array, scaled: Array, innovation: Array, variance: Array) -> float:
    weights = inverse @ (scaled @ innovation.ravel())
    residual = innovation.ravel() - weights @ scaled
    return float((len(weights) - 1) * (weights @ weights + residual @ residual) + np.log(2 * np.pi * variance).sum())


class _MildTransform(Transform):
    def __init__(self, scaled: Array) -> None:
        self._scaled, square = scaled, (len(scaled), len(scaled))
        self._gram, self._inverse = np.empty(square), np.empty(square)
        self._log_determinant, self.bound = _prepare(scaled, self._gram, self._inverse)

    @functools.cached_property
    def _decomposed(self) -> Transform:
        return Transform(self._scaled)

    def increments(self, innovations: Array, anomalies: Array) -> Array:
        return np.asarray(innovations.T.dot(self._scaled.T.dot(self._inverse)).dot(anomalies))

    def square_root_update(self, innovation: Array, anomalies: Array) -> Array:
        anomalies, updated = np.ascontiguousarray(anomalies), np.empty(anomalies.shape)
        _mix(self._gram, self._inverse, self.bound, self._scaled, innovation, anomalies, updated)
        return updated

    def seen(self) -> tuple[Array, Array]:
        return self._decomposed.seen()

    def signal(self) -> Array:
        return np.asarray(len(self._inverse) - self._inverse.trace())

    def sees(self, count: int) -> bool:
        if count > self._scaled.shape[1]:
            return False
        return _exceeds(self._gram, count, UNSEEN * max(self.bound, 1.0)) or self._decomposed.sees(count)

    def log_density(self, innovation: Array, variance: Array) -> float:
        return -0.5 * (_misfit(self._inverse, self._scaled, innovation, variance) + self._log_determinant)


def transform_of(scaled: Array) -> Transform:
    """The `Transform` of one problem, in whichever form is the faster."""
    members, observations = scaled.shape
    if members <= min(2 * observations, _MOST_MEMBERS):
        mild = _MildTransform(np.ascontiguousarray(scaled))
        if mild.bound < _MILD:
            return mild
    return Transform(scaled)
