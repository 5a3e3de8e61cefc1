"""The checks on states with variables, and the particle methods on such states."""

import attrs
import numpy as np
import pytest

import dafw
from dafw import Axis, Space, Variable
from dafw._checks.variables import Tide
from dafw.testing import check, checks
from dafw_particle import Additive, Bootstrap, ParameterMove

SPACE = Space([Axis("x", 3)], variables=[Variable("ice", lower=0, upper=1), Variable("ozone", conserved=True)])


def model(change, **members):
    def advance(self, state, window, noise, parameters):
        now = SPACE.views(state)
        return now | change(**now)

    def initial(self, noise, parameters):
        return {"ice": 1, "ozone": [1e-15, -2e-15, 3e-15]}

    return type("Model", (dafw.ForwardModel,), {"space": SPACE, "initial": initial, "advance": advance} | members)


def test_a_model_is_given_only_states_within_its_bounds():
    check(model(lambda ice, ozone: {"ice": 1 - np.sqrt(1 - ice)}, keeps=("positivity", "mass")))


@pytest.mark.parametrize(
    ("component", "reason"),
    [
        (model(lambda ice, ozone: {"ice": 1.1 * ice}, keeps=["positivity"]), "upper bound of ice"),
        (model(lambda ice, ozone: {"ozone": abs(ozone)}, keeps=["mass"]), "total of ozone"),
        (model(lambda ice, ozone: {"ozone": ozone - ozone.mean()}), "run alone.* of ozone"),
        (model(dict, keeps=["mass"], space=attrs.evolve(SPACE, variables=["ice", "ozone"])), "marked as conserved"),
    ],
)
def test_a_wrong_model_fails_by_the_name_of_its_variable(component, reason):
    with pytest.raises(AssertionError, match=reason):
        check(component)


def changing(change, keeps=()):
    def analyse(self, forecast, problem, rng):
        return dafw.Analysis(forecast.replace(state=change(forecast.state)))

    return type("Changing", (dafw.Filter,), {"analyse": analyse, "keeps": keeps})


@pytest.mark.parametrize(
    ("component", "reason"),
    [
        (changing(lambda state: state.clip(0), ["positivity"]), "wind has no bounds"),
        (changing(lambda state: np.roll(state, 1, axis=1), ["mass"]), "total of level"),
        (changing(lambda state: state + 0.01 * state.std()), "smaller, level changes"),
    ],
)
def test_a_filter_that_knows_no_variables_fails_only_if_asked(component, reason):
    check(component)
    with pytest.raises(AssertionError, match=reason):
        check(component, variables=True)


def test_shipped_filters_are_tried_on_variables_only_when_asked_as_any_other_is():
    assert any("units" in item.name for item in checks("bootstrap", variables=True))
    assert not any("units" in item.name for item in checks("bootstrap"))


def tide(jitterer):
    table = dafw.Observations(time=1, x=0.5, variable="level", value=0, sigma=1e-4)
    return dafw.Scenario(model=Tide(), observations=table, members=400, filter=Bootstrap(jitterer=jitterer))


@pytest.mark.filterwarnings("ignore::dafw.DafwWarning")
def test_the_additive_jitter_has_a_scale_for_each_variable():
    plain, result = tide(None).run(), tide(Additive(scale={"wind": 30})).run()
    np.testing.assert_array_equal(result.state_level, plain.state_level)
    assert (result.state_wind - plain.state_wind).std() == pytest.approx(30, rel=4 / (2 * 3200) ** 0.5)
    for scale, reason in [(0.1, "unlike units"), ({"wnd": 1}, "names 'wnd'"), ({"wind": -1}, "positive")]:
        with pytest.raises(dafw.InputError, match=reason):
            tide(Additive(scale=scale))


def test_the_parameter_move_gives_the_kalman_answer_for_a_model_that_starts_by_name():
    def initial(self, noise, parameters):
        return {"ice": 1, "ozone": 1e-9 * parameters["a"][:, None] * [1, 1, 1]}

    still = model(dict, initial=initial, parameter_names=["a"], keeps=("positivity", "mass"))()
    table = dafw.Observations(time=1, x=0.5, variable="ozone", value=-2e-9, sigma=1e-9)
    method = Bootstrap(threshold=1, jitterer=ParameterMove())
    scenario = dafw.Scenario(
        model=still, observations=table, parameters={"a": dafw.Normal()}, members=1000, filter=method
    )
    assert scenario.run().parameter_a.mean() == pytest.approx(-1, abs=4 * (0.5 / 400) ** 0.5)
