"""A serial filter for variables with bounds and exact zeros."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_kalman._algebra.transform import Transform
from dafw_kalman._parameters import validated_update
from dafw_kalman._probits import Marginals, from_probits, to_probits
from dafw_kalman._quantiles import conditioned
from dafw_kalman._serial_errors import RowError, SerialErrors
from dafw_kalman._tapered import rows_by_kind


@dafw.compiled
def _regress(probits: Array, standard: Array, moves: Array, columns: Indices, weights: Array) -> None:
    """Pass the `moves` of a standardised prediction on to some columns of `probits` (column, member)."""
    for index, column in enumerate(columns):
        own, covariance = probits[column], 0.0
        for member in range(len(own)):
            covariance += own[member] * standard[member]
        slope = weights[index] * covariance / (len(own) - 1)
        for member in range(len(own)):
            own[member] += slope * moves[member]


@attrs.frozen(kw_only=True)
class Bounded(dafw.Filter):
    """A local filter that uses the true likelihood, and keeps every member within its variables' bounds.

    It takes one observation at a time. Each member keeps its quantile from the prior of the prediction to its
    posterior, and the moves are regressed on the state. All values take part through the normal scores of their
    ranks, so members may reach a bound exactly, or leave it. It keeps no mass.

    Attributes:
        half_width, touches: the localisation, as `Space.tapers` takes them.
        inflation: multiplies the analysed anomalies of the scores, but a cell's never beyond its forecast spread.
        reruns: for a model with no noise, the number of stages that each update the start of the window with an equal
            share of the likelihood, and run the model again. Zero updates the forecast itself.
        lower, upper: the bounds of a space that has no variables. None removes one.
    """

    needs_no_copies = True

    half_width: Any = fields.half_width()
    touches: Mapping[str, Collection[str]] | None = fields.touches()
    inflation: float = fields.positive(1.0)
    reruns: int = fields.count(0, least=0)
    lower: float | None = fields.number(0.0, optional=True)
    upper: float | None = fields.number(None)

    def __attrs_post_init__(self) -> None:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise dafw.InputError(f"Bounded.lower must be below upper, not {self.lower} and {self.upper}")

    @property
    def keeps(self) -> Collection[str]:
        return ("positivity",) if self.lower is not None and self.lower >= 0 else ()

    def validate(self, scenario: dafw.Scenario) -> None:
        if scenario.members < 2:
            raise dafw.InputError("Bounded estimates a covariance, and needs at least 2 members")
        given = scenario.likelihood
        for part in (given.values() if isinstance(given, Mapping) else [given]) if scenario.parameters else ():
            if isinstance(part, dafw.StudentT) and part.degrees <= 2:
                raise dafw.InputError(
                    "Bounded needs an error variance for parameters, so Student-t needs degrees above 2"
                )
        if self.reruns and scenario.has_noise:
            raise dafw.InputError("Bounded.reruns corrects only the start of a window, so the model must have no noise")
        if scenario.model.space.variables and (self.lower, self.upper) != (0, None):
            raise dafw.InputError("this model's variables have their own bounds, so Bounded takes no lower or upper")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        if not self.reruns:
            return dafw.Analysis(*self._stage(forecast, forecast.state, problem, rng))
        ensemble, start, log_evidence = forecast, forecast.start, 0.0
        for _ in range(self.reruns):
            ensemble, log_density = self._stage(ensemble, start, problem, rng)
            start, log_evidence = ensemble.state, log_evidence + log_density
            ensemble = problem.with_start(ensemble, start)
        lower, upper = self._state_bounds(problem.space)
        return dafw.Analysis(ensemble.replace(state=ensemble.state.clip(lower, upper)), log_evidence)

    def _stage(
        self, ensemble: dafw.Ensemble, state: Array, problem: dafw.Problem, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        """The members with this `state` of theirs given one stage's share of the likelihood, and its log evidence."""
        whitened = problem.predictions(ensemble) if self.reruns else problem.predict(state)
        errors = None
        if problem.unwhitened.correlated.any():
            errors = SerialErrors(ensemble, whitened, problem, self._tapers(problem)[1], self._power)
        predicted = whitened if errors is None else errors.predicted
        ensemble = ensemble.replace(state=state) if self.reruns else ensemble
        lower, upper = self._bounds(ensemble, problem, predicted)
        values = np.ascontiguousarray(np.hstack([ensemble.augmented, predicted]).clip(lower, upper).T)
        probits, marginals = to_probits(values, lower, upper, rng)
        columns, parameters = len(values) - len(problem.observed), ensemble.latent.shape[1]
        before = probits[:columns].copy()
        log_evidence = self._assimilate(probits, marginals, problem, parameters, errors)
        ceiling = np.full(columns, marginals.scores.std())  # of the spread after inflation
        if parameters:
            placeless = slice(problem.space.size, problem.space.size + parameters)
            updated, trust = self._parameters(probits[placeless].T, whitened, problem)
            probits[placeless] = updated.T
            # No model widens a parameter again, so one that the data bear on may grow as far as its prior.
            ceiling[placeless] /= np.where(trust > 0, marginals.spread[placeless].clip(1e-100, 1), 1)

        moved = np.flatnonzero((probits[:columns] != before).any(axis=1))
        present = moved[moved < problem.space.size + parameters]  # a smoother's past states are not inflated again
        mean, spread = probits[present].mean(axis=1, keepdims=True), probits[present].std(axis=1, keepdims=True)
        room = ceiling[present, None] / spread.clip(1e-100)
        probits[present] = mean + (probits[present] - mean) * np.minimum(self.inflation**self._power, room.clip(1))
        for column in moved.tolist():
            values[column] = from_probits(probits[column], marginals, column)
        return ensemble.with_augmented(values[:columns].T), log_evidence

    def _parameters(self, probits: Array, predicted: Array, problem: dafw.Problem) -> tuple[Array, Array]:
        """The LETKF's update and trust. Row by row, parameters would count the same news in every neighbourhood."""
        expected = predicted.mean(axis=0)
        values, variance = problem.as_gaussian(expected, predicted)
        scale = np.sqrt(self._power / ((len(predicted) - 1) * variance))
        transform, innovation = Transform((predicted - expected) * scale), ((values - expected) * scale)[:, None]
        return validated_update(transform, innovation, probits)  # normal scores have a mean of zero

    @property
    def _power(self) -> float:
        return 1 / max(self.reruns, 1)

    def _state_bounds(self, space: dafw.Space) -> Array:
        bounds = np.tile(_pair(self.lower, self.upper), space.size)
        for variable in space.variables:
            bounds[:, space.slices[variable.name]] = _pair(variable.lower, variable.upper)
        return bounds

    def _bounds(self, forecast: dafw.Ensemble, problem: dafw.Problem, predicted: Array) -> Array:
        """The lower and the upper bound of the augmented state and then of the predictions, (2, column)."""
        space, free = problem.space, _pair(None, None)
        state, seen = self._state_bounds(space), np.tile(_pair(self.lower, self.upper), predicted.shape[1])
        if space.variables:
            seen[:] = free
        for variable in space.variables:
            own = _pair(variable.lower, variable.upper)
            seen[:, np.flatnonzero(problem.observed.variable == variable.name)] = own
        # An operator, such as a logarithm, may leave the bounds of what it observes.
        seen[:, ((predicted < seen[0]) | (predicted > seen[1])).any(axis=0)] = free
        past = np.tile(state, forecast.past.shape[1] // space.size)
        return np.hstack([state, np.tile(free, forecast.latent.shape[1]), past, seen])

    def _tapers(self, problem: dafw.Problem) -> tuple[Any, Any]:
        """Each observation's weights on the cells and on the predictions, as compressed columns."""
        space, places, names = problem.space, problem.observed.places, problem.observed.variable
        kinds = problem.observed.kind
        on_cells = space.tapers(places, self.half_width, names, self.touches, kinds=kinds).tocsc()
        on_rows = space.tapers(places, self.half_width, names, among=places, kinds=kinds).tocsc(copy=True)
        if self.touches:
            sources = np.repeat(np.arange(len(places)), np.diff(on_rows.indptr))
            for rows, touched in rows_by_kind(problem.observed, space, self.touches, self.touches):
                on_rows.data[np.isin(sources, rows) & ~touched[on_rows.indices]] = 0
        return on_cells, on_rows

    def _assimilate(
        self, probits: Array, marginals: Marginals, problem: dafw.Problem, parameters: int, errors: SerialErrors | None
    ) -> float:
        """Update the `probits` (column, member) in place, row by row, and return the log evidence."""
        cells, first_row = problem.space.size, len(probits) - len(problem.observed)
        on_cells, on_rows = self._tapers(problem)
        targets = [(probits[start:], on_cells) for start in (0, *range(cells + parameters, first_row, cells))]
        targets += [(probits[first_row:], on_rows)] + ([] if errors is None else [(errors.expected, on_rows)])
        log_evidence = 0.0 if errors is None else errors.log_constant

        def log_likelihood(row: int, mean: float, spread: float, error: RowError | None, nodes: Array) -> Array:
            predicted = from_probits(mean + spread * nodes, marginals, first_row + row)
            if error is not None:
                return error.log_likelihood(nodes, predicted)
            return self._power * problem.log_likelihood_of(row, predicted)

        for row in range(len(problem.observed)) if errors is None else errors.order:
            own = probits[first_row + row]
            mean = own.sum() / len(own)
            anomalies = own - mean
            spread = math.sqrt(anomalies @ anomalies / (len(own) - 1))
            agree = spread < 1e-14  # so nothing tells the members apart
            posterior = standard = 0 * own if agree else anomalies / spread
            error = errors.seen_from(row, standard) if errors is not None and errors.correlated[row] else None
            if agree:
                log_evidence += log_likelihood(row, mean, 0.0, error, np.zeros(1))[0]
            else:
                likelihood = functools.partial(log_likelihood, row, mean, spread, error)
                posterior, log_density = conditioned(standard, likelihood)
                log_evidence += log_density
                _pass_on(targets, row, standard, posterior - standard)
            if errors is not None and error is not None:
                predicted = from_probits(own, marginals, first_row + row)
                for scatter, moves in error.scatter_moves(posterior, predicted):
                    _pass_on(targets, row, scatter, moves)
                errors.learn(row, predicted)
        return float(log_evidence)


def _pass_on(targets: list[tuple[Array, Any]], row: int, standard: Array, moves: Array) -> None:
    """Regress the moves that a row has caused on each target (column, member), with the target's taper."""
    for values, taper in targets:
        near = slice(taper.indptr[row], taper.indptr[row + 1])
        _regress(values, standard, moves, taper.indices[near], taper.data[near])


def _pair(lower: float | None, upper: float | None) -> Array:
    return np.array([[-np.inf if lower is None else lower], [np.inf if upper is None else upper]], dtype=float)
