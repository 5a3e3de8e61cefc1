"""Times that are only recorded, and runs that have no other."""

import numpy as np
import pytest
import xarray as xr

import dafw
from dafw_classic import LinearGaussian
from dafw_transport import ShallowWater
from helpers import kalman, moments, shortened, twin

BETWEEN = [1, 2, 3, 5, 6, 7]


def walk(**changes):
    table = dafw.Observations(time=[4, 8], value=[3.0, -1.0], sigma=0.1)
    model = LinearGaussian(noise_covariance=1.0, initial_covariance=1e-12, transition=1.0)
    return dafw.Scenario(model=model, observations=table, output_times=BETWEEN, **changes)


class Replaying(dafw.Filter):
    """Runs the window again with its own normals, and then with none."""

    def analyse(self, forecast, problem, rng):
        again = problem.with_noise(forecast, problem.clip_noise(forecast.noise))
        np.testing.assert_allclose(again.augmented, forecast.augmented, atol=1e-14)
        np.testing.assert_array_equal(again.noise, problem.clip_noise(forecast.noise))
        still = problem.with_noise(forecast, 0 * forecast.noise)
        found = {"length": problem.window.duration, "normals": forecast.noise[0].size, "rank": forecast.noise.ndim}
        return dafw.Analysis(still, diagnostics=found)


@pytest.mark.parametrize("lag", [0, 2, 5])
def test_a_rerun_starts_at_the_last_analysis(lag):
    result = walk(filter=Replaying(), members=5, lag=lag).run()
    np.testing.assert_array_equal(result.length.dropna("time"), [4, 4])
    np.testing.assert_array_equal(result.normals.dropna("time"), [4, 4])
    # With no noise since the start, the walk has not moved. What was recorded on the way is the forecast.
    np.testing.assert_allclose(result.state.sel(time=[4, 8]), 0, atol=1e-4)
    assert result.state.sel(time=BETWEEN).std("member").min() > 0.1
    if lag:
        np.testing.assert_allclose(result.smoothed_state.sel(time=[2, 3, 6, 7]), 0, atol=1e-4)


def test_the_noise_keeps_its_shape_and_withheld_times_are_passed_too():
    plain = shortened(twin(filter=Replaying(), members=4), 2)
    frames = np.unique(plain.observations.time) - 4 * plain.model.time_step
    without, filmed = plain.run(), plain.replace(output_times=frames).run().dropna("time", subset=["length"])
    for name in ("length", "normals", "rank"):
        np.testing.assert_allclose(filmed[name], without[name])
    table = dafw.Observations(time=[2, 4], station=["spare", "gauge"], value=0, sigma=1)
    assert walk(filter=Replaying(), members=3).replace(observations=table, withheld="spare").run().length.max() == 4


@pytest.mark.parametrize("chosen", ["pcn", "ienks"])
def test_filters_that_rerun_give_the_kalman_answer_and_smooth_the_times_between(chosen):
    members = 1000 if chosen == "pcn" else 300
    result = walk(filter=chosen, members=members, lag=2).run()
    one = np.ones((1, 1))
    means, covariances, _ = kalman(np.zeros(1), 0 * one, one, one, [(4, [0], [3.0], [0.1]), (4, [0], [-1.0], [0.1])])
    mean, variance = moments(result.sel(time=[4, 8]))
    np.testing.assert_allclose(mean, means, atol=4 * 0.1 * (4 / members) ** 0.5)
    np.testing.assert_allclose(variance, covariances[:, 0], rtol=4 * (8 / members) ** 0.5)
    # Half way along a Brownian bridge from 0 to 3 over four steps, the mean is 1.5 and the variance 1.
    middle, _ = moments(result.sel(time=2), "smoothed_state", "smoothed_weight")
    assert middle.item() == pytest.approx(1.5, abs=4 * (10 / members) ** 0.5)


def test_a_run_that_stops_at_a_recorded_time_resumes_to_the_same_bits(tmp_path):
    scenario = walk(filter="pcn", members=40)
    run = dafw.Run(scenario)
    while not run.finished:
        run.step()
        run.save_checkpoint(tmp_path / "run.npz")
        run = dafw.Run.resume(scenario, tmp_path / "run.npz")
    xr.testing.assert_equal(run.result(), scenario.run())


def test_a_rerun_does_not_undo_what_the_user_has_changed():
    run = dafw.Run(walk(filter=Replaying(), members=3))
    run.step()
    run.ensemble = run.ensemble.replace(state=np.full((3, 1), 7.0))
    for _ in range(3):
        run.step()
    np.testing.assert_allclose(run.ensemble.state, 7)


def test_with_no_observations_the_members_follow_the_model():
    model = LinearGaussian(noise_covariance=1.0, initial_covariance=1.0, transition=1.0)
    result = dafw.Scenario(model=model, output_times=[1, 3], members=2000).run()
    np.testing.assert_allclose(moments(result)[1].squeeze(), [2, 4], rtol=4 * (2 / 2000) ** 0.5)
    assert dafw.Scenario(model=model, start=5, leads=[1]).run().lead_time.values.tolist() == [6]
    with pytest.raises(dafw.InputError, match="hold no value"):
        dafw.Observations(time=[1, 2], value=np.nan)


@pytest.mark.parametrize("table", [None, dafw.Observations(time=[], x=[], value=[])])
@pytest.mark.parametrize("changes", [{}, {"output_times": [0.1, 0.2], "window": 1, "truth": dafw.Twin()}])
def test_a_result_with_no_observations_is_saved_resumed_and_drawn(table, changes, tmp_path):
    scenario = dafw.Scenario(model=ShallowWater.example(), observations=table, members=3, **changes)
    with dafw.run_experiment(scenario, output=tmp_path / "free.nc") as first:
        first.load()
    with dafw.run_experiment(scenario, output=tmp_path / "free.nc", resume=True) as again:
        xr.testing.assert_equal(again, first)
    assert first.sizes["observation"] == 0 and first.state_depth.notnull().all()
    assert not dafw.diagnose(first) and dafw.plot(first).axes
