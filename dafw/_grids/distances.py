"""Distances between places, and the sparse taper with which local filters weigh what is near."""

from typing import Any, NamedTuple

import numpy as np

from dafw._support import Array, Indices, compiled

EARTH_RADIUS = 6371.0  # km
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180
_BLOCK = 2**15  # places whose pairs are worked on at once


@compiled
def _fill_taper(distances: Array, weights: Array) -> None:
    for index, z in enumerate(distances):
        far = min(max(z, 1.0), 2.0)
        inner = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
        # The factored form cannot round below zero near its root.
        outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
        weights[index] = inner if z <= 1 else outer


def gaspari_cohn(z: Array) -> Array:
    """The fifth-order taper at `z` half-widths: 1 at 0, and 0 from 2 on."""
    weights = np.empty(np.shape(z))
    _fill_taper(np.ravel(z), weights.reshape(-1))
    return weights


def on_sphere(longitude: Array, latitude: Array) -> Array:
    """Places in degrees as points in space, in km: (..., 3)."""
    east, north = np.radians(longitude), np.radians(latitude)
    directions = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.asarray(EARTH_RADIUS * np.stack(directions, axis=-1))


def in_degrees(points: Array) -> Array:
    """The longitudes and latitudes (..., 2) of points in space."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.asarray(np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1)))


class Ruler(NamedTuple):
    """How to measure between places: each coordinate's period or zero, and the columns of longitude and latitude."""

    periods: tuple[float, ...]
    sphere: tuple[int, ...] = ()

    def _straight(self, scales: Array) -> list[int]:
        return [column for column, scale in enumerate(scales) if scale < np.inf and column not in self.sphere]

    def _on_sphere(self, places: Array) -> Array:
        return on_sphere(places[..., self.sphere[0]], places[..., self.sphere[1]])

    def distances(self, first: Array, second: Array, scales: Array) -> Array:
        """Between places (..., coordinate) that broadcast, each coordinate over its scale, which may be infinite.

        A straight coordinate that either place lacks does not count.
        """
        squares = np.zeros(np.broadcast_shapes(first.shape[:-1], second.shape[:-1]))
        for column in self._straight(scales):
            gap, period = np.fmax(abs(first[..., column] - second[..., column]), 0), self.periods[column]
            squares += ((np.minimum(gap % period, period - gap % period) if period else gap) / scales[column]) ** 2
        if self.sphere and scales[self.sphere[0]] < np.inf:
            half_chord = np.linalg.norm(self._on_sphere(first) - self._on_sphere(second), axis=-1) / (2 * EARTH_RADIUS)
            squares += (2 * EARTH_RADIUS * np.arcsin(half_chord.clip(0, 1)) / scales[self.sphere[0]]) ** 2
        return np.sqrt(squares)

    def _tree(self, places: Array, scales: Array) -> Any:
        from scipy.spatial import KDTree

        columns = self._straight(scales)
        points, box = places[:, columns] / scales[columns], np.array(self.periods)[columns] / scales[columns]
        # The second remainder is for a tiny negative number, whose first rounds up to the period itself.
        points[:, box > 0] = points[:, box > 0] % box[box > 0] % box[box > 0]
        if self.sphere and scales[self.sphere[0]] < np.inf:  # a chord is shorter than its arc, so it misses no pair
            points, box = np.hstack([points, self._on_sphere(places) / scales[self.sphere[0]]]), np.append(box, [0] * 3)
        points = points if points.size else np.zeros((len(places), 1))
        return KDTree(points, boxsize=box if box.any() else None, balanced_tree=False, compact_nodes=False)

    def _along_arcs(self, near: Any, first: Array, second: Array, scales: Array) -> Array:
        """The distances of the pairs that two trees have found, which measure along chords of the sphere."""
        if not self.sphere or scales[self.sphere[0]] == np.inf:
            return np.asarray(near["v"])
        diameter = 2 * EARTH_RADIUS / scales[self.sphere[0]]
        if not self._straight(scales):
            return np.asarray(diameter * np.arcsin(np.minimum(near["v"] / diameter, 1)))
        flat = Ruler(self.periods)
        straight_scales = np.where(np.isin(np.arange(len(scales)), self.sphere), np.inf, scales)
        squares = flat.distances(first[near["i"]], second[near["j"]], straight_scales) ** 2
        chords = np.sqrt(np.maximum(near["v"] ** 2 - squares, 0))
        return np.asarray(np.sqrt(squares + (diameter * np.arcsin(np.minimum(chords / diameter, 1))) ** 2))

    def pairs(self, first: Array, second: Array, half_widths: Array) -> tuple[Indices, Indices, Array]:
        """The positions in `first` and in `second` of all pairs within two half-widths, and their weights."""
        theirs, found = self._tree(second, half_widths), []
        for start in range(0, len(first), _BLOCK):
            block = first[start : start + _BLOCK]
            near = self._tree(block, half_widths).sparse_distance_matrix(theirs, 2.0, output_type="ndarray")
            reach = self._along_arcs(near, block, second, half_widths)
            kept = reach < 2 - 1e-9  # rounding must not decide whether a cell at the very edge is reached
            found.append((near["i"][kept] + start, near["j"][kept], gaspari_cohn(reach[kept])))
        ours, others, weights = map(np.concatenate, zip(*found, strict=True))
        return ours, others, weights
