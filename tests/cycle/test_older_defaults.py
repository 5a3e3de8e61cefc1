"""A component can let a stored run keep a default that has since changed."""

import attrs
import pytest

import dafw
from dafw_classic import LinearGaussian


@attrs.frozen(kw_only=True)
class Errors(dafw.Gaussian):
    """Its sigma was once 1 by default, and is now 2."""

    def for_stored_run(self, scenario, stored):
        assert stored["description_version"] >= 1
        if self.sigma == 2 and stored["likelihood"]["sigma"] == 1:
            return scenario.replace({"likelihood.sigma": 1})
        return None if self.sigma == 4 else scenario


def scenario(sigma):
    table = dafw.Observations(time=[1, 2], x=[0, 0], value=[0.5, 0.1])
    return dafw.Scenario(model=LinearGaussian(), observations=table, likelihood=Errors(sigma=sigma), members=6)


@pytest.fixture
def stored(tmp_path):
    run = dafw.Run(scenario(1), 3)
    run.step()
    run.save_checkpoint(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_the_run_goes_on_as_it_began(stored):
    run = dafw.Run.resume(scenario(2), stored)
    run.step()
    assert run.result().state.equals(scenario(1).run(3).state)


@pytest.mark.parametrize(
    ("sigma", "message"), [(3, "likelihood.sigma was 1"), (4, "Errors.for_stored_run must return")]
)
def test_another_setting_or_no_scenario_is_refused(stored, sigma, message):
    with pytest.raises(dafw.InputError, match=message):
        dafw.Run.resume(scenario(sigma), stored)
