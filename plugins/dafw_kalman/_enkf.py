"""The ensemble Kalman filter with perturbed observations."""

import math
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, Indices
from dafw_kalman._algebra.anomalies import centred, fill_mean
from dafw_kalman._correlated import with_correlation
from dafw_kalman._filters import Kalman, Terms
from dafw_kalman._local import Localised
from dafw_kalman._tapered import is_by_variable, rows_by_kind, tapered


def _errors(terms: Terms, rng: np.random.Generator) -> Array:
    errors = centred(rng.standard_normal(terms.scaled.shape))[1] / math.sqrt(len(terms.scaled) - 1)
    return errors if terms.placed is None else with_correlation(errors, terms.placed)


@dafw.compiled
def _perturb(normals: Array, scaled: Array, innovation: Array) -> None:
    """Turn normals into each member's own innovations, with errors as `_errors` makes them."""
    mean, size = np.empty(len(innovation)), 1 / math.sqrt(len(normals) - 1)
    fill_mean(normals, mean)
    for member in range(len(normals)):
        for row in range(len(mean)):
            normals[member, row] = (normals[member, row] - mean[row]) * size - scaled[member, row] + innovation[row, 0]


@attrs.frozen(kw_only=True)
class EnKF(Localised):
    """The ensemble Kalman filter with perturbed observations.

    Its settings are those of `LETKF`, but for `squared_taper`. A `half_width` tapers the covariances of forecast and
    errors, and by default there is none.
    """

    needs_no_copies = True

    @property
    def _half_width(self) -> Any:
        return self.half_width or math.inf

    @property
    def _form(self) -> Any:
        """The class whose treatment of parameters, inflation and non-detects applies."""
        return Localised if self.half_width or self.touches else Kalman

    @property
    def exact(self) -> bool:
        return bool(self._form.exact.fget(self))

    def _measurements(self, problem: dafw.Problem, expected: Array, predicted: Array) -> Any:
        return self._form._measurements(self, problem, expected, predicted)

    def _with_places(self, terms: Terms, members: dafw.Ensemble, problem: dafw.Problem) -> Any:
        return self._form._with_places(self, terms, members, problem)

    def _reach(self, terms: Terms, problem: dafw.Problem) -> Any:
        return self._form._reach(self, terms, problem)

    def _unobserved(self, reach: Array | None, problem: dafw.Problem) -> Any:
        return self._form._unobserved(self, reach, problem)

    def _signal(self, terms: Terms, problem: dafw.Problem) -> Any:
        return self._form._signal(self, terms, problem)

    def reach(self, space: dafw.Space, observed: dafw.Batch) -> Array | None:
        # With a taper it solves one system for all rows, whose solution is no matrix on the members.
        return None if self._form is Localised else np.full(len(observed), np.inf)

    def _update(self, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> Array:
        if self._form is Localised:
            return super()._update(terms, problem, rng)
        innovations = rng.standard_normal(terms.scaled.shape)
        _perturb(innovations, terms.scaled, terms.innovation)
        updated = terms.transform.increments(innovations.T, terms.anomalies)
        updated += terms.anomalies
        return updated

    def _update_cells(self, states: Array, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> None:
        from scipy.sparse import identity
        from scipy.sparse.linalg import splu

        to_cells, to_rows = self._taper(problem), self._taper(problem, problem.observed.places)
        source = terms.placed or terms
        targets, predictions = source.innovation.T + _errors(terms, rng), source.scaled.copy()
        groups = self._groups(problem)
        for rows, touched in groups:
            own_cells, own_rows = (taper if len(groups) == 1 else taper[:, rows] for taper in (to_cells, to_rows))
            deviations = centred(predictions[:, rows])[1]
            among = own_rows if len(groups) == 1 else own_rows[rows]
            errors = identity(len(rows))
            if terms.placed is not None:  # untapered, they would be blamed for all that distant rows have in common
                errors = among * terms.placed.covariance[rows][:, rows]
            solver = splu((tapered(among, deviations, deviations) + errors).tocsc(), permc_spec="MMD_AT_PLUS_A")
            weights = solver.solve((targets - predictions)[:, rows].T)
            for values in states:
                values += (tapered(own_cells, centred(values)[1], deviations) @ weights).T
            if len(groups) > 1:
                predictions += touched * (tapered(own_rows, centred(predictions)[1], deviations) @ weights).T

    def _groups(self, problem: dafw.Problem) -> list[tuple[Indices, Any]]:
        """Rows to assimilate together, each with the rows whose predictions they may change.

        Kinds that are localised differently go one after another, as their joint taper would be no covariance.
        """
        observed, space, touches = problem.observed, problem.space, self.touches or {}
        by_variable = is_by_variable(self.half_width, space)
        if not (touches or by_variable):
            return [(np.arange(len(observed)), True)]
        return list(rows_by_kind(observed, space, {*touches, *(self.half_width if by_variable else ())}, touches))
