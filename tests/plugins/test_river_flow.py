"""Shallow water as a river: the balance of friction and slope, and ends that are open or given."""

import attrs
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from scipy import integrate

import dafw
from dafw_transport import GaussianNoise, ShallowWater

G = 9.81
LIMITERS = ["koren", "superbee", "minmod", "van-leer", "mc", "upwind"]
STEPPERS = ["euler-maruyama", "ssp22", "ssp33", "ssp104"]
BOTH_WAYS = pytest.mark.parametrize("way", [1, -1])


def run(model, time, state=None, parameters=None, start=0):
    state, window = np.atleast_2d(model.initial(None, {}) if state is None else state), dafw.Window(start, time)
    noise = np.random.default_rng(0).standard_normal((len(state), *model.noise_shape(window)))
    state, flows = model.advance(state, window, noise, parameters or {})
    return model.space.views(state) | flows


def manning(depth, slope, friction):
    return depth ** (5 / 3) * slope**0.5 / friction


def channel(way, length, bed, inflow=None, inlet_level=None, outlet_level=None, **settings):
    """One whose water enters at x = 0 and flows this `way`. The `bed` is a function of the distance from there."""
    inlet, outlet = ("upstream", "downstream")[::way]
    given = {f"{inlet}_level": inlet_level, f"{outlet}_level": outlet_level}
    if inflow is not None:
        given[f"{inlet}_discharge"] = (inflow[0], way * np.array(inflow[1])) if np.ndim(inflow) else way * inflow
    return ShallowWater(domain=sorted([0, way * length]), ends="open", bed=lambda x: bed(abs(x)), **given | settings)


def river(way, length, depth=1.0, slope=0.001, friction=0.03, **settings):
    start = {"initial_depth": depth, "initial_velocity": way * manning(depth, slope, friction) / depth}
    return channel(way, length, lambda x: 300 - slope * x, friction=friction, **start | settings)


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize("limiter", [*LIMITERS, "unlimited"])
def test_a_uniform_river_keeps_mannings_discharge_on_coarse_cells_with_long_steps(limiter, stepper):
    for way, (depth, slope) in [(1, (0.5, 0.001)), (-1, (0.5, 0.001)), (1, (0.3, 0.02)), (-1, (0.3, 0.02))]:
        discharge = manning(depth, slope, 0.03)  # on the steeper slope it is supercritical
        for given in ({}, {"inflow": discharge, "outlet_level": 300 + depth - slope * 12_000}):
            scheme = {"cells": 12, "time_step": 3000, "limiter": limiter, "stepper": stepper}
            found = run(river(way, 12_000, depth, slope, **scheme, **given), 30_000)
            assert found["subcycles"] > 10
            np.testing.assert_allclose(found["depth"], depth, rtol=1e-8)
            np.testing.assert_allclose(found["discharge"], way * discharge, rtol=1e-8)


@BOTH_WAYS
def test_each_member_reaches_the_discharge_of_its_own_depth_and_friction(way):
    model = river(way, 5000, cells=10, time_step=100)
    depth, friction = np.array([[0.3], [1], [2.5]]), np.array([0.02, 0.06, 0.04])
    found = run(model, 6000, np.repeat(depth * [1, 0], 10, axis=1), {"friction": friction})
    np.testing.assert_allclose(found["depth"] / depth, 1, rtol=1e-9)
    np.testing.assert_allclose(found["discharge"] / manning(depth, 0.001, friction[:, None]), way, rtol=1e-9)


@pytest.mark.parametrize("velocity", [0, -2, 3])
def test_friction_and_slope_act_together_to_second_order(velocity):
    exact = integrate.solve_ivp(lambda _, u: G * (0.001 - 0.03**2 * u * abs(u)), (0, 160), [velocity], rtol=1e-11)
    errors = []
    for time_step in (20, 5):
        model = river(1, 1e5, cells=9, time_step=time_step, initial_velocity=velocity)
        errors.append(abs(run(model, 160, np.repeat([1.0, velocity], 9))["discharge"][0, 4] - exact.y[0, -1]))
    assert errors[1] < min(errors[0] / 10, 1e-3)


