"""A component that declares a trait which it lacks fails its checks, and passes once it stops declaring it."""

import numpy as np
import pytest

import dafw
from dafw.testing import check
from dafw_classic import LinearGaussian
from dafw_particle import Bootstrap, Systematic
from helpers import random_walk

BUFFERS = {}


def reused(values):
    buffer = BUFFERS.setdefault((values.shape, values.dtype), np.empty_like(values))
    buffer[...] = values
    return buffer


def spoiling(array, result):
    array *= 0.5
    return result


def squares(observed, predicted):
    return -((observed.value - predicted) ** 2).sum(axis=1)


def buffered_analysis(self, forecast, problem, rng):
    return dafw.Analysis(forecast.replace(state=reused(forecast.state)))


def buffered_move(self, members, problem, *_):
    return problem.with_state(members, reused(members.state)), 1.0


def sorting(self, weights, rng):
    indices = Systematic().indices(weights, rng)
    weights.sort()
    return indices


def shared_error(self, observed, exact, rng):
    return exact + rng.standard_normal(len(observed))


LIARS = {
    "needs_no_copies": [
        (LinearGaussian, "advance", lambda self, state, *_: reused(state + 1), "what it had returned"),
        (LinearGaussian, "initial", lambda self, noise, _: spoiling(noise, noise + 1), r"arguments\[0\]"),
        (dafw.Filter, "analyse", buffered_analysis, "returned.*ensemble.state"),
        (
            dafw.Filter,
            "analyse",
            lambda self, forecast, problem, _: spoiling(problem.observed.value, dafw.Analysis(forecast)),
            "observed.value",
        ),
        (dafw.Jitterer, "move", buffered_move, "what it had returned"),
        (dafw.Resampler, "indices", sorting, r"arguments\[0\]"),
        (dafw.NoiseModel, "increments", lambda self, normals, step: reused(normals), "what it had returned"),
        (dafw.Metric, "score", lambda self, sample: spoiling(sample.mean, 1.0), r"\.mean"),
        (dafw.Gaussian, "scale", lambda self, observed, _: reused(observed.sigma), "what it had returned"),
        (dafw.Gaussian, "simulate", lambda self, _, exact, rng: spoiling(exact, exact + 1), r"arguments\[1\]"),
    ],
    "stackable": [
        (dafw.Metric, "score", lambda self, sample: sample.mean.mean(), "other scores at once"),
        (dafw.Gaussian, "scale", lambda self, observed, _: observed.sigma * observed.time, "in log_density"),
        (dafw.Gaussian, "variance", lambda self, *_: 1.0, "in variance"),
        (dafw.Gaussian, "simulate", shared_error, "its own errors"),
    ],
    "ignores_order": [
        (dafw.Likelihood, "log_density", lambda self, observed, predicted: -(predicted[:, 0] ** 2), "log_density"),
    ],
    "additive": [
        (dafw.Likelihood, "log_density", lambda self, *given: squares(*given) / given[1].sum(axis=1), "additive"),
    ],
    "ignores_observations": [(Bootstrap, "analyse", Bootstrap.analyse, "other values give other members")],
}


@pytest.mark.parametrize(
    ("trait", "base", "method", "code", "example"), [(trait, *liar) for trait, liars in LIARS.items() for liar in liars]
)
def test_a_false_trait_is_found(trait, base, method, code, example):
    check(type("Modest", (base,), {method: code}))
    with pytest.raises(AssertionError, match=f"(?s)FAILED.*{example}"):
        check(type("Liar", (base,), {method: code, trait: True}))


def test_settings_of_shipped_likelihoods_keep_their_traits():
    check(dafw.StudentT(degrees=2), dafw.CorrelatedGaussian(covariance=np.diag([1.0, 2.0])))
    check(dafw.Gaussian(sigma=1, relative=0.1), dafw.LogNormalError(median=0.1))


@pytest.mark.parametrize("base", [dafw.Likelihood, dafw.Gaussian])
def test_true_traits_of_a_users_likelihood_change_no_answer(base):
    class Terms(dafw.Filter):
        def analyse(self, forecast, problem, rng):
            return dafw.Analysis(forecast, diagnostics={"terms": problem.log_likelihood_terms(forecast.state).sum()})

    members = {"log_density": lambda self, *given: squares(*given)}
    plain, declaring = (
        random_walk(filter=Terms, likelihood=type("Own", (base,), members | traits)).run()
        for traits in ({}, {"needs_no_copies": True, "stackable": True})
    )
    np.testing.assert_allclose(declaring.terms, plain.terms)
    np.testing.assert_allclose(declaring.crps, plain.crps)
