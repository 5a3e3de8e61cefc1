"""Carries supplied predictions through a local filter, as if each were a cell of the state at its row's place."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from dafw._offline.rows import Moments, Rows
from dafw._offline.tile_space import _field_space, _Part, _TileSpace
from dafw._state import Space, frame_of, geometry_of
from dafw._state.columns import Columns, numbered
from dafw._support import Array, Indices, read_only

_MOST_ROWS = 1024  # in a tile


def _compact(places: Array, rows: Indices) -> Iterator[Indices]:
    """The rows in groups that lie close together, by halving the widest side."""
    if len(rows) <= _MOST_ROWS:
        yield rows
        return
    own = np.nan_to_num(places[rows])
    order = own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable") if own.size else np.arange(len(rows))
    for half in np.array_split(rows[order], 2):
        yield from _compact(places, half)


class Carried:
    """The used rows in `groups`, each a tile, and the moments of their predictions `after` the analysis.

    A row counts as a cell of the field that it names, or else of the first field with the most coordinates.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, fields = rows, rows.space.fields
        numbers = {field.name: number for number, field in enumerate(fields)}
        widest = int(np.argmax([len(field.columns) for field in fields]))
        self._field = np.array([numbers.get(name, widest) for name in rows.variable.distinct])[rows.variable.codes]
        groups = _compact(rows.places[:, frame_of(rows.space).horizontal], np.flatnonzero(rows.group >= 0))
        self.groups = [group[self._field[group].argsort(kind="stable")] for group in groups]
        self.after = Moments(np.full(len(rows), np.nan), np.full(len(rows), np.nan))

    def space(self, number: int) -> Space:
        """That of one group. Its variables have no bounds or totals, since predictions may be in other units."""
        whole, group = self._rows.space, self.groups[number]
        frame, places = frame_of(whole), self._rows.places[group]
        across = places.copy()
        across[:, frame.vertical] = np.nan
        columns, firsts = numbered(across)
        fields = []
        for index, field in enumerate(whole.fields):
            cells = slice(*map(int, self._field[group].searchsorted([index, index + 1])))
            own = places[cells][:, field.columns]
            space = _field_space(field, geometry_of(field.space).frame, _Part(own, np.ones(len(own)), columns[cells]))
            variable = attrs.evolve(field.variable, lower=None, upper=None, conserved=False)
            fields.append(attrs.evolve(field, variable=variable, cells=cells, space=space))
        widest = max((field.space for field in fields), key=lambda space: len(space.coordinates))
        return _TileSpace(
            widest.axes,
            variables=[field.variable for field in fields],
            spherical=whole.spherical,
            cells=geometry_of(widest),
            parts=(frame, tuple(fields)),
            shared=Columns(read_only(columns), read_only(across[firsts])),
        )

    def note(self, number: int, analysed: Array, with_spread: bool) -> None:
        """Keep the moments of one group's analysed predictions (member, row)."""
        moments, group = Moments.of(analysed), self.groups[number]
        self.after.mean[group] = moments.mean
        self.after.spread[group] = moments.spread if with_spread else np.nan
