"""What the transport models share: the scheme's settings, and the sampling of the user's fields."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._kernels.flux import flux_address
from dafw_transport._kernels.stages import MOST_OUTFLOW
from dafw_transport._limiters import Koren
from dafw_transport._noise import BoundedNoise
from dafw_transport._steppers import SSP33, Stepper, tableau


def _masked_as_nan(values: Any) -> Array:
    if isinstance(values, np.ndarray) and not hasattr(values, "mask"):
        return np.asarray(values, dtype=float)
    return np.asarray(np.ma.asarray(values, dtype=float).filled(np.nan))


def sampled(field: Any, name: str, *places: Array, modes: bool = False) -> Array:
    """A user's function, number or array at these places. With `modes` it has a leading axis of any length."""
    shape = np.broadcast_shapes(*(place.shape for place in places))
    try:
        given = field(*(place.copy() for place in places)) if callable(field) else field
        values = _masked_as_nan(given)
        if modes:
            values = values.reshape((1,) * (len(shape) + 1 - values.ndim) + values.shape)
        values = np.broadcast_to(values, values.shape[:1] * modes + shape)
    except (TypeError, ValueError) as error:
        wanted = f"(mode, {', '.join(map(str, shape))})" if modes else shape
        raise dafw.InputError(
            f"{name} must be, or take arrays and return, values of shape {wanted}: {error}"
        ) from error
    if not np.isfinite(values).all():
        raise dafw.InputError(
            f"{name} must be finite and not masked, but is not at index {np.argwhere(~np.isfinite(values))[0]}"
        )
    return np.array(values)


def interval(name: str, cells: int, domain: Array, *, periodic: bool, units: str) -> dafw.Axis:
    """An axis over the user's (lower, upper)."""
    if domain.shape != (2,):
        raise dafw.InputError(f"the domain of {name} must be (lower, upper), not {domain}")
    return dafw.Axis(name, cells, lower=domain[0], upper=domain[1], periodic=periodic, units=units)


@attrs.frozen(kw_only=True)
class TransportBase(dafw.ForwardModel):
    """The settings of the finite-volume scheme."""

    long_names: ClassVar[Mapping[str, str]] = {"subcycles": "extra steps taken to stay positive, mean over members"}

    time_step: float = fields.positive()
    limiter: dafw.Limiter = fields.component(dafw.Limiter, Koren)
    stepper: Stepper = fields.component(Stepper, SSP33)
    noise: dafw.NoiseModel | None = fields.component(dafw.NoiseModel, BoundedNoise, optional=True)
    max_subcycles: int = fields.count(1000)
    units: str = attrs.field(default="1", converter=str)
    length_units: str = attrs.field(default="1", converter=str)
    time_units: str = attrs.field(default="1", converter=str)

    @functools.cached_property
    def _modes(self) -> int:
        raise NotImplementedError

    @functools.cached_property
    def _initial(self) -> Array:
        raise NotImplementedError

    def initial(self, noise: Array, parameters: dafw.Parameters) -> Array:
        return self._initial.copy()

    def _check_scheme(self) -> None:
        self.limiter.function()
        tableau(self.stepper)
        self._increments(np.zeros((1, 1, self._normals)), 1, self.time_step)

    @property
    def keeps(self) -> Collection[str]:
        return {"mass"} | ({"positivity"} & set(self.limiter.keeps) if self._initial.min() >= 0 else set())

    @functools.cached_property
    def _normals(self) -> int:
        return self.noise.normals_per_step(self._modes) if self.noise is not None and self._modes else 0

    @property
    def _most_outflow(self) -> float:
        return MOST_OUTFLOW * self.stepper.ssp_coefficient

    @functools.cached_property
    def _scheme(self) -> tuple[int, Array, Array, bool, float, float]:
        alpha, beta = tableau(self.stepper)
        keeps_fluxes = bool(np.tril(alpha, -1)[:, 1:].any() or np.tril(beta, -1).any())
        return flux_address(self.limiter), alpha, beta, keeps_fluxes, self._most_outflow, float(self.max_subcycles)

    def noise_shape(self, window: dafw.Window) -> tuple[int, ...]:
        return window.steps(self.time_step)[0], self._normals

    def clip_noise(self, noise: Array, window: dafw.Window) -> Array:
        return noise if self.noise is None else self.noise.clip(noise.copy(), window.steps(self.time_step)[1])

    def _checked_state(self, state: Array) -> Array:
        # The kernels check no bounds.
        state = np.ascontiguousarray(state, dtype=float)
        if state.shape[1:] != (self.space.size,):
            raise dafw.InputError(f"the state must have shape (member, {self.space.size}), not {state.shape}")
        return state

    def _increments(self, normals: Array, steps: int, time_step: float, members: int = 1) -> Array:
        if self.noise is None or not self._modes:
            return np.empty((members, steps, 0))
        if normals.shape != (members, steps, self._normals):
            raise dafw.InputError(f"the noise must have shape {(members, steps, self._normals)}, not {normals.shape}")
        increments = np.ascontiguousarray(_masked_as_nan(self.noise.increments(normals, time_step)))
        if increments.shape != (members, steps, self._modes):
            raise dafw.InputError(
                f"{type(self.noise).__name__}.increments must return shape (member, step, mode) = "
                f"{(members, steps, self._modes)}, not {increments.shape}"
            )
        return increments

    def _refuse_subcycles(self, needed: float, whose: str) -> None:
        if not needed <= self.max_subcycles:
            if not needed < 1e299:
                raise dafw.NumericalError(f"the flow of {whose} is not finite")
            raise dafw.InputError(
                f"{whose} needs {math.ceil(needed):.4g} subcycles in one step, and max_subcycles is "
                f"{self.max_subcycles}; check the size and units of the flow and the noise, or shorten time_step"
            )

    def _check_extra_steps(self, extra_steps: Array) -> None:
        member = int(extra_steps.argmin())
        if extra_steps[member] < 0:
            self._refuse_subcycles(-extra_steps[member], f"member {member}")
