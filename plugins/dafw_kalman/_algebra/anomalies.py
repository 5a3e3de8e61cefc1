"""Compiled loops over members (member, column). On a small ensemble, each is several times as fast as NumPy."""

import math

import numpy as np
from numpy.typing import NDArray

import dafw
from dafw import Array, Indices

# For a loop that allocates nothing. Counting references would be most of a call's cost.
lean = dafw.compiled(_nrt=False)


@lean
def any_of(marks: NDArray[np.bool_]) -> bool:
    """Whether any is true."""
    return bool(marks.any())


@lean
def fill_mean(values: Array, mean: Array) -> None:
    """Put into `mean` that of as many of the first columns as it holds."""
    mean[:] = 0.0
    for member in range(len(values)):
        for column in range(len(mean)):
            mean[column] += values[member, column]
    for column in range(len(mean)):
        mean[column] /= len(values)


@lean
def _centre(values: Array, mean: Array, anomalies: Array) -> None:
    fill_mean(values, mean)
    for member in range(len(values)):
        for column in range(len(mean)):
            anomalies[member, column] = values[member, column] - mean[column]


def centred(values: Array) -> tuple[Array, Array]:
    """The members' mean, and the anomalies about it."""
    mean, anomalies = np.empty(values.shape[1]), np.empty(values.shape)
    _centre(np.ascontiguousarray(values, float), mean, anomalies)
    return mean, anomalies


@lean
def shift(members: Array, mean: Array) -> None:
    """Add a mean to every member, in place."""
    for member in range(len(members)):
        for column in range(len(mean)):
            members[member, column] += mean[column]


@lean
def standardise(deviations: Array, expected: Array, values: Array, variance: Array, innovation: Array) -> None:
    """Divide the deviations by the root of (E - 1) R in place, and fill in the innovation in that scale."""
    scale = innovation  # until the last loop
    for row in range(len(variance)):
        scale[row] = 1 / math.sqrt((len(deviations) - 1) * variance[row])
    for member in range(len(deviations)):
        for row in range(len(variance)):
            deviations[member, row] *= scale[row]
    for row in range(len(variance)):
        scale[row] *= values[row] - expected[row]


@dafw.compiled
def widen(members: Array, columns: int, factor: float) -> None:
    """Multiply the anomalies in the first columns by a factor, in place."""
    mean = np.empty(columns)
    fill_mean(members, mean)
    for member in range(len(members)):
        for column in range(columns):
            members[member, column] += (factor - 1) * (members[member, column] - mean[column])


@dafw.compiled
def of_cells(members: Array, cells: Indices) -> Array:
    """`members[:, cells]`, in C order."""
    values = np.empty((len(members), len(cells)))
    for member in range(len(members)):
        for position, cell in enumerate(cells):
            values[member, position] = members[member, cell]
    return values


@dafw.compiled
def gathered(values: Array, rows: Indices) -> Array:
    """`values[rows]`, by a plain loop."""
    chosen = np.empty((len(rows), values.shape[1]))
    for position, row in enumerate(rows):
        for column in range(values.shape[1]):
            chosen[position, column] = values[row, column]
    return chosen
