"""The four standard resampling schemes."""

import numpy as np

import dafw
from dafw import Array, Indices


def _invert(weights: Array, points: Array) -> Indices:
    cumulative = weights.cumsum()
    total = cumulative[-1]
    # Searching from the right steps over zero weights. Rounding can still put a point at the total itself.
    found: Indices = cumulative.searchsorted(points * total, side="right")
    np.minimum(found, cumulative.searchsorted(total), out=found)
    return found


class Systematic(dafw.Resampler):
    """Evenly spaced points with one random offset."""

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        return _invert(weights, (np.arange(len(weights)) + rng.random()) / len(weights))


class Stratified(dafw.Resampler):
    """One random point in each of equal strata."""

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        return _invert(weights, (np.arange(len(weights)) + rng.random(len(weights))) / len(weights))


class Multinomial(dafw.Resampler):
    """Independent draws."""

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        return _invert(weights, np.sort(rng.random(len(weights))))


class Residual(dafw.Resampler):
    """Each member's whole number of expected copies, and independent draws for the rest."""

    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        expected = weights * (len(weights) / weights.sum())
        copies = np.floor(expected * (1 + 1e-14)).astype(np.intp)  # 49 * (1 / 49) < 1
        if missing := len(weights) - copies.sum():
            drawn = _invert(np.maximum(expected - copies, 0), rng.random(missing))
            copies += np.bincount(drawn, minlength=len(weights))
        return np.repeat(np.arange(len(weights)), copies)
