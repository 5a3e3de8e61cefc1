"""The Space that a filter sees on a tile: loose cells, with the variables and coordinates of the whole."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from dafw._grids import Axis, Frame, Geometry
from dafw._grids.frame import Coordinate
from dafw._grids.horizontal import Horizontal
from dafw._grids.stencil import Stencil
from dafw._offline.layout import Layout, Placement
from dafw._offline.tiling import Cells, Tiling
from dafw._state import Space, Variable
from dafw._state.columns import Columns
from dafw._state.space import Field
from dafw._support import Array, Indices, InputError, read_only


class _Loose(Horizontal):
    """Cells with nothing between them."""

    kind = "loose cells"
    area_source = "the whole grid"

    def __init__(self, coordinates: Sequence[Coordinate], places: Array, volumes: Array | None) -> None:
        self.shape, self.coordinates = (len(places),), tuple(coordinates)
        self._places, self._volumes = places, volumes

    @property
    def places(self) -> Array:
        return self._places

    @property
    def areas(self) -> Array | None:
        return self._volumes

    def locate(self, places: Array) -> Stencil:
        raise InputError("these cells are no grid to interpolate on; use problem.predictions(problem.forecast)")


@attrs.frozen(repr=False, eq=False)
class _FieldOfTile(Space):
    cells: Geometry = attrs.field(kw_only=True)

    def __attrs_post_init__(self) -> None:
        """A field may have no cell in a tile, which a Space of its own would refuse."""

    @property
    def _geometry(self) -> Geometry:
        return self.cells

    @property
    def _layout(self) -> tuple[Frame, tuple[Field, ...]]:
        """It is not kept, because it refers back to this space, and a tile's arrays must not wait for the collector."""
        state = Variable("state", self.units, long_name=self.long_name)
        cells, columns = slice(0, self.cells.size), list(range(len(self.cells.frame.names)))
        return self.cells.frame, (Field(variable=state, suffix="", cells=cells, space=self, columns=columns),)


@attrs.frozen(repr=False, eq=False)
class _TileSpace(_FieldOfTile):
    parts: tuple[Frame, tuple[Field, ...]] = attrs.field(kw_only=True)
    shared: Columns = attrs.field(kw_only=True)

    @property
    def _layout(self) -> tuple[Frame, tuple[Field, ...]]:
        return self.parts

    @property
    def _columns(self) -> Columns:
        return self.shared


class _Part(NamedTuple):
    """One field's cells in a tile, slice after slice."""

    places: Array
    volumes: Array | None
    columns: Indices  # among those of the tile


def _at(values: Array, cells: Cells) -> Array:
    """Values (level or 1, column or 1) in some cells."""
    levels, columns = (own if size > 1 else 0 for own, size in zip(cells, values.shape, strict=True))
    return np.broadcast_to(values[levels, columns], cells.levels.shape)


def volumes_of(geometry: Geometry, cells: Cells) -> Array | None:
    """Those of some cells, if they are known. The geometry's own would take the memory of all cells."""
    if geometry.measure is not None and geometry.measure.volumes is not None:
        return _at(geometry.by_column(geometry.measure.volumes.reshape(geometry.shape)), cells)
    thickness = np.ones((1, 1)) if geometry.vertical is None else geometry.vertical.thickness
    if geometry._areas is None or thickness is None:
        return None
    volumes = _at(thickness, cells) * geometry._areas[cells.columns]
    return volumes if np.isfinite(volumes).all() else None


def _part(placement: Placement, tiling: Tiling, tile: int) -> _Part:
    geometry, cells = placement.geometry, tiling.cells(placement, tile)
    places = geometry.horizontal.places[cells.columns]
    if geometry.vertical is not None:
        places = np.insert(places, geometry._level_column, _at(geometry.vertical.centres, cells), axis=1)
    volumes = volumes_of(geometry, cells)
    columns = tiling.tiles[tile].searchsorted(tiling.numbers[placement.name][cells.columns])
    return _Part(
        places=np.tile(places, (placement.slices, 1)),
        volumes=None if volumes is None else np.tile(volumes, placement.slices),
        columns=np.tile(columns, placement.slices),
    )


def _field_space(field: Field, frame: Frame, part: _Part) -> _FieldOfTile:
    places, volumes, mask = part.places, part.volumes, None
    if not len(places):  # an axis needs a cell, so there is one that takes no part
        places, volumes, mask = np.zeros((1, len(frame.names))), np.ones(1), np.ones(1, bool)
    axes = (Axis("cell", len(places), -0.5, len(places) - 0.5, discrete=True),)
    geometry = Geometry(axes=axes, horizontal=_Loose(frame.coordinates, places, volumes), mask=mask, stated=True)
    return _FieldOfTile(axes, field.space.units, field.space.long_name, spherical=field.space.spherical, cells=geometry)


def space_of_tile(layout: Layout, tiling: Tiling, tile: int) -> Space:
    """The slices of a field come one after another, and share their columns. It refers to no array of the whole."""
    fields, spaces, columns, first = [], [], [], 0
    for placement in layout.placements:
        part = _part(placement, tiling, tile)
        spaces.append(_field_space(placement.field, placement.geometry.frame, part))
        fields.append(attrs.evolve(placement.field, cells=slice(first, first + len(part.places)), space=spaces[-1]))
        columns.append(part.columns)
        first += len(part.places)
    widest = max(spaces, key=lambda space: len(space.coordinates))
    return _TileSpace(
        widest.axes,
        variables=layout.space.variables,
        spherical=layout.space.spherical,
        cells=widest.cells,
        parts=(tiling.frame, tuple(fields)),
        shared=Columns(read_only(np.concatenate(columns)), read_only(tiling.places[tiling.tiles[tile]])),
    )
