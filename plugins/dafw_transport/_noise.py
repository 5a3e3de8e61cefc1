"""Increments of the transport noise."""

import math

import attrs

import dafw
from dafw import Array, fields


@attrs.frozen(kw_only=True)
class GaussianNoise(dafw.NoiseModel):
    """Plain Brownian increments. `amplitude` multiplies the noise basis."""

    amplitude: float = fields.non_negative(1.0)

    def increments(self, normals: Array, time_step: float) -> Array:
        return self.clip(normals, time_step) * (self.amplitude * math.sqrt(time_step))


@attrs.frozen(kw_only=True)
class BoundedNoise(GaussianNoise):
    """Milstein and Tretyakov's increments: normals clipped at `bound`, by default sqrt(2 order |ln dt|).

    That default depends on the unit of time and means nothing near dt = 1, so from dt = 1/e on it is refused.
    """

    bound: float | None = fields.positive(None)
    order: float = fields.positive(1.0)

    def clip(self, normals: Array, time_step: float) -> Array:
        bound = self.bound
        if bound is None:
            if time_step >= 1 / math.e:
                raise dafw.InputError(
                    f"the default bound on the noise means nothing for a time step of {time_step:g}; "
                    "set model.noise.bound, for example to 3"
                )
            bound = math.sqrt(2 * self.order * abs(math.log(time_step)))
        return normals.clip(-bound, bound)
