"""Shallow water against exact solutions, and its guarantees on random fields."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from scipy import optimize

import dafw
import plain_laws
from dafw_kalman import Conservative, IEnKS
from dafw_transport import GaussianNoise, ShallowWater
from helpers import shortened

G = 9.81
LIMITERS = ["koren", "superbee", "minmod", "van-leer", "mc", "upwind"]


def run(model, time, members=1, parameters=None):
    window = dafw.Window(0, time)
    noise = np.random.default_rng(0).standard_normal((members, *model.noise_shape(window)))
    state, flows = model.advance(np.tile(model.initial(None, {}), (members, 1)), window, noise, parameters or {})
    return model.space.views(state), flows, noise


def dam_break(x, time, deep, shallow):
    """Ritter's depth onto a dry bed, and Stoker's onto a wet one."""
    wave = (G * deep) ** 0.5
    fan = np.clip((2 * wave - x / time) / 3, 0, wave) ** 2 / G
    if not shallow:
        return fan

    def velocity(middle):
        return 2 * (wave - (G * middle) ** 0.5)

    middle = optimize.brentq(
        lambda h: velocity(h) - (h - shallow) * (G / 2 * (1 / h + 1 / shallow)) ** 0.5, shallow, deep
    )
    return np.where(x / time < middle * velocity(middle) / (middle - shallow), np.maximum(fan, middle), shallow)


@pytest.mark.parametrize(("deep", "shallow"), [(1, 0), (1, 0.2), (0.005, 0), (80, 1)])
def test_dam_breaks_converge_to_ritter_and_stoker(deep, shallow):
    errors, time = [], 1 / deep**0.5
    for cells in (100, 800):
        start = np.repeat([deep, shallow], cells // 2)
        model = ShallowWater(cells=cells, domain=(-10, 10), ends="open", time_step=time / 10, initial_depth=start)
        exact = dam_break(model.space.axes[0].centres, time, deep, shallow)
        errors.append(abs(run(model, time)[0]["depth"] - exact).mean() / deep)
    assert errors[1] < min(errors[0] / 6, 6e-4)


@pytest.mark.parametrize(
    ("shallow", "inside", "gone"), [(0, 3.3e-4, 1.1e-4), (0.2, 4.1e-4, 3.7e-3), (0.6, 3.3e-4, 1e-3)]
)
def test_a_dam_break_stays_accurate_after_its_waves_have_left(shallow, inside, gone):
    start = np.repeat([1, shallow], 400)
    model = ShallowWater(cells=800, domain=(-10, 10), ends="open", time_step=0.1, initial_depth=start)
    for time, most in [(1, inside), (12, gone)]:
        exact = dam_break(model.space.axes[0].centres, time, 1, shallow)
        assert abs(run(model, time)[0]["depth"] - exact).mean() < most


def test_thackers_oscillation_converges():
    frequency, errors = G**0.5, []  # in the bowl x ** 2 / 2, water of half-width 1 slides as one body

    def depth(x, time):
        return np.maximum(1 - (x - 0.5 * np.cos(frequency * time)) ** 2, 0) / 2

    for cells in (100, 200, 400):
        model = ShallowWater(
            cells=cells,
            domain=(-2, 2),
            ends="wall",
            time_step=0.05,
            initial_depth=lambda x: depth(x, 0),
            bed=lambda x: x**2 / 2,
        )
        time = 2.25 * 2 * np.pi / frequency
        found, exact = run(model, time)[0], depth(model.space.axes[0].centres, time)
        errors.append([abs(found["depth"] - exact).mean(), abs(found["discharge"] + 0.5 * frequency * exact).mean()])
    assert (np.diff(np.log2(errors), axis=0) < -1).all()
    assert errors[-1][0] < 5e-4


@pytest.mark.parametrize("limiter", LIMITERS)
@pytest.mark.parametrize("ends", ["periodic", "wall", "open"])
def test_a_lake_with_an_island_stays_at_rest(limiter, ends):
    x = (np.arange(60) + 0.5) / 60
    bed = 1500 + 1.6 * np.exp(-80 * (x - 0.4) ** 2) + np.random.default_rng(0).uniform(0, 0.3, 60)
    depth = np.maximum(1501 - bed, 0)
    model = ShallowWater(
        cells=60, ends=ends, time_step=0.1, limiter=limiter, bed=bed, initial_depth=depth, initial_tracer=x
    )
    found = run(model, 2)[0]
    assert (depth == 0).sum() > 5
    assert abs(found["depth"] - depth).max() < 1e-13
    assert abs(found["discharge"]).max() < 1e-13
    assert abs(found["tracer"] - depth * x).max() < 1e-12


def test_friction_slows_a_uniform_flow_as_mannings_law_says():
    model = ShallowWater(cells=4, domain=(0, 400), time_step=1, initial_depth=0.4, initial_velocity=-2)
    friction = np.array([0, 0.02, 0.3])
    velocity = run(model, 30, 3, {"friction": friction})[0]["discharge"][:, 0] / 0.4
    np.testing.assert_allclose(velocity, -2 / (1 + 2 * 30 * G * friction**2 / 0.4 ** (4 / 3)), rtol=1e-12)


def test_feet_and_minutes_give_what_metres_and_seconds_do():
    def depths(metre, second, **units):
        start = np.repeat([2 * metre, 0], 20)
        model = ShallowWater(
            cells=40, domain=(0, 50 * metre), ends="wall", time_step=second, initial_depth=start, friction=0.05, **units
        )
        return run(model, 6 * second)[0]["depth"] / metre

    np.testing.assert_allclose(depths(1 / 0.3048, 1 / 60, length_units="ft", time_units="min"), depths(1, 1), atol=1e-9)


def test_the_tracer_moves_with_the_water_and_the_noise():
    def patch(x):
        return np.sin(np.pi * x) ** 4

    model = ShallowWater(
        cells=200,
        time_step=0.05,
        initial_depth=0.1,
        initial_velocity=0.5,
        initial_tracer=patch,
        basis=0.1,
        noise=GaussianNoise(),
    )
    found, _, noise = run(model, 1, 4)
    moved = model.space.axes[0].centres - 0.5 - 0.1 * 0.05**0.5 * noise.sum(axis=1)
    np.testing.assert_allclose(found["tracer"] / 0.1, patch(moved), atol=0.01)


def test_it_is_the_plain_scheme():
    basis, bed = np.random.default_rng(0).normal(0, 0.002, (2, 70)), 0.2 * np.sin(np.arange(70) / 3) ** 2
    model = ShallowWater(
        cells=70, time_step=0.0005, initial_depth=lambda x: 1 + (x < 0.3), bed=bed, basis=basis, noise=GaussianNoise()
    )
    found, flows, noise = run(model, 0.05, 3)
    assert not flows["subcycles"].any()
    start = np.tile(model.initial(None, {}).reshape(2, 1, 70), (1, 3, 1))
    change = lambda *given: plain_laws.water(*given, bed)  # noqa: E731
    expected = plain_laws.advance(change, start, noise * 0.0005**0.5, 70 * basis, 0.035)
    np.testing.assert_allclose([found["depth"], found["discharge"]], expected, atol=1e-11)


@hypothesis.settings(max_examples=150)
@hypothesis.given(
    st.integers(0, 999),
    st.sampled_from(LIMITERS),
    st.sampled_from(["euler-maruyama", "ssp22", "ssp33", "ssp104"]),
    st.sampled_from(["periodic", "wall", "open", ("wall", "open")]),
    st.sampled_from([0, 0.03]),
    st.sampled_from([1, 8]),
)
def test_depth_and_tracer_stay_positive_and_keep_their_mass(seed, limiter, stepper, ends, friction, amplitude):
    rng = np.random.default_rng(seed)
    cells = rng.integers(3, 40)
    model = ShallowWater(
        cells=cells,
        ends=ends,
        time_step=0.01,
        initial_depth=np.append(1, rng.choice([0, 0, 1e-9, 1e-4, 0.3, 1], cells - 1)),
        initial_velocity=rng.normal(0, 2, cells),
        initial_tracer=rng.choice([0, 0, 1e-6, 1], cells),
        bed=rng.choice([0, 0.1, 1]) * rng.random(cells),
        friction=friction,
        basis=rng.normal(0, 0.03, (3, cells + (ends != "periodic"))),
        noise=GaussianNoise(amplitude=amplitude),
        limiter=limiter,
        stepper=stepper,
    )
    (found, flows, _), start = run(model, 0.1, 4), model.space.views(model.initial(None, {}))
    for name in ("depth", "tracer"):
        entered = flows.get(f"mass_in_{name}", 0)
        assert found[name].min() >= -1e-15
        balance = found[name].mean(axis=1) - start[name].mean() - entered + flows.get(f"mass_out_{name}", 0)
        assert (abs(balance) < 1e-13 * (1 + entered)).all()


@pytest.mark.filterwarnings("ignore::dafw.DafwWarning")
@pytest.mark.parametrize("chosen", ["letkf", "conservative-letkf", "constrained", Conservative(base=IEnKS()), "etpf"])
def test_no_analysis_leaves_a_huge_velocity_in_a_nearly_dry_cell(chosen):
    scenario = shortened(dafw.load_experiment("dam-break")["free"], 20).replace(filter=chosen, members=16, lag=1)
    result = scenario.run(3)
    for prefix in ("", "smoothed_"):
        depth, discharge = (result[f"{prefix}state_{name}"].values for name in ("depth", "discharge"))
        assert (abs(discharge) <= 2 * (G * 2) ** 0.5 * depth.clip(0)).all()  # the speed of Ritter's front


def test_the_models_own_states_need_no_reconciling():
    model = dafw.load_experiment("dam-break")["free"].model
    state = model.space.join(run(model, 5, 8)[0])
    np.testing.assert_array_equal(model.reconcile(state, state), state)


def test_friction_is_estimated_from_the_gauges():
    scenario = shortened(dafw.load_experiment("dam-break")["free"], 30).replace(
        {"model.basis": None, "model.cells": 48},
        parameters={"friction": dafw.LogNormal(median=0.03, factor=2)},
        filter="es-mda",
        members=24,
    )
    result = scenario.run(1)
    found = result.parameter_friction[-1]
    assert abs(found.mean() - result.true_friction) < 4 * found.std() < 0.2 * result.true_friction


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"initial_depth": -1}, "initial_depth cannot be negative"),
        ({"initial_depth": 0}, "zero everywhere"),
        ({"initial_tracer": lambda x: x - 0.5}, "initial_tracer cannot be negative"),
        ({"bed": [1, 2]}, "bed must be"),
        ({"length_units": "1"}, "give ShallowWater its gravity"),
        ({"ends": "closed"}, "ends must be"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(dafw.InputError, match=message):
        ShallowWater(**{"time_step": 0.1, "initial_depth": 1} | settings)
