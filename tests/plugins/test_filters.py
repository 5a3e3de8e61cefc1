import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import dafw
from dafw_classic import LinearGaussian, Lorenz63, Lorenz96
from dafw_kalman import ETKF, LETKF
from dafw_kalman._algebra.transform import rotated
from dafw_particle import PCN, AdaptiveTempering, Bootstrap, ConvexMerging, Merging, Rerun
from dafw_particle._pcn import next_power
from helpers import advance, kalman, random_walk, shortened, twin

UNSEEN = range(100, 104)  # the settings were tuned on seeds below 100


def first_analysis(scenario):
    return (dafw.Run(scenario.replace(filter=chosen)).step().state for chosen in ("none", scenario.filter))


@pytest.mark.parametrize(
    ("experiment", "case", "needed"),
    [("filters-twin", "pcn", 0.0037), ("filters-coarse", "conservative-letkf", 0.0058)],
)
def test_monotone_filters_beat_the_paper(experiment, case, needed):
    summary = dafw.summarise(dafw.run_experiment(dafw.load_experiment(experiment)[case], UNSEEN))
    assert summary.crps.mean() <= needed
    assert summary.minimum.min() > -1e-14
    assert summary.mass_drift.max() < 1e-12
    assert 0.8 < summary.spread.mean() / summary.rmse.mean() < 1.2


@pytest.mark.parametrize(
    ("experiment", "case", "published"),
    [
        ("lorenz63", "etkf", 0.60),
        ("lorenz63", "particle", 0.28),
        ("lorenz96", "enkf", 0.22),
        ("lorenz96", "etkf", 0.18),
        ("lorenz96", "letkf", 0.22),
    ],
)
def test_published_benchmarks(experiment, case, published):
    scenario = dafw.load_experiment(experiment)[case].replace(metrics=["rmse"])
    errors = [dafw.summarise(scenario.run(seed)).rmse for seed in range(100, 111 if experiment == "lorenz63" else 105)]
    assert np.median(errors) == pytest.approx(published, rel=0.1)


@pytest.mark.parametrize("model", [Lorenz63(time_step=0.001), Lorenz96(size=7, time_step=0.001)], ids=["63", "96"])
def test_lorenz_models_agree_with_scipy(model):
    def tendency(_, x):
        if len(x) == 3:
            return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    start = np.random.default_rng(0).normal(size=(130, model.space.size))
    exact = integrate.solve_ivp(tendency, (0, 0.5), start[-1], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(advance(model, start, 500)[-1], exact, atol=1e-6)


@pytest.mark.parametrize("case", dafw.load_experiment("filters-coarse"))
def test_each_filter_keeps_just_what_it_declares(case):
    scenario = shortened(dafw.load_experiment("filters-coarse")[case], 8)
    scenario = scenario.replace({"lag": 1, "likelihood.sigma": 0.1})
    result = scenario.run()
    assert ("positivity" in scenario.keeps) == (min(result.state.min(), result.smoothed_state.min()) > -1e-14)
    if case not in ("enkf", "etkf", "regularised"):  # these lose mass only by rounding that grows
        assert ("mass" in scenario.keeps) == (result.mass_drift.max() < 1e-12)


@pytest.mark.parametrize(
    ("jitterer", "variance"), [(PCN(moves=50), 1), (PCN(moves=50, acceptance=None), 1), (Rerun(moves=50), 1 / 19)]
)
def test_noise_variance_after_many_moves_under_a_flat_likelihood(jitterer, variance):
    flat = dafw.Observations(time=1, value=0, sigma=1e12)
    scenario = random_walk(observations=flat, members=5000, filter=Bootstrap(threshold=1, jitterer=jitterer))
    assert dafw.Run(scenario).step().noise.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 5000))


@given(seed=st.integers(0, 999), skew=st.floats(0.2, 12), size=st.floats(0, 40), target=st.floats(0.1, 0.95))
def test_ess_solver_meets_its_target(seed, skew, size, target):
    log_likelihood = -(10**size) * np.random.default_rng(seed).exponential(size=200) ** skew
    weights = dafw.Weights.uniform(200)
    power = next_power(weights.log, log_likelihood, 1.0, target * 200)
    ess = weights.updated(power * log_likelihood)[0].ess
    assert ess == pytest.approx(target * 200, rel=1e-6) or (power == 1 and ess > target * 200)


