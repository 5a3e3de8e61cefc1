"""Finds the columns of a state: the cells, of all fields, that lie above one another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dafw._grids import Frame, Geometry
from dafw._support import AnyArray, Array, Indices, read_only


class Columns(NamedTuple):
    """The number of each cell's column, and the place of each column."""

    of_cells: Indices
    places: Array


def numbered(rows: AnyArray) -> tuple[Indices, Indices]:
    """A number for each row that equal rows share, in the order of first appearance, and the first row with each."""
    keys = np.where(np.isnan(rows), np.inf, rows)
    order = np.lexsort(keys.T) if keys.shape[1] else np.arange(len(keys))
    ordered = keys[order]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))[: len(keys)]
    firsts = order[is_new]
    numbers = np.empty(len(keys), np.intp)
    numbers[order] = firsts.argsort().argsort()[is_new.cumsum() - 1]
    return numbers, np.sort(firsts)


def _own_columns(geometry: Geometry) -> Columns:
    """Those of one field's grid that have a cell, with places in its own coordinates."""
    count = geometry.horizontal.size
    of_cells = geometry._of_cells(np.arange(count, dtype=float)).astype(np.intp)
    used = np.bincount(of_cells, minlength=count) > 0
    places = geometry.horizontal.places[used]
    if geometry.vertical is not None:
        places = np.insert(places, geometry._level_column, np.nan, axis=1)
    return Columns((used.cumsum() - 1)[of_cells], places)


def columns_of(frame: Frame, fields: Sequence[tuple[Geometry, list[int]]]) -> Columns:
    """The columns of some fields, each given by its geometry and the positions of its coordinates in the frame."""
    of_cells, places, count = [], [], 0
    for geometry, coordinates in fields:
        own = _own_columns(geometry)
        in_frame = np.full((len(own.places), len(frame.names)), np.nan)
        in_frame[:, coordinates] = own.places
        in_frame[:, frame.vertical] = np.nan
        of_cells.append(own.of_cells + count)
        places.append(in_frame)
        count += len(in_frame)
    every_place = np.vstack(places)
    numbers, firsts = numbered(every_place)
    return Columns(read_only(numbers[np.concatenate(of_cells)]), read_only(every_place[firsts]))
