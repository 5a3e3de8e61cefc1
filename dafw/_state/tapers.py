"""Puts together the taper between a state's cells and some observations, kind by kind."""

import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.frame import DIRECTIONS, Frame
from dafw._support import AnyArray, Array, Indices, InputError, compiled, read_only, unknown_name

_MOST_KEPT = 6
_kept: dict[Any, tuple[Any, ...]] = {}  # fixed sensors ask the same at every analysis
_lock = threading.Lock()


def _groups(places: Array, rows: Indices) -> Iterator[tuple[Indices, AnyArray]]:
    """The rows that lack the same coordinates, with which those are."""
    lacking = np.isnan(places[rows])
    codes = lacking @ 2 ** np.arange(places.shape[1])
    for code in np.flatnonzero(np.bincount(codes)):
        yield rows[codes == code], lacking[(codes == code).argmax()]


class Localisation(NamedTuple):
    """Some observations, and how they are localised. A setting for a row's kind goes before one for its variable."""

    places: Array
    half_width: Any
    variables: AnyArray | None
    kinds: AnyArray | None
    touches: Mapping[str, Collection[str]]

    @classmethod
    def of(cls, places: Any, half_width: Any, variables: Any, kinds: Any, touches: Any = None) -> "Localisation":
        """From the arguments as a filter gives them."""
        variables, kinds = (None if names is None else np.asarray(names, dtype=str) for names in (variables, kinds))
        return cls(np.asarray(places, dtype=float), half_width, variables, kinds, touches or {})

    @property
    def key(self) -> Any:
        """Something hashable that is equal only for the same request."""
        named = [None if names is None else names.tobytes() for names in (self.variables, self.kinds)]
        return repr((self.half_width, self.touches)), self.places.tobytes(), *named

    def allowed(self, fields: Sequence[str]) -> dict[str, set[str]]:
        """For an observed kind or variable, the names of the fields that it may change."""
        allowed = {observed: {own} if isinstance(own, str) else set(own) for observed, own in self.touches.items()}
        for name in set().union(*allowed.values()) - set(fields) if fields else ():
            raise unknown_name("variable to touch", name, fields)
        return allowed

    def _half_widths(self, frame: Frame) -> tuple[dict[str, Any], Any]:
        """The half-widths by kind or variable, and that of all other rows."""
        if not isinstance(self.half_width, Mapping):
            return {}, self.half_width
        general = {name: width for name, width in self.half_width.items() if name in (*frame.names, *DIRECTIONS)}
        return {name: width for name, width in self.half_width.items() if name not in general}, general

    def alike(self, frame: Frame, fields: Sequence[str]) -> Iterator[tuple[Indices, Any, str | None]]:
        """The rows that are localised alike, with their half-width and their key in `touches`, if they have one."""
        own, general = self._half_widths(frame)
        if not (own or self.touches):
            yield np.arange(len(self.places)), general, None
            return
        if self.variables is None and self.kinds is None and len(fields) != 1:
            names = ", ".join(frame.names)
            raise InputError(f"the observations name no variable, so localise by a coordinate: {names}")
        variables = np.full(len(self.places), next(iter(fields), "")) if self.variables is None else self.variables
        for variable in np.unique(variables).tolist():
            rows = np.flatnonzero(variables == variable)
            kinds = (variables if self.kinds is None else self.kinds)[rows]
            for kind in [variable] if (kinds == variable).all() else np.unique(kinds).tolist():
                key = next((name for name in (kind, variable) if name in self.touches), None)
                yield rows[kinds == kind], own.get(kind, own.get(variable, general)), key

    def explicit_half_width(self, frame: Frame, fields: Sequence[str]) -> Any:
        """The half-width, with the default written out if any row has it."""
        own, general = self._half_widths(frame)
        if general or all(half_width for _, half_width, _ in self.alike(frame, fields)):
            return self.half_width
        return own | dict(zip(frame.names, frame.half_widths(None).tolist(), strict=True))

    def limits_height(self, frame: Frame, fields: Sequence[str]) -> bool:
        """Whether any half-width is vertical. One that no row has counts too, so that all tiles answer alike."""
        if not frame.vertical:
            return False
        own, general = self._replace(half_width=self.explicit_half_width(frame, fields))._half_widths(frame)
        given = [half_width for half_width in (*own.values(), general) if half_width]
        return any(np.isfinite(frame.half_widths(half_width)[frame.vertical]).any() for half_width in given)

    def ranges(self, frame: Frame, fields: Sequence[str]) -> Array:
        """The horizontal distance from which each row has no weight."""
        ranges = np.empty(len(self.places))
        across = [column for column in range(len(frame.names)) if column not in frame.vertical]
        for rows, half_width, _ in self.alike(frame, fields):
            placed = np.isfinite(self.places[rows][:, across])
            widths = frame.half_widths(half_width)[across]
            ranges[rows] = 2 * np.where(placed, widths, 0.0).max(axis=1, initial=0.0)
        unplaced = np.isnan(self.places[:, frame.horizontal]).any(axis=1)
        return np.where(unplaced | (ranges == 0), np.inf, ranges)


