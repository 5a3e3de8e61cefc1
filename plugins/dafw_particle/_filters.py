"""The free ensemble, the bootstrap filter, and tempering in equal stages."""

from collections.abc import Collection

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_particle._base import BOTH, ResampleMove, ess_after, too_few


class Free(dafw.Filter):
    """No assimilation: the members and their weights stay as they are."""

    needs_no_copies = ignores_observations = True

    @property
    def keeps(self) -> Collection[str]:
        return BOTH

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        return dafw.Analysis(forecast)


@attrs.frozen(kw_only=True)
class Bootstrap(ResampleMove):
    """The bootstrap particle filter.

    Attributes:
        threshold: it resamples when the ESS is at most this share of the members. 1 means always, and 0 never.
        resampler: how.
        jitterer: moves the members after each resampling.
    """

    needs_no_copies = True

    threshold: float = fields.fraction(0.5)

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        weights, log_evidence = forecast.weights.updated(forecast.log_likelihood)
        ensemble, ess, rates = forecast.replace(weights=weights), weights.ess, []
        if too_few(ess, len(forecast), self.threshold):
            ensemble, rate = self._renew(ensemble, problem, 1.0, rng)
            rates.append(rate)
        return dafw.Analysis(ensemble, log_evidence, self._diagnostics(ess, rates))


@dafw.compiled
def _stages_until(log_weights: Array, log_likelihood: Array, power: float, least_ess: float, most: int) -> int:
    """The first stage after which the ESS is at most `least_ess`, or `most`."""
    for stage in range(1, most):
        if not ess_after(log_weights, log_likelihood, stage * power) > least_ess:
            return stage
    return most


@attrs.frozen(kw_only=True)
class Tempering(ResampleMove):
    """The paper's tempering: the likelihood in equal powers, with resampling and jitter between them.

    Attributes:
        stages: how many powers.
        threshold, resampler, jitterer: as in `Bootstrap`, at each stage.
    """

    needs_no_copies = True

    stages: int = fields.count(100)
    threshold: float = fields.fraction(0.5)

    def __attrs_post_init__(self) -> None:
        if self.stages > 10**6:
            raise dafw.InputError(f"Tempering.stages must be at most a million, not {self.stages}")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        ess = forecast.weights.updated(forecast.log_likelihood)[0].ess
        ensemble, least_ess, power = forecast, self.threshold * len(forecast), 1 / self.stages
        done, log_evidence, rates = 0, 0.0, []
        while done < self.stages:
            # Nothing moves between resamplings, so those stages are applied at once.
            stages = _stages_until(ensemble.weights.log, ensemble.log_likelihood, power, least_ess, self.stages - done)
            weights, increment = ensemble.weights.updated(stages * power * ensemble.log_likelihood)
            ensemble, done, log_evidence = ensemble.replace(weights=weights), done + stages, log_evidence + increment
            if done < self.stages or too_few(weights.ess, len(forecast), self.threshold):
                ensemble, rate = self._renew(ensemble, problem, done / self.stages, rng)
                rates.append(rate)
        return dafw.Analysis(ensemble, log_evidence, self._diagnostics(ess, rates))
