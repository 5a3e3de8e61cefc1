"""Groups the cells that weigh all observations alike, so that a local filter needs weights for each group only."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dafw._grids import Frame
from dafw._state.columns import Columns, numbered
from dafw._state.tapers import Localisation, Request, built
from dafw._support import Array, Indices, read_only

Block = tuple[Indices, Indices, Any]
"""Cells, the position among them at which each group starts, and the sparse weights (group, place)."""

_BLOCK_PAIRS = 2**18  # or two for each cell of a larger state
_KEPT_PAIRS = 2**23  # or 16 for each cell
_SAMPLE_STEP = 61  # a prime, so that the sample does not follow one line of the grid
_MOST_KEPT = 4
_lock = threading.Lock()


class _Groups(NamedTuple):
    cells: Indices  # group after group
    starts: Indices
    places: Array
    classes: Indices  # of each group's fields


class Neighbourhoods:
    """Those of one space. It remembers the latest, because fixed sensors ask the same at every analysis."""

    def __init__(self, frame: Frame, fields: Mapping[str, slice], columns: Columns) -> None:
        self._frame, self._fields, self._columns = frame, fields, columns
        self._groups: dict[Any, _Groups] = {}
        self._kept: dict[Any, list[Block]] = {}

    def blocks(self, rows: Localisation, cell_places: Callable[[], Array]) -> Iterable[Block]:
        """As `Space.neighbourhoods` gives them. The places of the cells are asked for only if their heights count."""
        key = rows.key
        known = self._kept.get(key)
        if known is not None:
            return known
        classes = self._classes(rows)
        by_height = rows.limits_height(self._frame, list(self._fields))
        if (classes, by_height) not in self._groups:
            self._groups[classes, by_height] = self._grouped(classes, cell_places() if by_height else None)
        return self._remembered(key, self._built(self._groups[classes, by_height], classes, rows))

    def _classes(self, rows: Localisation) -> tuple[int, ...]:
        """A number for each field, which it shares with those that the same observations may change."""
        allowed = rows.allowed(list(self._fields)).values()
        touched_by = [[name in names for names in allowed] for name in self._fields]
        return tuple(map(touched_by.index, touched_by))

    def _grouped(self, classes: tuple[int, ...], cell_places: Array | None) -> _Groups:
        columns, column_places = self._columns
        class_of_cells = np.zeros(len(columns), np.intp)
        for cells, number in zip(self._fields.values(), classes, strict=True):
            class_of_cells[cells] = number
        labels = columns + class_of_cells * len(column_places)
        if cell_places is not None:
            labels = numbered(np.column_stack([labels, cell_places[:, self._frame.vertical]]))[0]
        sizes = np.bincount(labels)
        order, starts = labels.argsort(kind="stable"), np.append(0, sizes[sizes > 0].cumsum())
        firsts = order[starts[:-1]]
        places = column_places[columns[firsts]] if cell_places is None else cell_places[firsts]
        return _Groups(read_only(order), starts, places, class_of_cells[firsts])

    def _built(self, groups: _Groups, classes: tuple[int, ...], rows: Localisation) -> Iterator[Block]:
        def weights(chosen: slice) -> Any:
            fields = {name: groups.classes[chosen] == own for name, own in zip(self._fields, classes, strict=True)}
            return built(self._frame, Request(groups.places[chosen], fields, rows))

        count, pairs = len(groups.places), max(_BLOCK_PAIRS, 2 * len(groups.cells))
        step = count
        if count * len(rows.places) > 4 * pairs:
            most_rows = np.diff(weights(slice(None, None, _SAMPLE_STEP)).indptr).max()
            step = max(1, pairs // max(1, int(most_rows)))
        for first in range(0, count, step):
            starts = groups.starts[first : first + step + 1]
            cells = groups.cells[starts[0] : starts[-1]]
            yield cells, read_only(starts - starts[0]), weights(slice(first, first + step))

    def _remembered(self, key: Any, blocks: Iterator[Block]) -> Iterator[Block]:
        kept, room = [], max(_KEPT_PAIRS, 16 * len(self._columns.of_cells))
        for block in blocks:
            room -= block[2].nnz
            kept.append(block)
            if room < 0:
                kept.clear()
            yield block
        if room >= 0:
            with _lock:
                self._kept[key] = kept
                while len(self._kept) > _MOST_KEPT:
                    del self._kept[next(iter(self._kept))]
