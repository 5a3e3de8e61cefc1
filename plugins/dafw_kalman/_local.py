"""What the localised Kalman filters share, and the local ensemble transform Kalman filter."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_kalman import _non_detects as non_detects
from dafw_kalman._algebra.cell_updates import Groups, update_cells
from dafw_kalman._algebra.transform import UNSEEN
from dafw_kalman._correlated import placed, update_correlated_cells
from dafw_kalman._filters import Kalman, Terms
from dafw_kalman._inflation import local_reach, unit
from dafw_kalman._parameters import validated_update
from dafw_kalman._tapered import row_maxima
from dafw_kalman._tiles import Fixed, Measured

_FAINT = 0.1  # a cell whose nearest observation has less weight is not rotated


@attrs.frozen(kw_only=True)
class Localised(Kalman):
    half_width: Any = fields.half_width()
    touches: Mapping[str, Collection[str]] | None = fields.touches()

    @abstractmethod
    def _update_cells(self, states: Array, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> None:
        """Turn anomalies (time, member, cell) into the analysed members minus the forecast mean, in place."""

    @property
    def exact(self) -> bool:
        return False

    def _taper(self, problem: dafw.Problem, among: Array | None = None) -> Any:
        observed, touches = problem.observed, self.touches if among is None else None
        return problem.space.tapers(
            observed.places, self._half_width, observed.variable, touches, among=among, kinds=observed.kind
        )

    def _neighbourhoods(self, problem: dafw.Problem) -> Iterator[Groups]:
        observed = problem.observed
        blocks = problem.space.neighbourhoods(
            observed.places, self._half_width, observed.variable, self.touches, kinds=observed.kind
        )
        return map(Groups._make, blocks)

    @property
    def _half_width(self) -> Any:
        return self.half_width

    def _measurements(self, problem: dafw.Problem, expected: Array, predicted: Array) -> tuple[Array, Array]:
        if not problem.observed.below_limit.any():
            return problem.as_gaussian(expected, predicted)
        return non_detects.local_measurements(problem, predicted, self._taper(problem, problem.observed.places))

    def _with_places(self, terms: Terms, members: dafw.Ensemble, problem: dafw.Problem) -> Terms:
        if not problem.unwhitened.correlated.any():
            return terms
        return terms._replace(placed=placed(problem.unwhitened, members, terms.scaled, terms.innovation))

    def _update(self, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> Array:
        members, cells = len(terms.anomalies), problem.space.size
        present, latent, past = np.hsplit(terms.anomalies, [cells, cells + terms.parameters])
        if terms.parameters:
            latent, _ = validated_update(terms.transform, terms.innovation, latent)
        states = np.concatenate([present[None], past.reshape(members, past.shape[1] // cells, cells).swapaxes(0, 1)])
        self._update_cells(states, terms, problem, rng)
        return np.hstack([states[0], latent, *states[1:]]) if latent.size or past.size else np.asarray(states[0])

    def _reach(self, terms: Terms, problem: dafw.Problem) -> Array:
        cells, scaled = problem.space.size, (terms.placed or terms).scaled
        predictions = unit(scaled, scaled.shape[1]) * ((scaled**2).sum(axis=0) > UNSEEN)
        reach = local_reach(self._neighbourhoods(problem), unit(terms.anomalies, cells), predictions)
        if not terms.parameters:
            return reach
        latent = terms.anomalies[:, cells : cells + terms.parameters]
        return np.append(reach, validated_update(terms.transform, terms.innovation, latent)[1])

    def _unobserved(self, reach: Array | None, problem: dafw.Problem) -> Indices:
        nearest = np.empty(problem.space.size)
        for groups in self._neighbourhoods(problem):
            nearest[groups.cells] = groups.of_cells(row_maxima(groups.weights, groups.weights.data))
        return np.flatnonzero(nearest < _FAINT)

    def _signal(self, terms: Terms, problem: dafw.Problem) -> Array | None:
        return None


@attrs.frozen(kw_only=True)
class LETKF(Localised):
    """The local ETKF: each column has its own analysis, with Gaspari-Cohn weights on the observations.

    All levels, fields and past states of a column share one transform, unless a vertical half-width or `touches` parts
    them. Parameters have no place, and get as much of the global analysis as cross-validation bears out.
    Inflation fades with the weight of the nearest observation. The other settings are those of `ETKF`.

    Attributes:
        half_width: in the model's distances. The weight is zero from twice this on. By default, four cells.
            A mapping gives one for each axis or for "horizontal" and "vertical", or either for each kind of
            observation or observed variable.
        touches: for a kind of observation or an observed variable, the only variables of the state that it may change.
        squared_taper: multiplies each inverse error variance by the square of its weight, as EnKF-C does.
    """

    needs_no_copies = True

    squared_taper: bool = fields.flag(False)

    def reach(self, space: dafw.Space, observed: dafw.Batch) -> Array | None:
        return space.reach(observed.places, self.half_width, observed.variable, kinds=observed.kind)

    @property
    def _half_width(self) -> Any:
        return self.half_width if self._fixed is None else self._fixed.half_width

    def _neighbourhoods(self, problem: dafw.Problem) -> Iterator[Groups]:
        blocks = super()._neighbourhoods(problem)
        return (block._replace(weights=block.weights.power(2)) for block in blocks) if self.squared_taper else blocks

    def _update_cells(self, states: Array, terms: Terms, problem: dafw.Problem, rng: Any = None) -> None:
        with_signal = terms.signal is not None
        scaled = np.asfortranarray(terms.scaled)  # the solvers go row by row, so this spares each block a copy
        for groups in self._neighbourhoods(problem):
            if terms.placed is None:
                signal = update_cells(states, groups, scaled, terms.innovation, with_signal)
            else:
                signal = update_correlated_cells(states, groups, terms.placed, with_signal)
            if terms.signal is not None:
                np.maximum.at(terms.signal, problem.space.columns[groups.cells[groups.starts[:-1]]], signal)

    def _signal(self, terms: Terms, problem: dafw.Problem) -> Array | None:
        if terms.signal is None:
            terms = terms._replace(signal=np.zeros(len(problem.space.column_places)))
            no_states = np.empty((0, len(terms.scaled), problem.space.size))
            self._update_cells(no_states, terms, problem)
        return terms.signal

    def _with_update(self, fixed: Fixed, predicted: Array, problem: dafw.Problem, rng: np.random.Generator) -> Fixed:
        observed, space = problem.observed, problem.space
        half_width = space.explicit_half_width(observed.places, self.half_width, observed.variable, kinds=observed.kind)
        if not observed.below_limit.any():
            return fixed._replace(half_width=half_width)
        values, variance = self._measurements(problem, predicted.mean(axis=0), predicted)
        return fixed._replace(half_width=half_width, measured=Measured.of(observed, values, variance))

    def _measurements(self, problem: dafw.Problem, expected: Array, predicted: Array) -> tuple[Array, Array]:
        if self._fixed is not None and self._fixed.measured is not None:
            return self._fixed.measured.at(problem.observed)
        return super()._measurements(problem, expected, predicted)

    def _tile_update(
        self, fixed: Fixed, anomalies: Array, problem: dafw.Problem, rng: np.random.Generator
    ) -> tuple[Terms, Array]:
        forecast, signal = problem.forecast, np.zeros(len(problem.space.column_places))
        terms, _ = self._terms(anomalies, fixed.inflated(problem.predictions(forecast)), problem, 0)
        if problem.unwhitened.correlated.any():
            members = forecast if fixed.factor == 1 else forecast.replace(state=fixed.inflated(forecast.state))
            terms = self._with_places(terms, members, problem)
        terms = terms._replace(signal=signal)
        return terms, self._update(terms, problem, rng)