@BOTH_WAYS
@pytest.mark.parametrize(("base", "hump"), [(1, 0.5), (0.8, -0.15)], ids=["subcritical", "supercritical"])
def test_a_dry_channel_fills_to_macdonalds_profile_to_second_order(way, base, hump):
    x = np.linspace(0, 1000, 16001)
    depth = (4 / G) ** (1 / 3) * (base + hump * np.exp(-16 * (x / 1000 - 0.5) ** 2))
    lost = integrate.cumulative_trapezoid(0.033**2 * 4 / depth ** (10 / 3), x, initial=0)
    bed, errors = -depth - 2 / (G * depth**2) - lost, []
    given = {"inflow": 2, "outlet_level": bed[-1] + depth[-1], "initial_depth": 0, "friction": 0.033, "time_step": 10}
    for cells in (50, 100, 200):
        model = channel(way, 1000, lambda at: np.interp(at, x, bed), cells=cells, **given)
        errors.append(abs(run(model, 4000)["depth"] - np.interp(abs(model.space.axes[0].centres), x, depth)).mean())
    assert (np.diff(np.log2(errors)) < -1.8).all()
    assert errors[-1] < 5e-5


@BOTH_WAYS
@pytest.mark.parametrize("tailwater", [2.5, 0.8])
def test_a_given_level_makes_the_backwater_curve(way, tailwater):
    discharge = manning(1, 0.001, 0.03)

    def deepening(_, depth):
        return 0.001 * (1 - depth ** (-10 / 3)) / (1 - discharge**2 / (G * depth**3))

    exact = integrate.solve_ivp(deepening, (3000, 0), [tailwater], rtol=1e-9, dense_output=True).sol
    model = river(way, 3000, cells=200, time_step=60, inflow=discharge, outlet_level=297 + tailwater)
    found = run(model, 40_000)
    np.testing.assert_allclose(found["depth"], exact(abs(model.space.axes[0].centres)), atol=2e-3)
    np.testing.assert_allclose(found["discharge"], way * discharge, rtol=5e-3)


@pytest.mark.parametrize("limiter", ["koren", "minmod"])
def test_a_shallow_stream_is_not_dammed_where_the_slope_changes(limiter):
    discharge = manning(0.2, 0.001, 0.04)
    settings = {"cells": 24, "time_step": 600, "initial_depth": 0, "friction": 0.04, "limiter": limiter}
    model = channel(1, 12e3, lambda x: np.interp(x, [0, 4e3, 8e3, 12e3], [20, 16, 4, 0]), discharge, **settings)
    found = run(model, 3e5)
    np.testing.assert_allclose(found["depth"][0, [1, 11, 23]], [0.2, 0.2 / 3**0.3, 0.2], rtol=0.01)
    np.testing.assert_allclose(found["discharge"], discharge, rtol=0.15)


@pytest.mark.parametrize("friction", [0, 0.03])
@pytest.mark.parametrize("limiter", ["koren", "upwind"])
@pytest.mark.parametrize("bed", [np.linspace(0.6, -0.5, 40), np.random.default_rng(0).uniform(0, 0.4, 40)])
def test_a_wave_leaves_each_member_of_a_lake_at_its_own_level(bed, limiter, friction):
    model = ShallowWater(
        cells=40,
        domain=(0, 80),
        ends="open",
        time_step=1,
        bed=bed,
        initial_depth=1 - bed,
        limiter=limiter,
        friction=friction,
    )
    levels, wave = np.array([[0.8], [1], [1.7]]), 0.02 * np.exp(-(np.linspace(-9, 9, 40) ** 2))
    found = run(model, 2000, np.hstack([levels - bed + wave, np.zeros((3, 40))]))
    assert abs(found["depth"] + bed - levels).max() < 2e-5
    assert abs(found["discharge"]).max() < 5e-5


@pytest.mark.parametrize(
    "given", [{}, {"upstream_level": 51, "downstream_level": 51}, {"upstream_discharge": 0, "downstream_level": 51}]
)
@pytest.mark.parametrize("seed", range(6))
def test_a_lake_among_islands_stays_at_rest_with_friction(given, seed):
    bed = 50 + np.random.default_rng(seed).uniform(0, 1.5, 30)
    depth = np.maximum(51 - bed, 0)
    model = ShallowWater(cells=30, ends="open", time_step=0.1, bed=bed, initial_depth=depth, friction=0.03, **given)
    found = run(model, 3)
    assert abs(found["depth"] - depth).max() < 1e-12
    assert abs(found["discharge"]).max() < 1e-12


