"""Chooses the observations that a filter gets, calls it, and checks what it returns."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from dafw._cycle.state import Setup
from dafw._cycle.step import Comparison, Step
from dafw._cycle.whitened import WhitenedRows
from dafw._interfaces import Analysis, Dynamics, Problem, Record, Scene, state_of_age
from dafw._observing import Batch, Gathered, Observer, selected
from dafw._observing.likelihoods import Scaled
from dafw._state import Ensemble, Sample, carried, carrying, own_copy
from dafw._state.sample import checked_sample
from dafw._support import Array, InputError, Mask, NumericalError, all_finite, lean, require_finite


@lean
def _is_sound(state: Array, weights: Array) -> bool:
    """Whether plain arrays would pass `Analyser._check`, in one call."""
    return all_finite(state) and len(weights) == len(state) and abs(weights.sum() - 1) < 1e-9


@functools.lru_cache(maxsize=8)
def _none_of(rows: int) -> tuple[Mask, Array]:
    """No row, and no bias. They are shared, and nothing writes to them."""
    return np.zeros(rows, bool), np.zeros(rows)


class Analyser:
    """Makes the analyses of one run."""

    def __init__(self, setup: Setup, dynamics: Dynamics) -> None:
        self._setup, self._dynamics, self._built_in = setup, dynamics, setup.built_in_filter
        self._weighs, self.draws = (setup.filter._weighs, setup.filter._draws) if self._built_in else (True, True)
        self._fixed_scale = isinstance(setup.likelihood, Scaled) and setup.likelihood.relative_to == "observed"
        self._biased = setup.description.biased
        self._screens = setup.description.schedule.any_withheld or setup.outlier_threshold is not None
        self._whitened = WhitenedRows(setup) if setup.correlated else None

    def analyse(self, steps: Sequence[Step], forecast: Ensemble) -> Analysis:
        """The analysis of a forecast through these steps. Each gains its `comparison` with the observations."""
        ages, observers, predictions = [], [], []
        for step in steps:
            if step.observed.value.size:
                observer, predicted = self._screened(step, forecast)
                if predicted.size:
                    ages.append(step.age)
                    observers.append(observer)
                    predictions.append(predicted)
        if not ages:
            return Analysis(forecast)
        for age, observer in enumerate(steps[0].context, len(steps)):
            ages.insert(0, age)
            observers.insert(0, observer)
            predictions.insert(0, observer.predict(state_of_age(forecast, age)))
        view = Gathered(observers, len(steps[0].context), self._setup.correlated)
        predicted = view.combined(predictions)
        analysis = self._assimilated(steps, forecast, view, ages, predicted)
        members = analysis.ensemble
        if self._whitened is not None:
            parts = [
                observer.predict(state_of_age(members, age)) for observer, age in zip(observers, ages, strict=True)
            ]
            after = checked_sample(view.combined(parts), members.weights.values)
            self._whitened.fill(steps, view, checked_sample(predicted, forecast.weights.values), after)
        moved = members.state is not forecast.state or members.past is not forecast.past
        for step in steps:
            if (comparison := step.comparison) is not None:
                comparison.weights_after = members.weights.values
                if moved:
                    comparison.after = step.whole.predict(state_of_age(members, step.age))
        return analysis

    def _screened(self, step: Step, forecast: Ensemble) -> tuple[Observer, Array]:
        """The observer of a step's rows that are neither withheld nor rejected, and the predictions of those."""
        setup, observed, observer, weights = self._setup, step.observed, step.whole, forecast.weights.values
        predicted, scale = observer.predict(state_of_age(forecast, step.age)), observer.sigma
        if scale is None:
            scale = setup.likelihood.scale(observed, observed.value if self._fixed_scale else weights.dot(predicted))
        if (factors := self._dynamics.error_scale(forecast)) is not None:
            step.error_scale = float(np.sqrt(weights @ factors**2))
            scale = scale * step.error_scale
        none, bias = _none_of(len(scale))
        if self._biased:
            bias = setup.likelihood.mean(observed, expected := weights.dot(predicted)) - expected
        step.comparison = comparison = Comparison(predicted, weights, predicted, weights, scale, bias, none, none)
        if self._whitened is not None:
            comparison.correlation = self._whitened.blank(step)
        if self._screens:
            comparison.withheld = setup.description.schedule.withheld[step.rows]
            comparison.rejected = self._outliers(observed, comparison.forecast(), scale, bias) & ~comparison.withheld
            used = ~(comparison.withheld | comparison.rejected)
            observer, predicted = setup.observer(observed, used), predicted[:, used]
        step.observer = observer
        return observer, predicted

    def _outliers(self, observed: Batch, forecast: Sample, scale: Array, bias: Array) -> Mask:
        """The values that lie too many standard deviations, of forecast and error together, from the forecast."""
        excess, limit = forecast.mean + bias - observed.value, self._setup.outlier_threshold or np.inf
        return np.where(observed.below_limit, excess, abs(excess)) > limit * np.sqrt(forecast.variance + scale**2)

    def _assimilated(
        self, steps: Sequence[Step], forecast: Ensemble, view: Gathered, ages: Sequence[int], predicted: Array
    ) -> Analysis:
        dynamics = self._dynamics
        if self._weighs:
            forecast = forecast.replace(
                log_likelihood=view.joint.log_density(predicted, dynamics.error_scale(forecast))
            )
        scene = Scene([step.window for step in steps], view, ages, functools.partial(self._record, steps))
        scene.passed = steps[0].passed
        scene.passed_states = sum(index >= steps[0].index - len(scene.passed) for index in steps[0].remembered)
        problem = Problem(dynamics, scene, forecast, predicted)
        analysis = self._filtered(forecast, problem, steps[-1].rng)
        if dynamics.reconciles:
            analysis = attrs.evolve(analysis, ensemble=self._reconciled(analysis.ensemble, forecast))
        if not dynamics.priors:
            return analysis
        members = analysis.ensemble
        history = carried(members).history + problem.with_state(members, members.state).log_likelihood
        return attrs.evolve(analysis, ensemble=carrying(members, carried(members)._replace(history=history)))

    def _reconciled(self, members: Ensemble, forecast: Ensemble) -> Ensemble:
        ages = range(1 + members.past.shape[1] // members.state.shape[1])
        state, *past = (
            self._dynamics.reconciled(state_of_age(members, age), state_of_age(forecast, age)) for age in ages
        )
        return members.with_augmented(np.hstack([state, members.latent, *past]))

    def _record(self, steps: Sequence[Step]) -> Record:
        if steps[0].earlier is None:
            raise InputError("problem.record needs estimated parameters, or a filter whose whole_record is true")
        stops = [
            *steps[0].earlier(),
            *((step.window, step.observer or step.whole) for step in steps),
        ]
        return Record(self._dynamics, stops, steps[0].index, steps[0].remembered, self._setup.correlated)

    def _filtered(self, forecast: Ensemble, problem: Problem, rng: np.random.Generator) -> Analysis:
        """The filter's analysis, with its log evidence filled in."""
        if self._built_in:
            analysis = self._setup.filter.analyse(forecast, problem, rng)
            members = analysis.ensemble
            if members.state.shape != forecast.state.shape or not _is_sound(members.state, members.weights.values):
                self._check(analysis, forecast)
        else:  # a user's filter shares no array with the run
            problem.observed = selected(problem.observed)
            analysis = self._setup.filter.analyse(own_copy(forecast), problem, rng)
            self._check(analysis, forecast)
            analysis = Analysis(own_copy(analysis.ensemble), analysis.log_evidence, dict(analysis.diagnostics))
        if analysis.log_evidence is not None:
            return analysis
        # Errors of one sign may well rule out every member, which harms no filter that has got this far.
        possible = not self._biased or forecast.log_likelihood.max() > -np.inf
        log_evidence = forecast.weights.updated(forecast.log_likelihood)[1] if possible else -np.inf
        return Analysis(analysis.ensemble, log_evidence, analysis.diagnostics)

    def _check(self, analysis: Analysis, forecast: Ensemble) -> None:
        name = f"the filter {type(self._setup.filter).__name__}"
        if not isinstance(analysis, Analysis):
            raise InputError(f"{name} must return dafw.Analysis(ensemble), not {type(analysis).__name__}")
        if not isinstance(analysis.ensemble, Ensemble):
            raise InputError(f"{name} must put an Ensemble in its Analysis, such as forecast.replace(state=...)")
        state, weights = analysis.ensemble.state, analysis.ensemble.weights.values
        if state.shape != forecast.state.shape:
            raise InputError(f"{name} changed the shape of the state from {forecast.state.shape} to {state.shape}")
        require_finite(state, name)
        if weights.shape != (len(state),) or not abs(np.add.reduce(weights) - 1) < 1e-9:
            raise NumericalError(f"{name} must return one weight for each member, summing to 1")
