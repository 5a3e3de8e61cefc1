"""The linear-Gaussian model."""

import functools
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, fields

_WELL_SCALED = 1e4  # a ratio of standard deviations; beyond it the large variances' rounding spoils the small


def as_matrix(value: Array, size: int, name: str) -> Array:
    """A square matrix from a number, a diagonal or a matrix."""
    if value.shape not in ((), (size,), (size, size)):
        raise dafw.InputError(f"{name} must be a number, {size} values or a {size} x {size} matrix, not {value.shape}")
    return value if value.ndim == 2 else np.diag(np.broadcast_to(value, size))


def _root(value: Array, size: int, name: str) -> Array:
    covariance = as_matrix(value, size, name)
    deviations = np.sqrt(abs(covariance.diagonal()))
    varies = deviations > 0
    scales = np.where(varies, deviations, 1.0)
    correlation = covariance / scales / scales[:, None]  # free of units, so one tolerance fits every entry
    variances, directions = np.linalg.eigh(correlation)
    if abs(correlation - correlation.T).max() > 1e-5:
        raise dafw.InputError(f"{name} must be symmetric")
    if variances[0] < -1e-12 * size or covariance[~varies].any() or covariance[:, ~varies].any():
        raise dafw.InputError(f"{name} must give no negative variance, to a variable or to a combination of them")
    diagonal = np.count_nonzero(covariance) == np.count_nonzero(varies)
    if not diagonal and deviations.max() > _WELL_SCALED * deviations[varies].min():
        return np.asarray(deviations[:, None] * directions * np.sqrt(variances.clip(0)))
    # Stored runs go on with this root, so it stays wherever it is accurate.
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(varies[:, None] * directions * np.sqrt(variances.clip(0)))


@attrs.frozen(kw_only=True)
class LinearGaussian(dafw.ForwardModel):
    """x' = transition x + noise, at every multiple of `time_step`. Between those times the state stands still.

    A matrix may be given as a number or as its diagonal. The defaults make a random walk: the local-level model.
    `transition` and `noise_covariance` can be estimated, as a number or a diagonal.

    Attributes:
        initial_mean, initial_covariance: the prior at the start. The mean gives the number of variables.
        transition, noise_covariance: of one step.
        units, time_units: for the result.
    """

    needs_no_copies = True

    initial_mean: Any = fields.array(0.0)
    initial_covariance: Any = fields.array(1.0)
    transition: Any = fields.array(1.0)
    noise_covariance: Any = fields.array(1.0)
    time_step: float = fields.positive(1.0)
    units: str = attrs.field(default="1", converter=str)
    time_units: str = attrs.field(default="1", converter=str)

    def __attrs_post_init__(self) -> None:
        size = self.space.size
        dafw.require_memory(8 * size**2, f"a linear model of {size:,} variables", "use fewer")
        _ = self._matrices

    @functools.cached_property
    def space(self) -> dafw.Space:
        return dafw.Space.vector(self.initial_mean.size, units=self.units)

    @functools.cached_property
    def _matrices(self) -> tuple[Array, Array, Array]:
        size = self.space.size
        return (
            _root(self.initial_covariance, size, "initial_covariance"),
            as_matrix(self.transition, size, "transition"),
            _root(self.noise_covariance, size, "noise_covariance"),
        )

    @property
    def parameter_names(self) -> Collection[str]:
        return ("noise_covariance", "transition")

    def validate(self, scenario: dafw.Scenario) -> None:
        for name in scenario.parameters.keys() & set(self.parameter_names):
            prior = scenario.parameters[name]
            if prior.size not in (None, self.space.size):
                raise dafw.InputError(f"the prior of {name} must be one number, or have size={self.space.size}")
            if name == "noise_covariance" and not self.noise_covariance.any():
                raise dafw.InputError("to estimate noise_covariance, give the model one that is not zero")
            if name == "noise_covariance" and prior.transform(np.full((1, prior.size or 1), -8.0)).min() < 0:
                raise dafw.InputError(f"the prior of {name} allows negative values; give it lower=0, or use LogNormal")

    def initial(self, noise: Array, parameters: dafw.Parameters) -> Array:
        return np.asarray(self.initial_mean.ravel() + np.matvec(self._matrices[0], noise))

    def noise_shape(self, window: dafw.Window) -> tuple[int, ...]:
        return window.ticks(self.time_step), self.space.size if self.noise_covariance.any() else 0

    def advance(self, state: Array, window: dafw.Window, noise: Array, parameters: dafw.Parameters) -> Array:
        _, transition, root = self._matrices
        own = {name: values.reshape(len(state), -1) for name, values in parameters.items()}
        for step in range(window.ticks(self.time_step)):
            # Unlike a matrix product, matvec gives a member the same bits in a block of any size.
            state = own["transition"] * state if "transition" in own else np.matvec(transition, state)
            if "noise_covariance" in own:
                state += np.sqrt(own["noise_covariance"]) * noise[:, step]
            elif noise.size:
                state += np.matvec(root, noise[:, step])
        return state
