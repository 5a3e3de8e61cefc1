"""A user's component is treated as a shipped one, and inherits no trait that it may break."""

import attrs
import numpy as np
import pytest
import xarray as xr

import dafw
from dafw._components import declares, needs_no_copies
from dafw._state.quantiles import weighted_quantiles
from dafw_classic import LinearGaussian
from dafw_kalman import ETKF
from dafw_particle import Bootstrap, Free, Systematic
from dafw_transport import Burgers
from helpers import random_walk, shortened, twin


def as_empty_subclass(component):
    settings = {
        field.alias: getattr(component, field.name) for field in getattr(component, "__attrs_attrs__", ()) if field.init
    }
    return type(type(component).__name__, (type(component),), {"__module__": __name__})(**settings)


@pytest.mark.parametrize("name", ["twin", "lorenz96"])
def test_empty_subclasses_give_the_same_variables_and_bits(name):
    for scenario in dafw.load_experiment(name).values():
        ours = shortened(scenario.replace(metrics=list(dafw.registered("metric")), members=12), 8)
        theirs = ours.replace(
            {part: as_empty_subclass(getattr(ours, part)) for part in ("model", "filter", "likelihood")},
            metrics=list(map(as_empty_subclass, ours.metrics)),
        )
        assert all(map(needs_no_copies, (theirs.model, theirs.filter, theirs.likelihood, *theirs.metrics)))
        xr.testing.assert_equal(theirs.run(3).drop_vars("configuration"), ours.run(3).drop_vars("configuration"))


def test_a_trait_passes_only_to_subclasses_that_override_nothing():
    @attrs.frozen(kw_only=True)
    class MoreSettings(ETKF):
        inflation: float = 1.1
        label: str = ""

        def helper(self): ...

    class Mixin:
        def analyse(self, forecast, problem, rng): ...

    class Mixed(Mixin, ETKF): ...

    class Private(ETKF):
        def _update(self, terms, problem, rng): ...

    class Again(Private):
        needs_no_copies = True

    class Careless(Systematic):
        def indices(self, weights, rng): ...

    class Patched(Free):
        def __init__(self):
            self.analyse = lambda *_: None

    kept = MoreSettings(), Again(), Bootstrap()
    lost = Mixed(), Private(), Bootstrap(resampler=Careless()), Patched()
    assert all(map(needs_no_copies, kept)) and not any(map(needs_no_copies, lost))
    assert not declares(Patched(), "ignores_observations")


def test_only_a_likelihood_that_overrides_a_method_meets_the_rows_as_given():
    met = []

    class Own(dafw.Gaussian):
        def log_density(self, observed, predicted):
            met.append(observed.value.tolist())
            return super().log_density(observed, predicted)

    table = dafw.Observations(time=1, x=[1, 0], value=[5, 7], sigma=9)
    scenario = random_walk(model=LinearGaussian(initial_mean=[0, 0]), observations=table)
    assert "observation_row" in scenario.replace(likelihood=Own()).run() and met == [[5, 7]]
    assert "observation_row" not in scenario.replace(likelihood=as_empty_subclass(dafw.Gaussian())).run()
    estimating = {"parameters": {"error_scale": "log-normal"}}
    assert scenario.replace(estimating, likelihood=as_empty_subclass(dafw.Gaussian())).run().parameter_error_scale.any()
    with pytest.raises(dafw.InputError, match="error_scale needs"):
        scenario.replace(estimating, likelihood=Own())


def test_a_kalman_filter_has_the_log_likelihood_if_it_is_read_and_needs_none_otherwise():
    class VarianceAlone(dafw.Gaussian):
        def log_density(self, observed, predicted):
            raise NotImplementedError

    scenario = random_walk(filter="etkf", members=3)
    run = dafw.Run(scenario)
    members, misses = run.step(), 0.5 - run.result().forecast[0]
    np.testing.assert_allclose(members.log_likelihood, -(misses**2 + np.log(2 * np.pi)) / 2)
    np.testing.assert_allclose(scenario.replace(likelihood=VarianceAlone()).run().state, scenario.run().state)


@pytest.mark.filterwarnings("error::dafw.DafwWarning")
def test_a_subclass_of_the_free_filter_is_not_judged():
    table = dafw.Observations(time=range(1, 31), value=50, sigma=0.5)
    assert not dafw.diagnose(random_walk(observations=table, filter=as_empty_subclass(Free())).run())


def test_a_shipped_model_that_reports_flows_has_a_budget():
    model = Burgers(cells=20, time_step=0.01, ends="open", initial_field=lambda x: 2.0 * (x < 0.3))
    result = dafw.Scenario(model=model, output_times=[0.1], members=2).run()
    assert result.mass_in.item() == pytest.approx(0.1 * 2**2 / 2)


def test_every_space_has_fields():
    (only,) = twin().model.space.fields
    assert (only.name, only.suffix, only.cells, only.variable.conserved) == ("state", "", slice(0, 64), True)
    named = dafw.Space([dafw.Axis("x", 3)], variables=["a", dafw.Variable("b", staggered="x")])
    assert [(field.name, field.suffix, field.space.size) for field in named.fields] == [("a", "_a", 3), ("b", "_b", 4)]


@pytest.mark.parametrize("members", [1, 2, 20, 33])
def test_weighted_quantiles_are_numpys(members):
    rng, levels = np.random.default_rng(members), np.array([0, 0.05, 0.25, 0.5, 0.95, 1])
    values, weights = rng.integers(9, size=(3, members, 7)) / 3, rng.random((3, members))
    weights[0], weights[1, 1::2], values[2, 0, 4] = 1 / members, 0, np.nan
    for found, own, shares in zip(weighted_quantiles(values, weights, levels), values, weights, strict=True):
        np.testing.assert_array_equal(found, np.quantile(own, levels, axis=0, weights=shares, method="inverted_cdf"))
