"""Inflation, rotation and non-detects in the Kalman filters."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr, logsumexp

import dafw
from dafw._observing.censoring import as_measurements
from dafw_classic import LinearGaussian
from dafw_kalman import ETKF, LETKF, EnKF
from helpers import random_walk

CELLS = np.arange(30)
STATIC = LinearGaussian(initial_mean=np.zeros(30), noise_covariance=0)
SMOOTH = LinearGaussian(
    initial_mean=np.zeros(30), initial_covariance=np.exp(-abs(CELLS - CELLS[:, None]) / 30), noise_covariance=0
)
RESTLESS = LinearGaussian(initial_mean=np.zeros(30), transition=CELLS >= 5, noise_covariance=CELLS < 5)


def observing(model, places, times, chosen, **changes):
    table = dafw.Observations.regular(np.arange(1, times + 1), x=places)
    settings = {"likelihood": dafw.Gaussian(sigma=1), "members": 20, "metrics": ["rmse"], "truth": dafw.Twin()}
    return dafw.Scenario(model=model, observations=table, filter=chosen, **settings | changes)


@pytest.mark.parametrize("kind", [LETKF, ETKF, EnKF])
@pytest.mark.parametrize("setting", [{"inflation": 1.1}, {"prior_inflation": 1.1}, {"adaptive": True}], ids=str)
@pytest.mark.parametrize(("model", "places"), [(STATIC, [0]), (SMOOTH, [0]), (RESTLESS, range(5))])
def test_inflation_blows_up_no_cell(kind, setting, model, places):
    spread = observing(model, places, 150, kind(**setting)).run().state.std("member")
    assert spread[-1].max() < 2 * spread[0].max()


@pytest.mark.parametrize("kind", [ETKF, EnKF])
@pytest.mark.parametrize("sigma", [1, 10])
@pytest.mark.parametrize(
    ("members", "places"), [(9, range(4)), (20, range(10)), (20, range(18)), (20, [*range(14)] * 2)]
)
def test_nor_with_nearly_as_many_observations_as_members(kind, sigma, members, places):
    scenario = observing(STATIC, places, 100, kind(inflation=1.1), likelihood=dafw.Gaussian(sigma=sigma))
    spread = scenario.replace(members=members).run().state.std("member")[:, 18:]
    assert spread[-1].max() < 2 * spread[0].max()


@pytest.mark.parametrize("observed", [10, 18, 19])
def test_many_observed_cells_get_the_whole_inflation(observed):
    state = observing(STATIC, range(observed), 150, ETKF(prior_inflation=1.1)).run().state
    np.testing.assert_allclose(state[-1, :, :observed].var("member", ddof=1), 1 - 1 / 1.1**2, rtol=1e-6)


@pytest.mark.parametrize("kind", [LETKF, ETKF])
def test_an_observed_cell_gets_the_whole_inflation(kind):
    state = observing(STATIC, [0], 100, kind(prior_inflation=1.1)).run().state
    assert state[-1, :, 0].var(ddof=1) == pytest.approx(1 - 1 / 1.1**2, rel=1e-6)  # the Riccati equation's fixed point


@pytest.mark.parametrize("kind", [LETKF, ETKF])
def test_rotation_keeps_unobserved_members_and_every_covariance(kind):
    plain, rotating = (
        dafw.Run(observing(STATIC, [0, 1], 1, kind(rotation=choice), members=60)).step().state for choice in (0, 1)
    )
    np.testing.assert_allclose(rotating[:, 10:], plain[:, 10:], atol=1e-12)
    np.testing.assert_allclose(np.cov(rotating.T), np.cov(plain.T), atol=1e-12)
    assert abs(rotating - plain)[:, 0].max() > 0.3


@pytest.mark.parametrize(("fixed", "limit"), [(1, -np.inf), (1.5, -np.inf), (2, -np.inf), (1, 0.5), (1.5, 2)])
def test_adaptive_inflation_supplies_what_is_missing(fixed, limit):
    values = 2 * np.random.default_rng(0).standard_normal(2400)
    table = dafw.Observations(
        time=np.repeat(np.arange(1, 121), 20), x=np.tile(np.arange(20), 120),
        value=values.clip(limit), below_limit=values < limit, sigma=0.1,
    )  # fmt: skip
    model = LinearGaussian(initial_mean=np.zeros(20), transition=0)
    chosen = ETKF(adaptive=True, prior_inflation=fixed)
    result = random_walk(model=model, observations=table, filter=chosen, members=200).run()
    assert fixed * result.adaptive_inflation[40:].mean() == pytest.approx(2, rel=0.1)


def quadrature(mean, deviation, values, sigma, below, near):
    x = np.linspace(*near, 400001)
    log = stats.norm.logpdf(x, mean, deviation)
    for (value, hidden), count in zip(*np.unique(np.c_[values, below], axis=0, return_counts=True), strict=True):
        log += count * (log_ndtr((value - x) / sigma) if hidden else stats.norm.logpdf(value, x, sigma))
    weights = np.exp(log - logsumexp(log))
    return weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2), logsumexp(log) + np.log(x[1] - x[0])


@pytest.mark.parametrize("chosen", [ETKF(), LETKF(prior_inflation=1.5)], ids=str)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("values", "detected", "sigma", "near"),
    [
        ([0.3], 0, 0.1, (-12, 12)),
        ([4], 0, 0.1, (-12, 12)),
        ([-20], 0, 0.01, (-23, -19)),
        ([-3000], 0, 1e-3, (-3000.1, -2999.9)),
        ([0.0] * 100, 0, 0.01, (-12, 1)),
        ([-1.0] * 30, 0, 20, (-12, 12)),
        ([0.5, -0.2, 3, -0.2], 0, 0.3, (-12, 12)),
        ([1.0, 0.8, 0.2, 0.4], 2, 0.5, (-12, 12)),
    ],
)
def test_non_detects_give_the_moments_and_evidence_of_quadrature(chosen, unit, values, detected, sigma, near):
    below = np.arange(len(values)) >= detected
    table = dafw.Observations(time=0, value=unit * np.array(values), below_limit=below, sigma=unit * sigma)
    scenario = random_walk(model=LinearGaussian(initial_covariance=unit**2), observations=table, filter=chosen)
    run = dafw.Run(scenario)
    before, after = run.ensemble.state / unit, run.step().state / unit
    prior = before.mean(), chosen.prior_inflation * before.std(ddof=1)
    mean, deviation, evidence = quadrature(*prior, values, sigma, below, near)
    assert after.mean() == pytest.approx(mean, abs=0.01 * deviation)
    assert after.std(ddof=1) == pytest.approx(deviation, rel=0.01)
    assert run.log_evidence + detected * np.log(unit) == pytest.approx(evidence, abs=0.1 if below.sum() > 1 else 1e-4)


@pytest.mark.parametrize("correlation", [-0.15, 0.5, 0.9, 0.999])
def test_correlated_non_detects_beside_a_measurement_agree_with_weighted_draws(correlation):
    model = LinearGaussian(initial_mean=np.zeros(6), initial_covariance=correlation + (1 - correlation) * np.eye(6))
    values, sigma = np.array([0.3, 0.2, 0, 0.5, 0.1, 1]), np.array([1, 0.1, 0.1, 0.1, 0.1, 0.1])
    table = dafw.Observations(time=0, x=range(6), value=values, below_limit=CELLS[:6] > 0, sigma=sigma)
    run = dafw.Run(random_walk(model=model, observations=table, filter="etkf", members=500))
    before, after = run.ensemble.state, run.step().state
    draws = np.random.default_rng(0).multivariate_normal(before.mean(axis=0), np.cov(before.T), 400000)
    weights = np.exp(stats.norm.logpdf(0.3, draws[:, 0]) + log_ndtr((values - draws) / sigma)[:, 1:].sum(axis=1))
    deviation = np.sqrt(np.cov(draws.T, aweights=weights).diagonal())
    np.testing.assert_allclose(after.mean(axis=0), np.average(draws, 0, weights), atol=0.03)
    np.testing.assert_allclose(after.std(axis=0), deviation, rtol=0.1)
    assert run.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.1)


@pytest.mark.parametrize("members", [1, 5])
def test_non_detects_without_spread_stay_finite(members):
    predicted = np.tile([0.0, 1e9, -1e9, 3], (members, 1))
    values, variance = as_measurements(predicted, np.zeros(4), np.full(4, 4.0), np.array([True, True, True, False]))
    np.testing.assert_allclose(values[[0, 1, 3]], [-np.sqrt(2 * np.pi), 0, 0], atol=1e-7)
    np.testing.assert_allclose(variance[[0, 1, 3]], [2 * np.pi, 4, 4])
    assert 1e15 < variance[2] < np.inf


@pytest.mark.parametrize("chosen", [EnKF(), ETKF(adaptive=True), LETKF(inflation=1.5)], ids=str)
def test_a_limit_far_above_the_forecast_changes_nothing(chosen):
    table = dafw.Observations(time=[1, 2, 3], x=0, value=1e6, below_limit=True, sigma=0.1)
    scenario = random_walk(model=STATIC, observations=table, filter=chosen)
    result = scenario.run()
    np.testing.assert_allclose(result.state[-1], dafw.Run(scenario).ensemble.state, atol=1e-6)
    np.testing.assert_allclose(result.log_evidence, 0, atol=1e-12)


def test_letkf_heeds_a_non_detect_among_more_measurements_than_members():
    below = np.arange(200) == 0
    places = np.where(below, 0, np.arange(200) + 20)
    table = dafw.Observations(time=0, x=places, value=0, below_limit=below, sigma=0.1)
    scenario = random_walk(model=LinearGaussian(initial_mean=np.zeros(220)), observations=table, filter="letkf")
    run = dafw.Run(scenario.replace(members=20))
    before, after = run.ensemble.state[:, 0], run.step().state[:, 0]
    mean, deviation, _ = quadrature(before.mean(), before.std(ddof=1), [0], 0.1, [True], (-12, 12))
    assert (after.mean(), after.std(ddof=1)) == pytest.approx((mean, deviation), rel=1e-6)


@pytest.mark.parametrize(
    ("members", "rows", "size"), [(2, 1, 1), (10, 5, 4), (24, 40, 0.1), (40, 30, 1), (12, 9, 1e-9)]
)
def test_the_mild_algebra_is_that_of_the_textbook(members, rows, size):
    from scipy import linalg, stats

    from dafw_kalman._algebra.mild import transform_of

    rng = np.random.default_rng(members)
    scaled, anomalies = (
        part - part.mean(axis=0) for part in (size * rng.normal(size=(members, rows)), rng.normal(size=(members, 7)))
    )
    innovation, transform = rng.normal(size=(rows, 1)), transform_of(scaled)
    covariance = scaled.T @ scaled + np.eye(rows)
    shift = (anomalies.T @ scaled @ np.linalg.solve(covariance, innovation)).T
    root = np.linalg.inv(linalg.sqrtm(np.eye(members) + scaled @ scaled.T))
    assert type(transform).__name__ == "_MildTransform"
    np.testing.assert_allclose(transform.increments(innovation, anomalies), shift, atol=1e-11)
    np.testing.assert_allclose(
        transform.square_root_update(innovation, anomalies), shift + root @ anomalies, atol=1e-11
    )
    density = stats.multivariate_normal(cov=covariance / (members - 1)).logpdf(innovation[:, 0])
    assert transform.log_density(innovation, np.full(rows, 1 / (members - 1))) == pytest.approx(density, rel=1e-11)
    rank = min(members - 1, rows) if size > 1e-6 else 0
    assert transform.sees(rank) and not transform.sees(rank + 1)
