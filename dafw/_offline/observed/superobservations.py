"""Averages rows that lie close together."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dafw._grids import Frame
from dafw._grids.distances import KM_PER_DEGREE, in_degrees, on_sphere
from dafw._support import AnyArray, Array, Indices, pd


def groups_of(keys: Iterable[AnyArray]) -> Indices:
    """A number for each row, which rows share if all their keys are the same. They count up as they first occur."""
    groups: Indices = np.zeros(1, np.intp)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        groups = pd.factorize(groups * len(distinct) + codes)[0]
    return groups


def boxes_of(places: Array, frame: Frame, width: float) -> list[Array]:
    """The numbers of the boxes on the map that hold these places. On the sphere, each band of latitude has its own."""
    if not frame.ruler.sphere:
        return [np.floor(places[:, column] / width) for column in frame.horizontal]
    east, north = places[:, list(frame.ruler.sphere)].T
    band = np.floor(north * KM_PER_DEGREE / width)
    circle = 360 * KM_PER_DEGREE * np.cos(np.radians((band + 0.5) * width / KM_PER_DEGREE))
    return [band, np.floor(east % 360 / 360 * np.rint(circle / width).clip(1))]


class Averages:
    """Means over `groups` of rows, each weighted by its inverse error variance."""

    def __init__(self, groups: Indices, sigma: Array) -> None:
        self.groups, self.first = groups, np.unique(groups, return_index=True)[1]
        unit = sigma[self.first]  # so that a row that is alone keeps its bits
        weights = (unit[groups] / sigma) ** 2
        total = np.bincount(groups, weights)
        self._shares, self.sigma = weights / total[groups], unit / np.sqrt(total)

    def of(self, values: Array) -> Array:
        """The mean of each group."""
        return np.asarray(np.bincount(self.groups, self._shares * values), dtype=float)

    def places(self, places: Array, frame: Frame) -> Array:
        """The mean place of each group, the short way round a period or the sphere."""
        means = places[self.first]
        for column, period in enumerate(frame.ruler.periods):
            offsets = places[:, column] - means[self.groups, column]
            means[:, column] += self.of(offsets - period * np.rint(offsets / period) if period else offsets)
        if frame.ruler.sphere:
            sphere, several = list(frame.ruler.sphere), np.bincount(self.groups) > 1
            points = np.column_stack([self.of(own) for own in on_sphere(*places[:, sphere].T).T])
            angles = in_degrees(points)
            angles[:, 0] += 360 * np.rint((places[self.first, sphere[0]] - angles[:, 0]) / 360)
            means[np.ix_(np.flatnonzero(several), np.array(sphere))] = angles[several]
        return means