@BOTH_WAYS
@pytest.mark.parametrize(("slope", "length"), [(0.001, 5000), (0.02, 2000)])
def test_a_flood_leaves_as_if_the_river_went_on(way, slope, length):
    base = manning(1, slope, 0.03)
    time = length / base
    flood = [0, time / 2, 1.5 * time], [base, 4 * base, base]
    short, long = (river(way, n * length, 1, slope, cells=50 * n, time_step=60, inflow=flood) for n in (1, 3))
    for share in (0.75, 1, 1.5, 2):
        depths = [run(model, share * time)["depth"][0, ::way][:50] for model in (short, long)]
        np.testing.assert_allclose(*depths, atol=0.04)  # the flood is 1.2 m high
    np.testing.assert_allclose(run(short, 8 * time)["depth"], 1, atol=1e-6)


def test_an_open_inlet_over_an_uneven_bed_does_not_creep():
    settings = {"cells": 30, "time_step": 60, "initial_depth": 1, "initial_velocity": 1, "friction": 0.03}
    model = channel(1, 3000, lambda x: 0.1 * np.sin(x / 200) - 0.001 * x, **settings)
    np.testing.assert_allclose(run(model, 3e4)["depth"], run(model, 3e5)["depth"], atol=1e-6)


@BOTH_WAYS
def test_no_water_enters_from_dry_land(way):
    settings = {"cells": 40, "time_step": 1, "initial_depth": lambda x: 2.0 * (abs(x) < 20)}
    found = run(channel(way, 100, lambda x: 0.005 * x, inflow=0, **settings), 300)
    assert found["mass_out_depth"] > 1
    assert found["mass_in_depth"] == 0


@BOTH_WAYS
def test_a_level_below_the_bed_or_too_great_a_withdrawal_gives_ritters_outflow(way):
    for given in ({"inlet_level": -5}, {"inflow": -100}):
        found = run(channel(way, 100, lambda x: 0, cells=200, time_step=1, initial_depth=1, **given), 20)
        assert found["mass_out_depth"] == pytest.approx(20 * 8 / 27 * G**0.5, rel=0.01)


@BOTH_WAYS
def test_a_tide_runs_up_the_channel_at_the_speed_of_a_wave(way):
    def tide(time):
        return -3 + 0.001 * np.sin(np.maximum(time, 0) / 30) ** 3

    model = channel(way, 2000, lambda x: -7, cells=200, time_step=100, initial_depth=4, inlet_level=tide)
    exact = 7 + tide(600 - abs(model.space.axes[0].centres) / (4 * G) ** 0.5)
    np.testing.assert_allclose(run(model, 600)["depth"][0], exact, atol=5e-5)


def test_a_series_is_read_at_the_windows_own_times_and_its_volume_enters_whole():
    flood = [0, 1000, 1010, 1020], [0.5, 0.5, 30, 0.5]
    model = river(1, 4000, cells=20, time_step=300, inflow=flood, initial_tracer=3, basis=0.1, noise=GaussianNoise())
    found = run(model, 1500, start=900)
    assert found["mass_in_depth"] == pytest.approx(0.5 * 600 + 29.5 * 10, rel=1e-12)
    np.testing.assert_allclose(found["tracer"], 3 * found["depth"], rtol=1e-12)


@hypothesis.settings(max_examples=150)
@hypothesis.given(st.integers(0, 9999), st.sampled_from(LIMITERS), st.sampled_from(STEPPERS))
def test_with_any_ends_the_depth_stays_positive_and_the_budget_closes(seed, limiter, stepper):
    rng = np.random.default_rng(seed)
    cells, given = rng.integers(2, 30), {}
    for side in ("upstream", "downstream"):
        if kind := rng.choice(["", "discharge", "level"]):
            given[f"{side}_{kind}"] = [0, 0.03, 0.1], rng.normal(0, 1, 3)
    model = ShallowWater(
        cells=cells,
        ends="open",
        time_step=0.01,
        initial_depth=rng.permutation(np.append(1, rng.choice([0, 0, 1e-9, 1e-4, 0.3, 1], cells - 1))),
        initial_velocity=rng.normal(0, 2, cells),
        initial_tracer=rng.choice([0, 1e-6, 1], cells),
        bed=rng.choice([0, 0.1, 1]) * rng.random(cells) + rng.choice([-1, 0, 1]) * np.linspace(0, 1, cells),
        friction=rng.choice([0, 0.03, 0.3]),
        basis=rng.normal(0, 0.03, (3, cells + 1)),
        noise=GaussianNoise(),
        limiter=limiter,
        stepper=stepper,
        **given,
    )
    found, start = run(model, 0.1), model.space.views(model.initial(None, {}))
    for name in ("depth", "tracer"):
        entered = found[f"mass_in_{name}"]
        assert found[name].min() >= -1e-15
        assert abs(found[name].mean() - start[name].mean() - entered + found[f"mass_out_{name}"]) < 1e-13 * (
            1 + entered
        )


