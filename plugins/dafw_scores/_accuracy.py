"""Scores against the truth or the observations."""

import math
from typing import Any

import numpy as np

import dafw
from dafw import Array, Indices


@dafw.compiled
def _crps_terms(points: Array, order: Indices, weights: Array, target: Array, terms: Array) -> None:
    for point in range(len(points)):
        error = pairs = below = 0.0
        for member in order[point]:
            # Half the mean distance between pairs is a sum over the sorted members.
            offset, weight = points[point, member] - target[point], weights[member]
            error += weight * abs(offset)
            pairs += weight * offset * (2 * below + weight - 1)
            below += weight
        terms[0, point], terms[1, point] = error, pairs


@dafw.compiled(fastmath={"reassoc"}, _nrt=False)
def _equal_crps_terms(points: Array, target: Array, terms: Array) -> None:
    count = points.shape[1]
    for point in range(len(points)):
        error = pairs = 0.0
        for rank in range(count):
            offset = points[point, rank] - target[point]
            error += abs(offset)
            pairs += offset * (2 * rank + 1 - count)
        terms[0, point], terms[1, point] = error / count, pairs / count**2


def crps_terms(sample: dafw.Sample) -> tuple[Any, Any]:
    """E|X - y| and E|X - X'| / 2, averaged over the points, in O(E log E). The sample may be a stack of times."""
    if not sample.target.size:
        raise dafw.InputError("the CRPS needs a target")
    terms = np.empty((*sample.target.shape[:-1], 2, sample.target.shape[-1]))
    equal = sample.weights.min(axis=-1) == sample.weights.max(axis=-1)
    for time in np.ndindex(equal.shape):
        points = sample.members[time].T.copy()
        if equal[time]:  # sorting values is faster than sorting indices
            points.sort(axis=1)
            _equal_crps_terms(points, sample.target[time], terms[time])
        else:
            _crps_terms(points, points.argsort(axis=1), sample.weights[time], sample.target[time], terms[time])
    error, pairs = sample.average(terms).T
    return error, pairs


class CRPS(dafw.Metric):
    """The continuous ranked probability score of the weighted members, averaged over the points."""

    needs_no_copies = stackable = True
    long_name = "continuous ranked probability score"
    pooling = "points"

    def score(self, sample: dafw.Sample) -> Any:
        error, pairs = crps_terms(sample.measured())
        return error - pairs


class RMSE(dafw.Metric):
    """The root-mean-square error of the weighted mean."""

    needs_no_copies = stackable = True
    long_name = "root-mean-square error of the mean"
    pooling = "squares"

    def score(self, sample: dafw.Sample) -> Any:
        return np.sqrt(sample.average((sample.mean - sample.target) ** 2))


class MemberRMSE(dafw.Metric):
    """The root of the weighted mean of the members' squared errors."""

    needs_no_copies = True
    long_name = "root-mean-square error of the members"
    pooling = "squares"

    def score(self, sample: dafw.Sample) -> float:
        return math.sqrt(sample.average((sample.mean - sample.target) ** 2 + sample.variance))


class FairCRPS(dafw.Metric):
    """The CRPS without the penalty for a finite ensemble: what endless members like these would score."""

    needs_no_copies = True
    long_name = "fair continuous ranked probability score"
    pooling = "points"

    def score(self, sample: dafw.Sample) -> float:
        sample = sample.measured(max(2, len(sample.members)))
        error, pairs = crps_terms(sample)
        distinct = 1 - float(sample.weights @ sample.weights)
        return float(error - pairs / distinct if distinct > 1e-9 else error)  # one member has no pairs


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
        misses = sample.members - sample.target
        if sample.point_weights is not None:
            misses *= np.sqrt(sample.point_weights * len(sample.point_weights))
        return float(sample.weights @ np.linalg.norm(misses, axis=1)) - _half_mean_distance(misses, sample.weights)
