"""A passage with sources that are still to come, and with a plume that has come already."""

import numpy as np
import pytest

import dafw
from dafw_transport import Channel, Release, Tributary

pytestmark = pytest.mark.filterwarnings("error::dafw.DafwWarning")
PULSE = ([300, 300.5, 301], [0, 20, 0])


def pulse(time):
    return np.interp(time, *PULSE)


def standing_at(time, parameters=(), **changes):
    settings = {"discharge": 1, "releases": [Release(x=0, mass=1)]} | changes
    model = Channel(domain=(-8, 8), cells=160, time_step=0.05, dispersion=0.05, **settings)
    run = dafw.Run(dafw.Scenario(model=model, output_times=[time], members=3, parameters=dict(parameters)))
    run.step()
    return run


@pytest.mark.parametrize("direction", [1, -1])
def test_a_release_far_ahead_is_seen_with_each_members_own_time(direction):
    ends = {} if direction > 0 else {"upstream": "outflow", "downstream": "inflow"}
    late = {"release_time": dafw.Uniform(lower=900, upper=1100)}
    run = standing_at(1, late, discharge=direction, **ends)
    found = dafw.passage(run, x=5 * direction, threshold=0.1)
    ages = np.linspace(1, 10, 9001)
    exact = np.exp(-((5 - ages) ** 2) / (0.2 * ages)) / np.sqrt(0.2 * np.pi * ages)
    released = run.result().parameter_release_time[-1].values
    np.testing.assert_allclose(found.peak, exact.max(), rtol=0.03)
    np.testing.assert_allclose(found.arrival - released, ages[exact >= 0.1][0], atol=0.05)
    np.testing.assert_allclose(found.departure - released, ages[exact >= 0.1][-1], atol=0.05)


@pytest.mark.parametrize(
    ("changes", "travel"),
    [
        ({"inflow": PULSE}, 13),
        ({"inflow": pulse}, 13),
        ({"speed": 1, "tributaries": [Tributary(x=-2, discharge=1, concentration=PULSE)]}, 7),
    ],
)
def test_an_inflow_that_follows_the_first_plume_is_seen(changes, travel):
    found = dafw.passage(standing_at(1, **changes), x=5, threshold=0.1).isel(member=0)
    assert found.arrival < 5 and found.departure > 300.5 + travel
    assert found.peak_time.item() == pytest.approx(300.5 + travel, abs=0.2)


def test_an_inflow_whose_future_is_unknown_gives_a_warning():
    run = standing_at(1, inflow=lambda time: 1e-3 * (1 + np.sin(time)))
    with pytest.warns(dafw.DafwWarning, match="may still change"):
        assert dafw.passage(run, x=5, threshold=0.1).departure.max() < 7
    assert dafw.passage(run, x=5, threshold=0.1, until=10).departure.max() < 7


def test_what_is_past_is_not_given_as_the_present_time():
    with pytest.warns(dafw.DafwWarning, match="already reached"):
        rising = dafw.passage(standing_at(4.2), x=5, threshold=0.1)
    assert rising.arrived.all() and rising.arrival.isnull().all()
    np.testing.assert_allclose(rising.peak_time, 4.95, atol=0.05)
    with pytest.warns(dafw.DafwWarning, match="already reached"):
        falling = dafw.passage(standing_at(5.5), x=5, threshold=0.1)
    assert falling.peak_time.isnull().all() and (falling.departure > 6).all() and dafw.plot(falling).axes
    with pytest.warns(dafw.DafwWarning, match="already falling"):
        gone = dafw.passage(standing_at(9), x=5, threshold=0.1)
    assert not gone.arrived.any() and gone[["arrival", "peak_time", "departure"]].isnull().all().to_array().all()
