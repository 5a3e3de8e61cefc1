"""Exact moves of the estimated parameters."""

import math
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_particle._base import BOTH
from dafw_particle._jitterers import metropolis
from dafw_particle._pcn import adapted_step

_NO_EFFECT = 0.1  # a mean change in the log posterior that costs a proposal little


def _propose(own: Array, others: Array, step: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A pCN step about a Gaussian fitted to `others`, and the log odds that turn that Gaussian into the prior."""
    mean = others.mean(axis=0)
    covariance = (others - mean).T @ (others - mean) / len(others)
    # Data tie some combinations of parameters very tightly, so only a trace may be added to keep the rank.
    root = np.linalg.cholesky(covariance + np.diag(1e-8 * covariance.diagonal() + 1e-12))
    before = np.linalg.solve(root, (own - mean).T).T
    after = math.sqrt(1 - step**2) * before + step * rng.standard_normal(own.shape)
    proposed = mean + after @ root.T
    return proposed, (after**2 - before**2 + own**2 - proposed**2).sum(axis=1) / 2


def _probe(
    ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
) -> tuple[dafw.Ensemble, Any]:
    """Redraw one value of each member from its prior. That is a move, and shows which values the data inform.

    The others, such as those of reaches that no tracer has met, can then be drawn afresh in every proposal.
    """
    latent = ensemble.latent.copy()
    members, size = latent.shape
    chosen = rng.permutation(max(members, size))[:members] % size
    latent[np.arange(members), chosen] = rng.standard_normal(members)
    proposal, earlier_gain = problem.with_latent(ensemble, latent)
    gain = temperature * (proposal.log_likelihood - ensemble.log_likelihood) + earlier_gain
    effects = np.bincount(chosen, np.fmin(abs(gain), 1), size)
    informed = effects >= _NO_EFFECT * np.bincount(chosen, minlength=size)
    return metropolis(ensemble, proposal, temperature, rng, earlier_gain)[0], informed


@attrs.frozen(kw_only=True)
class ParameterMove(dafw.Jitterer):
    """Proposes other parameters, runs the model again from the very start, and accepts by the whole posterior.

    It needs a model with no noise and a known start, and its cost grows with the time already run.

    Attributes:
        moves: proposals for each member, after one that finds which parameters the data inform.
        acceptance: the rate toward which the step adapts.
    """

    moves: int = fields.count(4)
    acceptance: float = fields.fraction(0.25)

    @property
    def keeps(self) -> Collection[str]:
        return BOTH

    @property
    def exact(self) -> bool:
        return True

    def validate(self, scenario: dafw.Scenario) -> None:
        if not scenario.parameters or scenario.members < 4:
            raise dafw.InputError("the parameter move needs parameters to estimate, and at least 4 members")
        priors, model = scenario.parameters.items(), scenario.model
        medians = {name: prior.transform(np.zeros((1, prior.size) if prior.size else 1)) for name, prior in priors}
        starts = [model.initial(np.full((1, model.space.size), normal), medians) for normal in (0.0, 1.0)]
        if scenario.has_noise or not np.array_equal(starts[0], starts[1]):
            raise dafw.InputError(
                f"the parameter move replays the whole run, and {type(model).__name__} has noise or an uncertain "
                "start; estimate its parameters with a Kalman or the regularised filter"
            )

    def move(
        self, ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        ensemble, informed = _probe(ensemble, problem, temperature, rng)
        step, total = ensemble.memory.get("parameter_step", 0.7), 0.0
        for _ in range(self.moves):
            latent, log_odds = rng.standard_normal(ensemble.latent.shape), np.zeros(len(ensemble))
            if informed.any():
                # A Gaussian fitted to a member itself would favour it, and narrow the posterior.
                first, second = np.array_split(ensemble.latent[:, informed], 2)
                halves = _propose(first, second, step, rng), _propose(second, first, step, rng)
                latent[:, informed], log_odds = (np.concatenate(parts) for parts in zip(*halves, strict=True))
            proposal, earlier_gain = problem.with_latent(ensemble, latent)
            ensemble, rate = metropolis(ensemble, proposal, temperature, rng, log_odds + earlier_gain)
            step, total = adapted_step(step, rate, self.acceptance), total + rate
        return ensemble.replace(memory={"parameter_step": step}), total / self.moves
