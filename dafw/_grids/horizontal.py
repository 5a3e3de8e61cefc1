"""What every horizontal grid can do, and the grid of straight axes."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dafw._grids.axis import Axis, neighbours, off_axis
from dafw._grids.distances import EARTH_RADIUS, KM_PER_DEGREE
from dafw._grids.frame import Coordinate
from dafw._grids.stencil import Stencil, place_text
from dafw._support import Array, Indices, InputError

DEGREES = {"x": "degrees_east", "y": "degrees_north"}


class Horizontal(ABC):
    """Columns on a map, counted in the C order of their `shape`."""

    shape: tuple[int, ...]
    coordinates: tuple[Coordinate, ...]
    kind: str  # in words
    area_source = ""  # in words
    triangles: Indices | None = None

    @property
    def size(self) -> int:
        """The number of columns."""
        return math.prod(self.shape)

    @property
    @abstractmethod
    def places(self) -> Array:
        """The centre of every column, (column, coordinate)."""

    @property
    @abstractmethod
    def areas(self) -> Array | None:
        """The length or area of every column, or None if the places do not tell. On the sphere, lengths are km."""

    @abstractmethod
    def locate(self, places: Array) -> Stencil:
        """The columns that each of these places (place, coordinate) reads."""

    def refusal(self, place: Array) -> str:
        """Why this place is outside."""
        return f"{place_text([item.name for item in self.coordinates], place)} lies off the grid"


class Line(NamedTuple):
    """One dimension of a rectilinear grid. A file may store its cells in another order, and some of them twice."""

    axis: Axis
    role: str
    stored: Indices | None = None  # the cell of the axis that each stored one is

    def spread(self, values: Array, shared: bool = False) -> Array:
        """The values of the axis's cells for the stored ones. Those that are `shared` are split among repeats."""
        if self.stored is None:
            return values
        return values[self.stored] / (np.bincount(self.stored)[self.stored] if shared else 1)

    def locate(self, places: Array) -> Stencil:
        """The stored cells on either side of each place."""
        found = neighbours(self.axis, places)
        if self.stored is None:
            return found
        return found._replace(cells=np.unique(self.stored, return_index=True)[1][found.cells])


class Rectilinear(Horizontal):
    """Every combination of the cells of some axes. With no axis, it is one place."""

    area_source = "the faces of its cells"

    def __init__(self, lines: Sequence[Line], spherical: bool) -> None:
        self._lines, self._spherical = tuple(lines), spherical
        self._of_role = {line.role: number for number, line in enumerate(lines)}
        self.shape = tuple(line.axis.size if line.stored is None else len(line.stored) for line in lines)
        self.coordinates = tuple(map(self._coordinate, lines))
        self.kind = (
            "one place" if not lines else "numbered" if all(line.axis.discrete for line in lines) else "rectilinear"
        )
        if spherical and abs(lines[self._of_role["y"]].axis.centres).max() > 90:
            raise InputError(f"the latitudes of the axis {lines[self._of_role['y']].axis.name} must lie from -90 to 90")

    def _coordinate(self, line: Line) -> Coordinate:
        axis, angle = line.axis, self._spherical and line.role in DEGREES
        return Coordinate(
            name=axis.name,
            role=line.role,
            units=DEGREES[line.role] if angle else axis.units,
            spacing=axis.width * (KM_PER_DEGREE if angle else 1),
            period=(axis.upper - axis.lower) * axis.periodic,
            angle=angle,
            numbered=axis.discrete,
        )

    @functools.cached_property
    def places(self) -> Array:
        grids = np.meshgrid(*(line.spread(line.axis.centres) for line in self._lines), indexing="ij")
        return np.array([grid.ravel() for grid in grids]).reshape(len(grids), self.size).T

    @functools.cached_property
    def areas(self) -> Array:
        widths = [line.spread(self._widths(line), shared=True) for line in self._lines]
        return np.ravel(functools.reduce(np.multiply.outer, widths, np.ones(())))

    def _widths(self, line: Line) -> Array:
        if not self._spherical or line.role not in DEGREES:
            return line.axis.widths
        if line.role == "x":
            return KM_PER_DEGREE * line.axis.widths
        return np.asarray(EARTH_RADIUS * np.diff(np.sin(np.radians(line.axis.faces.clip(-90, 90)))))

    def _on_axes(self, places: Array) -> Array:
        """190 degrees east is 170 west."""
        if not self._spherical:
            return places
        places, east = places.copy(), self._of_role["x"]
        places[:, east] -= 360 * np.floor((places[:, east] - self._lines[east].axis.lower + 1e-12) / 360)
        return places

    def locate(self, places: Array) -> Stencil:
        found = self._between_centres(places)
        beyond = self._share_beyond_the_pole(places)
        if not beyond.any():
            return found
        opposite = places.copy()
        opposite[:, self._of_role["x"]] += 180
        other = self._between_centres(opposite)
        return Stencil(
            cells=np.vstack([found.cells, other.cells]),
            shares=np.vstack([found.shares * (1 - beyond), other.shares * beyond]),
            within=np.vstack([found.within, np.zeros_like(other.within)]),
            outside=found.outside,
        )

    def _between_centres(self, places: Array) -> Stencil:
        found = Stencil.of_one_cell(np.zeros(len(places), np.intp))
        for line, size, column in zip(self._lines, self.shape, self._on_axes(places).T, strict=True):
            found = found.times(line.locate(column), size)
        return found

    def _share_beyond_the_pole(self, places: Array) -> Array:
        """Between the last row of a globe and its pole, a place also reads that row on the far side."""
        shares = np.zeros(len(places))
        if not self._spherical:
            return shares
        east, north = (self._lines[self._of_role[role]].axis for role in "xy")
        whole_circle = east.periodic and abs(east.upper - east.lower - 360) < 1e-6
        for sign, face, centre in zip((-1, 1), (north.lower, north.upper), north.centres[[0, -1]], strict=True):
            if whole_circle and sign * face >= 90 > sign * centre:
                shares += ((places[:, self._of_role["y"]] - centre) / (2 * (sign * 90 - centre))).clip(0, 0.5)
        return shares

    def refusal(self, place: Array) -> str:
        reasons = (
            off_axis(line.axis, value) for line, value in zip(self._lines, self._on_axes(place[None])[0], strict=True)
        )
        return next(itertools.chain(filter(None, reasons), [super().refusal(place)]))
