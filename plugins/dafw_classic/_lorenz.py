"""Lorenz's two chaotic systems, stepped with RK4."""

import functools
import math
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, fields

_NO_KICKS: Array = np.empty((0, 0, 0))


@dafw.compiled
def _tendency(x: Array, settings: Array, members: int, out: Array) -> None:
    # The members of one variable lie side by side, so that each loop is one vector operation.
    if len(settings) == 3:
        for member in range(members):
            a, b, c = x[member], x[members + member], x[2 * members + member]
            out[member] = settings[0, member] * (b - a)
            out[members + member] = a * (settings[1, member] - c) - b
            out[2 * members + member] = a * b - settings[2, member] * c
        return
    size = len(x)
    # Within each of these stretches, no neighbour wraps round the ring.
    for first, last in ((0, members), (members, 2 * members), (2 * members, size - members), (size - members, size)):
        ahead, behind, before = x[(first + members) % size :], x[first - members :], x[first - 2 * members :]
        own, forcing, slope = x[first:], settings[0, first:], out[first:]
        for i in range(last - first):
            slope[i] = (ahead[i] - before[i]) * behind[i] - own[i] + forcing[i]


@dafw.compiled
def _runge_kutta(state: Array, settings: Array, steps: int, time_step: float, kicks: Array, result: Array) -> None:
    """`settings` is (name, member or 1), and `kicks` (member, step, variable) or empty."""
    size = state.shape[1]
    for first in range(0, len(state), 128):  # a block of members stays in the cache through all the steps
        members = min(128, len(state) - first)
        work, own = np.zeros((4, size * members)), np.empty((len(settings), size * members))
        x, trial, slope, total = work[0], work[1], work[2], work[3]
        by_variable, block = x.reshape(size, members), state[first : first + members]
        for i in range(size):
            for member in range(members):
                by_variable[i, member] = block[member, i]
        for name in range(len(settings)):
            if settings.shape[1] == 1:
                own[name].fill(settings[name, 0])
            else:
                own[name].reshape(size, members)[:] = settings[name, first : first + members]
        for step in range(steps):
            _tendency(x, own, members, slope)
            for reach, weight in ((0.5, 1.0), (0.5, 2.0), (1.0, 2.0)):
                for i in range(len(x)):
                    total[i] += weight * slope[i]
                    trial[i] = x[i] + reach * time_step * slope[i]
                _tendency(trial, own, members, slope)
            for i in range(len(x)):
                x[i] += time_step / 6 * (total[i] + slope[i])
                total[i] = 0.0
            for member in range(members if kicks.size else 0):
                for i in range(size):
                    by_variable[i, member] += kicks[first + member, step, i]
        block = result[first : first + members]
        for member in range(members):
            for i in range(size):
                block[member, i] = by_variable[i, member]


@attrs.frozen(kw_only=True)
class _Lorenz(dafw.ForwardModel):
    initial_mean: Any = fields.array(None)
    initial_variance: float = fields.non_negative(0.0)
    noise_variance: float = fields.non_negative(0.0)
    time_step: float = fields.positive(0.01)

    def __attrs_post_init__(self) -> None:
        if self.initial_mean is not None and self.initial_mean.shape not in ((), (self.space.size,)):
            raise dafw.InputError(f"{type(self).__name__}.initial_mean must have {self.space.size} values")

    def initial(self, noise: Array, parameters: dafw.Parameters) -> Array:
        mean = np.eye(1, self.space.size) if self.initial_mean is None else self.initial_mean
        return np.asarray(mean + math.sqrt(self.initial_variance) * noise)

    def noise_shape(self, window: dafw.Window) -> tuple[int, ...]:
        return (window.steps(self.time_step)[0], self.space.size) if self.noise_variance else (0,)

    def advance(self, state: Array, window: dafw.Window, noise: Array, parameters: dafw.Parameters) -> Array:
        steps, time_step = window.steps(self.time_step)
        kicks = noise * math.sqrt(self.noise_variance * time_step) if self.noise_variance else _NO_KICKS
        if state.shape[1:] != (self.space.size,) or (kicks.size and kicks.shape != (len(state), steps, state.shape[1])):
            raise dafw.InputError(f"the state {state.shape} or the noise {noise.shape} has the wrong shape")
        settings, result = self._settings, np.empty(state.shape)
        if parameters:
            settings = settings.repeat(len(state), axis=1)
            for row, name in enumerate(self.parameter_names):
                settings[row] = parameters.get(name, settings[row])
        _runge_kutta(np.ascontiguousarray(state, dtype=float), settings, steps, time_step, kicks, result)
        return result

    @functools.cached_property
    def _settings(self) -> Array:
        return np.array([[getattr(self, name)] for name in self.parameter_names], dtype=float)

    def validate(self, scenario: dafw.Scenario) -> None:
        for name, prior in scenario.parameters.items():
            if prior.size is not None:
                raise dafw.InputError(f"the parameter {name!r} is one number, so its prior takes no size")


@attrs.frozen(kw_only=True)
class Lorenz63(_Lorenz):
    """Lorenz's three-variable system. `sigma`, `rho` and `beta` can be estimated.

    Attributes:
        initial_mean, initial_variance: the normal prior at the start.
        noise_variance: of additive noise, for each unit of time.
    """

    needs_no_copies = True

    sigma: float = fields.number(10.0)
    rho: float = fields.number(28.0)
    beta: float = fields.number(8 / 3)
    initial_mean: Any = fields.array((1.509, -1.531, 25.46))
    initial_variance: float = fields.non_negative(2.0)

    @functools.cached_property
    def space(self) -> dafw.Space:
        return dafw.Space.vector(3)

    @property
    def parameter_names(self) -> Collection[str]:
        return ("sigma", "rho", "beta")


@attrs.frozen(kw_only=True)
class Lorenz96(_Lorenz):
    """Lorenz's ring of `size` variables. `forcing` can be estimated.

    Attributes:
        initial_mean, initial_variance: the normal prior at the start. The default mean is (1, 0, 0, ...).
        noise_variance: of additive noise, for each unit of time.
    """

    needs_no_copies = True

    size: int = fields.count(40, least=4)
    forcing: float = fields.number(8.0)
    initial_variance: float = fields.non_negative(0.001)
    time_step: float = fields.positive(0.05)

    @functools.cached_property
    def space(self) -> dafw.Space:
        return dafw.Space.vector(self.size, periodic=True)

    @property
    def parameter_names(self) -> Collection[str]:
        return ("forcing",)
