"""Puts together the taper between a state's cells and some observations, variable by variable."""

import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.frame import DIRECTIONS, Frame
from dafw._support import AnyArray, Array, Indices, InputError, read_only, unknown_name

_MOST_KEPT = 6
_kept: dict[Any, tuple[Any, ...]] = {}  # fixed sensors ask the same at every analysis
_lock = threading.Lock()


def _groups(places: Array, rows: Indices) -> Iterator[tuple[Indices, AnyArray]]:
    """The rows that lack the same coordinates, with which those are."""
    lacking = np.isnan(places[rows])
    codes = lacking @ 2 ** np.arange(places.shape[1])
    for code in np.flatnonzero(np.bincount(codes)):
        yield rows[codes == code], lacking[(codes == code).argmax()]


def _own_half_width(half_width: Any, observed: str | None, known: Collection[str]) -> Any:
    if not isinstance(half_width, Mapping):
        return half_width
    return half_width.get(observed, {name: width for name, width in half_width.items() if name not in known})


def _allowed(touches: Mapping[str, Collection[str]], names: Sequence[str]) -> dict[str, set[str]]:
    """For an observed variable, the names of the fields that it may change."""
    allowed = {observed: {own} if isinstance(own, str) else set(own) for observed, own in touches.items()}
    for name in set().union(*allowed.values()) - set(names) if names else ():
        raise unknown_name("variable to touch", name, names)
    return allowed


def _pairs(frame: Frame, cells: Array, reached: Indices, places: Array, rows: Indices, widths: Array) -> Iterator[Any]:
    """The weights, cells and rows of all pairs within reach. A coordinate that either lacks sets no limit."""
    for own_rows, rows_lack in _groups(places, rows):
        for own_cells, cells_lack in _groups(cells, reached):
            limits = np.where(rows_lack | cells_lack, np.inf, widths)
            first, second, weights = frame.ruler.pairs(cells[own_cells], places[own_rows], limits)
            yield weights, own_cells[first], own_rows[second]


class Request(NamedTuple):
    """The arguments of `Space.tapers`. `fields` has the cells of each by name, unless the `cells` are other places."""

    cells: Array
    fields: Mapping[str, slice]
    places: Array
    half_width: Any
    variables: AnyArray | None
    touches: Mapping[str, Collection[str]]


def _built(frame: Frame, request: Request) -> Any:
    from scipy.sparse import csr_array

    cells, fields, places, half_width, variables, touches = request
    allowed = _allowed(touches, list(fields))
    by_variable = half_width.keys() - {*frame.names, *DIRECTIONS} if isinstance(half_width, Mapping) else set()
    if variables is None and (touches or by_variable) and len(fields) != 1:
        raise InputError(f"the observations name no variable, so localise by a coordinate: {', '.join(frame.names)}")
    variables = np.full(len(places), next(iter(fields), "")) if variables is None else variables
    found: list[Any] = []
    for observed in np.unique(variables).tolist() if touches or by_variable else [None]:
        reached = np.full(len(cells), True)
        for name in fields.keys() - allowed.get(observed, fields.keys()):
            reached[fields[name]] = False
        rows = np.arange(len(places)) if observed is None else np.flatnonzero(variables == observed)
        widths = frame.half_widths(_own_half_width(half_width, observed, by_variable))
        found += _pairs(frame, cells, np.flatnonzero(reached), places, rows, widths)
    data, *positions = map(np.concatenate, zip(*found, strict=True)) if found else np.empty((3, 0), np.intp)
    matrix = csr_array((data, tuple(positions)), shape=(len(cells), len(places)), dtype=float)
    for values in (matrix.data, matrix.indices, matrix.indptr):
        read_only(values)
    return matrix


def tapers(frame: Frame, request: Request) -> Any:
    """The weights between cells and places, as `Space.tapers` gives them."""
    cells, fields, places, half_width, variables, touches = request
    own = id(cells) if not cells.flags.writeable else cells.tobytes()
    named = None if variables is None else variables.tobytes()
    key = id(frame), own, repr((fields, half_width, touches)), places.tobytes(), named
    with _lock:
        entry = _kept.pop(key, None)
    # An entry holds on to the objects whose identity is in its key.
    entry = entry or (_built(frame, request), frame, cells)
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
