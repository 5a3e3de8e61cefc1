"""Lorenz-96 as a wind that carries a tracer."""

import functools
import math

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_classic._lorenz import _runge_kutta

_SPEED = 5.0  # points that the tracer crosses in a unit of time, in a wind of one
_DECAY = 0.25
_SINK = 0.1
_SPIN_UP_STEPS = 10_000


@dafw.compiled
def _carried(tracer: Array, wind: Array, source: Array, time_step: float) -> Array:
    result, size, remaining = np.empty_like(tracer), tracer.shape[1], math.exp(-_DECAY * time_step)
    for member in range(len(tracer)):
        for point in range(size):
            departure = point - _SPEED * wind[member, point] * time_step
            if not abs(departure) < 1e15:  # a wind that has blown up gives no index
                result[member, point] = np.nan
                continue
            left = math.floor(departure)
            share = departure - left
            value = (1 - share) * tracer[member, left % size] + share * tracer[member, (left + 1) % size]
            if point == 0:
                value += source[member] * time_step
            value = value * remaining - _SINK * time_step
            result[member, point] = 0.0 if value < 0 else value
    return result


@attrs.frozen(kw_only=True)
class Lorenz96Tracer(dafw.ForwardModel):
    """Lorenz-96 as the `wind` on a ring of `size` points, and a `tracer` that it carries from a source at the first.

    The tracer decays and has a constant sink, so it is exactly zero in much of the ring. `forcing` and `source` can
    be estimated.

    Attributes:
        source: the tracer that the first point gains in a unit of time.
        initial_variance: of the normal noise in the wind at the start, about a state that a long run has reached.
    """

    needs_no_copies = True

    size: int = fields.count(40, least=4)
    forcing: float = fields.number(8.0)
    source: float = fields.non_negative(5.0)
    initial_variance: float = fields.non_negative(1e-4)
    time_step: float = fields.positive(0.05)

    @property
    def keeps(self) -> tuple[str, ...]:
        return ("positivity",)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("forcing", "source")

    @functools.cached_property
    def space(self) -> dafw.Space:
        ring = dafw.Axis("x", self.size, -0.5, self.size - 0.5, periodic=True)
        return dafw.Space([ring], variables=[dafw.Variable("wind"), dafw.Variable("tracer", lower=0)])

    @functools.cached_property
    def _spun_up(self) -> Array:
        return self._stepped(np.eye(1, self.space.size), _SPIN_UP_STEPS, self.time_step, {})

    def initial(self, noise: Array, parameters: dafw.Parameters) -> Array:
        return np.asarray(self._spun_up + self.initial_variance**0.5 * noise * np.repeat([1, 0], self.size))

    def advance(self, state: Array, window: dafw.Window, noise: Array, parameters: dafw.Parameters) -> Array:
        return self._stepped(state, *window.steps(self.time_step), parameters)

    def _stepped(self, state: Array, steps: int, time_step: float, parameters: dafw.Parameters) -> Array:
        wind, tracer = (np.array(part, dtype=float, order="C") for part in self.space.views(state).values())
        settings, no_kicks = np.empty((2, len(state))), np.empty((0, 0, 0))
        for row, name in enumerate(self.parameter_names):
            settings[row] = parameters.get(name, getattr(self, name))
        for _ in range(steps):
            tracer = _carried(tracer, wind, settings[1], time_step)
            _runge_kutta(wind, settings[:1], 1, time_step, no_kicks, wind)
        return np.hstack([wind, tracer])

    def validate(self, scenario: dafw.Scenario) -> None:
        for name, prior in scenario.parameters.items():
            if prior.size is not None:
                raise dafw.InputError(f"the parameter {name!r} is one number, so its prior takes no size")
