"""A spill in its first hours: no samples, a wrong mass, a leak, and data that should need no tuning."""

import warnings

import attrs
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import dafw
from dafw_particle._layered import Layers
from dafw_scenarios.spill import main
from dafw_transport import Channel, Release, spill

RIVER = {"places": [4, 11, 20], "discharge": 5}


def plume(speed=1.0, count=12, duration=0.0):
    """Samples of 800 g in 5 m³/s, on log-normal curves that are not the model's own."""
    times, values = [], []
    for x in (4, 11):
        curve = stats.lognorm(0.08, scale=x / speed)
        time = np.linspace(curve.ppf(0.002), curve.ppf(0.998) + duration, count)
        density = (curve.cdf(time) - curve.cdf(time - duration)) / duration if duration else curve.pdf(time)
        times.append(time)
        values.append(800 / (3.6 * 5) * density)
    return dafw.Observations(time=np.ravel(times), x=np.repeat([4, 11], count), value=np.ravel(values))


def fitted(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("error", dafw.DafwWarning)
        return scenario.run().isel(time=-1)


def peak_time(scenario):
    """That at the last place, 20 km down, and the result."""
    run = dafw.Run(scenario)
    run.step()
    return dafw.passage(run, x=20, threshold=1e3).peak_time.median().item(), run.result().isel(time=-1)


@attrs.frozen(kw_only=True)
class Ramp(dafw.Prior):
    def transform(self, normals):
        return 8000 + 1000 * np.tanh(normals)


def test_every_way_of_having_no_samples_gives_the_prior(tmp_path):
    (tmp_path / "a.csv").write_text("time,x,value\n")
    ways = [(), (None,), (dafw.Observations(time=[], value=[]),), (tmp_path / "a.csv",)]
    results = [fitted(spill(*way, **RIVER, mass=800)) for way in ways]
    for result in results:
        np.testing.assert_array_equal(result.parameter_speed, results[0].parameter_speed)
    assert results[0].parameter_speed.median() == pytest.approx(1.15 * (5 / 15) ** 0.33, rel=0.2)  # 3.4 standard errors


@pytest.mark.parametrize("files", [["b.csv"], ["a.csv", "b.csv"]])
def test_the_command_needs_no_samples(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("time,x,value\n")
    (tmp_path / "b.csv").write_text("x,discharge\n9,15\n")
    done = CliRunner().invoke(main, [*files, "--mass=6000", "--threshold=1"])
    assert done.exit_code == 0, done.output
    assert float(done.output.splitlines()[-1].split()[6]) == pytest.approx(9 / 1.15, rel=0.25)


@pytest.mark.parametrize(
    "guess",
    [270, 2400, 800_000, dafw.Uniform(lower=2000, upper=3000), dafw.LogNormal(median=80, factor=1.5), Ramp()],
)
def test_the_samples_overrule_a_wrong_mass(guess):
    with pytest.warns(dafw.DafwWarning, match="disagree with the stated mass") as caught:
        when, result = peak_time(spill(plume(), **RIVER, mass=guess))
    assert not any("max_moves" in str(item.message) for item in caught)
    assert result.parameter_mass.median() == pytest.approx(800, rel=0.2)
    assert when == pytest.approx(20, rel=0.15)


def test_a_stated_prior_keeps_its_middle_and_its_settings():
    stated, normals = dafw.Uniform(lower=500, upper=900), np.linspace(-1.6, 1.6, 9)
    scenario = spill(**RIVER, mass=dafw.Uniform(lower=500, upper=600)).replace({"parameters.mass.upper": 900})
    np.testing.assert_allclose(scenario.parameters["mass"].transform(normals), stated.transform(normals))


def test_errors_that_were_sized_for_other_samples_warn():
    with pytest.warns(dafw.DafwWarning, match="another mass"):
        spill(**RIVER, mass=30_000).replace(observations=plume())


@pytest.mark.parametrize(("speed", "count"), [(0.3, 6), (3.5, 6), (3.5, 40)])
def test_clean_samples_raise_no_warning(speed, count):
    table = plume(speed, count)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dafw.DafwWarning)
        result = spill(table, **RIVER, mass=800).run()
    fit = result.analysis.median("member").values
    assert np.linalg.norm(fit - table.value) < 0.25 * np.linalg.norm(table.value)


def test_background_is_not_taken_for_a_small_plume():
    table = dafw.Observations(time=np.linspace(0.2, 1.6, 8), x=4, value=np.array([2, 5, 3, 6, 4, 1, 5, 3]) / 100)
    assert fitted(spill(table, **RIVER, mass=800)).parameter_mass.median() == pytest.approx(800, rel=0.1)


def test_a_sampler_that_is_cut_short_warns():
    with pytest.warns(dafw.DafwWarning, match="max_moves"):
        spill(plume(3.5), **RIVER, mass=800).replace({"filter.max_moves": 1}).run()


def test_a_leak_of_unknown_start_and_length_is_found():
    unknown = {"duration": dafw.Uniform(lower=0, upper=10), "time": dafw.Uniform(lower=-2, upper=1)}
    result = fitted(spill(plume(count=20, duration=3), **RIVER, mass=800, **unknown))
    low, high = result.parameter_release_duration.quantile([0.05, 0.95])
    assert 2.5 < low < 3 < high < 3.5
    with pytest.raises(dafw.InputError, match="duration of a spill cannot be negative"):
        spill(**RIVER, mass=800, duration=dafw.Normal(mean=2))


def test_each_member_leaks_for_its_own_time():
    model = Channel(cells=40, domain=(0, 20), time_step=0.25, discharge=1, releases=[Release(x=5, mass=6, time=1)])
    parameters = {"release_duration": dafw.Uniform(lower=0.5, upper=5)}
    result = dafw.Scenario(model=model, parameters=parameters, output_times=[2, 3], members=9).run().isel(time=-1)
    released = 6 * np.minimum(1, 2 / result.parameter_release_duration)
    np.testing.assert_allclose(0.5 * result.state.sum("x"), released, rtol=1e-9)


def test_the_epoch_is_time_zero_whenever_the_release_began():
    table, began = plume(), dafw.Uniform(lower=-3, upper=1)
    dates = np.datetime64("2024-05-01T06:00") + np.rint(3.6e9 * table.time).astype("timedelta64[us]")
    dated = dafw.Observations(time=dates, x=table.x, value=table.value)
    run = dafw.Run(spill(dated, **RIVER, mass=800, time=began, epoch="2024-05-01T06:00"))
    run.step()
    assert run.time == pytest.approx(table.time[-1])


def test_layered_moves_keep_a_law_of_two_groups():
    rng, count = np.random.default_rng(0), 20_000

    def draw(size):
        narrow = rng.random((size, 1)) < 0.3
        return np.where(narrow, 1 + 0.05 * rng.standard_normal((size, 2)), rng.standard_normal((size, 2)))

    def log_likelihood(points):
        return np.log(0.7 + 0.3 * (stats.norm.pdf(points, 1, 0.05) / stats.norm.pdf(points)).prod(axis=1))

    others, began = draw(800), draw(count)
    layers, points = Layers(others, log_likelihood(others)), began
    for _ in range(20):
        proposed, log_odds = layers.propose(points, 0.6, rng)
        accepted = np.log(rng.random(count)) < log_likelihood(proposed) - log_likelihood(points) + log_odds
        points = np.where(accepted[:, None], proposed, points)
    exact = 0.3 * stats.norm(1, 0.05).cdf(points[:, 0]) + 0.7 * stats.norm.cdf(points[:, 0])
    assert stats.kstest(exact, "uniform").pvalue > 1e-3
    assert np.corrcoef(began[:, 0], points[:, 0])[0, 1] < 0.3
