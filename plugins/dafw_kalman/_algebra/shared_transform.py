"""The square-root update of a group of cells by one matrix, which comes from the Gram matrix of their observations."""

import math
from typing import Any

import numpy as np

import dafw
from dafw import Array, Indices
from dafw_kalman._algebra.anomalies import of_cells
from dafw_kalman._algebra.mild import inverse_root, invert

# Beyond either, the iteration for the root takes longer than a decomposition. It keeps as many digits.
_ITERATED_LOAD = 1e5  # of the error variance
_ITERATED_MEMBERS = 64


@dafw.compiled(fastmath={"contract"})
def _weighted(predictions: Array, innovation: Array, rows: Indices, weights: Array) -> tuple[Array, Array]:
    """The predictions (row, member) times the roots of their weights, and the innovations in the members' space."""
    members = predictions.shape[1]
    weighted, carried = np.empty((len(rows), members)), np.zeros(members)
    for near, row in enumerate(rows):
        root, pull = math.sqrt(weights[near]), weights[near] * innovation[row]
        source, target = predictions[row], weighted[near]
        for member in range(members):
            target[member] = root * source[member]
        for member in range(members):
            carried[member] += pull * source[member]
    return weighted, carried


@dafw.compiled
def _root(gram: Array) -> Array:
    """(I + G) ** -1/2."""
    load = math.sqrt(gram.ravel() @ gram.ravel())
    if load < _ITERATED_LOAD and len(gram) <= _ITERATED_MEMBERS:
        return inverse_root(gram, load)
    values, vectors = np.linalg.eigh(gram)
    return np.asarray((vectors / np.sqrt(1 + values)) @ vectors.T)


@dafw.compiled
def _apply(mixture: Array, states: Array, cells: Indices) -> None:
    """Multiply the members of these cells, at every time, by a matrix."""
    for state in states:
        mixed = mixture @ of_cells(state, cells)
        for member in range(len(mixture)):
            for position, cell in enumerate(cells):
                state[member, cell] = mixed[member, position]


@dafw.compiled
def update_together(
    states: Array, chosen: Indices, groups: Any, predictions: Array, innovation: Array, signal: Array
) -> None:
    """Update the `chosen` groups of anomalies (time, member, cell), and note the degrees of freedom for signal."""
    cells, starts, firsts, rows, weights = groups
    for group in chosen:
        entries = slice(firsts[group], firsts[group + 1])
        weighted, carried = _weighted(predictions, innovation, rows[entries], weights[entries])
        root = _root(weighted.T @ weighted)
        signal[group] = len(root) - root.ravel() @ root.ravel()
        shift = root @ (root @ carried)
        for row in range(len(root)):
            for column in range(len(root)):
                root[row, column] += shift[column]
        _apply(root, states, cells[starts[group] : starts[group + 1]])


@dafw.compiled
def note_signal(chosen: Indices, groups: Any, predictions: Array, innovation: Array, signal: Array) -> None:
    """Note the degrees of freedom for signal of the `chosen` groups, from the smaller of their two Gram matrices."""
    _, _, firsts, rows, weights = groups
    for group in chosen:
        entries = slice(firsts[group], firsts[group + 1])
        weighted, _ = _weighted(predictions, innovation, rows[entries], weights[entries])
        gram = weighted.T @ weighted if len(weighted) > weighted.shape[1] else weighted @ weighted.T
        for row in range(len(gram)):
            gram[row, row] += 1.0
        invert(gram)
        signal[group] = len(gram) - np.trace(gram)