@BOTH_WAYS
def test_the_estimated_friction_does_not_depend_on_the_step(way):
    def routed(time_step, friction):
        flood = [0, 3600, 10_800], [0.25, 1.5, 0.25]
        model = river(way, 10_000, 0.5, 0.001, 0.04, cells=20, time_step=time_step, inflow=flood)
        return attrs.evolve(model, friction=friction)

    times = 900.0 * np.arange(1, 21)
    levels = [run(routed(2, 0.05), time)["depth"][0, ::way][12] for time in times]
    table = dafw.Observations(time=times, x=way * 6250, variable="depth", value=levels, sigma=0.01)
    prior, estimates = {"friction": dafw.LogNormal(median=0.035, factor=1.5)}, []
    for time_step in (5, 60, 900):
        model = routed(time_step, 0.03)
        result = dafw.Scenario(model=model, observations=table, parameters=prior, filter="es-mda", members=24).run(0)
        estimates.append(result.parameter_friction[-1].mean().item())
        stored = result.mass_initial_depth + result.mass_in_depth - result.mass_out_depth + result.mass_added_depth
        np.testing.assert_allclose(stored, result.mass_stored_depth, rtol=1e-10)
    assert np.ptp(estimates) < 0.002 * 0.05
    np.testing.assert_allclose(estimates, 0.05, rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"upstream_discharge": 1, "upstream_level": 1}, "upstream_discharge or upstream_level, not both"),
        ({"downstream_level": 1, "ends": ("open", "wall")}, 'downstream_level needs the downstream end to be "open"'),
        ({"upstream_discharge": 1, "ends": "periodic"}, 'but ends makes it "periodic"'),
        ({"upstream_discharge": [1, 2, 3]}, "upstream_discharge must be a number, a function of time"),
        ({"downstream_level": ([1, 0], [1, 1])}, "increasing times"),
        ({"downstream_discharge": np.nan}, "downstream_discharge must be finite"),
        ({"upstream_level": "high"}, "upstream_level must be plain numbers"),
        ({"upstream_level": lambda time: np.where(time > 0.5, np.nan, 1)}, "upstream_level must be finite"),
        ({"upstream_discharge": 1e12}, "check the size and units"),
    ],
)
def test_bad_ends_are_refused(settings, message):
    with pytest.raises(dafw.InputError, match=message):
        run(ShallowWater(**{"time_step": 0.1, "initial_depth": 1, "ends": "open"} | settings), 1)


def test_given_ends_name_the_times_at_which_they_change():
    def times(**given):
        model = ShallowWater(cells=8, domain=(0, 100), time_step=1, ends="open", initial_depth=1, **given)
        return sorted(model.times_of_sources(dafw.Window(0, 1000), {}))

    assert times() == times(upstream_discharge=1, downstream_level=1) == []
    flood, gate = ([0, 50, 60, 90, 200], [1, 1, 3, 1, 1]), ([300, 320], [1, 2])
    assert times(upstream_discharge=flood, downstream_level=gate) == [50, 90, 300, 320]
    assert times(upstream_level=lambda t: np.interp(t, *gate)) == pytest.approx([300, 320], abs=1.01)
    assert times(downstream_level=lambda t: 1 + np.sin(t / 9) / 5) == [np.inf]


def test_a_passage_waits_for_a_second_flood():
    floods = [0, 5, 10, 400, 405, 410], [0, 0.05, 0, 0, 0.2, 0]
    model = ShallowWater(
        cells=50, domain=(0, 50), time_step=0.2, ends="open", initial_depth=1, upstream_discharge=floods
    )
    run = dafw.Run(dafw.Scenario(model=model, members=2, filter="none"), 0)
    found = dafw.passage(run, 25, 0.02, variable="discharge")
    assert found.peak_time.values == pytest.approx(405 + 25 / np.sqrt(G), abs=1.5)
    assert found.peak.values == pytest.approx(0.2, rel=0.15)
