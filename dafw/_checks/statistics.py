"""Checks of resamplers, metrics and priors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dafw._checks.audit import Audit
from dafw._checks.support import Rule, declared, require
from dafw._interfaces import Metric, Resampler
from dafw._state import Prior, Sample, Space
from dafw._state.sample import SampleStack
from dafw._support import Array

_WEIGHTS = ([1.0], [0, 0.5, 0.5], [0.5, 0.5, 0], [0.3, 0, 0.7], [0.1] * 10, [0, 0, 1.0, 0], [0.1] * 10 + [0])


class _Extreme(np.random.Generator):
    """A generator whose uniform draws all sit at one end of their range."""

    def __init__(self, offset: float) -> None:
        super().__init__(np.random.PCG64(0))
        self._offset = offset

    def random(self, size: Any = None, *_: Any, **__: Any) -> Any:
        return self._offset if size is None else np.full(size, self._offset)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + (high - low) * self.random(size)


def _draws(resampler: Resampler) -> Iterator[tuple[Array, Any, dict[str, Any]]]:
    audit = Audit(resampler)
    for weights in map(np.array, _WEIGHTS):
        generators: dict[str, np.random.Generator] = {
            f"default_rng({seed})": np.random.default_rng(seed) for seed in range(20)
        }
        generators |= {f"one whose uniform draws are all {end!r}": _Extreme(end) for end in (0.0, 1 - 2**-53)}
        for name, rng in generators.items():
            indices = np.asarray(audit.call("indices", weights.copy(), rng))
            yield weights, indices, {"weights": weights, "rng": name, "indices": indices}


def index_range(resampler: Resampler) -> None:
    """gives one index in range for each member"""
    for weights, indices, example in _draws(resampler):
        require(indices.shape == weights.shape and indices.dtype.kind in "iu", "one integer each is needed", **example)
        require(0 <= indices.min() <= indices.max() < len(weights), "an index is out of range", **example)


def zero_weights(resampler: Resampler) -> None:
    """never picks a zero weight"""
    for weights, indices, example in _draws(resampler):
        require(not np.isin(indices, np.flatnonzero(weights == 0)).any(), "a zero weight was picked", **example)


def unbiased(resampler: Resampler) -> None:
    """is unbiased, and takes all its randomness from rng"""
    for weights in map(np.array, ([0.3, 0.7], [0.02, 0.38, 0.1, 0.27, 0.23])):
        draws = [
            np.concatenate([resampler.indices(weights.copy(), rng) for _ in range(3000)])
            for rng in (np.random.default_rng(0), np.random.default_rng(0))
        ]
        require(np.array_equal(draws[0], draws[1]), "one seed gave two answers", weights=weights)
        shares = np.bincount(draws[0], minlength=len(weights))[: len(weights)] / len(draws[0])
        fair = abs(shares - weights) <= 5 * np.sqrt(weights * (1 - weights) / len(draws[0]))
        require(fair.all(), "members are not picked in proportion to their weights", weights=weights, shares=shares)


def metric_contract(metric: Metric) -> None:
    """is finite, and depends on the weights and not on the members' order"""
    members = np.array([[0.0, 1.0, 0.5], [2.0, 0.3, 0.1], [1.0, 4.0, 0.2], [0.7, 0.6, 3.0]])
    weights, errors = np.array([0.5, 0.3, 0.2, 0.0]), np.array([1e-3, 0.0, 2e-3, 0.0])

    def score(members: Array, rows: Any = slice(None)) -> Any:
        target, given = [0.8, 0.9, 0.4] if metric.needs_target else (), members[rows].copy()
        value = metric.score(Sample(given, target, weights[rows], space=Space.vector(3), mass_errors=errors[rows]))
        require(np.array_equal(given, members[rows]), "the members were changed in place")
        return value

    value, example = score(members), {"members": members.tolist(), "weights": weights}
    require(np.ndim(value) <= 1 and np.isfinite(value).all(), f"the score is {value}", **example)
    shuffled = score(members, [2, 0, 3, 1])
    require(np.allclose(value, shuffled), f"reordering the members changes {value} to {shuffled}", **example)
    moved = score(members * [[1], [1], [1], [-5]])
    message = f"moving the member of zero weight changes {value} to {moved}"
    require(metric.worst is not None or np.allclose(value, moved), message, **example)


def _stack(metric: Metric) -> SampleStack:
    """Three times of four members at five points."""
    rng = np.random.default_rng(0)
    target = rng.random((3, 5)) if metric.needs_target else None
    stack = SampleStack(rng.random((3, 4, 5)), rng.dirichlet(np.ones(4), 3), target, [(0, time) for time in range(3)])
    return stack.at(slice(None), Space.vector(5), rng.random((3, 4)))


def metric_copies(metric: Metric) -> None:
    """needs no copies"""
    audit = Audit(metric)
    for sample in _stack(metric).each():
        for method in ("score", "ratio_terms") if metric.pooling == "ratio" else ("score",):
            audit.call(method, sample)


def metric_stacks(metric: Metric) -> None:
    """scores several times at once"""
    apart = np.array([np.array(metric.score(sample)) for sample in _stack(metric).each()])
    together = Audit(metric).call("score", _stack(metric))
    same = np.shape(together) == apart.shape and np.allclose(together, apart)
    require(same, "it is not stackable: three times give other scores at once", together=together, apart=apart)


def metric_rules(metric: Metric) -> list[Rule]:
    """The contract, and a check of each trait that it has."""
    return [metric_contract, *declared(metric, needs_no_copies=metric_copies, stackable=metric_stacks)]


def prior_contract(prior: Prior) -> None:
    """is finite and increasing"""
    normals = np.repeat(np.linspace(-6, 6, 13)[:, None], prior.size or 1, axis=1)
    values = prior.transform(normals)
    rising = values.shape == normals.shape and np.isfinite(values).all() and (np.diff(values, axis=0) >= 0).all()
    require(rising, "transform() must increase with the normals", normals=normals[:, 0], values=values.ravel())
