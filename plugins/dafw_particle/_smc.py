"""Sequential Monte Carlo samplers, which fit the whole record at once."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import ClassVar, NamedTuple, Self

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_particle._base import BOTH, LONG_NAMES, resampled
from dafw_particle._correlated import fit_beside_prior, propose
from dafw_particle._layered import LAYERS, Layers
from dafw_particle._pcn import adapted_step, next_power
from dafw_particle._resamplers import Systematic


class _Members(NamedTuple):
    normals: Array
    log_likelihood: Array

    def take(self, rows: Indices) -> "_Members":
        return _Members(self.normals[rows], self.log_likelihood[rows])


_Proposal = Callable[[Array, float, np.random.Generator], tuple[Array, Array]]


@attrs.frozen(kw_only=True)
class SMC(dafw.Filter):
    """Draws parameters, start and noise from their exact posterior, by tempering the likelihood of the whole record.

    Each move runs the model once through the record, so the cost is linear in its length. For a model with much
    noise, `SMC2` mixes far better.

    Attributes:
        target: the ESS that each stage leaves, as a share of the members.
        correlation: after each stage, moves go on until the members correlate no more than this with where they began.
        max_moves, max_stages: the limits. Too few moves give a warning, and too few stages an error.
        surrogate: a cheap function (model, parameters, batch) that predicts all observations in the model's place.
            The posterior is then the surrogate's, and the model runs only for the final members.
        oversampling: with a surrogate, the sampler moves this many times the members, which it picks from as many times
            more draws of the prior, and returns an even share. That helps it to find a narrow posterior.
        review: a function that is shown the members' parameters by name after each analysis, so that it can warn.
    """

    needs_no_copies = True
    long_names: ClassVar[Mapping[str, str]] = {**LONG_NAMES, "moves": "moves of each member, over all stages"}

    target: float = fields.fraction(0.5)
    correlation: float = fields.fraction(0.25)
    max_moves: int = fields.count(100)
    max_stages: int = fields.count(200)
    surrogate: Callable[[dafw.ForwardModel, dafw.Parameters, dafw.Batch], Array] | None = None
    oversampling: int = fields.count(1)
    review: Callable[[dafw.Parameters], None] | None = None

    _acceptance: ClassVar[float] = 0.3
    _least_step: ClassVar[float] = 0.0
    _patience: ClassVar[float] = 8  # moves with one Gaussian, after which the members are taken to lie in groups

    def __attrs_post_init__(self) -> None:
        if not 0 < self.target < 1:
            raise dafw.InputError(f"{type(self).__name__}.target must lie strictly between 0 and 1, not {self.target}")

    @classmethod
    def example(cls) -> Self:
        return cls(correlation=1)  # one move a stage is just as exact, and far quicker to check

    @property
    def keeps(self) -> Collection[str]:
        return BOTH

    @property
    def exact(self) -> bool:
        return self.surrogate is None

    @property
    def whole_record(self) -> bool:
        return True

    def validate(self, scenario: dafw.Scenario) -> None:
        if scenario.members < 4:
            raise dafw.InputError(f"{type(self).__name__} needs at least 4 members")

    def _unknowns(self, record: dafw.Record) -> int:
        """How many of the first normals the moves change."""
        return record.size

    def _evaluated(self, unknowns: Array, record: dafw.Record, rng: np.random.Generator) -> _Members:
        return _Members(unknowns, record.log_likelihood(unknowns, self.surrogate))

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        thinning = 1 if self.surrogate is None else self.oversampling
        record, count = problem.record, thinning * len(forecast)
        members = self._evaluated(rng.standard_normal((thinning * count, self._unknowns(record))), record, rng)
        temperature, total, step, left = 0.0, 0.0, 0.9, 0.0
        rates: list[float] = []
        for stage in range(1, self.max_stages + 1):
            equal = dafw.Weights.uniform(len(members.normals))
            possible = np.isfinite(members.log_likelihood).sum()
            power = next_power(equal.log, members.log_likelihood, 1 - temperature, self.target * possible)
            weights, increment = equal.updated(power * members.log_likelihood)
            temperature, total = 1.0 if power == 1 - temperature else temperature + power, total + increment
            chosen = resampled(Systematic(), weights.values, rng)
            members = members.take(chosen[:: len(chosen) // count])
            members, step, correlation = self._mixed(members, temperature, step, rates=rates, record=record, rng=rng)
            left = max(left, correlation)
            if temperature < 1:
                continue
            if left > self.correlation:
                warnings.warn(
                    f"after max_moves = {self.max_moves} moves the members still had a correlation of {left:.2f} with "
                    "where they began, so the posterior may be too narrow; raise max_moves, or for a model with noise "
                    "use smc2 with more particles",
                    dafw.DafwWarning,
                    stacklevel=2,
                )
            ensemble = record.ensemble(members.normals[::thinning])
            ensemble = ensemble.replace(memory={**forecast.memory, "record_evidence": total})
            if self.review is not None:
                self.review(record.parameter_values(members.normals))
            diagnostics = {"stages": stage, "moves": len(rates), "acceptance": float(np.mean(rates or [math.nan]))}
            return dafw.Analysis(ensemble, total - forecast.memory.get("record_evidence", 0.0), diagnostics)
        raise dafw.NumericalError(
            f"tempering reached only the power {temperature:.3g} in max_stages = {self.max_stages} stages: the "
            "observations are far more precise than the model can match. Check their error, or raise max_stages"
        )

    def _mixed(
        self,
        members: _Members,
        temperature: float,
        step: float,
        rates: list[float],
        record: dafw.Record,
        rng: np.random.Generator,
    ) -> tuple[_Members, float, float]:
        """The members after enough moves, the next step, and their correlation. It adds to the acceptance `rates`."""
        count, unknowns = len(members.normals), self._unknowns(record)
        # Where the members are too few to show the shape of the posterior, steps follow that of the prior.
        shaped, began, correlation = unknowns if 4 * unknowns <= count else record.parameters, members.normals, 0.0
        groups, log_odds = np.array_split(np.arange(count), 4), np.empty(count)
        can_layer = shaped == unknowns and count >= 3 * LAYERS * unknowns
        for move in range(self.max_moves if unknowns else 0):
            if move % 4 == 0:
                # A proposal that was fitted to the member itself would narrow the posterior. Copies lie side by side.
                others = (members.take(np.delete(np.arange(count), rows)) for rows in groups)
                fits = [_fitted(part, shaped, layered=can_layer and move >= self._patience) for part in others]
            own, proposed = members.normals[:, :unknowns], np.empty((count, unknowns))
            for rows, fit in zip(groups, fits, strict=True):
                proposed[rows, :shaped], log_odds[rows] = fit(own[rows, :shaped], step, rng)
            proposed[:, shaped:] = math.sqrt(1 - step**2) * own[:, shaped:] + step * rng.standard_normal(
                (count, unknowns - shaped)
            )
            proposal = self._evaluated(proposed, record, rng)
            gain = temperature * (proposal.log_likelihood - members.log_likelihood) + log_odds
            accepted = -rng.standard_exponential(count) <= gain
            members = _Members(
                np.where(accepted[:, None], proposal.normals, members.normals),
                np.where(accepted, proposal.log_likelihood, members.log_likelihood),
            )
            rates.append(float(accepted.mean()))
            step = max(adapted_step(step, rates[-1], self._acceptance), self._least_step)
            correlation = _correlation(began[:, :unknowns], members.normals[:, :unknowns], shaped)
            if correlation <= self.correlation:
                break
        return members, step, correlation


def _fitted(others: _Members, shaped: int, *, layered: bool) -> _Proposal:
    """A proposal for the first `shaped` normals that follows the shape of these members."""
    if layered:
        return Layers(others.normals[:, :shaped], others.log_likelihood).propose
    mean, root = fit_beside_prior(others.normals[:, :shaped])
    return lambda own, step, rng: propose(own, mean, root, step, rng)


def _correlation(before: Array, after: Array, shaped: int) -> float:
    """The largest correlation of the first `shaped` columns, or the mean of the others, judged by distances moved."""
    variance = before.var(axis=0) + after.var(axis=0)
    kept = 1 - np.divide(
        ((after - before) ** 2).mean(axis=0), variance, out=np.zeros(len(variance)), where=variance > 1e-28
    )
    others = kept[shaped:].mean() if shaped < len(kept) else -1.0
    return float(kept[:shaped].max(initial=others))


@attrs.frozen(kw_only=True)
class SMC2(SMC):
    """`SMC` for the parameters of a model with noise. A particle filter for each member estimates its likelihood.

    The moves are those of particle MCMC, so the posterior is exact for any number of `particles`. Too few make the
    moves stick. Each member ends as one path drawn from its filter.
    """

    needs_no_copies = True

    particles: int = fields.count(100, least=2)

    _acceptance: ClassVar[float] = 0.1
    _least_step: ClassVar[float] = 0.3  # shorter steps do not help a move that the filter's noise has refused
    _patience: ClassVar[float] = math.inf  # nor do layers

    def validate(self, scenario: dafw.Scenario) -> None:
        super().validate(scenario)
        if self.surrogate is not None:
            raise dafw.InputError("SMC2 runs a particle filter for each member, so it takes no surrogate")
        errors = scenario.likelihood.values() if isinstance(scenario.likelihood, Mapping) else [scenario.likelihood]
        if any(isinstance(part, dafw.CorrelatedGaussian) and part.time_scale for part in errors):
            raise dafw.InputError("SMC2 filters each time apart, so for errors that are correlated in time use smc")

    def _unknowns(self, record: dafw.Record) -> int:
        return record.parameters

    def _evaluated(self, unknowns: Array, record: dafw.Record, rng: np.random.Generator) -> _Members:
        count, rows = len(unknowns), len(unknowns) * self.particles
        dafw.require_memory(
            rows * (record.size + len(record.noise_sizes)), f"SMC2 with {rows:,} particles in all", "use fewer"
        )
        start = rng.standard_normal((rows, record.size - sum(record.noise_sizes)))
        start[:, : record.parameters] = np.repeat(unknowns, self.particles, axis=0)
        particles, total, steps = record.start(start), np.zeros(count), []
        for index, size in enumerate(record.noise_sizes):
            noise = rng.standard_normal((rows, size))
            particles = record.step(particles, index, noise)
            parents = _resample_each(particles.log_likelihood.reshape(count, -1), rng.random(count), total)
            particles = particles.take(parents)
            steps.append((noise, parents))
        path, line = [], self.particles * np.arange(count) + rng.integers(self.particles, size=count)
        for noise, parents in reversed(steps):
            line = parents[line]
            path.append(noise[line])
        return _Members(np.hstack([start[line], *reversed(path)]), total)


@dafw.compiled
def _resample_each(log_weights: Array, offsets: Array, log_evidence: Array) -> Indices:
    """Systematic resampling within each row (member, particle). It adds each row's log mean weight to the evidence."""
    count = log_weights.shape[1]
    parents = np.arange(log_weights.size)
    for member in range(len(log_weights)):
        largest = log_weights[member].max()
        if largest == -math.inf:
            log_evidence[member] = largest
            continue
        reached, source = np.cumsum(np.exp(log_weights[member] - largest)), 0
        log_evidence[member] += largest + math.log(reached[-1] / count)
        for particle in range(count):
            while source < count - 1 and reached[source] <= (particle + offsets[member]) / count * reached[-1]:
                source += 1
            parents[member * count + particle] = member * count + source
    return parents
