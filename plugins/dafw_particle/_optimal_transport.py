"""Ensemble transform particle filters: optimal transport in place of resampling."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_particle._base import BOTH, LONG_NAMES
from dafw_particle._local_likelihood import LocalLikelihood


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


def _comparable(state: Array, space: dafw.Space) -> Array:
    """The state in units that let every variable count in the cost. Separate variables may each have their own."""
    spread = state.std(axis=0)
    varies = spread > 1e-12 * abs(state).max(axis=0)
    if len(space.fields) > 1:
        by_time, sizes = (spread * varies).reshape(-1, space.size), np.empty(space.size)
        for field in space.fields:
            sizes[field.cells] = np.sqrt(np.mean(by_time[:, field.cells] ** 2)) or np.inf
        return np.asarray((state - state.mean(axis=0)) / np.tile(sizes, len(by_time)))
    if all(axis.discrete for axis in space.axes) and varies.any() and spread.max() > 10 * spread[varies].min():
        return np.asarray((state - state.mean(axis=0)) / np.where(varies, spread, np.inf))
    return state


def _points(ensemble: dafw.Ensemble, space: dafw.Space) -> Array:
    """The members as points, in which the states count as much as the parameters, whatever their units."""
    states = _comparable(np.hstack([ensemble.state, ensemble.past]), space)
    if not ensemble.latent.size:
        return states
    parts = []
    for values in (states, ensemble.latent):
        anomalies = values - values.mean(axis=0)
        size = np.linalg.norm(anomalies)
        parts.append(anomalies / size if size > 1e-12 * np.linalg.norm(values) else 0 * anomalies)
    return np.hstack(parts)


def _stakes(forecast: dafw.Ensemble, problem: dafw.Problem) -> Array:
    """How much the mass varies in each cell. Conserved variables count alike, and the others not at all."""
    stakes, space = (forecast.state * problem.volumes(forecast)).std(axis=0), problem.space
    for variable in space.variables:
        own = stakes[space.slices[variable.name]]
        own *= variable.conserved / (own.sum() or 1.0)
    return np.asarray(stakes)


def _row(taper: Any, cell: int) -> tuple[dafw.Indices, Array]:
    entries = slice(taper.indptr[cell], taper.indptr[cell + 1])
    return taper.indices[entries], taper.data[entries]


class ETPF(dafw.Filter):
    """The ensemble transform particle filter. Its members are convex combinations of the forecast's."""

    needs_no_copies = True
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
        blended = forecast.blend(_shares(_points(forecast, problem.space), weights.values))
        return dafw.Analysis(blended, log_evidence, {"ess_before_resampling": weights.ess})


@attrs.frozen(kw_only=True)
class LocalETPF(ETPF):
    """The ETPF with a transport plan for each cell. It stays positive, but cells that differ in plan break mass.

    Attributes:
        half_width: of the Gaspari-Cohn weights on the observations and on the cost. By default, four cells.
            A mapping gives one for each axis, or for each observed variable.
        touches: for an observed variable, the only variables of the state that it may change.
    """

    needs_no_copies = True

    half_width: Any = fields.half_width()
    touches: Mapping[str, Collection[str]] | None = fields.touches()

    @property
    def keeps(self) -> Collection[str]:
        return {"positivity"}

    @property
    def exact(self) -> bool:
        return False

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        space, log_likelihood = problem.space, LocalLikelihood(forecast, problem)
        observed = problem.observed
        powers = space.tapers(observed.places, self.half_width, observed.variable, self.touches, kinds=observed.kind)
        names = [name for name, cells in space.slices.items() for _ in range(cells.start, cells.stop)]
        closeness = space.tapers(space.places, self.half_width, np.array(names) if names else None)
        fields_by_time = np.hstack([forecast.state, forecast.past]).reshape(len(forecast), -1, space.size)
        points, reached = _comparable(forecast.state, space), np.diff(powers.indptr) > 0
        # A member's ancestry is the mean of its cells' plans, each by how much the mass varies in that cell.
        stakes = _stakes(forecast, problem)
        ancestry = np.eye(len(forecast)) * (stakes[~reached].sum() if stakes.any() else 1.0)
        for cell in np.flatnonzero(reached).tolist():
            (rows, power), (neighbours, near) = _row(powers, cell), _row(closeness, cell)
            weights, _ = forecast.weights.updated(log_likelihood(rows, power))
            shares = _shares(points[:, neighbours] * np.sqrt(near), weights.values)
            fields_by_time[:, :, cell] = shares @ fields_by_time[:, :, cell]
            ancestry += stakes[cell] * shares
        latent = forecast.latent
        if latent.size:
            latent = _shares(latent, forecast.weights.updated(forecast.log_likelihood)[0].values) @ latent
        state, past = np.hsplit(fields_by_time.reshape(len(forecast), -1), [space.size])
        blended = forecast.blend(ancestry / ancestry.sum(axis=1, keepdims=True))
        return dafw.Analysis(blended.with_augmented(np.hstack([state, latent, past])))
