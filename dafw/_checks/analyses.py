"""Checks of filters and jitterers."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import attrs
import numpy as np

from dafw._checks.audit import Audit
from dafw._checks.support import Level, RandomWalk, Rule, declared, require, transport
from dafw._components import lookup
from dafw._cycle.parts.truth import Twin
from dafw._cycle.run import DrivenRun, Run
from dafw._cycle.scenario import Scenario
from dafw._interfaces import Analysis, Filter, Jitterer, Problem
from dafw._observing import Gaussian, Observations
from dafw._state import Ensemble, Normal, Sample
from dafw._support import InputError

_VALUES = (1.2, -0.4)
_APART = 1e-9  # a window that gives each time its own analysis, whatever the filter
_SEEDS = 16
_SIGMAS = (0.3, 0.1, 0.02)


@attrs.frozen
class _Watched(Jitterer):
    """Applies a jitterer several times, so that a small bias adds up, and checks each call."""

    jitterer: Jitterer
    audit: Audit
    at_the_end: bool  # right moves at temperature 1 would repair the wrong ones before them

    @property
    def keeps(self) -> Collection[str]:
        return self.jitterer.keeps

    def move(self, ensemble: Ensemble, problem: Problem, temperature: float, rng: np.random.Generator) -> Any:
        rate = 1.0
        for _ in range(3 if temperature < 1 or self.at_the_end else 0):
            ensemble, rate = self.audit.call("move", ensemble, problem, temperature, rng)
            require(0 <= rate <= 1, f"the acceptance rate must lie from 0 to 1, not be {rate}")
            actual = problem.log_likelihood(ensemble.state)
            message = "log_likelihood does not belong to the moved state; use problem.with_state"
            require(
                np.allclose(ensemble.log_likelihood, actual),
                message,
                kept=ensemble.log_likelihood[:4],
                actual=actual[:4],
            )
        return ensemble, rate


@attrs.frozen
class _WatchedFilter(Filter):
    filter: Filter
    audit: Audit

    @property
    def keeps(self) -> Collection[str]:
        return self.filter.keeps

    def analyse(self, forecast: Ensemble, problem: Problem, rng: np.random.Generator) -> Analysis:
        before = forecast.state.copy()
        analysis: Analysis = self.audit.call("analyse", forecast, problem, rng)
        require(np.array_equal(before, forecast.state), "the forecast was changed in place; use forecast.replace")
        return analysis


def as_filter(component: Any, at_the_end: bool) -> Filter:
    """The component under watch. A jitterer is put in a tempering filter."""
    if isinstance(component, Jitterer):
        component = lookup("filter", "dafw_particle:tempering")(
            stages=3, threshold=1, jitterer=_Watched(component, Audit(component), at_the_end)
        )
    return _WatchedFilter(component, Audit(component))


def _accepted(
    component: Filter | Jitterer, set_ups: list[dict[str, Any]], at_the_end: bool = True
) -> Iterator[Scenario]:
    refusals = []
    for settings in set_ups:
        try:
            scenario = Scenario(filter=as_filter(component, at_the_end), metrics=(), window=_APART, **settings)
        except InputError as error:
            refusals.append(error)
            continue
        yield scenario
        if not isinstance(settings["model"], RandomWalk | Level) and settings["likelihood"].sigma == _SIGMAS[-1]:
            return  # the linear problems go negative, and serve only what refuses the transport model
    require(len(refusals) < len(set_ups), f"it refuses every test problem: {refusals[:1]}")


def _linear(members: int) -> list[dict[str, Any]]:
    shared = {"observations": Observations(time=[1, 2], value=_VALUES, sigma=1), "members": members}
    return [shared | {"model": RandomWalk()}, shared | {"model": Level(), "parameters": {"level": Normal()}}]


def _small() -> list[dict[str, Any]]:
    model = transport(
        cells=12,
        time_step=0.02,
        initial_field=lambda x: 1.0 * (abs(x - 0.3) < 0.2),
        drift=0.5,
        basis=lambda x: [0.1 + 0 * x, 0.1 * np.sin(2 * np.pi * x)],
    )
    table = Observations.regular(0.04 * np.arange(1, 9), model.space.places[::2])
    shared = {"model": model, "truth": Twin(), "observations": table, "members": 20}
    return [shared | {"likelihood": Gaussian(sigma=sigma)} for sigma in _SIGMAS] + _linear(20)


def final(scenario: Scenario, seed: int) -> Ensemble:
    """The members at the end of a run."""
    run = DrivenRun(scenario, seed)
    run.leg(math.inf, math.inf)
    return run.ensemble


def analysis_invariants(component: Filter | Jitterer) -> None:
    """keeps its contract, and what it promises"""
    for scenario in _accepted(component, _small()):
        for seed in range(3):
            final(scenario, seed)


def repeatable(component: Filter | Jitterer) -> None:
    """takes all its randomness from rng"""
    for scenario in _accepted(component, _small()):
        first, second = final(scenario, 0).state, final(scenario, 0).state
        require(np.array_equal(first, second), "one seed gave two answers", first=first[0], second=second[0])


def kalman_answer(component: Filter | Jitterer) -> None:
    """gives the Kalman answer"""
    for at_the_end in (True, False) if isinstance(component, Jitterer) else (True,):
        _compare_with_kalman(next(_accepted(component, _linear(1000), at_the_end)))


def _compare_with_kalman(scenario: Scenario) -> None:
    runs = [Run(scenario, seed) for seed in range(_SEEDS)]
    mean, variance = 0.0, 0.0
    for number, value in enumerate(_VALUES):
        variance += 1 if scenario.has_noise or not number else 0
        setting = f"a prior N({mean:g}, {variance:g}) and the observation {value} with error 1"
        mean, variance = (mean + variance * value) / (variance + 1), variance / (variance + 1)
        samples = [Sample(ensemble.state, (), ensemble.weights.values) for ensemble in (run.step() for run in runs)]
        for name, exact in (("mean", mean), ("variance", variance)):
            found = np.array([getattr(sample, name)[0] for sample in samples])
            error = found.std(ddof=1) / np.sqrt(_SEEDS)
            message = f"with {setting}, the {name} must be {exact:.4f}, but is {found.mean():.4f} +- {error:.4f}"
            # Seeds that disagree wildly would otherwise excuse any answer.
            require(abs(found.mean() - exact) <= 5 * min(error, 0.02), message)


def free(component: Filter) -> None:
    """ignores the observations"""
    scenario = next(_accepted(component, _small()))
    low, high = (final(scenario.replace({"observations.value": value}), 0) for value in (0.2, 0.9))
    same = np.array_equal(low.state, high.state) and np.array_equal(low.weights.values, high.weights.values)
    require(same, "it declares ignores_observations, but other values give other members or weights")


def analysis_rules(component: Filter | Jitterer) -> list[Rule]:
    """The Kalman answer is asked only of a component that claims to be exact."""
    traits = declared(component, ignores_observations=free) if isinstance(component, Filter) else []
    return [analysis_invariants, repeatable, *[kalman_answer] * bool(component.exact), *traits]
