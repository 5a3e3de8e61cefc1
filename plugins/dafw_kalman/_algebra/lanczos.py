"""The square-root update of single cells, for groups too small to repay a matrix of their own.

A cell needs (I + A) ** -1/2 times its own anomalies only, where A sums the weighted outer products of the predictions.
Lanczos' method finds that in a few products with A, several times as fast as a decomposition would.
"""

import functools
import math
from typing import Any

import numpy as np

import dafw
from dafw import Array, Indices
from dafw_kalman._algebra.transform import WELL_CONDITIONED

_POLES = 32  # enough for 14 digits, up to WELL_CONDITIONED
_REORDERED = {"reassoc", "contract"}  # lets sums use vectors


@functools.cache
def quadrature() -> tuple[Array, Array]:
    """Poles and weights with sum(weight / (pole + a)) = (1 + a) ** -1/2, by Hale, Higham and Trefethen's rule.

    The first pole is an extra one with no weight, which gives the plain inverse. The weights are (1, pole).
    """
    from scipy.special import ellipj, ellipkm1

    ratio = 1 / WELL_CONDITIONED
    step = ellipkm1(ratio) / _POLES
    sine, cosine, delta, _ = ellipj((np.arange(_POLES // 2) + 0.5) * step, 1 - ratio)
    poles, weights = (sine / cosine) ** 2, 2 * step / math.pi * delta / cosine**2
    # The upper half mirrors the lower, and would lose digits if it were evaluated directly.
    mirrored = 1 / (ratio * poles), weights / (math.sqrt(ratio) * poles)
    return 1 + np.concatenate([[0], poles, mirrored[0]]), np.concatenate([[0], weights, mirrored[1]])[None]


@dafw.compiled(fastmath=_REORDERED, inline="always")
def _dot(first: Array, row: int, second: Array, other_row: int) -> float:
    total = 0.0
    for member in range(first.shape[1]):
        total += first[row, member] * second[other_row, member]
    return total


@dafw.compiled(fastmath=_REORDERED, inline="always")
def _add(target: Array, row: int, factor: float, source: Array, other_row: int) -> None:
    for member in range(target.shape[1]):
        target[row, member] += factor * source[other_row, member]


@dafw.compiled(fastmath=_REORDERED)
def _lanczos(predictions: Array, rows: Indices, weights: Array, basis: Array, bands: Array) -> int:
    """Extend the unit vector basis[0] to a basis in which A is tridiagonal, until more would change nothing.

    `bands` gets the diagonal and the entries beside it. Returns the number of vectors.
    """
    pivot, residual, most = 1.0, 1.0, min(len(rows) + 1, basis.shape[1])
    for step in range(most):
        new, diagonal = step + 1, 0.0
        basis[new] = 0.0
        for near in range(len(rows)):
            seen = _dot(predictions, rows[near], basis, step)
            diagonal += weights[near] * seen * seen
            _add(basis, new, weights[near] * seen, predictions, rows[near])
        beside = bands[1, step - 1] if step else 0.0
        _add(basis, new, -diagonal, basis, step)
        _add(basis, new, -beside, basis, max(step - 1, 0))
        for earlier in range(new):  # rounding would bring back directions that are already there
            bands[2, earlier] = _dot(basis, new, basis, earlier)
        for earlier in range(new):
            _add(basis, new, -bands[2, earlier], basis, earlier)
        length = math.sqrt(_dot(basis, new, basis, new))
        bands[0, step], bands[1, step] = diagonal, length
        pivot = 1 + diagonal - beside * beside / pivot
        residual *= length / pivot
        if residual < 1e-14:
            return new
        inverse = 1 / length
        for member in range(basis.shape[1]):
            basis[new, member] *= inverse
    return most


@dafw.compiled(fastmath=_REORDERED)
def _solve(bands: Array, size: int, poles: Array, inverses: Array, solutions: Array) -> None:
    """For every pole at once, solve (pole + the tridiagonal matrix) x = the first unit vector."""
    for pole in range(len(poles)):
        solutions[0, pole] = inverses[0, pole] = 1 / (poles[pole] + bands[0, 0])
    for row in range(1, size):
        diagonal, beside = bands[0, row], bands[1, row - 1]
        for pole in range(len(poles)):
            inverses[row, pole] = 1 / (poles[pole] + diagonal - beside * beside * inverses[row - 1, pole])
            solutions[row, pole] = -beside * solutions[row - 1, pole] * inverses[row, pole]
    for row in range(size - 2, -1, -1):
        beside = bands[1, row]
        for pole in range(len(poles)):
            solutions[row, pole] -= beside * inverses[row, pole] * solutions[row + 1, pole]


@dafw.compiled(fastmath=_REORDERED)
def update_apart(
    states: Array, chosen: Indices, groups: Any, predictions: Array, innovation: Array, poles: Array, shares: Array
) -> None:
    """Update the `chosen` groups of anomalies (time, member, cell), one cell and time after another."""
    (cells, starts, firsts, all_rows, all_weights), (times, members) = groups, states.shape[:2]
    basis, bands, own = np.empty((members + 1, members)), np.empty((3, members)), np.empty((2, members))
    inverses, solutions = np.empty((members, len(poles))), np.empty((members, len(poles)))
    for group in chosen:
        rows, weights = all_rows[firsts[group] : firsts[group + 1]], all_weights[firsts[group] : firsts[group + 1]]
        own[1] = 0.0  # the innovations, carried into the space of the members
        for near in range(len(rows)):
            _add(own, 1, weights[near] * innovation[rows[near]], predictions, rows[near])
        for value in range(starts[group] * times, starts[group + 1] * times):
            time, cell, largest = value % times, cells[value // times], 0.0
            for member in range(members):
                largest = max(largest, abs(states[time, member, cell]))
            if largest < 1e-300:
                continue
            for member in range(members):
                own[0, member] = states[time, member, cell] / largest  # its square could underflow
            length = math.sqrt(_dot(own, 0, own, 0))
            for member in range(members):
                basis[0, member], own[0, member] = own[0, member] / length, 0.0
            size = _lanczos(predictions, rows, weights, basis, bands)
            _solve(bands, size, poles, inverses, solutions)
            shift = 0.0
            for row in range(size):
                shift += solutions[row, 0] * _dot(basis, row, own, 1)
                _add(own, 0, _dot(solutions, row, shares, 0), basis, row)
            for member in range(members):
                states[time, member, cell] = (own[0, member] + shift) * (length * largest)