def _pairs(frame: Frame, cells: Array, reached: Indices, places: Array, rows: Indices, widths: Array) -> Iterator[Any]:
    """The weights, cells and rows of all pairs within reach. A coordinate that either lacks sets no limit."""
    for own_rows, rows_lack in _groups(places, rows):
        for own_cells, cells_lack in _groups(cells, reached):
            limits = np.where(rows_lack | cells_lack, np.inf, widths)
            first, second, weights = frame.ruler.pairs(cells[own_cells], places[own_rows], limits)
            yield weights, own_cells[first], own_rows[second]


class Request(NamedTuple):
    """The places of some `cells`, and the `rows` to weigh there. `fields` selects the cells of each field by name."""

    cells: Array
    fields: Mapping[str, Any]
    rows: Localisation


def built(frame: Frame, request: Request) -> Any:
    """The sparse weights (cell, row). Each cell has its rows in their order."""
    from scipy.sparse import csr_array

    cells, fields, rows = request
    allowed = rows.allowed(list(fields))
    found: list[Any] = []
    for own, half_width, key in rows.alike(frame, list(fields)):
        reached = np.full(len(cells), True)
        for name in () if key is None else fields.keys() - allowed[key]:
            reached[fields[name]] = False
        found += _pairs(frame, cells, np.flatnonzero(reached), rows.places, own, frame.half_widths(half_width))
    data, of_cells, of_rows = map(np.concatenate, zip(*found, strict=True)) if found else np.empty((3, 0), np.intp)
    shape = len(cells), len(rows.places)
    matrix = csr_array(_compressed(data.astype(float, copy=False), of_cells, of_rows, *shape), shape=shape)
    for values in (matrix.data, matrix.indices, matrix.indptr):
        read_only(values)
    return matrix


@compiled
def _starts(labels: Indices, count: int) -> Indices:
    starts = np.zeros(count + 1, np.intp)
    for label in labels:
        starts[label + 1] += 1
    return starts.cumsum()


@compiled
def _compressed(weights: Array, cells: Indices, rows: Indices, cell_count: int, row_count: int) -> Any:
    """The arrays of a CSR matrix, by two counting sorts. SciPy would sort each cell's rows by comparing them."""
    by_row, free = np.empty(len(rows), np.intp), _starts(rows, row_count)
    for pair, row in enumerate(rows):
        by_row[free[row]] = pair
        free[row] += 1
    starts = _starts(cells, cell_count)
    data, indices, free = np.empty(len(rows)), np.empty(len(rows), np.intp), starts.copy()
    for chosen in by_row:
        position = free[cells[chosen]]
        data[position], indices[position] = weights[chosen], rows[chosen]
        free[cells[chosen]] += 1
    return data, indices, starts


def tapers(frame: Frame, request: Request) -> Any:
    """The weights between cells and places, as `Space.tapers` gives them."""
    cells, fields, rows = request
    own = id(cells) if not cells.flags.writeable else cells.tobytes()
    key = id(frame), own, repr(fields), rows.key
    with _lock:
        entry = _kept.pop(key, None)
    # An entry holds on to the objects whose identity is in its key.
    entry = entry or (built(frame, request), frame, cells)
    with _lock:
        _kept[key] = entry
        while len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return entry[0]


def padded(matrix: Any) -> tuple[Indices, Array]:
    """The columns and the weights of each row, the largest weight first, padded with zeros to the longest."""
    if (known := vars(matrix).get("padded")) is None:
        counts = np.diff(matrix.indptr)
        owners = np.repeat(np.arange(len(counts)), counts)
        order, where = np.lexsort((-matrix.data, owners)), (owners, np.arange(len(owners)) - matrix.indptr[owners])
        shape = len(counts), max(1, counts.max())
        columns, weights = np.zeros(shape, np.intp), np.zeros(shape)
        columns[where], weights[where] = matrix.indices[order], matrix.data[order]
        known = matrix.padded = read_only(columns), read_only(weights)
    return known  # type: ignore[no-any-return]
