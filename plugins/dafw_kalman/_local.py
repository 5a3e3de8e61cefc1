"""What the localised Kalman filters share, and the local ensemble transform Kalman filter."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_kalman import _non_detects as non_detects
from dafw_kalman._algebra.transform import UNSEEN
from dafw_kalman._cell_updates import update_cells
from dafw_kalman._correlated import placed, update_correlated_cells
from dafw_kalman._filters import Kalman, Terms
from dafw_kalman._inflation import relatedness, unit
from dafw_kalman._parameters import validated_update
from dafw_kalman._tapered import products, row_maxima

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
        return problem.space.tapers(observed.places, self._half_width, observed.variable, touches, among=among)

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
        members, cells, taper = len(terms.anomalies), problem.space.size, self._taper(problem)
        scaled = (terms.placed or terms).scaled
        predictions = unit(scaled, scaled.shape[1]) * ((scaled**2).sum(axis=0) > UNSEEN)
        correlations = products(taper, unit(terms.anomalies, cells), predictions)
        reach = row_maxima(taper, taper.data * relatedness(correlations**2, 1, members))
        if not terms.parameters:
            return reach
        latent = terms.anomalies[:, cells : cells + terms.parameters]
        return np.append(reach, validated_update(terms.transform, terms.innovation, latent)[1])

    def _unobserved(self, reach: Array | None, problem: dafw.Problem) -> Indices:
        taper = self._taper(problem)
        return np.flatnonzero(row_maxima(taper, taper.data) < _FAINT)


@attrs.frozen(kw_only=True)
class LETKF(Localised):
    """The local ETKF: each cell has its own analysis, with Gaspari-Cohn weights on the observations.

    Parameters have no place, and get as much of the global analysis as cross-validation bears out. Inflation fades
    with the weight of the nearest observation. The other settings are those of `ETKF`.

    Attributes:
        half_width: in the model's distances. The weight is zero from twice this on. By default, four cells.
            A mapping gives one for each axis, or for each observed variable.
        touches: for an observed variable, the only variables of the state that it may change.
    """

    needs_no_copies = True

    def _update_cells(self, states: Array, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> None:
        if terms.placed is None:
            update_cells(states, self._taper(problem), terms.scaled, terms.innovation)
        else:
            update_correlated_cells(states, self._taper(problem), terms.placed)
