"""Ensemble transform particle filters: optimal transport in place of resampling."""

from collections.abc import Collection, Mapping
from typing import ClassVar

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_particle._base import BOTH, LONG_NAMES


def _shares(points: Array, weights: Array) -> Array:
    """Convex shares (new member, old member) that make the weights equal with the least squared movement."""
    import ot

    members = len(weights)
    points = points - points.mean(axis=0)
    # The squared norms add a constant to every plan's cost, so the products alone decide.
    cost = -(points @ points.T)
    cost = (cost - cost.min()) / (np.ptp(cost) or 1.0)
    plan, report = ot.emd(np.full(members, 1 / members), weights.copy(), cost, numItermax=10**8, log=True)
    if report["result_code"] != 1:
        raise dafw.NumericalError(f"the optimal transport solver failed: {report['warning']}")
    plan = plan.clip(0)
    return np.asarray(plan / plan.sum(axis=1, keepdims=True))


class ETPF(dafw.Filter):
    """The ensemble transform particle filter. Its members are convex combinations of the forecast's."""

    long_names: ClassVar[Mapping[str, str]] = LONG_NAMES

    @property
    def keeps(self) -> Collection[str]:
        return BOTH

    @property
    def exact(self) -> bool:
        return True

    def validate(self, scenario: dafw.Scenario) -> None:
        dafw.require_memory(12 * scenario.members**2, "optimal transport between the members", "use fewer members")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        weights, log_evidence = forecast.weights.updated(forecast.log_likelihood)
        blended = forecast.blend(_shares(forecast.augmented, weights.values))
        return dafw.Analysis(blended, log_evidence, {"ess_before_resampling": weights.ess})


@attrs.frozen(kw_only=True)
class LocalETPF(ETPF):
    """The ETPF with a transport plan for each cell. It stays positive, but cells that differ in plan break mass.

    Attributes:
        half_width: of the Gaspari-Cohn weights on the observations and on the cost. By default, four cells.
    """

    half_width: float | None = fields.positive(None)

    @property
    def keeps(self) -> Collection[str]:
        return {"positivity"}

    @property
    def exact(self) -> bool:
        return False

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        space, terms = problem.space, problem.log_likelihood_terms(forecast.state)
        observations, powers = space.nearby(problem.observed.places, self.half_width)
        neighbours, closeness = space.nearby(space.places, self.half_width)
        fields_by_time = np.hstack([forecast.state, forecast.past]).reshape(len(forecast), -1, space.size)
        for cell in np.flatnonzero(powers[:, 0]):
            near = powers[cell] > 0
            weights, _ = forecast.weights.updated(terms[:, observations[cell, near]] @ powers[cell, near])
            shares = _shares(forecast.state[:, neighbours[cell]] * np.sqrt(closeness[cell]), weights.values)
            fields_by_time[:, :, cell] = shares @ fields_by_time[:, :, cell]
        latent = forecast.latent
        if latent.size:
            latent = _shares(latent, forecast.weights.updated(forecast.log_likelihood)[0].values) @ latent
        state, past = np.hsplit(fields_by_time.reshape(len(forecast), -1), [space.size])
        return dafw.Analysis(forecast.with_augmented(np.hstack([state, latent, past])))
