"""Checks of forward models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dafw._checks.audit import Audit
from dafw._checks.support import Rule, declared, require
from dafw._components.component import MASS, POSITIVITY
from dafw._interfaces import ForwardModel, Physics, Propagator, noise_shape_of
from dafw._state import Space, Watch, Window
from dafw._support import Array, located

_MEMBERS = 4


def _window(model: ForwardModel, number: int = 0) -> Window:
    length = 3 * model.time_step if hasattr(model, "time_step") else 1.0
    return Window(number * length, (number + 1) * length)


def _made_unlike(state: Array, space: Space) -> Array:
    """Members that start alike would hide a model that mixes them. They stay within each variable's bounds."""
    factors = 1 + 0.01 * np.arange(_MEMBERS)[:, None]
    unlike = state * factors
    for field in space.fields:
        if field.suffix:
            lower, upper = field.variable.lower, field.variable.upper
            grown, shrunk = unlike[:, field.cells], state[:, field.cells] / factors
            unlike[:, field.cells] = np.where(
                np.clip(grown, lower, upper) == grown, grown, np.clip(shrunk, lower, upper)
            )
    return unlike


def _inputs(model: ForwardModel, number: int = 0) -> tuple[Array, Window, Array]:
    rng, window = np.random.default_rng(number), _window(model, number)
    state = _made_unlike(Propagator(Physics(model, {})).draw(_MEMBERS, rng).state, model.space)
    return state, window, rng.standard_normal((_MEMBERS, *noise_shape_of(model, window)))


def _advanced(model: ForwardModel, state: Array, window: Window, noise: Array) -> Array:
    returned: Any = model.advance(state, window, noise, {})
    returned = returned[0] if isinstance(returned, tuple) else returned
    return np.array(model.space.join(returned) if isinstance(returned, Mapping) else returned)


def _require_same(space: Space, first: Array, second: Array, message: str, tolerance: float = 0.0) -> None:
    for field in space.fields:  # each has its own scale, or one in small units could be wrong unnoticed
        one, other = first[:, field.cells], second[:, field.cells]
        member, cell = np.unravel_index(abs(one - other).argmax(), one.shape)
        where = f"member {member}, cell {cell}" + (f" of {field.name}" if field.suffix else "")
        same = abs(one - other).max() <= tolerance * abs(one).max()
        require(same, f"{message}: {where} is {one[member, cell]} and then {other[member, cell]}")


def shapes(model: ForwardModel) -> None:
    """returns finite arrays of the right shapes"""
    propagator, window = Propagator(Physics(model, {})), _window(model)
    for members in (_MEMBERS, 1):
        ensemble = propagator.draw(members, np.random.default_rng(0))
        _, diagnostics = propagator.forecast(ensemble, window, propagator.noise(members, window, 0, "check", 0))
        for name, values in diagnostics.items():
            require(
                np.shape(values) == (members,),
                f"the diagnostic {name} needs shape {(members,)}, not {np.shape(values)}",
            )


def purity(model: ForwardModel) -> None:
    """is a pure function"""
    state, window, noise = _inputs(model)
    _require_same(model.space, state, _inputs(model)[0], "initial() gave two answers for the same normals")
    given = state.copy(), noise.copy()
    first = _advanced(model, given[0], window, given[1])
    _require_same(model.space, state, given[0], "advance() changed its input in place")
    require(np.array_equal(noise, given[1]), "advance() changed the noise in place")
    _require_same(model.space, first, _advanced(model, state, window, noise), "the same arguments gave two answers")


def replay(model: ForwardModel) -> None:
    """replays a window later, and one member at a time"""
    first = _advanced(model, *_inputs(model))
    _advanced(model, *_inputs(model, 1))
    _require_same(
        model.space,
        first,
        _advanced(model, *_inputs(model)),
        "after another window, the same window gave another answer",
    )
    state, window, noise = _inputs(model)
    apart = np.vstack([_advanced(model, state[[member]], window, noise[[member]]) for member in range(_MEMBERS)])
    _require_same(model.space, first, apart, "a member run alone differs from the same member in an ensemble", 1e-10)


def model_invariants(model: ForwardModel) -> None:
    """keeps what it promises"""
    variables = [field.variable for field in model.space.fields]
    bounded = any(item.lower is not None or item.upper is not None for item in variables)
    require(bounded or POSITIVITY not in model.keeps, "it promises positivity, but no Variable has a bound")
    conserved = any(item.conserved for item in variables)
    require(conserved or MASS not in model.keeps, "it promises mass, but no Variable is marked as conserved")
    propagator = Propagator(Physics(model, {}))
    ensemble = propagator.draw(16, np.random.default_rng(0))
    watch = Watch.of(model.keeps, model.space, ensemble.state)
    for number in range(10):
        window = _window(model, number)
        noise = propagator.noise(16, window, 0, "check", number)
        with located(f"at time {window.stop:g}"):
            ensemble, _, watch = propagator.checked_forecast(ensemble, [(window, noise)], watch)


def model_copies(model: ForwardModel) -> None:
    """needs no copies"""
    audit, settings = Audit(model), {name: getattr(model, name, None) for name in model.parameter_names}
    for number in range(2):
        parameters = {name: np.full(_MEMBERS, value) for name, value in settings.items() if isinstance(value, float)}
        audit.call("initial", np.random.default_rng(number).standard_normal((_MEMBERS, model.space.size)), parameters)
        audit.call("volumes", parameters)
        audit.call("advance", *_inputs(model, number), parameters)


def model_rules(model: ForwardModel) -> list[Rule]:
    """The contract, and a check of its trait if it has that."""
    return [shapes, purity, replay, model_invariants, *declared(model, needs_no_copies=model_copies)]
