"""Scores against the truth or the observations."""

import math
from typing import Any

import numpy as np

import dafw
from dafw import Array, Indices


@dafw.compiled
def _crps_terms(points: Array, order: Indices, weights: Array, target: Array) -> tuple[float, float]:
    error = pairs = 0.0
    for point in range(len(points)):
        below = 0.0
        for member in order[point]:
            # Half the mean distance between pairs is a sum over the sorted members.
            offset, weight = points[point, member] - target[point], weights[member]
            error += weight * abs(offset)
            pairs += weight * offset * (2 * below + weight - 1)
            below += weight
    return error / len(points), pairs / len(points)


@dafw.compiled(fastmath={"reassoc"}, _nrt=False)
def _equal_crps_terms(points: Array, target: Array) -> tuple[float, float]:
    count, error, pairs = points.shape[1], 0.0, 0.0
    for point in range(len(points)):
        for rank in range(count):
            offset = points[point, rank] - target[point]
            error += abs(offset)
            pairs += offset * (2 * rank + 1 - count)
    return error / points.size, pairs / points.size / count


def _terms(members: Array, weights: Array, target: Array, equal: bool) -> tuple[float, float]:
    if not target.size:
        raise dafw.InputError("the CRPS needs a target")
    points = members.T.copy()
    if equal:  # sorting values is faster than sorting indices
        points.sort(axis=1)
        return _equal_crps_terms(points, target)
    return _crps_terms(points, points.argsort(axis=1), weights, target)


def crps_terms(sample: dafw.Sample) -> tuple[float, float]:
    """E|X - y| and E|X - X'| / 2, averaged over the points, in O(E log E)."""
    return _terms(sample.members, sample.weights, sample.target, sample.weights.min() == sample.weights.max())


class CRPS(dafw.Metric):
    """The continuous ranked probability score of the weighted members, averaged over the points."""

    needs_no_copies = stackable = True
    long_name = "continuous ranked probability score"
    pooling = "points"

    def score(self, sample: dafw.Sample) -> float | Array:
        if sample.weights.ndim == 1:
            error, pairs = crps_terms(sample.measured())
            return error - pairs
        equal = sample.weights.min(axis=1) == sample.weights.max(axis=1)
        errors, pairs = np.transpose(list(map(_terms, sample.members, sample.weights, sample.target, equal.tolist())))
        return np.asarray(errors - pairs)


class RMSE(dafw.Metric):
    """The root-mean-square error of the weighted mean."""

    needs_no_copies = stackable = True
    long_name = "root-mean-square error of the mean"
    pooling = "squares"

    def score(self, sample: dafw.Sample) -> Any:
        error = sample.mean - sample.target
        return np.sqrt(np.vecdot(error, error) / error.shape[-1])


class MemberRMSE(dafw.Metric):
    """The root of the weighted mean of the members' squared errors."""

    needs_no_copies = True
    long_name = "root-mean-square error of the members"
    pooling = "squares"

    def score(self, sample: dafw.Sample) -> float:
        return math.sqrt(np.mean((sample.mean - sample.target) ** 2 + sample.variance))


class FairCRPS(dafw.Metric):
    """The CRPS without the penalty for a finite ensemble: what endless members like these would score."""

    needs_no_copies = True
    long_name = "fair continuous ranked probability score"
    pooling = "points"

    def score(self, sample: dafw.Sample) -> float:
        sample = sample.measured(max(2, len(sample.members)))
        error, pairs = crps_terms(sample)
        distinct = 1 - float(sample.weights @ sample.weights)
        return error - pairs / distinct if distinct > 1e-9 else error  # one member has no pairs


@dafw.compiled(fastmath={"reassoc"})
def _half_mean_distance(members: Array, weights: Array) -> float:
    total = 0.0
    for first in range(len(members)):
        for second in range(first):
            square = 0.0
            for point in range(members.shape[1]):
                square += (members[first, point] - members[second, point]) ** 2
            total += weights[first] * weights[second] * math.sqrt(square)
    return total


class EnergyScore(dafw.Metric):
    """The CRPS of whole fields, with the Euclidean distance. Its cost grows with the square of the members."""

    needs_no_copies = True

    def score(self, sample: dafw.Sample) -> float:
        sample = sample.measured(len(sample.members) * math.ceil(256 / len(sample.members)))
        error = float(sample.weights @ np.linalg.norm(sample.members - sample.target, axis=1))
        return error - _half_mean_distance(np.ascontiguousarray(sample.members), sample.weights)
