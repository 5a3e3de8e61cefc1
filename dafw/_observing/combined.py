"""A scenario's likelihoods and operators as the run uses them: guarded, and joined over the variables."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from dafw._components import declares, needs_no_copies
from dafw._observing.likelihoods import Likelihood, Scaled, scaled_terms
from dafw._observing.observations import Batch, interpolate, selected
from dafw._state import Space
from dafw._support import Array, DafwWarning, Indices, InputError, unmasked

Operator = Callable[[Array, Batch, Space], Array]


@attrs.frozen
class Guarded(Likelihood):
    """A likelihood that lacks the traits. It gets copies of one time's rows, and its results are copied and checked."""

    inner: Likelihood

    def _call(self, method: str, observed: Batch, values: Array, *others: Any) -> Array:
        if observed.times is not None:  # it was promised the rows of one time
            parts = []
            for rows in np.split(np.arange(len(observed)), np.flatnonzero(np.diff(observed.times)) + 1):
                own = attrs.evolve(selected(observed, rows), time=float(observed.times[rows[0]]), times=None)
                parts.append(self._call(method, own, values[..., rows], *others))
            return np.asarray(np.sum(parts, axis=0)) if method == "log_density" else np.concatenate(parts, axis=-1)
        returned = getattr(self.inner, method)(selected(observed), values.copy(), *others)
        source = f"the result of {type(self.inner).__name__}.{method}"
        result = np.array(unmasked(returned, source), dtype=float)
        if method == "log_density" or result.shape == values.shape:
            return result
        try:  # compiled loops would not broadcast
            return np.broadcast_to(result, values.shape).copy()
        except ValueError:
            wanted = f"one value for each of the {len(observed)} rows"
            raise InputError(f"{source} must have {wanted}, not shape {result.shape}") from None

    def log_density(self, observed: Batch, predicted: Array) -> Array:
        return self._call("log_density", observed, predicted)

    def scale(self, observed: Batch, expected: Array) -> Array:
        return self._call("scale", observed, expected)

    def variance(self, observed: Batch, expected: Array) -> Array:
        return self._call("variance", observed, expected)

    def mean(self, observed: Batch, exact: Array) -> Array:
        return self._call("mean", observed, exact)

    def simulate(self, observed: Batch, exact: Array, rng: np.random.Generator) -> Array:
        return self._call("simulate", observed, exact, rng)


def _by_variable(observed: Batch) -> Iterator[tuple[str, Indices, Batch]]:
    for name in dict.fromkeys(np.ravel(observed.variable).tolist()):  # type: ignore[arg-type]
        rows = np.flatnonzero(observed.variable == name)
        yield name, rows, selected(observed, rows)


@attrs.frozen
class ByVariable(Likelihood):
    """A likelihood for each variable."""

    parts: Mapping[str, Likelihood]

    def each(self, observed: Batch, values: Array, function: Callable[[Likelihood, Batch, Array], Array]) -> Array:
        """The results of a function of each variable's likelihood, rows and `values` (..., row), in the rows' order."""
        found = np.empty(values.shape)
        for name, rows, batch in _by_variable(observed):
            found[..., rows] = function(self.parts[name], batch, values[..., rows])
        return found

    def log_density(self, observed: Batch, predicted: Array) -> Array:
        return sum(self.parts[name].log_density(own, predicted[:, rows]) for name, rows, own in _by_variable(observed))  # type: ignore[return-value]

    def scale(self, observed: Batch, expected: Array) -> Array:
        return self.each(observed, expected, lambda part, *own: part.scale(*own))

    def variance(self, observed: Batch, expected: Array) -> Array:
        return self.each(observed, expected, lambda part, *own: part.variance(*own))

    def mean(self, observed: Batch, exact: Array) -> Array:
        return self.each(observed, exact, lambda part, *own: part.mean(*own))

    def simulate(self, observed: Batch, exact: Array, rng: np.random.Generator) -> Array:
        return self.each(observed, exact, lambda part, batch, own: part.simulate(batch, own, rng))


def ready(given: Likelihood | Mapping[str, Likelihood]) -> Likelihood:
    """One likelihood that is safe to call."""
    if isinstance(given, Mapping):
        return ByVariable({name: ready(part) for name, part in given.items()})
    return given if needs_no_copies(given) and declares(given, "stackable") else Guarded(given)


