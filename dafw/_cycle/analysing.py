"""Chooses the observations that a filter gets, calls it, and checks what it returns."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dafw._components import needs_no_copies
from dafw._cycle.state import Setup
from dafw._cycle.step import Comparison, Step
from dafw._cycle.whitened import WhitenedRows
from dafw._interfaces import Analysis, Filter, Problem, Propagator, Record, Scene, state_of_age
from dafw._observing import Batch, Gathered, Observer, selected
from dafw._state import Ensemble, Late, carried, carrying, own_copy, weighed
from dafw._state.sample import checked_sample
from dafw._support import Array, InputError, Mask, NumericalError, require_finite, stream


class _Seen(NamedTuple):
    """Rows of the time that lies `age` times before the analysis's last, and the forecast's predictions of them."""

    age: int
    observer: Observer
    predicted: Array


class Analyser:
    """Makes the analyses of one run."""

    def __init__(self, setup: Setup, seed: int, propagator: Propagator) -> None:
        self._setup, self._seed, self._propagator, self._physics = setup, seed, propagator, propagator.physics
        self._copies = not needs_no_copies(setup.filter)
        self._screens = setup.description.schedule.any_withheld or setup.outlier_threshold is not None
        self._whitened = WhitenedRows(setup) if setup.correlated else None

    def analyse(self, steps: Sequence[Step], forecast: Ensemble) -> Analysis:
        """The analysis of a forecast through these steps. Each gains its `comparison` with the observations."""
        seen = [self._screened(step, forecast) for step in steps if len(step.observed)]
        seen = [item for item in seen if item.predicted.size]
        if not seen:
            return Analysis(forecast)
        for age, observer in enumerate(steps[0].context, len(steps)):
            seen.insert(0, _Seen(age, observer, observer.predict(state_of_age(forecast, age))))
        view = Gathered([item.observer for item in seen], len(steps[0].context), self._setup.correlated)
        scene = self._scene(steps, view, [item.age for item in seen])
        predicted = view.combined([item.predicted for item in seen])

        analysis = self._assimilated(forecast, scene, predicted, stream(self._seed, "filter", steps[-1].index))

        members = analysis.ensemble
        for step in steps:
            if step.comparison is not None:
                step.comparison.after = step.whole.predict(state_of_age(members, step.age))
                step.comparison.weights_after = members.weights.values
        if self._whitened is not None:
            after = view.combined([item.observer.predict(state_of_age(members, item.age)) for item in seen])
            samples = checked_sample(predicted, forecast.weights.values), checked_sample(after, members.weights.values)
            self._whitened.fill(steps, view, *samples)
        return analysis

    def _screened(self, step: Step, forecast: Ensemble) -> _Seen:
        """The rows of a step that are neither withheld nor rejected."""
        setup, observed, weights = self._setup, step.observed, forecast.weights.values
        predicted = step.whole.predict(state_of_age(forecast, step.age))
        expected, factors = weights.dot(predicted), self._physics.error_scale(forecast)
        if factors is not None:
            step.error_scale = float(np.sqrt(weights @ factors**2))
        none = np.zeros(len(observed), dtype=bool)
        comparison = step.comparison = Comparison(
            before=predicted,
            weights_before=weights,
            after=predicted,
            weights_after=weights,
            scale=setup.likelihood.scale(observed, expected) * step.error_scale,
            bias=setup.likelihood.mean(observed, expected) - expected,
            rejected=none,
            withheld=none,
        )
        if self._whitened is not None:
            comparison.correlation = self._whitened.blank(step)
        step.observer = step.whole
        if self._screens:
            comparison.withheld = setup.description.schedule.withheld[step.rows]
            comparison.rejected = self._outliers(observed, comparison) & ~comparison.withheld
            used = ~(comparison.withheld | comparison.rejected)
            step.observer, predicted = setup.observer(observed, used), predicted[:, used]
        return _Seen(step.age, step.observer, predicted)

    def _outliers(self, observed: Batch, comparison: Comparison) -> Mask:
        """The values that lie too many standard deviations, of forecast and error together, from the forecast."""
        forecast = comparison.forecast()
        excess = forecast.mean + comparison.bias - observed.value
        limit = (self._setup.outlier_threshold or np.inf) * np.sqrt(forecast.variance + comparison.scale**2)
        return np.where(observed.below_limit, excess, abs(excess)) > limit

    def _scene(self, steps: Sequence[Step], view: Gathered, ages: Sequence[int]) -> Scene:
        first = steps[0]
        return Scene(
            windows=[step.window for step in steps],
            view=view,
            ages=ages,
            record=functools.partial(self._record, steps),
            passed=first.passed,
            passed_states=sum(index >= first.index - len(first.passed) for index in first.remembered),
        )

    def _assimilated(self, forecast: Ensemble, scene: Scene, predicted: Array, rng: np.random.Generator) -> Analysis:
        forecast = weighed(forecast, Late(scene.view.joint.log_density, predicted, self._physics.error_scale(forecast)))
        problem = Problem(self._propagator, scene, forecast, predicted)
        analysis = self._filtered(forecast, problem, rng)
        members = self._reconciled(analysis.ensemble, forecast) if self._physics.reconciles else analysis.ensemble
        if self._physics.priors:
            history = carried(members).history + problem.with_state(members, members.state).log_likelihood
            members = carrying(members, history=history)
        log_evidence = self._log_evidence(forecast) if analysis.log_evidence is None else analysis.log_evidence
        return Analysis(members, log_evidence, analysis.diagnostics)

    def _log_evidence(self, forecast: Ensemble) -> float:
        # Errors of one sign may well rule out every member, which harms no filter that has got this far.
        if self._setup.description.biased and forecast.log_likelihood.max() == -np.inf:
            return -np.inf
        return forecast.weights.updated(forecast.log_likelihood)[1]

    def _reconciled(self, members: Ensemble, forecast: Ensemble) -> Ensemble:
        ages = range(1 + members.past.shape[1] // members.state.shape[1])
        state, *past = (
            self._physics.reconciled(state_of_age(members, age), state_of_age(forecast, age)) for age in ages
        )
        return members.with_augmented(np.hstack([state, members.latent, *past]))

    def _record(self, steps: Sequence[Step]) -> Record:
        if steps[0].earlier is None:
            raise InputError("problem.record needs estimated parameters, or a filter whose whole_record is true")
        stops = [*steps[0].earlier(), *((step.window, step.observer or step.whole) for step in steps)]
        return Record(self._propagator, stops, steps[0].index, steps[0].remembered, self._setup.correlated)

    def _filtered(self, forecast: Ensemble, problem: Problem, rng: np.random.Generator) -> Analysis:
        if self._copies:
            problem.observed = selected(problem.observed)
        analysis = self._setup.filter.analyse(own_copy(forecast) if self._copies else forecast, problem, rng)
        check_analysis(self._setup.filter, analysis, forecast)
        if self._copies:
            return Analysis(own_copy(analysis.ensemble), analysis.log_evidence, dict(analysis.diagnostics))
        return analysis


def check_analysis(filter: Filter, analysis: Analysis, forecast: Ensemble) -> None:
    """Refuse what a filter must not return."""
    name = f"the filter {type(filter).__name__}"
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
