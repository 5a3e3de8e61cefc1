"""Checks of likelihoods."""

import itertools
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from dafw._checks.audit import Audit
from dafw._checks.support import Rule, declared, require
from dafw._observing import Batch, CorrelatedGaussian, Likelihood, selected
from dafw._observing.combined import Guarded
from dafw._support import Array, InputError

_METHODS = ("log_density", "scale", "variance", "mean")
_PREDICTED = np.array([[1.0, 2.0, 1.4, 0.9], [0.5, 3.0, 1.1, 1.0], [2.0, 1.0, 0.7, 1.6]])


def _batch(count: int = 4) -> Batch:
    whole = Batch(
        time=2.0,
        places=np.array([[0.0], [1.0], [0.0], [1.0]]),
        value=np.array([1.0, 2.0, 1.5, 1.2]),
        sigma=np.array([1.0, 0.8, 0.6, 0.9]),
        below_limit=np.zeros(4, dtype=bool),
    )
    return selected(whole, np.arange(count))


def _answers(likelihood: Likelihood, observed: Batch, predicted: Array) -> dict[str, Any]:
    """What each method gives, of those that the likelihood does not refuse."""
    answers = {}
    for method in _METHODS:
        values = predicted if method == "log_density" else predicted[0]
        with suppress(InputError, NotImplementedError):
            answers[method] = getattr(likelihood, method)(selected(observed), values.copy())
    return answers


def _same(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, equal_nan=True)


def likelihood_contract(likelihood: Likelihood) -> None:
    """gives one log density for each member"""
    observed, predicted = _batch(2), _PREDICTED[:, :2].copy()
    values = np.array(likelihood.log_density(observed, predicted))
    require(values.shape == (3,) and (values < np.inf).all(), "3 members need 3 log densities", found=values)
    require(np.allclose(values[1:], likelihood.log_density(observed, predicted[1:])), "a member depends on the others")


def likelihood_copies(likelihood: Likelihood) -> None:
    """needs no copies"""
    audit, rng = Audit(likelihood), np.random.default_rng(0)
    for size, method in itertools.product((1.0, 0.9), (*_METHODS, "simulate")):
        observed, predicted = _batch(2), size * _PREDICTED[:, :2]
        observed.sigma *= size
        values = predicted if method == "log_density" else predicted[0]
        with suppress(InputError, NotImplementedError):
            audit.call(method, observed, values, *[rng] * (method == "simulate"))


def likelihood_stacks(likelihood: Likelihood) -> None:
    """takes several times and many draws at once"""
    observed = attrs.evolve(_batch(), times=np.array([1.0, 1.0, 2.0, 2.0]))
    together = _answers(likelihood, observed, _PREDICTED)
    for method, apart in _answers(Guarded(likelihood), observed, _PREDICTED).items():
        found = together.get(method)
        plain = type(found) is np.ndarray
        require(plain and _same(found, apart), f"it is not stackable in {method}()", together=found, apart=apart)
    with suppress(InputError):
        draws = likelihood.simulate(_batch(), np.ones((50, 4)), np.random.default_rng(0))
        own_errors = np.shape(draws) == (50, 4) and np.ptp(draws, axis=0).any()
        require(own_errors, "it is not stackable in simulate(), which must give each draw its own errors", draws=draws)


def likelihood_order(likelihood: Likelihood) -> None:
    """ignores the order of the rows"""
    order = np.array([2, 0, 3, 1])
    shuffled = _answers(Guarded(likelihood), selected(_batch(), order), _PREDICTED[:, order])
    for method, given in _answers(Guarded(likelihood), _batch(), _PREDICTED).items():
        expected, found = given if method == "log_density" else given[order], shuffled.get(method)
        require(_same(expected, found), f"it declares ignores_order, but {method}() changes", old=expected, new=found)


def likelihood_adds(likelihood: Likelihood) -> None:
    """has errors that do not depend on the exact value"""
    moved = attrs.evolve(_batch(), value=_batch().value + 0.7)
    old = Guarded(likelihood).log_density(_batch(), _PREDICTED)
    new = Guarded(likelihood).log_density(moved, _PREDICTED + 0.7)
    require(_same(old, new), "it declares additive, but moving values and predictions alike matters", old=old, new=new)


def likelihood_rules(likelihood: Likelihood) -> list[Rule]:
    """The contract, and a check of each trait that it has."""
    rules = [likelihood_contract, *declared(likelihood, needs_no_copies=likelihood_copies)]
    if isinstance(likelihood, CorrelatedGaussian) and likelihood.covariance is not None:
        return rules  # its matrix fits only the rows of its own table
    return rules + declared(
        likelihood, stackable=likelihood_stacks, ignores_order=likelihood_order, additive=likelihood_adds
    )
