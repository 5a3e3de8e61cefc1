"""A grid of rows and columns whose places are given cell by cell."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.distances import EARTH_RADIUS, in_degrees
from dafw._grids.frame import Coordinate
from dafw._grids.horizontal import DEGREES, Horizontal
from dafw._grids.planes import cross, offsets, polygon_areas, solid, tree_of, usual_spacing
from dafw._grids.stencil import SNAP, Stencil
from dafw._support import Array, Indices, Mask

_STARTS = (1, 2, 3, 5, 9)  # which nearest centres a search sets out from, until one leads to the place
_MOST_STEPS = 40
_UP, _ALONG = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])  # the corners of a quadrilateral of centres


class _Rimmed(NamedTuple):
    """The centres with a rim around them. Across a seam the rim is the real cells there, and elsewhere made up."""

    points: Array  # (row + 2, column + 2, coordinate), as `solid`
    cells: Indices  # a made-up centre has the cell beside it
    real: Mask


class Curvilinear(Horizontal):
    """Places (row, column, 2), with NaN where a file gives none. They show any seams, such as a tripolar fold."""

    kind, area_source = "curvilinear", "the midpoints between its centres"

    def __init__(self, names: tuple[str, str], places: Array, units: str, spherical: bool) -> None:
        self.shape, self._places, self._spherical = places.shape[:2], places.reshape(-1, 2), spherical
        self._points = solid(self._places, spherical)
        self._known = np.flatnonzero(np.isfinite(self._places).all(axis=1))
        self._spacing = usual_spacing(self._tree)
        self.coordinates = tuple(
            Coordinate(name, role, DEGREES[role] if spherical else units, self._spacing, angle=spherical)
            for name, role in zip(names, "xy", strict=True)
        )

    @property
    def places(self) -> Array:
        return self._places

    @functools.cached_property
    def _tree(self) -> Any:
        return tree_of(self._points[self._known])

    def _nearest(self, points: Array, rank: int = 1) -> tuple[Array, Indices]:
        """How far each point is from its nearest centre, or its `rank`-th nearest, and which cell that is."""
        distances, nearest = self._tree.query(np.nan_to_num(points), [min(rank, len(self._known))])
        return distances[:, 0], self._known[nearest[:, 0]]

    def _on_surface(self, points: Array) -> Array:
        return points * (EARTH_RADIUS / np.linalg.norm(points, axis=-1, keepdims=True)) if self._spherical else points

    @functools.cached_property
    def _rimmed(self) -> _Rimmed:
        cells = np.arange(self.size).reshape(self.shape)
        grid = _Rimmed(self._points.reshape(*self.shape, -1), cells, np.ones(self.shape, bool))
        for _ in range(2):  # each turn adds a row at both ends, and swaps rows with columns
            before = self._beyond(_Rimmed._make(part[::-1] for part in grid))
            parts = zip(before, grid, self._beyond(grid), strict=True)
            grid = _Rimmed._make(np.concatenate([[first], body, [last]]).swapaxes(0, 1) for first, body, last in parts)
        return grid

    def _beyond(self, grid: _Rimmed) -> _Rimmed:
        """The row after the last."""
        step = grid.points[-1] - grid.points[-2]
        expected, length = self._on_surface(grid.points[-1] + step), np.linalg.norm(step, axis=-1)
        distances, cells = self._nearest(expected)
        wraps = np.linalg.norm(grid.points[0] - expected, axis=-1) < 0.5 * length
        cells, real = np.where(wraps, grid.cells[0], cells), (wraps & grid.real[0]) | (distances < 0.35 * length)
        return _Rimmed(
            np.where(real[:, None], self._points[cells], expected), np.where(real, cells, grid.cells[-1]), real
        )

    @functools.cached_property
    def _rimmed_places(self) -> Array:
        points, cells, real = self._rimmed
        places = self._places[cells]
        places[~real] = in_degrees(points[~real]) if self._spherical else points[~real]
        return places

    @functools.cached_property
    def areas(self) -> Array:
        points = self._rimmed.points
        corners = self._on_surface((points[:-1, :-1] + points[:-1, 1:] + points[1:, :-1] + points[1:, 1:]) / 4)
        around = [corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]]
        areas = polygon_areas(around, self._spherical).ravel()
        unknown = np.isnan(areas[self._known])  # beside a cell that has no place
        if unknown.any() and not unknown.all():
            good, lacking = self._known[~unknown], self._known[unknown]
            areas[lacking] = areas[good[tree_of(self._points[good]).query(self._points[lacking])[1]]]
        return areas

    def repeats(self) -> Indices:
        """The pairs (pair, 2) of columns at one place, as where a file repeats the cells beyond a seam."""
        rim = np.ones(self.shape, bool)
        rim[1:-1, 1:-1] = False
        cells = np.intersect1d(np.flatnonzero(rim), self._known)
        distances, nearest = self._tree.query(self._points[cells], [1, 2, 3])
        twice = (distances[:, 1] < 1e-3 * self._spacing) & (distances[:, 2] >= 1e-3 * self._spacing)
        return np.unique(np.sort(self._known[nearest[twice, :2]], axis=1), axis=0)

    def locate(self, places: Array) -> Stencil:
        points = solid(places, self._spherical)
        distances, nearest = self._nearest(points)
        cells, shares = np.tile(nearest, (4, 1)), np.zeros((4, len(places)))
        shares[0], outside = 1.0, np.zeros(len(places), bool)
        pending = np.flatnonzero(distances > SNAP * self._spacing)
        for rank in _STARTS:
            start = nearest[pending] if rank == 1 else self._nearest(points[pending], rank)[1]
            found, corners, own = self._walk(places[pending], start)
            done, pending = pending[found], pending[~found]
            cells[:, done], shares[:, done] = self._rimmed.cells[corners].T, own.T
            # Half way to a made-up centre, the grid ends.
            outside[done] = (own * self._rimmed.real[corners]).max(axis=1) < own.max(axis=1) - 1e-6
        # A pole, or a cell beside one that has no place, is in no quadrilateral.
        outside[pending] = ~self._is_beside_a_gap(nearest[pending], distances[pending])
        return Stencil.of_points(cells, shares, outside)

    def _is_beside_a_gap(self, cells: Indices, distances: Array) -> Mask:
        rows, columns = np.unravel_index(cells, self.shape)
        around = self._rimmed.points[np.add.outer(rows, [0, 1, 1, 2]), np.add.outer(columns, [1, 0, 2, 1])]
        reach = np.fmax.reduce(np.linalg.norm(around - self._points[cells, None], axis=-1), axis=1)
        return np.asarray(distances <= 0.71 * reach)

    def _walk(self, places: Array, start: Indices) -> tuple[Mask, tuple[Indices, Indices], Array]:
        """Go from these cells to the quadrilateral of centres around each place.

        Returns which places were found, and for those the rows and columns of its corners, and their shares.
        """
        position: Indices = np.stack(np.unravel_index(start, self.shape), axis=1)
        fractions, found = np.zeros(position.shape), np.zeros(len(places), bool)
        walking = np.arange(len(places))
        for _ in range(_MOST_STEPS):
            corners = self._rimmed_places[position[walking, :1] + _UP, position[walking, 1:] + _ALONG]
            own = fractions[walking] = _fractions(offsets(corners, places[walking], self._spherical, self._spacing))
            found[walking] = (abs(own - 0.5) <= 0.5 + SNAP).all(axis=1)
            moved = (position[walking] + (own > 1 + SNAP) - (own < -SNAP)).clip(0, self.shape).astype(np.intp)
            moving = (moved != position[walking]).any(axis=1)
            position[walking], walking = moved, walking[moving]
            if not len(walking):
                break
        up, along = fractions[found].clip(0, 1).T[..., None]
        shares = np.where(_UP, up, 1 - up) * np.where(_ALONG, along, 1 - along)
        return found, (position[found, :1] + _UP, position[found, 1:] + _ALONG), shares


def _fractions(corners: Array) -> Array:
    """How far up and along each quadrilateral (place, corner, 2) the origin lies, by Newton's method: (place, 2)."""
    origin, along, up = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    twist = corners[:, 3] - corners[:, 2] - along
    fractions, near = np.full((len(corners), 2), 0.5), np.ones((len(corners), 1), bool)
    with np.errstate(all="ignore"):  # a cell may have no area, or a corner with no place
        for _ in range(7):
            a, b = fractions[:, :1], fractions[:, 1:]
            miss, by_up, by_along = origin + a * up + b * along + a * b * twist, up + b * twist, along + a * twist
            step = np.stack([cross(miss, by_along), cross(by_up, miss)], axis=1) / cross(by_up, by_along)[:, None]
            fractions -= np.where(near, step, 0)
            # Far from its corners the map folds over, so the first step alone shows the way.
            near &= (abs(fractions - 0.5) < 1.25).all(axis=1, keepdims=True)
    return fractions
