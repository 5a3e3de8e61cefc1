"""What the Kalman filters need to know of observations that lie under a detection limit."""

import math
from typing import Any

import numpy as np

import dafw
from dafw import Array
from dafw_kalman._algebra.transform import Transform

_DRAWS = 2000
_NEIGHBOUR, _CLOSE = 0.0165, 0.4251  # the taper at 1.5 and at 0.75 half-widths


def error_variance(problem: dafw.Problem, expected: Array) -> Array:
    """The variance of each observation's own error, (observation,)."""
    # To a certain prediction far above it, a limit is a measurement with just that error.
    return problem.as_gaussian(expected, np.full((1, len(expected)), 1e150))[1]


def local_measurements(problem: dafw.Problem, predicted: Array, taper: Any) -> tuple[Array, Array]:
    """`Problem.as_gaussian`, with each non-detect judged beside its neighbours and not by chance correlations.

    `taper` is sparse, between the observations.
    """
    expected, waiting = predicted.mean(axis=0), problem.observed.below_limit.copy()
    values, variance = np.empty((2, len(expected)))
    while waiting.any():
        weights = taper[[waiting.argmax()]].toarray()[0]
        local = problem.as_gaussian(expected, np.where(weights > _NEIGHBOUR, predicted, expected))
        done = waiting & (weights > _CLOSE)
        values[done], variance[done] = local[0][done], local[1][done]
        waiting &= ~done
    if (detected := ~problem.observed.below_limit).any():
        # With no spread the non-detects cost nothing, and skewed errors still see the members' predictions.
        own = problem.as_gaussian(expected, np.where(detected, predicted, expected))
        values[detected], variance[detected] = own[0][detected], own[1][detected]
    return values, variance


def log_evidence(problem: dafw.Problem, predicted: Array, rng: np.random.Generator) -> float:
    """The log density of the detected values, plus the log probability of the non-detects given those."""
    below, expected = problem.observed.below_limit, predicted.mean(axis=0)
    variance = error_variance(problem, expected)
    scale = 1 / np.sqrt((len(predicted) - 1) * variance)
    scaled, innovation = (predicted - expected) * scale, (problem.observed.value - expected) * scale
    density, unseen = 0.0, scaled[:, below]
    if not below.all():
        transform, detected = Transform(scaled[:, ~below]), innovation[~below, None]
        density = transform.log_density(detected, variance[~below])
        unseen = transform.square_root_update(detected, unseen)
    mean = unseen.mean(axis=0)
    headroom = (innovation[below] - mean) * math.sqrt(len(predicted) - 1)
    return density + _log_probability(headroom, np.asarray(np.linalg.qr(unseen - mean, mode="r")), rng)


def _log_probability(headroom: Array, root: Array, rng: np.random.Generator) -> float:
    """That normals of covariance root.T @ root + I all lie under `headroom`, by sequential importance sampling.

    It is exact for one value, and for independent ones.
    """
    from scipy.special import log_ndtr, ndtri_exp

    z = headroom / np.hypot(np.linalg.norm(root, axis=0), 1)
    total, means, factor = 0.0, np.zeros((_DRAWS, len(root))), np.eye(len(root))
    for row in np.argsort(z)[: max(1, np.count_nonzero(z < 8))]:  # the tightest first; the loosest change nothing
        seen = root[:, row] @ factor
        deviation = math.sqrt(1 + seen @ seen)
        log_shares = log_ndtr((headroom[row] - means @ root[:, row]) / deviation)
        weights, increment = dafw.Weights.uniform(_DRAWS).updated(log_shares)
        total += increment
        strata = (np.arange(_DRAWS) + rng.uniform(1e-9, 1)) / _DRAWS
        kept = np.searchsorted(weights.values.cumsum(), strata).clip(None, _DRAWS - 1)
        innovations = ndtri_exp(log_shares[kept] + np.log(rng.permutation(strata)))
        gain = factor @ seen / deviation
        means = means[kept] + np.outer(innovations, gain)
        factor -= np.outer(gain, seen) / (deviation + 1)
    return total


def innovation_terms(headroom: Array, spread: Array) -> tuple[Array, Array]:
    """What non-detects add to the sums of adaptive inflation: the excess, and the weight of their spread.

    Both arguments are in units of the errors, and `spread` is the variance that is now believed. The excess differs
    from weight times spread by the slope of the log probability, so a limit that is sure to hold adds nothing.
    """
    from scipy.special import erfcx

    z = (headroom / np.sqrt(spread + 1)).clip(None, 20)
    hazard = math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))
    weight = np.where(z < -1e3, 1.0, hazard * (hazard + z))
    return weight * spread - z * hazard * (spread + 1), weight