def test_tempering_records_its_work_and_stops_clearly():
    result = shortened(dafw.load_experiment("filters-twin")["pcn"], 12).run()
    assert (result.model_runs == 64 * (1 + 5 * result.stages)).all()
    assert result.acceptance[4:].mean() == pytest.approx(0.3, abs=0.05)
    with pytest.raises(dafw.NumericalError, match=r"time 0.14.*max_stages = 20"):
        twin(filter=AdaptiveTempering(max_stages=20), likelihood=dafw.Gaussian(sigma=1e-9)).run()


def test_pcn_needs_noise():
    with pytest.raises(dafw.InputError, match="Lorenz63 has none"):
        dafw.load_experiment("lorenz63")["etkf"].replace(filter="pcn")


@pytest.mark.parametrize("related", [True, False])
@pytest.mark.parametrize(("members", "sigmas"), [(3, [1, 2, 0.5, 1]), (9, [1, 2, 0.5, 1]), (9, [1e-9, 2, 0.5, 1])])
def test_etkf_is_the_kalman_update_of_the_sample_moments(members, sigmas, related):
    values = np.array([0.3, -1, 2, 0.1])
    table = dafw.Observations(time=1, x=range(4), value=values, sigma=sigmas)
    chosen = ETKF(prior_inflation=1.5, inflation=1.1, rotation=True)
    root = np.eye(5)
    if related:
        root[4] = [0, 1, 1, 0, 0.03]  # the cell that is not observed is nearly the sum of two that are
    model = LinearGaussian(initial_mean=np.zeros(5), initial_covariance=root @ root.T, noise_covariance=root @ root.T)
    scenario = random_walk(model=model, observations=table, members=members, filter=chosen)
    before, after = first_analysis(scenario)
    mean, covariance, evidence = kalman(
        before.mean(0), 1.5**2 * np.cov(before.T), None, None, [(0, [0, 1, 2, 3], values, sigmas)]
    )
    factors = np.full(5, 1.1)
    if not related and members - 1 > len(values):  # no observation would take its inflation back, so it stops short
        factors[4] = before[:, 4].std(ddof=1) / np.sqrt(covariance[0][4, 4])
        assert factors[4] < 1.1
    np.testing.assert_allclose(after.mean(0), mean[0], atol=1e-6)
    np.testing.assert_allclose(np.cov(after.T), np.outer(factors, factors) * covariance[0], atol=1e-6)
    assert scenario.run().log_evidence.item() == pytest.approx(evidence[0], abs=1e-5)


def test_letkf_tapers_by_gaspari_cohn_round_the_ring():
    table = dafw.Observations(time=0.05, x=0, value=1.0, sigma=0.5)
    model = Lorenz96(size=12, initial_variance=1)
    before, after = first_analysis(random_walk(model=model, observations=table, filter=LETKF(half_width=2)))
    covariance = np.cov(before.T)
    taper = np.array([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0, 0, 0, 0, 19 / 1152, 5 / 24, 263 / 384])
    gain = taper * covariance[0] / (taper * covariance[0, 0] + 0.25)
    np.testing.assert_allclose(after.mean(0), before.mean(0) + gain * (1 - before[:, 0].mean()), atol=1e-12)


@pytest.mark.parametrize("shape", [(4, 9), (9, 2)])
def test_rotation_keeps_the_moments_and_favours_no_direction(shape):
    rng = np.random.default_rng(0)
    anomalies = rng.normal(size=shape)
    anomalies -= anomalies.mean(axis=0)
    draws = np.array([rotated(anomalies, rng) for _ in range(2000)])
    np.testing.assert_allclose(draws[0].T @ draws[0], anomalies.T @ anomalies, atol=1e-12)
    np.testing.assert_allclose(draws.sum(axis=1), 0, atol=1e-12)
    assert (abs(draws.mean(axis=0)) < 4.5 * anomalies.std(axis=0) / np.sqrt(2000)).all()


