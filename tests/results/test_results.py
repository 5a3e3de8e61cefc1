import json

import numpy as np
import pytest
import xarray as xr

import dafw
from helpers import random_walk, shortened, twin


def test_result_has_the_fixed_names_with_units_and_long_names():
    result = shortened(twin()).run()
    assert result.state.dims == ("time", "member", "x")
    assert result.weight.dims == ("time", "member")
    assert result.truth.dims == ("time", "x")
    for name in ("crps", "rmse", "spread", "ess", "minimum", "mass_drift", "log_evidence", "subcycles"):
        assert result[name].dims == ("time",)
    for name, variable in result.variables.items():
        assert variable.attrs["long_name"]
        assert name == "configuration" or variable.attrs["units"]
    np.testing.assert_allclose(result.weight.sum("member"), 1)
    assert json.loads(result.configuration.item())["model"]["limiter"] == {"class": "dafw_transport.Koren"}
    assert "numba" in json.loads(result.attrs["versions"])


def test_forecast_is_the_state_before_the_analysis_at_the_observed_places():
    result = shortened(twin(filter="none")).run()
    expected = result.state.sel(time=result.observation_time, x=result.observation_x)
    np.testing.assert_array_equal(result.forecast, expected)


def test_cases_of_other_sizes_and_times_are_padded():
    other = dafw.Observations(time=[2, 5], value=[1, 1], sigma=1)
    cases = {"small": random_walk(members=5), "large": random_walk(members=8, observations=other)}
    result = dafw.run_experiment(cases, range(2))
    assert result.state.dims == ("case", "seed", "time", "member", "x")
    small = result.sel(case="small", time=[1, 2, 3])
    assert small.state[:, :, 5:].isnull().all()
    assert (small.weight[:, :, 5:] == 0).all()
    np.testing.assert_array_equal(result.state.sel(case="large", seed=1, time=[2, 5]), cases["large"].run(1).state)
    np.testing.assert_array_equal(result.observation_time, [[1, 2, 3], [2, 5, np.nan]])
    assert dafw.summarise(result).log_evidence.sel(case="small", seed=0) == cases["small"].run().log_evidence[-1]


def test_saving_keeps_everything_and_takes_any_attribute(tmp_path):
    result = random_walk().run()
    result.attrs |= {"flag": True, "nothing": None, "nested": {"a": [1, None, {"b": False}]}, "ragged": [1, [2]]}
    dafw.save(result, tmp_path / "a.nc")
    saved = xr.load_dataset(tmp_path / "a.nc")
    assert saved.equals(result)
    assert [json.loads(saved.attrs[name]) for name in ("flag", "nothing", "nested")] == [True, None, result.nested]
    assert saved.Conventions.startswith("CF-")
    assert "dafw" in saved.history


def test_saving_over_an_open_file_and_a_failed_save_destroy_nothing(tmp_path):
    path, first, second = tmp_path / "a.nc", random_walk().run(0), random_walk().run(1)
    dafw.save(first, path)
    with xr.open_dataset(path) as held:
        dafw.save(second, path)
        np.testing.assert_array_equal(held.state, first.state)
    with pytest.raises(ValueError, match="dtype|serialize"):
        dafw.save(first.assign(bad=("time", [object()] * 3)), path)
    assert xr.load_dataset(path).equals(second)
    assert list(tmp_path.iterdir()) == [path]


def test_plot_draws_members_truth_observations_and_bands():
    result = dafw.run_experiment({"a $x": shortened(twin(members=5)), "_b": shortened(twin(members=3))}, range(3))
    figure = dafw.plot(result)
    figure.canvas.draw()
    first, second, crps, _ = figure.axes
    assert (len(first.lines), len(second.lines)) == (5 + 2, 3 + 2)
    np.testing.assert_array_equal(first.lines[5].get_ydata(), result.truth[0, 0, -1])
    np.testing.assert_allclose(crps.lines[1].get_ydata(), result.crps[1].mean("seed"))
    assert len(crps.collections) == 2
