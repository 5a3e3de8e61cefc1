"""The model, scenario and problem that a filter is handed where there is no run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from types import SimpleNamespace
from typing import Any, NoReturn

import attrs
import numpy as np

from dafw._components import check_declarations, components_in
from dafw._cycle.scenario import Scenario
from dafw._grids.frame import DIRECTIONS
from dafw._interfaces import Filter, ForwardModel, Parameters, Problem, Propagator, Record, Scene
from dafw._interfaces.physics import Physics
from dafw._observing import Batch, Gathered, Gaussian, Observations, Observer
from dafw._state import Ensemble, Late, Space, Window, carrying, weighed
from dafw._support import Array, InputError, unknown_name

Predict = Callable[[Array], Array]
"""From states (member, cell) to their predictions (member, row)."""


def _refuse_replay(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "this filter must run the model again, and an analysis of given members has no model; "
        "choose one that needs none, such as letkf"
    )


@attrs.frozen(eq=False)
class _NoModel(ForwardModel):
    cells: Space

    @property
    def space(self) -> Space:
        return self.cells

    def initial(self, noise: Array, parameters: Parameters) -> Array:
        _refuse_replay()

    def advance(self, state: Array, window: Window, noise: Array, parameters: Parameters) -> Array:
        _refuse_replay()


class _ProblemWithNoModel(Problem):
    with_noise = with_start = with_latent = clip_noise = _refuse_replay

    @property
    def record(self) -> Record:
        _refuse_replay()


def validate(filter: Filter, space: Space, observations: Observations, members: int, kinds: Collection[str]) -> None:
    """Refuse a filter that cannot analyse this many members with no model. The rows have these `kinds`."""
    settings = {field.name: field.default for field in attrs.fields(Scenario)}
    settings |= {"model": _NoModel(space), "observations": observations, "filter": filter, "members": members}
    settings |= {"likelihood": Gaussian(), "parameters": {}, "metrics": (), "has_noise": False, "keeps": frozenset()}
    scenario: Any = SimpleNamespace(**settings)
    for component in components_in(filter):
        check_declarations(component)
        _require_known_names(component, {*DIRECTIONS, *space.coordinates, *space.slices, *kinds})
        if isinstance(component, Filter) and component.whole_record is True:
            _refuse_replay()
        try:
            component.validate(scenario)
        except InputError as error:
            raise InputError(
                f"{type(component).__name__} cannot analyse these members, for which there is no model to run: {error}"
            ) from None


def _require_known_names(component: Any, known: set[str]) -> None:
    """A tile cannot tell a misspelt kind from one that is observed elsewhere."""
    for field in attrs.fields(type(component)) if attrs.has(type(component)) else ():
        setting = getattr(component, field.name)
        if field.metadata.get("localises") and isinstance(setting, Mapping):
            for name in setting.keys() - known:
                raise unknown_name(f"axis or kind in {type(component).__name__}.{field.name}", name, known)


def _from_stored(forecast: Array, predicted: Array, state: Array) -> Array:
    """The predictions of states that are the forecast's members, or those with their anomalies scaled."""
    if np.array_equal(state, forecast):
        return predicted
    members = {member.tobytes(): number for number, member in enumerate(forecast)}
    parents = [members.get(member.tobytes(), -1) for member in state]
    if min(parents) >= 0:
        return np.asarray(predicted[parents])
    if state.shape == forecast.shape:
        mean, expected = forecast.mean(axis=0), predicted.mean(axis=0)
        factor = np.vdot(state - mean, forecast - mean) / (np.vdot(forecast - mean, forecast - mean) or 1.0)
        if np.allclose(state, mean + factor * (forecast - mean), rtol=1e-12, atol=1e-12 * abs(forecast).max()):
            return np.asarray(expected + factor * (predicted - expected))
    raise InputError(
        "the filter asks what changed members would observe, but only the forecast's predictions are known on a "
        "tile, or where they are supplied; use problem.predictions(problem.forecast)"
    )


def problem_of(
    space: Space, observed: Batch, forecast: Ensemble, predicted: Array, predict: Predict | None = None
) -> Problem:
    """The problem of a forecast with these predictions. Without `predict`, those of other states are not known."""
    predict = predict or functools.partial(_from_stored, forecast.state, predicted)
    observer = Observer(Gaussian(), lambda state, *_: predict(state), space, observed, None)
    scene = Scene(
        windows=[Window(observed.time, observed.time)], view=Gathered([observer]), ages=[0], record=_refuse_replay
    )
    forecast = weighed(forecast, Late(observer.log_density, predicted))
    return _ProblemWithNoModel(Propagator(Physics(_NoModel(space), {})), scene, forecast, predicted)


def with_masses(forecast: Ensemble, space: Space) -> Ensemble:
    """The members with the total of each field, as a model would have left them."""
    masses = np.column_stack([forecast.state[:, field.cells] @ space.volumes[field.cells] for field in space.fields])
    return carrying(forecast, forecast_mass=masses, ledger=np.hstack([masses, abs(masses)]))
