"""Würsch and Craig's shallow-water model of convection, as Ruckstuhl, Janjić and Rasp set it up."""

import functools
import math
from collections.abc import Collection

import attrs
import numpy as np

import dafw
from dafw import Array, fields

_WIDTH, _TIME_STEP = 500.0, 5.0  # m, s
_GRAVITY, _CLOUD_POTENTIAL = 10.0, 899.9
_CLOUD_HEIGHT, _RAIN_HEIGHT = 90.005, 90.1
_RAIN_REMOVAL, _RAIN_PRODUCTION = 0.008, 50.0
_DIFFUSION = (2500.0, 2500.0, 25.0)
_FILTER, _WILLIAMS = 0.05, 0.53  # the Robert-Asselin-Williams filter


@dafw.compiled
def _tendencies(now: Array, tendency: Array) -> None:
    """Both are (variable, cell), with a ghost cell at each end."""
    u, h, r = now[0], now[1], now[2]
    for left in range(len(u) - 2):
        here, right = left + 1, left + 2
        potential = (_CLOUD_POTENTIAL if h[here] > _CLOUD_HEIGHT else _GRAVITY * h[here]) + r[here]
        potential_left = (_CLOUD_POTENTIAL if h[left] > _CLOUD_HEIGHT else _GRAVITY * h[left]) + r[left]
        tendency[0, here] = ((u[left] ** 2 - u[right] ** 2) / 4 - (potential - potential_left)) * (1 / _WIDTH)
    for left in range(len(u) - 2):
        here, right = left + 1, left + 2
        tendency[1, here] = (u[here] * (h[here] + h[left]) - u[right] * (h[right] + h[here])) * (0.5 / _WIDTH)
        convergence = max(u[here] - u[right], 0.0) * (1 / _WIDTH) * (h[here] > _RAIN_HEIGHT)
        tendency[2, here] = _RAIN_PRODUCTION * convergence - _RAIN_REMOVAL * r[here]


@dafw.compiled
def _leap(old: Array, now: Array, new: Array, diffusion: float, least: float, time_step: float) -> None:
    """One filtered leapfrog step of one variable. `new` comes holding the tendency."""
    for left in range(len(now) - 2):
        curvature = old[left] - 2 * old[left + 1] + old[left + 2]
        new[left + 1] = max(old[left + 1] + 2 * time_step * (new[left + 1] + diffusion / _WIDTH**2 * curvature), least)
    for cell in range(len(now)):
        wiggle = _FILTER * (new[cell] - 2 * now[cell] + old[cell])
        old[cell], now[cell] = now[cell] + _WILLIAMS * wiggle, new[cell] - (1 - _WILLIAMS) * wiggle


@dafw.compiled
def _advance(state: Array, normals: Array, kick: Array, time_step: float) -> Array:
    cells, result = len(kick), np.empty_like(state)
    for member in range(len(state)):
        now, new = np.zeros((3, cells + 2)), np.zeros((3, cells + 2))
        now[:, 1:-1] = state[member]
        now[2] = np.maximum(now[2], 0.0)
        old, twice = now.copy(), np.concatenate((kick, kick))
        for normal in normals[member]:
            shift = min(int(math.erfc(-normal / math.sqrt(2)) / 2 * cells), cells - 1)
            shifted = twice[cells - shift :]
            for cell in range(cells):
                now[0, cell + 1] += shifted[cell]
            for variable in range(3):
                now[variable, 0], now[variable, -1] = now[variable, -2], now[variable, 1]
                old[variable, 0], old[variable, -1] = old[variable, -2], old[variable, 1]
            _tendencies(now, new)
            for variable, least in enumerate((-math.inf, -math.inf, 0.0)):
                _leap(old[variable], now[variable], new[variable], _DIFFUSION[variable], least, time_step)
        result[member] = new[:, 1:-1]
    return result


@attrs.frozen(kw_only=True)
class Convection(dafw.ForwardModel):
    """Wind `u`, height `h` and rain `r` on a ring of cells of 500 m, with a kick in the wind at each step of 5 s.

    Fluid that rises above a threshold goes on rising, and rains. The total of `h` is kept, and `r` is never negative.
    The leapfrog scheme starts afresh in each window.
    """

    needs_no_copies = True

    cells: int = fields.count(250, least=32)

    @functools.cached_property
    def space(self) -> dafw.Space:
        variables = [
            dafw.Variable("u", units="m/s", long_name="wind", staggered=("x",)),
            dafw.Variable("h", units="m", long_name="height", conserved=True),
            dafw.Variable("r", units="m2/s2", long_name="rain", lower=0),
        ]
        return dafw.Space(
            [dafw.Axis("x", self.cells, 0, self.cells * _WIDTH, periodic=True, units="m")], variables=variables
        )

    @property
    def time_step(self) -> float:
        """In seconds. The benchmark is defined by it."""
        return _TIME_STEP

    @property
    def time_units(self) -> str:
        return "s"

    @property
    def keeps(self) -> Collection[str]:
        return {"positivity", "mass"}

    @functools.cached_property
    def _kick(self) -> Array:
        slope = np.diff(np.exp(-0.5 * ((np.arange(self.cells + 1) - (self.cells + 1) / 2) / 4) ** 2))
        return np.asarray(slope * (0.002 / slope.max()))

    def initial(self, noise: Array, parameters: dafw.Parameters) -> Array:
        return self.space.join({"u": 10.0, "h": 90.0, "r": 0.0})

    def noise_shape(self, window: dafw.Window) -> tuple[int, ...]:
        return (window.steps(_TIME_STEP)[0],)

    def advance(self, state: Array, window: dafw.Window, noise: Array, parameters: dafw.Parameters) -> Array:
        steps, time_step = window.steps(_TIME_STEP)
        if state.shape[1:] != (self.space.size,) or noise.shape != (len(state), steps):
            raise dafw.InputError(f"the state {state.shape} or the noise {noise.shape} has the wrong shape")
        by_variable = np.ascontiguousarray(state, dtype=float).reshape(len(state), 3, self.cells)
        return _advance(by_variable, np.ascontiguousarray(noise), self._kick, time_step).reshape(state.shape)
