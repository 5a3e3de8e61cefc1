"""Quantiles of weighted members at many points. NumPy's own loop over the points in Python."""

import numpy as np

from dafw._support import Array, Indices, compiled


@compiled
def _ranks(weights: Array, levels: Array, ranks: Indices) -> None:
    """For each level, the first of the sorted members at which their weights reach that share."""
    reached = np.cumsum(weights)
    for number, level in enumerate(levels):
        rank = 0
        while rank < len(weights) - 1 and (reached[rank] / reached[-1] < level or reached[rank] == 0):
            rank += 1
        ranks[number] = rank


@compiled
def _pick(points: Array, order: Indices, weights: Array, levels: Array, found: Array) -> None:
    ranks = np.empty(len(levels), np.intp)
    for point in range(len(points)):
        _ranks(weights[order[point]], levels, ranks)
        for number, rank in enumerate(ranks):
            found[number, point] = points[point, order[point, rank]]


def weighted_quantiles(members: Array, weights: Array, levels: Array) -> Array:
    """The least members (..., member, point) that reach these shares of their weights, (..., level, point)."""
    found = np.empty((*members.shape[:-2], len(levels), members.shape[-1]))
    for time in np.ndindex(members.shape[:-2]):
        points, own = members[time].T.copy(), weights[time]
        if own.min() == own.max():  # sorting values is faster than sorting indices
            points.sort()
            ranks = np.empty(len(levels), np.intp)
            _ranks(own, levels, ranks)
            found[time] = points.T[ranks]
        else:
            _pick(points, points.argsort(), own, levels, found[time])
    missing = np.isnan(members).any(axis=-2, keepdims=True)
    return np.where(missing, np.nan, found)
