"""The diagnosis and the warning of a run, where the errors are correlated."""

import warnings

import numpy as np
import pytest
import xarray as xr

import dafw
from dafw import CorrelatedGaussian
from dafw_classic import LinearGaussian

CELLS = np.arange(12)
SMOOTH = 0.999 * np.exp(-((CELLS[:, None] - CELLS) ** 2) / 50) + 0.001 * np.eye(12)
ERRORS = {
    "length": lambda size: CorrelatedGaussian(sigma=size, length=30),
    "function": lambda size: CorrelatedGaussian(covariance=lambda batch: size**2 * SMOOTH),
    "time": lambda size: CorrelatedGaussian(sigma=size, time_scale=15),
    "both": lambda size: CorrelatedGaussian(sigma=size, length=5, time_scale=15),
}
SETTINGS = {
    "plain": {},
    "window": {"window": 3, "keep": "summaries"},
    "screened": {"outlier_threshold": 2.5, "withheld": [4]},
    "local": {"filter": "letkf"},
}
RECORDED = ["error_persistence", "whitened_innovation", "whitened_residual"]
RECORDED += ["whitened_forecast_spread", "whitened_analysis_spread"]


def twin(errors, cells=CELLS, times=60, **settings):
    model = LinearGaussian(initial_mean=0.0 * cells, transition=0.8, noise_covariance=0.009, initial_covariance=0.025)
    observations = dafw.Observations.regular(np.arange(1, times + 1), x=cells)
    settings = {"filter": "etkf", "members": 60, "metrics": ("rmse",), "truth": dafw.Twin(), **settings}
    return dafw.Scenario(model=model, observations=observations, likelihood=errors, **settings)


def kinds(result):
    return {finding.kind for finding in dafw.diagnose(result)}


@pytest.mark.filterwarnings("ignore:the filter lost")
@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("errors", ERRORS)
def test_a_sound_run_has_no_finding_and_larger_errors_have(errors, settings):
    sound = twin(ERRORS[errors](1), **SETTINGS[settings])
    assert [kinds(sound.run(seed)) for seed in range(2)] == [set(), set()]
    assert kinds(sound.replace(true_likelihood=ERRORS[errors](3)).run())


def test_whitened_innovations_have_the_size_that_is_recorded():
    result = twin(ERRORS["both"](2)).run()
    standard = result.whitened_innovation / np.hypot(1, result.whitened_forecast_spread)
    assert float((standard**2).mean()) == pytest.approx(1, abs=4 * np.sqrt(2 / standard.size))
    np.testing.assert_allclose(result.error_persistence, [0] * 12 + [np.exp(-1 / 15)] * (59 * 12))


def test_a_correlation_that_is_stated_and_not_there_is_found():
    assert "overconfident" in kinds(twin(ERRORS["time"](1), true_likelihood=dafw.Gaussian(sigma=1)).run())


def test_a_biased_station_is_named():
    scenario = twin(CorrelatedGaussian(sigma=1, length=10, time_scale=2), times=120)
    table = scenario.observations
    values = scenario.run().observation_value.values + 2.5 * (table.x == 7)
    result = scenario.replace(
        truth=None, observations=dafw.Observations(time=table.time, x=table.x, value=values)
    ).run()
    assert [item.message[:17] for item in dafw.diagnose(result) if item.kind == "bias"] == ["On average, x = 7"]


@pytest.mark.filterwarnings("ignore:the filter lost")
@pytest.mark.parametrize("errors", ["length", "time"])
def test_a_file_is_judged_alike_and_one_with_no_whitened_rows_by_its_settings(errors, tmp_path):
    sound = twin(ERRORS[errors](1), times=150)
    faulty = sound.replace(true_likelihood=ERRORS[errors](5)).run()
    dafw.save(faulty, tmp_path / "run.nc")
    assert kinds(tmp_path / "run.nc") == kinds(faulty) != set()
    assert kinds(xr.load_dataset(tmp_path / "run.nc").drop_vars(RECORDED))
    assert not any(kinds(sound.run(seed).drop_vars(RECORDED)) for seed in range(3))


@pytest.mark.parametrize(("level", "lost"), [(3.6, False), (12, True)])
def test_an_error_that_lasts_is_no_loss_unless_it_is_gross(level, lost):
    scenario = twin(CorrelatedGaussian(sigma=1, time_scale=200), np.arange(1))
    table = dafw.Observations(time=np.arange(1, 61), x=0, value=level)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = scenario.replace(truth=None, observations=table).run()
    assert any("lost the data" in str(item.message) for item in caught) == lost
    assert ("lost" in kinds(result)) == lost
