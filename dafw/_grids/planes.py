"""Small figures on a plane or a sphere: flat coordinates about a place, and areas."""

from typing import Any

import numpy as np

from dafw._grids.distances import EARTH_RADIUS, KM_PER_DEGREE, on_sphere
from dafw._support import Array

_SAMPLE = 20_000  # points whose neighbours are enough to tell the usual spacing


def solid(places: Array, spherical: bool) -> Array:
    """Places (..., coordinate) as points in a space with straight distances."""
    return on_sphere(places[..., 0], places[..., 1]) if spherical else places


def tree_of(points: Array) -> Any:
    """A search tree of points (point, coordinate)."""
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def usual_spacing(tree: Any) -> float:
    """The median distance from a point of a search tree to its nearest neighbour."""
    distances = tree.query(tree.data[:: max(1, tree.n // _SAMPLE)], [2])[0]
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


def offsets(corners: Array, places: Array, spherical: bool, spacing: float) -> Array:
    """Where corners (place, corner, 2) lie as seen from their places (place, 2), on a grid of this `spacing`.

    On the sphere that is in longitude and latitude, but within a few cells of a pole it is on a polar map.
    """
    gaps = corners - places[:, None]
    if not spherical:
        return gaps
    gaps[..., 0] = (gaps[..., 0] + 180) % 360 - 180
    polar = abs(places[:, 1]) > 90 - max(5.0, 4 * spacing / KM_PER_DEGREE)
    pole = np.sign(places[polar, 1])[:, None]
    radius, turn = 90 - pole * corners[polar, :, 1], np.radians(gaps[polar, :, 0])
    gaps[polar, :, 0] = radius * np.sin(turn)
    gaps[polar, :, 1] = 90 - abs(places[polar, 1:]) - radius * np.cos(turn)
    return gaps


def cross(first: Array, second: Array) -> Array:
    """The signed area that two vectors (..., 2) span."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def polygon_areas(corners: list[Array], spherical: bool) -> Array:
    """The area of polygons, from each of their corners in turn as `solid` points (..., coordinate)."""
    first, total = corners[0], np.zeros(corners[0].shape[:-1])
    for second, third in zip(corners[1:], corners[2:], strict=False):
        if not spherical:
            total += cross(second - first, third - first) / 2
            continue
        # The spherical excess by Van Oosterom and Strackee's formula. Differences keep a small triangle's digits.
        spanned = np.vecdot(first, np.cross(second - first, third - first)) / EARTH_RADIUS
        cosines = np.vecdot(first, second) + np.vecdot(second, third) + np.vecdot(third, first)
        total += 2 * EARTH_RADIUS**2 * np.arctan2(spanned, EARTH_RADIUS**2 + cosines)
    return abs(total)
