"""What a metric sees."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dafw._state.quantiles import weighted_quantiles
from dafw._state.space import Space
from dafw._support import Array, InputError, compiled, stream, unmasked

_NO_TARGET: Array = np.empty(0)


@compiled
def _add_squares(members: Array, weights: Array, mean: Array, variance: Array) -> None:
    for member, weight in enumerate(weights):
        for point in range(len(mean)):
            variance[point] += weight * (members[member, point] - mean[point]) ** 2


@compiled
def _add_each_squares(members: Array, weights: Array, mean: Array, variance: Array) -> None:
    for time in range(len(members)):
        _add_squares(members[time], weights[time], mean[time], variance[time])


class Sample:
    """Weighted members at some points, and the values that they should match.

    Attributes:
        members: (member, point). A flat array counts as one point.
        weights: (member,), summing to 1. Equal if not given.
        target: (point,), the truth or the observations. Empty for a metric that needs none.
        space: the grid, where the points are its cells.
        mass_errors: (member,), relative to what each member should hold, where the points are cells.
        point_weights: (point,), summing to 1, where cells differ in length or area. None means that all count alike.
    """

    members: Array
    weights: Array
    target: Array
    space: Space | None
    mass_errors: Array | None
    point_weights: Array | None = None
    _seed: tuple[int, int]
    _mean: Array | None = None
    _variance: Array | None = None

    def __init__(
        self,
        members: Any,
        target: Any = (),
        weights: Any = None,
        *,
        space: Space | None = None,
        mass_errors: Array | None = None,
        seed: tuple[int, int] = (0, 0),
    ) -> None:
        members, target = unmasked(members, "Sample.members"), unmasked(target, "Sample.target")
        self.members = np.ascontiguousarray(members, dtype=float).reshape(len(members), -1)
        self.target = np.asarray(target, dtype=float).reshape(-1)
        count, points = self.members.shape
        self.weights = np.full(count, 1 / count) if weights is None else np.asarray(weights, dtype=float)
        if self.weights.shape != (count,) or self.target.size not in (0, points):
            raise InputError(
                f"{count} members at {points} points need {count} weights and {points} target values, "
                f"not {self.weights.size} and {self.target.size}"
            )
        self.space = space
        self.mass_errors = mass_errors
        self._seed = seed

    @property
    def mean(self) -> Array:
        """The weighted mean, (point,)."""
        if self._mean is None:
            self._mean = self.weights.dot(self.members)
        return self._mean

    @property
    def variance(self) -> Array:
        """The weighted variance about that mean, with no correction for the sample's size, (point,)."""
        if self._variance is None:
            self._variance = np.zeros(len(self.mean))
            _add_squares(self.members, self.weights, self.mean, self._variance)
        return self._variance

    def average(self, values: Array) -> Any:
        """The mean of values (..., point) over the points, by their `point_weights`."""
        return np.mean(values, axis=-1) if self.point_weights is None else np.vecdot(values, self.point_weights)

    def quantiles(self, levels: Any) -> Array:
        """The least members that reach these shares of the weight, (level, point)."""
        levels = np.asarray(levels, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"the levels of quantiles must lie from 0 to 1, unlike {levels}")
        found = weighted_quantiles(self.members, self.weights, levels.ravel())
        return found.reshape(*self.members.shape[:-2], *levels.shape, -1)

    def measured(self, draws: int | None = None) -> Sample:
        """What the target should be one draw from. Against a truth, that is this sample itself.

        Against observations it is `draws` equally weighted members, each with an observation error of its own.
        By default there are enough for the sampling error to be small.
        """
        return self

    def rng(self) -> np.random.Generator:
        """A fresh generator, fixed by the run's seed and the time, for breaking ties."""
        return stream(self._seed[0], "scores", self._seed[1])

    def __copy__(self) -> Sample:
        """A sample that shares no array with this one."""
        new = object.__new__(type(self))
        vars(new).update({key: item.copy() if hasattr(item, "copy") else item for key, item in vars(self).items()})
        return new


def checked_sample(
    members: Array, weights: Array, target: Array = _NO_TARGET, seed: tuple[int, int] = (0, 0)
) -> Sample:
    """A sample of arrays that the run has already checked, which spares it the conversions."""
    sample = object.__new__(Sample)
    sample.members, sample.weights, sample.target = np.ascontiguousarray(members, float), weights, target
    sample.space, sample.mass_errors, sample._seed = None, None, seed
    return sample


class SampleStack(Sample):
    """The samples of several times as one. Each array has a leading axis of times, and each time has a seed."""

    def __init__(self, members: Array, weights: Array, target: Array | None = None, seeds: Sequence[Any] = ()) -> None:
        self.members, self.weights = np.ascontiguousarray(members, float), weights
        self.target = np.empty((len(members), 0)) if target is None else target
        self.space, self.mass_errors, self._seeds = None, None, seeds

    def at(self, points: slice, space: Space, mass_errors: Array | None = None) -> SampleStack:
        """The stack of these points alone, which are the cells of `space`."""
        part = SampleStack(self.members[..., points], self.weights, self.target[:, points], self._seeds)
        part.space, part.mass_errors = space, mass_errors
        return part

    def of_times(self, times: slice) -> SampleStack:
        """The members at some of its times."""
        return SampleStack(self.members[times], self.weights[times])

    def each(self) -> list[Sample]:
        """The sample of each time."""
        samples = list(map(checked_sample, self.members, self.weights, self.target, self._seeds))
        for time, sample in enumerate(samples):
            sample.space, sample.mass_errors = self.space, None if self.mass_errors is None else self.mass_errors[time]
            sample.point_weights = self.point_weights
        return samples

    @property
    def mean(self) -> Array:
        if self._mean is None:
            self._mean = (self.weights[:, None] @ self.members)[:, 0]
        return self._mean

    @property
    def variance(self) -> Array:
        if self._variance is None:
            self._variance = np.zeros(self.mean.shape)
            _add_each_squares(self.members, self.weights, self.mean, self._variance)
        return self._variance


class MeasuredSample(Sample):
    """A sample whose target was measured. `measure` adds observation errors to values (draw, point)."""

    def __init__(self, *arguments: Any, measure: Callable[[Array, np.random.Generator], Array], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._measure = measure
        self._draws: dict[int, Sample] = {}

    def measured(self, draws: int | None = None) -> Sample:
        count, points = self.members.shape
        draws = draws or count * math.ceil(min(max(8192 / points, 256), 2048) / count)
        if draws not in self._draws:
            rng, shares = stream(self._seed[0], "measurements", self._seed[1]), np.cumsum(self.weights)
            chosen = np.searchsorted(shares, (np.arange(draws) + rng.random()) / draws * shares[-1]).clip(0, count - 1)
            self._draws[draws] = Sample(self._measure(self.members[chosen], rng), self.target, seed=self._seed)
        return copy.copy(self._draws[draws])
