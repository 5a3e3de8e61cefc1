"""What the particle filters share."""

import math
from collections.abc import Collection, Mapping
from typing import ClassVar

import attrs
import numpy as np

import dafw
from dafw import fields
from dafw_particle._resamplers import Systematic

BOTH = frozenset({"positivity", "mass"})
LONG_NAMES = {
    "ess_before_resampling": "effective sample size that the whole likelihood leaves",
    "resamplings": "resamplings in the analysis",
    "acceptance": "share of the jitter's moves that were accepted",
    "stages": "tempering stages",
}


def too_few(ess: float, members: int, threshold: float) -> bool:
    """Whether the ESS is at most this share of the members. Rounding never lifts it above all of them."""
    return threshold == 1 or ess <= threshold * members


@dafw.compiled
def ess_after(log_weights: dafw.Array, log_likelihood: dafw.Array, power: float) -> float:
    """The ESS that this power of the likelihood would leave."""
    shift, largest, total, squares = log_likelihood.max(), -math.inf, 0.0, 0.0
    for member in range(len(log_weights)):
        largest = max(largest, log_weights[member] + power * (log_likelihood[member] - shift))
    for member in range(len(log_weights)):
        weight = math.exp(log_weights[member] + power * (log_likelihood[member] - shift) - largest)
        total += weight
        squares += weight * weight
    return min(total * total / squares, len(log_weights))


def resampled(resampler: dafw.Resampler, weights: dafw.Array, rng: np.random.Generator) -> dafw.Indices:
    """The resampler's indices, checked."""
    indices = np.asarray(resampler.indices(weights.copy(), rng))  # a resampler may work in place
    fits = indices.shape == weights.shape and indices.dtype.kind in "iu"
    if not fits or indices[indices.argmax()] >= len(weights):
        raise dafw.InputError(
            f"the resampler {type(resampler).__name__} must return {len(weights)} integers from 0 to {len(weights) - 1}"
        )
    return indices


@attrs.frozen(kw_only=True)
class ResampleMove(dafw.Filter):
    """A filter that resamples and may then jitter."""

    long_names: ClassVar[Mapping[str, str]] = LONG_NAMES

    resampler: dafw.Resampler = fields.component(dafw.Resampler, Systematic)
    jitterer: dafw.Jitterer | None = fields.component(dafw.Jitterer, None)

    @property
    def keeps(self) -> Collection[str]:
        return BOTH if self.jitterer is None else BOTH & set(self.jitterer.keeps)

    @property
    def exact(self) -> bool:
        return self.jitterer is None or self.jitterer.exact

    def _renew(
        self, ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        ensemble = ensemble.take(resampled(self.resampler, ensemble.weights.values, rng))
        return (ensemble, 1.0) if self.jitterer is None else self.jitterer.move(ensemble, problem, temperature, rng)

    def _diagnostics(self, ess: float, rates: list[float]) -> dict[str, float]:
        found = {"ess_before_resampling": ess, "resamplings": len(rates)}
        if self.jitterer is not None:
            found["acceptance"] = sum(rates) / len(rates) if rates else np.nan
        return found
