"""The nearest physical state in the metric of the localised analysis covariance."""

import math
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_kalman._conservative import Correcting, Physics, require_possible, shifted
from dafw_kalman._projection import uncertainty
from dafw_kalman._tapered import is_by_variable, tapered

_TOLERANCE = 1e-7  # in standard deviations
_MOST_SWEEPS = 5000
_OVERSHOOT = 1.4  # successive over-relaxation


@dafw.compiled
def _multipliers(starts: Indices, columns: Indices, entries: Array, diagonal: Array, low: Array, high: Array) -> Array:
    """Solve the dual problem of one member by Hildreth's method, which meets one constraint after another.

    The sparse matrix is the covariance of the constrained quantities, and each must move by `low` to `high`.
    """
    multipliers, moves = np.zeros(len(low)), np.zeros(len(low))
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for row in range(len(low)):
            if diagonal[row] < 1e-12:  # a total in which the members do not differ
                continue
            stiffness = diagonal[row] / _OVERSHOOT
            released = moves[row] - multipliers[row] * stiffness
            change = (min(max(released, low[row]), high[row]) - released) / stiffness - multipliers[row]
            if abs(change) > _TOLERANCE / 10:
                largest = max(largest, abs(change))
                multipliers[row] += change
                for entry in range(starts[row], starts[row + 1]):
                    moves[columns[entry]] += change * entries[entry]
        if largest < _TOLERANCE:
            break
    return multipliers


def _constraints(state: Array, physics: Physics, spread: Array, volumes: Array) -> tuple[Any, Array, Array]:
    """Sparse rows (constraint, cell) on moves in standard deviations, and each member's least and greatest of them."""
    from scipy.sparse import csr_array

    found = []  # the columns, entries, row lengths, least and greatest values of each group of rows
    for (_, own, lower, upper, conserved), mass in zip(physics.promises, physics.masses.T, strict=True):
        cells = own.start + np.flatnonzero(spread[own])
        if len(cells) and (lower, upper) != (-math.inf, math.inf):
            low, high = ((bound - state[:, cells]) / spread[cells] for bound in (lower, upper))
            found.append((cells, np.ones(len(cells)), np.ones(len(cells), int), low, high))
        if len(cells) and conserved:
            shares = volumes[cells] * spread[cells]
            size = shares.max() * np.linalg.norm(shares / shares.max())
            missing = (mass - state[:, own] @ volumes[own])[:, None] / size
            found.append((cells, shares / size, np.array([len(cells)]), missing, missing))
    if not found:
        return csr_array((0, len(spread))), state[:, :0].copy(), state[:, :0].copy()
    columns, entries, lengths, low, high = map(np.hstack, zip(*found, strict=True))
    matrix = csr_array((entries, columns, np.append(0, lengths.cumsum())), shape=(len(lengths), len(spread)))
    return matrix, np.ascontiguousarray(low), np.ascontiguousarray(high)


@attrs.frozen(kw_only=True)
class Constrained(Correcting):
    """Any filter, with each member moved to the nearest physical state in the metric of the analysis covariance.

    So a bound on one variable also corrects the others. The covariance is that of the analysed members, tapered.
    The other settings are those of `Conservative`.

    Attributes:
        half_width: of the taper, as a number or by axis. By default it is that of the `base`, or else four cells.
    """

    needs_no_copies = True

    half_width: Any = fields.half_width()

    def validate(self, scenario: dafw.Scenario) -> None:
        super().validate(scenario)
        if is_by_variable(self.half_width, scenario.model.space):
            names = ", ".join(scenario.model.space.coordinates)
            raise dafw.InputError(f"Constrained.half_width serves all variables: give a number, or one for {names}")

    def _taper(self, space: dafw.Space) -> Any:
        inherited = getattr(self.base, "half_width", None)
        half_width = self.half_width or (None if is_by_variable(inherited, space) else inherited)
        # Along an axis that some variable lacks, a taper would not leave a covariance.
        places = np.where(np.isnan(space.places).any(axis=0), np.nan, space.places)
        return space.tapers(places, half_width, among=places)

    def _nearest(self, state: Array, physics: Physics, weights: Array) -> Array:
        require_possible(state, physics)
        parts = [state[:, promise.cells] for promise in physics.promises]
        spread = np.concatenate([uncertainty(part, weights) * abs(part).max() for part in parts])
        anomalies = np.sqrt(weights)[:, None] * (state - weights @ state) / np.where(spread > 0, spread, np.inf)
        correlation, moved = tapered(self._taper(physics.space), anomalies, anomalies), state.copy()
        groups = np.array_split(np.arange(len(state)), len(physics.volumes))  # members that share their volumes
        for members, volumes in zip(groups, physics.volumes, strict=True):
            own = physics._replace(masses=physics.masses[members])
            rows, low, high = _constraints(state[members], own, spread, volumes)
            responses = rows @ correlation
            dual = responses @ rows.T
            matrix = dual.indptr, dual.indices, dual.data, dual.diagonal()
            multipliers = np.array([_multipliers(*matrix, *limits) for limits in zip(low, high, strict=True)])
            moved[members] += spread * (multipliers @ responses)
        # This removes the solver's tolerance, and serves the cells in which the members do not differ.
        return shifted(moved, physics, weights)
