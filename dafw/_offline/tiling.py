"""Cuts the columns of all fields into compact tiles, and finds the rows that reach each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dafw._grids import Frame
from dafw._grids.distances import on_sphere
from dafw._offline.layout import Layout, Placement
from dafw._state import Space
from dafw._state.columns import numbered
from dafw._state.space import frame_of
from dafw._support import AnyArray, Array, Indices

TILE_CELLS = 2**16  # with 32 members, a tile's state then takes at most 17 MB
TILE_COLUMNS = 2**10


class Cells(NamedTuple):
    """Some cells of one field, by their level and their column on its own grid."""

    levels: Indices
    columns: Indices


class Tiling:
    """The tiles of a layout. They depend on the grids alone, so that results do not depend on who works on them.

    Attributes:
        places: of the columns of all fields, (column, coordinate). Fields at the same place share a column.
        numbers: by field, that number for each column of its own grid. It is -1 on land.
        tiles: the columns of each tile, in increasing order.
    """

    def __init__(self, layout: Layout, *, whole: bool = False, most_columns: int = TILE_COLUMNS) -> None:
        self.frame, self._whole, self._most_columns = frame_of(layout.space), whole, most_columns
        self.places, self.numbers = _shared_columns(layout)
        self._cells = np.zeros(len(self.places), np.intp)
        for placement in layout.placements:
            numbers = self.numbers[placement.name]
            levels = len(placement.dry) - placement.dry.sum(axis=0)
            np.add.at(self._cells, numbers[numbers >= 0], placement.slices * levels[numbers >= 0])
        self.tiles = [np.arange(len(self.places))] if whole else list(self._cut_all())
        tile_of = np.empty(len(self.places), np.intp)
        for tile, columns in enumerate(self.tiles):
            tile_of[columns] = tile
        self._own_columns = {name: _grouped(own, tile_of, len(self.tiles)) for name, own in self.numbers.items()}
        self._positions: list[tuple[Placement, tuple[AnyArray, list[slice]]]] = []

    def __len__(self) -> int:
        return len(self.tiles)

    def _cut_all(self) -> Iterator[Indices]:
        """Columns that lack a coordinate, such as that of a scalar, have tiles of their own."""
        points, sphere = self.places[:, self.frame.horizontal], self.frame.ruler.sphere
        if sphere:
            points = on_sphere(self.places[:, sphere[0]], self.places[:, sphere[1]])
        placed = np.isfinite(self.places[:, self.frame.horizontal]).all(axis=1)
        for chosen in (placed, ~placed):
            if chosen.any():
                yield from self._cut(np.flatnonzero(chosen), np.nan_to_num(points))

    def _cut(self, columns: Indices, points: Array) -> Iterator[Indices]:
        """Halve the columns across their greatest extent until they are few enough."""
        is_small = len(columns) <= self._most_columns and self._cells[columns].sum() <= TILE_CELLS
        if is_small or len(columns) == 1:
            yield np.sort(columns)
            return
        if points.shape[1]:
            own = points[columns]
            columns = columns[own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")]
        for half in np.array_split(columns, 2):
            yield from self._cut(half, points)

    def cells(self, placement: Placement, tile: int) -> Cells:
        """A field's cells in one tile. A tile that is the whole state has them in the order of its `Space`."""
        own = self._own_columns[placement.name][tile]
        levels, among = np.nonzero(~placement.dry[:, own])
        columns, geometry = own[among], placement.geometry
        if not self._whole or not geometry.level_axis:
            return Cells(levels, columns)
        inner = math.prod(geometry.shape[geometry.level_axis + 1 :])
        order = np.lexsort((columns % inner, levels, columns // inner))
        return Cells(levels[order], columns[order])

    def columns_in(self, space: Space) -> Indices:
        """The number here of each of a space's columns, which it may count in another order."""
        return numbered(np.vstack([self.places, space.column_places]))[0][len(self.places) :]

    def positions(self, placement: Placement) -> tuple[AnyArray, list[slice]]:
        """Where a field's values are stored, tile after tile and in each slice after slice, and each tile's share."""
        for other, known in self._positions:
            if placement.lies_as(other):
                return known
        dtype = np.int32 if math.prod(placement.sizes.values()) < 2**31 else np.int64
        parts = [placement.positions(*self.cells(placement, tile)).ravel().astype(dtype) for tile in range(len(self))]
        edges = np.cumsum([0, *map(len, parts)]).tolist()
        found = np.concatenate(parts), list(map(slice, edges[:-1], edges[1:]))
        self._positions.append((placement, found))
        return found


def _shared_columns(layout: Layout) -> tuple[Array, dict[str, Indices]]:
    frame = frame_of(layout.space)
    by_grid: dict[int, list[Placement]] = {}
    for placement in layout.placements:
        by_grid.setdefault(id(placement.geometry.horizontal), []).append(placement)
    used = [np.any([item.geometry.wet_columns for item in group], axis=0) for group in by_grid.values()]
    parts = [_in_frame(group[0], frame)[wet] for group, wet in zip(by_grid.values(), used, strict=True)]
    places = np.vstack(parts)
    shared, firsts = numbered(places)
    numbers: dict[str, Indices] = {}
    start = 0
    for group, wet in zip(by_grid.values(), used, strict=True):
        of_grid = np.full(len(wet), -1)
        of_grid[wet] = shared[start : start + wet.sum()]
        start += wet.sum()
        numbers |= {item.name: np.where(item.geometry.wet_columns, of_grid, -1) for item in group}
    return places[firsts], numbers


def _in_frame(placement: Placement, frame: Frame) -> Array:
    """The places of a field's columns in the coordinates of the whole space, with no height."""
    geometry = placement.geometry
    own = dict(zip(geometry.frame.names, placement.field.columns, strict=True))
    places = np.full((geometry.horizontal.size, len(frame.names)), np.nan)
    places[:, [own[item.name] for item in geometry.horizontal.coordinates]] = geometry.horizontal.places
    places[:, frame.vertical] = np.nan
    return places


def _grouped(numbers: Indices, tile_of: Indices, tiles: int) -> list[Indices]:
    """A field's wet columns in each tile."""
    wet = np.flatnonzero(numbers >= 0)
    owners = tile_of[numbers[wet]]
    return np.split(wet[owners.argsort(kind="stable")], np.bincount(owners, minlength=tiles).cumsum()[:-1])


class RowFinder:
    """Finds the rows at these `places` whose `ranges` may reach a tile."""

    def __init__(self, frame: Frame, places: Array, ranges: Array) -> None:
        self._frame, self._places, self._ranges = frame, places, ranges
        self._scales = np.full(len(frame.names), np.inf)
        self._scales[frame.horizontal] = 1.0
        is_limited = np.isfinite(ranges) & np.isfinite(places[:, frame.horizontal]).all(axis=1)
        self._limited, self._unlimited = np.flatnonzero(is_limited), np.flatnonzero(~is_limited)
        self._longest = ranges[self._limited].max(initial=0)
        self._tree: Any = frame.ruler._tree(places[self._limited], self._scales)

    def rows(self, columns: Array) -> Indices:
        """Those that reach a circle around the columns (column, coordinate), in order.

        If none does, it is the nearest. A filter needs a row, and must still do what it does where there is no data.
        """
        ruler = self._frame.ruler
        if not len(self._limited) or np.isnan(columns[:, self._frame.horizontal]).any():
            return np.arange(len(self._places))
        points = ruler._tree(columns, self._scales).data
        middle = ((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()
        radius = ruler.distances(columns[middle], columns, self._scales).max()
        slack = 1 + 1e-9
        near = self._limited[self._tree.query_ball_point(points[middle], slack * (radius + self._longest))]
        distances = ruler.distances(columns[middle], self._places[near], self._scales)
        found = np.concatenate([near[distances <= slack * (radius + self._ranges[near])], self._unlimited])
        return np.sort(found) if len(found) else self._limited[[self._tree.query(points[middle])[1]]]
