"""The scenario of a spill, and the passage of a plume."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import optimize

import dafw
from dafw_scenarios.spill import main
from dafw_transport import Channel, Release, Transport, spill
from dafw_transport._rivers.river import plume_curves
from helpers import SHARED, needs_shared, random_walk

TIMES, VALUES = np.array([1.0, 1.4, 1.6, 1.8, 2.0, 2.2, 2.6, 3.0]), np.array([0, 2, 40, 110, 118, 70, 14, 2])


def after(scenario):
    run = dafw.Run(scenario)
    while not run.finished:
        run.step()
    return run


def slug(**changes):
    model = Channel(
        cells=600,
        domain=(0, 30),
        time_step=0.5,
        discharge=2,
        speed=1,
        dispersion=0.1,
        releases=[Release(x=2, mass=9, time=3)],
    )
    table = dafw.Observations(time=1, x=5, value=0, sigma=1)
    return dafw.Scenario(model=model, observations=table, filter="none", members=5, **changes)


@pytest.mark.parametrize("threshold", [0.2, 1.3])
def test_passage_agrees_with_the_exact_slug_and_leaves_the_run(threshold):
    run = after(slug(parameters={"speed": dafw.LogNormal(factor=1.5)}))
    before, found = run.result(), dafw.passage(run, x=12, threshold=threshold)
    xr.testing.assert_equal(run.result(), before)
    for member, speed in enumerate(before.parameter_speed[-1].values):

        def curve(time, speed=speed):
            return (
                4.5
                * speed
                / np.sqrt(0.4 * np.pi * (time - 3))
                * np.exp(-((10 - speed * (time - 3)) ** 2) / (0.4 * (time - 3)))
            )

        own, top = (
            found.isel(member=member),
            optimize.minimize_scalar(lambda time: -curve(time), bounds=(3 + 8 / speed, 3 + 12 / speed)).x,
        )
        assert (own.peak_time.item(), own.peak.item()) == pytest.approx((top, curve(top)), rel=3e-3)
        if curve(top) < threshold:
            assert np.isnan([own.arrival, own.departure]).all()
            continue
        ends = [optimize.brentq(lambda time: curve(time) - threshold, *span) for span in ((3.1, top), (top, 99))]
        assert [own.arrival.item(), own.departure.item()] == pytest.approx(ends, rel=3e-3)
    inside = (found.arrival <= found.time) & (found.time <= found.departure)
    np.testing.assert_allclose(found.exceedance, (inside * found.weight).sum("member"), atol=1e-12)
    assert found.arrival.isnull().any() == (threshold > 1)


def test_passage_on_a_ring_is_the_first_and_a_level_that_stays_has_no_departure():
    model = Transport(cells=200, time_step=0.002, initial_field=lambda x: np.exp(-200 * (x - 0.2) ** 2), drift=-1)
    table = dafw.Observations(time=0.05, x=0.5, value=0, sigma=1)
    found = dafw.passage(after(dafw.Scenario(model=model, observations=table, members=2)), x=0.7, threshold=0.5)
    half = (np.log(2) / 200) ** 0.5
    np.testing.assert_allclose(
        [found.arrival[0], found.peak_time[0], found.departure[0]], [0.5 - half, 0.5, 0.5 + half], atol=4e-3
    )

    run = after(slug().replace({"model.inflow": 2.0}))
    assert dafw.passage(run, x=12, threshold=1.9, until=40).departure.isnull().all()
    with pytest.warns(dafw.DafwWarning, match="not over"):
        dafw.passage(
            after(random_walk(members=3).replace({"model.noise_covariance": 0, "model.initial_mean": 9})),
            x=0,
            threshold=1,
        )
    with pytest.raises(dafw.InputError, match="outside"):
        dafw.passage(run, x=99, threshold=1)


@pytest.mark.parametrize("duration", [0, 3, dafw.Uniform(lower=0, upper=6)])
def test_the_surrogate_follows_the_model(duration):
    table = dafw.Observations.regular(np.geomspace(0.5, 400, 1200), [6, 20, 45])
    scenario = spill(
        table,
        [6, 20, 45],
        [9, 7, 14],
        900,
        x=dafw.Uniform(lower=-1, upper=1),
        duration=duration,
        filter="none",
        members=8,
    )
    result = scenario.run()
    batch = dafw.Batch(0.0, table.x[:, None], table.time, table.time, table.time < 0, times=table.time)
    curves = plume_curves(
        scenario.model, {name: result[f"parameter_{name}"][-1].values for name in scenario.parameters}, batch
    )
    for x in (6, 20, 45):
        model, surrogate = result.forecast.values[table.x == x], curves.T[table.x == x]
        times = table.time[table.x == x, None]
        for power in (0, 1):
            moments = (np.trapezoid(values * times**power, times, axis=0) for values in (model, surrogate))
            np.testing.assert_allclose(*moments, rtol=0.04)
        assert np.median(model.max(axis=0) / surrogate.max(axis=0)) == pytest.approx(1, abs=0.1)  # the samples' error


def test_other_units_and_a_misprint_leave_the_forecast():
    def medians(table, place, threshold, *arguments, **options):
        found = dafw.passage(after(spill(table, *arguments, **options)), place, threshold)
        assert dafw.plot(found).axes
        return found[["peak", "peak_time", "arrival", "departure"]].median().to_array().values

    plain = medians(dafw.Observations(time=TIMES, x=3, value=VALUES), 9, 3, [3, 9], [2, 2.5], 600)
    dates = np.datetime64("2024-05-01T06:00") + np.rint(60 * TIMES).astype("timedelta64[m]")
    units = {"units": "mg/L", "length_units": "m", "time_units": "s", "discharge_units": "L/s", "mass_units": "kg"}
    table = dafw.Observations(time=dates, x=8000, value=VALUES / 1e3)
    other = medians(table, 14000, 3e-3, [8000, 14000], [2000, 2500], 0.6, x=5000, epoch="2024-05-01T06:00", **units)
    misprint = medians(
        dafw.Observations(time=TIMES, x=3, value=VALUES * (1 + 99 * (TIMES == 2.2))), 9, 3, [3, 9], [2, 2.5], 600
    )
    np.testing.assert_allclose(other * [1e3, *[1 / 3600] * 3], plain, rtol=0.15)
    np.testing.assert_allclose(misprint, plain, rtol=0.15)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (([3, 9], [1, 2, 3], 5), "one discharge for each"),
        (([3, 9], [1, 0], 5), "positive discharges"),
        (([3, 9], 1, -5), "mass of a spill must be positive"),
        (([3, 9], 1, "5 kg"), "a number or a prior"),
    ],
)
def test_bad_spills_are_named(arguments, reason):
    with pytest.raises(dafw.InputError, match=reason):
        spill(dafw.Observations(time=TIMES, x=3, value=VALUES), *arguments)


def test_one_command_forecasts_from_two_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(
        "station,time,value\n" + "".join(f"Mill,{a},{b}\n" for a, b in zip(TIMES, VALUES, strict=True))
    )
    (tmp_path / "b.csv").write_text("Station;x;Discharge\nMill;3;2\nIntake;9;2.5\n")
    done = CliRunner().invoke(main, ["a.csv", "b.csv", "--mass=600", "--threshold=3", "--plot=c.png"])
    assert done.exit_code == 0, done.output
    x, chance, arrival, *_ = done.output.splitlines()[-1].split()
    assert (x, chance, (tmp_path / "c.png").exists()) == ("9.0", "1.00", True)
    assert 4 < float(arrival) < 6


@needs_shared
def test_antietam_s_second_station():
    table = dafw.read_observations(SHARED / "antietam" / "dye.csv")
    run = after(spill(table.select(table.time <= 1.4), places=[2.575, 9.576], discharge=[5.1, 5.2], mass=2470))
    found = dafw.passage(run, x=9.576, threshold=15)
    assert found.peak_time.quantile(0.05) < 5.5 < found.peak_time.quantile(0.95)
    assert found.peak.quantile(0.05) < 150 < found.peak.quantile(0.95)
