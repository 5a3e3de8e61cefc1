"""Scores against measurements, their summaries, and fair comparisons."""

import warnings

import numpy as np
import pytest
import scoringrules

import dafw
from dafw_classic import LinearGaussian
from dafw_scores import RankHistogram
from helpers import kalman, random_walk, shortened, twin

pytestmark = pytest.mark.filterwarnings("ignore:.*lost the data")
COUNT = 1000


class Uniform(dafw.Likelihood):
    def log_density(self, observed, predicted):
        return np.zeros(len(predicted))

    def simulate(self, observed, exact, rng):
        return exact + rng.uniform(-1, 1, len(exact))


@pytest.mark.parametrize(("prefix", "settings"), [("", {}), ("withheld_", {"withheld": "b"})])
def test_an_exact_filter_looks_calibrated_against_measurements(prefix, settings):
    rng = np.random.default_rng(0)
    level = rng.standard_normal() + np.cumsum(0.1 * rng.standard_normal(COUNT))
    stations = ["a", "b"] if prefix else ["a"]
    values = level[:, None] + rng.standard_normal((COUNT, len(stations)))
    times = np.repeat(np.arange(1, COUNT + 1), len(stations))
    table = dafw.Observations(time=times, value=values.ravel(), station=stations * COUNT, sigma=1)
    metrics = ["crps", "coverage", "spread-over-error", RankHistogram(bins=5)]
    model = LinearGaussian(noise_covariance=0.01)
    scenario = dafw.Scenario(model=model, observations=table, filter="etkf", members=99, metrics=metrics, **settings)
    summary = dafw.summarise(scenario.run())
    assert summary[f"{prefix}coverage"] == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / COUNT))
    assert summary[f"{prefix}spread_over_error"] == pytest.approx(1, abs=4 / np.sqrt(2 * COUNT))
    np.testing.assert_allclose(summary[f"{prefix}rank_histogram"], 0.2, atol=4 * np.sqrt(0.16 / COUNT))
    batches = [(1, [0], row[:1], [1]) for row in values]
    means, variances = (item.ravel() for item in kalman(np.zeros(1), np.eye(1), np.eye(1), 0.01, batches)[:2])
    if not prefix:
        means, variances = np.append(0, means[:-1]), np.append(1, variances[:-1]) + 0.01
    exact = scoringrules.crps_normal(values[:, -1], means, np.sqrt(variances + 1), backend="numpy").mean()
    assert summary[f"{prefix}crps"] == pytest.approx(exact, rel=0.01)


def test_a_users_likelihood_gives_its_own_errors_to_the_scores():
    table = dafw.Observations(time=np.arange(1, 6), value=0)
    model = LinearGaussian(initial_covariance=0, noise_covariance=0)
    result = random_walk(model=model, observations=table, likelihood=Uniform(), members=1).run()
    assert result.crps.mean() == pytest.approx(1 / 2 - 1 / 3, abs=0.01)


def test_summaries_pool_points_ratios_and_squares():
    model = dafw.FunctionModel(step=lambda s, a, b: s, initial_mean=np.zeros(9))
    table = dafw.Observations(time=[1] * 9 + [2], x=[*range(9), 0], value=[0] * 9 + [10], sigma=1e-9)
    metrics = ["crps", "rmse", "coverage", "spread-over-error"]
    summary = dafw.summarise(dafw.Scenario(model=model, observations=table, filter="none", metrics=metrics).run())
    assert (summary.crps, summary.coverage, summary.rmse) == pytest.approx((1, 0.9, 10**0.5))
    assert summary.spread_over_error == pytest.approx(1e-9 / 10**0.5, rel=0.05)


def test_spread_over_error_of_one_variable_is_the_pooled_ratio():
    table = dafw.Observations.regular(np.arange(1, 201))
    scenario = random_walk(observations=table, truth=dafw.Twin(), likelihood=dafw.Gaussian(sigma=1), filter="etkf")
    result = scenario.replace(metrics=["spread-over-error"], spin_up=20).run()
    late = result.isel(time=slice(20, None))
    pooled = np.sqrt(late.state.var("member").mean() / ((late.state.mean("member") - late.truth) ** 2).mean())
    assert dafw.summarise(result).spread_over_error == pytest.approx(pooled.item())


def jump():
    values = np.r_[np.zeros(20), np.full(40, 8.0)] + 0.5 * np.random.default_rng(0).standard_normal(60)
    table = dafw.Observations(time=np.arange(1, 61), value=values, sigma=0.5)
    plain = dafw.Scenario(model=LinearGaussian(noise_covariance=0.02), filter="etkf", observations=table)
    return {"plain": plain, "gated": plain.replace(outlier_threshold=4)}


def test_rejecting_data_earns_nothing_in_a_comparison():
    result = dafw.run_experiment(jump(), range(3))
    assert dafw.summarise(result).rejected.sel(case="gated").values.tolist() == [40] * 3
    with pytest.warns(dafw.DafwWarning, match="gated and plain were not scored on the same observations"):
        assert dafw.compare(result, "plain").difference.sel(case="gated") == 0  # they are the same up to the jump


def test_the_table_shows_rejections_and_warns_with_one_seed(command, tmp_path):
    (tmp_path / "a.py").write_text(f"import runpy\ncases = runpy.run_path({__file__!r})['jump']\n")
    _, output, errors = command("run", "a.py")
    header, _, _, gated = output.splitlines()[:4]
    assert gated.split()[header.split().index("rejected")] == "40"
    assert "not scored on the same observations" in errors


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"output_times": [0.05]}, "the truth of b is not that of a"), ({"likelihood.sigma": 1}, "the observations of b")],
)
@pytest.mark.parametrize("keep_every", [1, 100])
def test_cases_with_another_truth_or_other_observations_are_compared_with_a_warning(change, reason, keep_every):
    base = shortened(twin(members=8, keep_every=keep_every))
    result = dafw.run_experiment({"a": base, "same": base.replace(members=4), "b": base.replace(change)}, range(2))
    with pytest.warns(dafw.DafwWarning, match=reason if keep_every == 1 else " of b "):
        dafw.compare(result, "a")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dafw.compare(result.sel(case=["a", "same"]), "a")


def test_rmse_pools_squares_against_measurements_and_is_a_time_mean_against_a_truth():
    table = dafw.Observations(
        time=[1, 2, 2, 2, 3], station=["a", "a", "b", "c", "c"], value=[6.0, 1, 2, 2, 4], sigma=1.0
    )
    still = dafw.FunctionModel(step=lambda state, start, stop: state, initial_mean=[0.0])
    measured = dafw.Scenario(model=still, observations=table, filter="none", metrics="rmse,member-rmse", withheld="c")
    cases = {"measured": measured, "twin": measured.replace(model=LinearGaussian(), truth=dafw.Twin())}
    result = dafw.run_experiment(cases).squeeze("seed")
    summary = dafw.summarise(result)
    for name in ("rmse", "member_rmse"):
        assert summary[name].sel(case="measured") == pytest.approx((61 / 5) ** 0.5)
        assert summary[name].sel(case="twin") == pytest.approx(result[name].sel(case="twin").mean().item())
    assert summary.withheld_rmse.sel(case="measured") == pytest.approx(10**0.5)
    assert summary.withheld_rmse.sel(case="twin") == pytest.approx((result.withheld_rmse[1] ** 2).mean().item() ** 0.5)
    del result.rmse.attrs["dafw_pooling"]  # as in the files of earlier releases
    assert dafw.summarise(result).rmse.sel(case="measured") == pytest.approx((61 / 5) ** 0.5)
