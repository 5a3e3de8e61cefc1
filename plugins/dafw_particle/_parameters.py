"""Exact moves of the estimated parameters."""

from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_particle._base import BOTH
from dafw_particle._correlated import fit, propose
from dafw_particle._jitterers import metropolis
from dafw_particle._pcn import adapted_step

_NO_EFFECT = 0.1  # a mean change in the log posterior that costs a proposal little


def _halves(latent: Array) -> tuple[Indices, Indices]:
    """The members in two groups, with all the copies of a member in the same one if they are not all copies."""
    _, first, family = np.unique(latent, axis=0, return_index=True, return_inverse=True)
    ancestors = first[family.ravel()]
    order, middle = np.argsort(ancestors, kind="stable"), len(latent) // 2
    cuts = np.flatnonzero(np.diff(ancestors[order])) + 1
    cut = cuts[abs(cuts - middle).argmin()] if len(cuts) else middle
    return order[:cut], order[cut:]


def _merged(ensemble: dafw.Ensemble, rows: Indices, part: dafw.Ensemble) -> dafw.Ensemble:
    """The ensemble with the members of `part` at `rows`."""
    source = np.full(len(ensemble), -1)
    source[rows] = np.arange(len(rows))
    return ensemble.accept(source >= 0, part.take(source.clip(0)))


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

    needs_no_copies = True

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
        starts = [model.space.join(start) if isinstance(start, Mapping) else start for start in starts]
        if scenario.has_noise or not np.array_equal(starts[0], starts[1]):
            raise dafw.InputError(
                f"the parameter move replays the whole run, and {type(model).__name__} has noise or an uncertain "
                "start; estimate its parameters with a Kalman or the regularised filter"
            )

    def move(
        self, ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        step, accepted = ensemble.memory.get("parameter_step", 0.7), 0.0
        first, second = _halves(ensemble.latent)
        # A proposal that depends on the member itself breaks detailed balance. So each half in turn moves by what
        # the other shows as it stands still, and the step adapts only afterwards.
        for rows, other_rows in ((first, second), (second, first)):
            others, informed = _probe(ensemble.take(other_rows), problem, temperature, rng)
            own, (mean, root) = ensemble.take(rows), fit(others.latent[:, informed])
            for _ in range(self.moves):
                latent = rng.standard_normal(own.latent.shape)
                latent[:, informed], log_odds = propose(own.latent[:, informed], mean, root, step, rng)
                proposal, earlier_gain = problem.with_latent(own, latent)
                own, rate = metropolis(own, proposal, temperature, rng, log_odds + earlier_gain)
                accepted += rate * len(rows)
            ensemble = _merged(_merged(ensemble, other_rows, others), rows, own)
        rate = accepted / (self.moves * len(ensemble))
        for _ in range(min(self.moves, 2)):  # more at once would overshoot
            step = adapted_step(step, rate, self.acceptance)
        return ensemble.replace(memory={"parameter_step": step}), rate
