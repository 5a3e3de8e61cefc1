"""Covariances that are kept only where a sparse taper has an entry."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

import dafw
from dafw import Array, Indices


@dafw.compiled(fastmath={"reassoc", "contract"})
def _products(starts: Indices, columns: Indices, first: Array, second: Array) -> Array:
    products = np.zeros(len(columns))
    for row in range(len(first)):
        for entry in range(starts[row], starts[row + 1]):
            total, column = 0.0, columns[entry]
            for member in range(first.shape[1]):
                total += first[row, member] * second[column, member]
            products[entry] = total
    return products


def products(taper: Any, first: Array, second: Array) -> Array:
    """The entries of first.T @ second at which the sparse `taper` has one, in its order. Both have a row a member."""
    return _products(taper.indptr, taper.indices, np.ascontiguousarray(first.T), np.ascontiguousarray(second.T))


def tapered(taper: Any, first: Array, second: Array) -> Any:
    """The `taper` times first.T @ second, entry by entry."""
    return type(taper)((taper.data * products(taper, first, second), taper.indices, taper.indptr), shape=taper.shape)


def row_maxima(taper: Any, values: Array) -> Array:
    """The largest of each row's `values`, which stand for the taper's entries, or zero for an empty row."""
    largest, filled = np.zeros(taper.shape[0]), np.diff(taper.indptr) > 0
    largest[filled] = np.maximum.reduceat(values, taper.indptr[:-1][filled])
    return largest


def is_by_variable(half_width: Any, space: dafw.Space) -> bool:
    """Whether a half-width differs by kind of observation or observed variable."""
    return isinstance(half_width, Mapping) and not half_width.keys() <= {*space.coordinates, "horizontal", "vertical"}


def rows_by_kind(
    observed: dafw.Batch, space: dafw.Space, named: Collection[str], touches: Mapping[str, Collection[str]]
) -> Iterator[tuple[Indices, Any]]:
    """The rows of each variable, with the `named` kinds apart, and which rows' predictions each set may change."""
    variables = np.full(len(observed), "") if observed.variable is None else observed.variable
    kinds = variables if observed.kind is None else observed.kind
    kinds = np.where(np.isin(kinds, list(named)), kinds, variables)
    for variable in np.unique(variables).tolist():
        for kind in np.unique(kinds[variables == variable]).tolist():
            spared = space.slices.keys() - set(touches.get(kind, touches.get(variable, space.slices)))
            yield np.flatnonzero((variables == variable) & (kinds == kind)), ~np.isin(variables, list(spared))