def unguarded(likelihood: Likelihood) -> Likelihood:
    """The likelihood that a scenario was given."""
    return likelihood.inner if isinstance(likelihood, Guarded) else likelihood


def is_biased(likelihood: Likelihood) -> bool:
    """Whether a measurement's mean may differ from the exact value."""
    if isinstance(likelihood, ByVariable):
        return any(map(is_biased, likelihood.parts.values()))
    return type(unguarded(likelihood)).mean is not Likelihood.mean


def linearised(likelihood: Likelihood, observed: Batch, expected: Array, predicted: Array) -> tuple[Array, Array]:
    """Values with no bias and their variances, by the straight line through the members' mean measurements."""
    if not is_biased(likelihood):
        return observed.value, likelihood.variance(observed, expected)
    if isinstance(likelihood, ByVariable):
        values, variance = np.empty((2, len(observed)))
        for name, rows, own in _by_variable(observed):
            values[rows], variance[rows] = linearised(likelihood.parts[name], own, expected[rows], predicted[:, rows])
        return values, variance
    means, anomalies = likelihood.mean(observed, predicted), predicted - predicted.mean(axis=0)
    deviations, spread = means - means.mean(axis=0), (anomalies**2).sum(axis=0)
    uncertain = spread > 1e-20 * (means**2).sum(axis=0)
    covariance = (deviations * anomalies).sum(axis=0)
    slope = np.divide(covariance, spread, out=np.ones(len(spread)), where=uncertain).clip(1e-3)
    variance = (likelihood.variance(observed, predicted) + (deviations - slope * anomalies) ** 2).mean(axis=0)
    return expected + (observed.value - means.mean(axis=0)) / slope, variance / slope**2


def terms(likelihood: Likelihood, observed: Batch, predicted: Array) -> Array:
    """The log-likelihood of each observation apart, (member, observation)."""
    if isinstance(likelihood, ByVariable):
        return likelihood.each(observed, predicted, terms)
    if isinstance(likelihood, Scaled) and type(likelihood).log_density is Scaled.log_density:
        return scaled_terms(likelihood, observed, predicted)
    rows = np.arange(len(observed))[:, None]
    return np.stack([likelihood.log_density(selected(observed, row), predicted[:, row]) for row in rows], axis=1)


def measurements(likelihood: Likelihood, observed: Batch, exact: Array, rng: np.random.Generator) -> Array:
    """What might be measured of each row of `exact` (draw, observation)."""
    if isinstance(likelihood, ByVariable):
        return likelihood.each(observed, exact, functools.partial(measurements, rng=rng))
    own = unguarded(likelihood)
    if type(own).simulate is not Likelihood.simulate:
        if own is likelihood:  # it is stackable
            return likelihood.simulate(observed, exact, rng)
        return np.array([likelihood.simulate(observed, row, rng) for row in exact])
    scale = likelihood.scale(observed, exact.mean(axis=0))
    if np.isnan(scale).any():
        message = f"{type(own).__name__} has no simulate() or scale(), so scores leave its errors out"
        warnings.warn(message, DafwWarning, stacklevel=1)
    return np.asarray(exact + np.nan_to_num(scale) * rng.standard_normal(exact.shape))


def _apply_each(operators: Mapping[str, Operator], state: Array, observed: Batch, space: Space) -> Array:
    predicted = np.empty((len(state), len(observed)))
    for name, rows, own in _by_variable(observed):
        operator = operators.get(name, interpolate)
        returned = operator(state if operator is interpolate else state.copy(), own, space)
        returned = unmasked(returned, f"the result of the operator of {name}")
        shape = np.shape(returned)
        if shape != (len(state), len(rows)):
            raise InputError(f"the operator of {name} must return the shape {(len(state), len(rows))}, not {shape}")
        predicted[:, rows] = returned
    return predicted


def one_operator(given: Operator | Mapping[str, Operator]) -> Operator:
    """The operator for all rows. A variable that has none of its own is interpolated."""
    return functools.partial(_apply_each, given) if isinstance(given, Mapping) else given