def test_adaptive_inflation_rescues_an_overconfident_filter():
    base = shortened(dafw.load_experiment("lorenz96")["enkf"], 600).replace({"filter.inflation": 1, "members": 30})
    with pytest.warns(dafw.DafwWarning, match="lost the data"):
        plain = base.run()
    adaptive = base.replace({"filter.adaptive": True}).run()
    assert dafw.summarise(adaptive).rmse < 0.5 < 1 < dafw.summarise(plain).rmse


def test_etpf_keeps_the_weighted_mean_exactly():
    scenario = random_walk(filter="etpf")
    weighted = dafw.Run(scenario.replace(filter=Bootstrap(threshold=0))).step()
    assert dafw.Run(scenario).step().state.mean() == pytest.approx(weighted.weights.values @ weighted.state[:, 0])


def test_convex_merging_shrinks_the_variance_as_stated():
    flat = dafw.Observations(time=0, value=0, sigma=1e9)
    chosen = ConvexMerging(shares=[0.5, 0.25, 0.25], threshold=1)
    before, after = first_analysis(random_walk(observations=flat, members=8000, filter=chosen))
    assert after.var() / before.var() == pytest.approx(0.375, rel=4 * np.sqrt(2 / 8000))
    with pytest.raises(dafw.InputError, match="convex-merging"):
        Merging(shares=[0.5, 0.5])


def test_smoothing_improves_and_lead_time_worsens_the_score():
    scenario = shortened(dafw.load_experiment("lorenz96")["etkf"], 200).replace(lag=4, leads=[0.05, 1, 4], spin_up=2)
    result = scenario.run()
    summary = dafw.summarise(result)
    assert summary.smoothed_rmse < 0.9 * summary.rmse
    assert (result.lead_rmse.diff("lead") > 0).all()
    errors = ((result.smoothed_state.mean("member") - result.truth) ** 2).mean("x") ** 0.5
    np.testing.assert_allclose(result.smoothed_rmse, errors)
    assert result.lead_crps.dims == ("lead",)


@pytest.mark.parametrize("deviation", [(1e6, 1e-3, 1e6), (1e-9, 1e-9, 1e-9), (1e-40, 1e40, 0), (3, 0, 1)])
def test_linear_model_draws_its_covariance_in_any_units(deviation):
    covariance = (0.5 + 0.5 * np.eye(3)) * np.outer(deviation, deviation)
    root = LinearGaussian(initial_mean=np.zeros(3), initial_covariance=covariance).initial(np.eye(3), {})
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-12)


@pytest.mark.parametrize(
    "covariance", [[[1e-9, 9e-10], [0, 1e-9]], [1e13, -1], [[1e14, 2e7], [2e7, 1]], [[1, 1e-9], [1e-9, 0]]]
)
def test_linear_model_refuses_a_false_covariance_in_any_units(covariance):
    with pytest.raises(dafw.InputError, match=r"noise_covariance must (be symmetric|give no negative)"):
        LinearGaussian(initial_mean=[0, 0], noise_covariance=covariance)


@pytest.mark.parametrize("chosen", ["etpf", "local-etpf", "regularised", ETKF(inflation=1.2), LETKF(inflation=1.2)])
def test_analyses_do_not_depend_on_the_units_of_each_variable(chosen):
    def analysed(units):
        model = dafw.FunctionModel(
            step=lambda state, start, stop, noise, k: (noise + k) * units,
            initial_mean=np.zeros(3), normals=3, parameter_names=["k"],
        )  # fmt: skip
        table = dafw.Observations(time=1, x=[0, 1], value=units[:2], sigma=0.3 * units[:2])
        scenario = random_walk(model=model, observations=table, parameters={"k": dafw.Normal()}, filter=chosen)
        return dafw.Run(scenario).step().augmented / [*units, 1]

    np.testing.assert_allclose(analysed(np.array([1e-8, 1e3, 1e9])), analysed(np.array([1e7, 1e-6, 1])), atol=1e-9)
