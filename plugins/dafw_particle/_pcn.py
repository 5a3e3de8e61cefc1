"""Exact tempering: powers chosen by the ESS, and moves that leave the tempered posterior alone."""

import math
from collections.abc import Collection

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_particle._base import BOTH, ResampleMove, ess_after
from dafw_particle._jitterers import metropolis, require_noise


def adapted_step(step: float, rate: float, wanted: float) -> float:
    """A pCN step, sqrt(1 - rho ** 2), moved toward the wanted acceptance rate."""
    return min(1.0, max(1e-12, step * math.exp(2 * (rate - wanted))))


@attrs.frozen(kw_only=True)
class PCN(dafw.Jitterer):
    """Reruns the window with rho times the unclipped normals plus sqrt(1 - rho ** 2) times fresh ones.

    Attributes:
        moves: proposals for each member, accepted at the current temperature.
        correlation: the first rho.
        acceptance: the rate toward which rho adapts after every move. None keeps rho fixed.
    """

    needs_no_copies = True

    moves: int = fields.count(3)
    correlation: float = fields.fraction(0.9)
    acceptance: float | None = fields.fraction(0.3, optional=True)

    @property
    def keeps(self) -> Collection[str]:
        return BOTH

    @property
    def exact(self) -> bool:
        return True

    def validate(self, scenario: dafw.Scenario) -> None:
        require_noise(scenario, "pCN")

    def move(
        self, ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        if not ensemble.noise.size:  # an observation at the very start
            return ensemble, np.nan
        step, total = ensemble.memory.get("pcn_step", math.sqrt(1 - self.correlation**2)), 0.0
        for _ in range(self.moves):
            own = ensemble.noise
            noise = math.sqrt(1 - step**2) * own + step * rng.standard_normal(own.shape)
            ensemble, rate = metropolis(ensemble, problem.with_noise(ensemble, noise), temperature, rng)
            step = step if self.acceptance is None else adapted_step(step, rate, self.acceptance)
            total += rate
        return ensemble.replace(memory={"pcn_step": step}), total / self.moves


@dafw.compiled
def next_power(log_weights: Array, log_likelihood: Array, remaining: float, wanted_ess: float) -> float:
    """The power of the likelihood, at most `remaining`, that brings the ESS down to `wanted_ess`."""
    if ess_after(log_weights, log_likelihood, remaining) >= wanted_ess:
        return remaining
    # The answer may be anywhere in hundreds of decades, so its logarithm is bisected.
    low, high = -690.0, math.log(remaining)
    while high - low > 1e-9:
        middle = (low + high) / 2
        if ess_after(log_weights, log_likelihood, math.exp(middle)) >= wanted_ess:
            low = middle
        else:
            high = middle
    return math.exp(low)


@attrs.frozen(kw_only=True)
class AdaptiveTempering(ResampleMove):
    """Tempering whose powers keep the ESS at a target. With its default pCN moves it is exact and monotone.

    Attributes:
        target: the ESS that each stage leaves, as a share of the members.
        max_stages: an analysis that needs more is an error.
        resample_last: whether to resample and move after the last stage too, though its ESS is above the target.
        resampler, jitterer: used after each stage.
    """

    needs_no_copies = True

    jitterer: dafw.Jitterer | None = fields.component(dafw.Jitterer, PCN, optional=True)
    target: float = fields.fraction(0.5)
    max_stages: int = fields.count(200)
    resample_last: bool = fields.flag(True)

    def __attrs_post_init__(self) -> None:
        if not 0 < self.target < 1:
            raise dafw.InputError(f"AdaptiveTempering.target must lie strictly between 0 and 1, not {self.target}")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        ess = forecast.weights.updated(forecast.log_likelihood)[0].ess
        ensemble, temperature, log_evidence, rates = forecast, 0.0, 0.0, []
        for stage in range(1, self.max_stages + 1):
            remaining = 1 - temperature
            power = next_power(ensemble.weights.log, ensemble.log_likelihood, remaining, self.target * len(ensemble))
            weights, increment = ensemble.weights.updated(power * ensemble.log_likelihood)
            temperature = 1.0 if power == remaining else min(1.0, temperature + power)
            ensemble, log_evidence = ensemble.replace(weights=weights), log_evidence + increment
            if temperature < 1 or self.resample_last:
                ensemble, rate = self._renew(ensemble, problem, temperature, rng)
                rates.append(rate)
            if temperature == 1:
                return dafw.Analysis(ensemble, log_evidence, self._diagnostics(ess, rates) | {"stages": stage})
        raise dafw.NumericalError(
            f"tempering reached only the power {temperature:.3g} in max_stages = {self.max_stages} stages: the "
            "observations are far more precise than the model can match. Check their error, or raise max_stages"
        )
