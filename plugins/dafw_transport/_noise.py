"""Increments of the transport noise."""

import functools
import math

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._inheritance import behaves_as


@dafw.compiled
def _clip_and_scale(normals: Array, bound: float, scale: float, out: Array) -> None:
    for i in range(len(out)):
        out[i] = min(max(normals[i], -bound), bound) * scale


def _clipped(normals: Array, bound: float, scale: float) -> Array:
    out = np.empty(normals.shape)
    _clip_and_scale(normals.ravel(), bound, scale, out.ravel())
    return out


@attrs.frozen(kw_only=True)
class GaussianNoise(dafw.NoiseModel):
    """Plain Brownian increments. `amplitude` multiplies the noise basis."""

    needs_no_copies = True

    amplitude: float = fields.non_negative(1.0)

    def _bound(self, time_step: float) -> float:
        return math.inf

    def _scale(self, time_step: float) -> float:
        return self.amplitude * math.sqrt(time_step)

    def increments(self, normals: Array, time_step: float) -> Array:
        return normals * self._scale(time_step)


@functools.lru_cache(maxsize=16)
def _default_bound(order: float, time_step: float) -> float:
    if time_step >= 1 / math.e:
        raise dafw.InputError(
            f"the default bound on the noise means nothing for a time step of {time_step:g}; "
            "set model.noise.bound, for example to 3"
        )
    return math.sqrt(2 * order * abs(math.log(time_step)))


@attrs.frozen(kw_only=True)
class BoundedNoise(GaussianNoise):
    """Milstein and Tretyakov's increments: normals clipped at `bound`, by default sqrt(2 order abs(ln dt)).

    That default depends on the unit of time and means nothing near dt = 1, so from dt = 1/e on it is refused.
    """

    needs_no_copies = True

    bound: float | None = fields.positive(None)
    order: float = fields.positive(1.0)

    def _bound(self, time_step: float) -> float:
        return _default_bound(self.order, float(time_step)) if self.bound is None else self.bound

    def clip(self, normals: Array, time_step: float) -> Array:
        return _clipped(normals, self._bound(time_step), 1.0)

    def increments(self, normals: Array, time_step: float) -> Array:
        return _clipped(normals, self._bound(time_step), self._scale(time_step))


def bound_and_scale(noise: dafw.NoiseModel | None, time_step: float) -> tuple[float, float] | None:
    """What `increments` clips the normals at and multiplies them by. None for a model with methods of its own."""
    if isinstance(noise, GaussianNoise) and (behaves_as(noise, BoundedNoise) or behaves_as(noise, GaussianNoise)):
        return noise._bound(time_step), noise._scale(time_step)
    return None
