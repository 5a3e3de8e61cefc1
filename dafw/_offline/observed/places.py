"""Finds the cells that each row reads in one field, or the reason why it reads none."""

from __future__ import annotations

import math
from typing import NamedTuple

import attrs
import numpy as np

from dafw._grids import Geometry
from dafw._grids.geometry import Status
from dafw._results.statistics_file import RowStatus
from dafw._support import Array, Indices

_AIR_PRESSURES = ("pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars")
_STATUS = {
    Status.INSIDE: RowStatus.USED,
    Status.OFF_GRID: RowStatus.OFF_THE_GRID,
    Status.ON_LAND: RowStatus.ON_LAND,
    Status.OFF_LEVELS: RowStatus.TOO_DEEP,
}


class Placed(NamedTuple):
    """The `cells` (corner, row) of the field on its axes, with land counted, and their shares."""

    cells: Indices
    shares: Array
    status: Indices


def _placed(geometry: Geometry, places: Array) -> Placed:
    located = geometry.locate(places)
    cells = located.cells if geometry.kept is None else geometry.kept[located.cells]
    return Placed(cells, located.shares, np.array([_STATUS[own] for own in Status])[located.status])


class Levels:
    """Which way a field's levels run from the surface, and the `surface` level as a geometry of its own."""

    def __init__(self, geometry: Geometry) -> None:
        assert geometry.vertical is not None
        self.geometry, self.column = geometry, geometry.frame.vertical[0]
        axis, vertical = geometry.level_axis, geometry.vertical
        self.known = bool(np.isfinite(vertical.centres).any())
        centres = vertical.centres if self.known else geometry.axes[axis].centres[:, None]
        whole = np.isfinite(centres[0]) & np.isfinite(centres[-1])
        if whole.any():
            ends = centres[[0, -1]][:, whole].mean(axis=1)
        else:  # no column reaches the deepest level
            ends = np.array([np.nanmean(level) for level in centres if np.isfinite(level).any()])[[0, -1]]
        in_air = vertical.coordinate.units.lower() in _AIR_PRESSURES
        first_is_nearest = ends[0] >= ends[1] if in_air else abs(ends[0]) <= abs(ends[1])
        self.top = 0 if first_is_nearest else vertical.size - 1
        near, far = ends if first_is_nearest else ends[::-1]
        sense = {"up": 1.0, "down": -1.0}.get(vertical.coordinate.positive, 0.0)
        self.away = float(np.sign(far - near)) or -sense or 1.0  # the sign of a step in z away from the surface
        self.too_far = RowStatus.TOO_HIGH if in_air or self.away == sense else RowStatus.TOO_DEEP
        self.surface = attrs.evolve(
            geometry,
            axes=geometry.axes[:axis] + geometry.axes[axis + 1 :],
            vertical=None,
            mask=None if geometry.mask is None else np.asarray(geometry.mask.take(self.top, axis)),
            measure=None,
            shown=None,
        )

    def at_surface(self, places: Array) -> tuple[Placed, Array]:
        """What these places read in the level nearest the surface, and the z of that level there."""
        geometry = self.geometry
        assert geometry.vertical is not None
        found = _placed(self.surface, np.delete(places, self.column, axis=1))
        centres = geometry.vertical.centres[self.top]
        heights = np.where(found.shares != 0, centres[found.cells % len(centres)] * found.shares, 0).sum(axis=0)
        inner = math.prod(geometry.shape[geometry.level_axis + 1 :])
        outer, within = np.divmod(found.cells, inner)
        return found._replace(cells=(outer * geometry.vertical.size + self.top) * inner + within), heights


def _merged(count: int, parts: list[tuple[Indices, Placed]]) -> Placed:
    """One placing of `count` rows from those of some of them. A later part replaces an earlier."""
    corners = max((len(part.cells) for _, part in parts), default=1)
    whole = Placed(np.zeros((corners, count), np.intp), np.zeros((corners, count)), np.full(count, RowStatus.NO_PLACE))
    for rows, part in parts:
        whole.shares[:, rows] = 0
        whole.cells[: len(part.cells), rows] = part.cells
        whole.shares[: len(part.cells), rows] = part.shares
        whole.status[rows] = part.status
    return whole


def place(geometry: Geometry, levels: Levels | None, places: Array) -> Placed:
    """What the `places` (row, coordinate) read. A z that is missing is filled in with that of the surface level."""
    lacking = np.isnan(places)
    complete = np.flatnonzero(~lacking.any(axis=1))
    parts = [(complete, _placed(geometry, places[complete]))] if len(complete) else []
    found = _merged(len(places), parts)
    if levels is None or (levels.surface.mask is not None and levels.surface.mask.all()):
        return found
    on_the_map = ~np.delete(lacking, levels.column, axis=1).any(axis=1)
    again = np.flatnonzero(on_the_map & (found.status != RowStatus.USED) & (found.status != RowStatus.OFF_THE_GRID))
    if not len(again):
        return found
    surface, heights = levels.at_surface(places[again])
    given = places[again, levels.column]
    at_surface = np.isnan(given) | (levels.away * (given - heights) <= 0) | (given == 0) & (not levels.known)
    covered = surface.status == RowStatus.USED
    surface.status[covered & ~at_surface] = levels.too_far if levels.known else RowStatus.DEPTHS_UNKNOWN
    places[again, levels.column] = np.where(np.isnan(given) & covered, heights, given)
    return _merged(len(places), [*parts, (again, surface)])
