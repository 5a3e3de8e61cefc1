"""What a Kalman filter fixes once for all the tiles of a state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import dafw
from dafw import Array, Indices
from dafw_kalman._algebra.anomalies import centred


class Measured(NamedTuple):
    """The values and error variances that stand for the rows of these sorted numbers."""

    rows: Indices
    values: Array
    variance: Array

    @classmethod
    def of(cls, observed: dafw.Batch, values: Array, variance: Array) -> "Measured":
        """From those of all rows, in the rows' own order."""
        order = observed.row.argsort()
        return cls(observed.row[order], values[order], variance[order])

    def at(self, observed: dafw.Batch) -> tuple[Array, Array]:
        """Those of a tile's rows."""
        positions = np.searchsorted(self.rows, observed.row)
        return self.values[positions], self.variance[positions]


class Fixed(NamedTuple):
    """The outcome of `prepare`. Each matrix is (member, member), and multiplies the anomalies."""

    factor: float  # on the forecast anomalies
    memory: Mapping[str, float]
    diagnostics: Mapping[str, float]
    rotation: Array | None = None
    terms: Any = None  # of a global filter
    mixture: Array | None = None  # of a global filter
    half_width: Any = None  # of a local filter
    measured: Measured | None = None  # of a local filter, where a row's value depends on other rows

    def inflated(self, predicted: Array) -> Array:
        """The predictions of the inflated members. No tile can predict again, so the operator is taken as linear."""
        if self.factor == 1:
            return predicted
        expected, deviations = centred(predicted)
        return np.asarray(expected + self.factor * deviations)


@dafw.compiled
def mixed(matrix: Array, anomalies: Array) -> Array:
    """The product of the two. Unlike in BLAS, a cell's rounding does not depend on its position in the tile."""
    result = np.zeros(anomalies.shape)
    for first in range(0, anomalies.shape[1], 256):  # a stretch of all members stays in the cache
        for member in range(len(matrix)):
            target = result[member, first : first + 256]
            for other in range(len(matrix)):
                share, source = matrix[member, other], anomalies[other, first : first + 256]
                for cell in range(len(target)):
                    target[cell] += share * source[cell]
    return result
