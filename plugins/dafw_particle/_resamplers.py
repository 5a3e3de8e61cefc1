"""The four standard resampling schemes."""

import numpy as np

import dafw
from dafw import Array, Indices


@dafw.compiled
def _walk(weights: Array, points: Array, indices: Indices) -> None:
    total, last = 0.0, 0
    for member, weight in enumerate(weights):
        total, last = total + weight, member if weight > 0 else last
    member, reached = 0, weights[0]
    for number, point in enumerate(points):
        # Zero weights are stepped over, and rounding cannot carry a point beyond the last positive one.
        while reached <= point * total and member < last:
            member += 1
            reached += weights[member]
        indices[number] = member


def _invert(weights: Array, points: Array) -> Indices:
    """The members at these increasing points of the cumulative weight."""
    indices = np.empty(len(points), dtype=np.intp)
    _walk(np.asarray(weights, dtype=float), points, indices)
    return indices


@dafw.compiled(nogil=False)  # releasing the lock would take as long as the walk
def _walk_evenly(weights: Array, offset: float, indices: Indices) -> None:
    _walk(weights, (np.arange(len(weights)) + offset) / len(weights), indices)


class Systematic(dafw.Resampler):
    """Evenly spaced points with one random offset."""

    needs_no_copies = True

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        indices = np.empty(len(weights), dtype=np.intp)
        _walk_evenly(np.asarray(weights, dtype=float), rng.random(), indices)
        return indices


class Stratified(dafw.Resampler):
    """One random point in each of equal strata."""

    needs_no_copies = True

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        return _invert(weights, (np.arange(len(weights)) + rng.random(len(weights))) / len(weights))


class Multinomial(dafw.Resampler):
    """Independent draws."""

    needs_no_copies = True

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        return _invert(weights, np.sort(rng.random(len(weights))))


class Residual(dafw.Resampler):
    """Each member's whole number of expected copies, and independent draws for the rest."""

    needs_no_copies = True

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        expected = weights * (len(weights) / weights.sum())
        copies = np.floor(expected * (1 + 1e-14)).astype(np.intp)  # 49 * (1 / 49) < 1
        if missing := len(weights) - copies.sum():
            drawn = _invert(np.maximum(expected - copies, 0), np.sort(rng.random(missing)))
            copies += np.bincount(drawn, minlength=len(weights))
        return np.repeat(np.arange(len(weights)), copies)
