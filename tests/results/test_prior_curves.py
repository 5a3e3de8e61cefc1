"""A result tells the bounds and the shape of any prior."""

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import dafw
from dafw._results.prior_curves import priors_as_text, stored_prior


@attrs.frozen(kw_only=True)
class Flat(dafw.Uniform):
    pass


@attrs.frozen(kw_only=True)
class Humped(dafw.Prior):
    def transform(self, normals):
        return 1 + stats.beta(2, 2).ppf(special.ndtr(normals))


@attrs.frozen(kw_only=True)
class Tabulated(dafw.Prior):
    def transform(self, normals):
        if abs(normals).max() > 9:
            raise ValueError("off the table")
        return normals


@pytest.mark.parametrize(
    ("prior", "bounds", "logarithmic"),
    [
        (Flat(lower=0, upper=3), [[0], [3]], False),
        (Humped(), [[1], [2]], False),
        (Tabulated(), [[np.nan], [np.nan]], False),
        (dafw.Normal(mean=0.3, sigma=0.7, lower=0), [[0], [np.nan]], False),
        (dafw.Normal(mean=100), [[np.nan], [np.nan]], False),
        (dafw.LogNormal(factor=10), [[np.nan], [np.nan]], True),
        (dafw.LogNormal(factor=3, upper=9), [[np.nan], [9]], True),
        (dafw.Uniform(size=2, lower=[-1, 2], upper=5), [[-1, 2], [5, 5]], False),
    ],
)
def test_quantiles_show_the_bounds_and_the_scale(prior, bounds, logarithmic):
    curve = stored_prior(xr.Dataset({"dafw_priors": priors_as_text({"a": prior})}), "a")
    np.testing.assert_allclose([bound for _, bound, _ in curve.bounds()], bounds)
    assert curve.is_logarithmic() == logarithmic


def result_with(prior):
    def step(state, start, stop, level):
        return 0 * state + level

    model = dafw.FunctionModel(step=step, initial_mean=np.zeros(1), parameter_names=["level"])
    table = dafw.Observations(time=np.arange(1, 9), x=0, value=2.3, sigma=0.3)
    return dafw.Scenario(model=model, observations=table, parameters={"level": prior}, members=60, filter="etkf").run()


@pytest.mark.filterwarnings("ignore:.*lost the data")
@pytest.mark.parametrize("earlier", [False, True])
def test_a_subclass_is_diagnosed_and_drawn_as_a_result_without_quantiles_is(earlier):
    result = result_with((dafw.Uniform if earlier else Flat)(lower=0, upper=2))
    result = result.drop_vars("dafw_priors") if earlier else result
    assert "level is piled against its upper bound, 2." in [finding.message for finding in dafw.diagnose(result)]
    heights, edges, _ = dafw.plot(result, kind="parameters").axes[0].patches[0].get_data()
    np.testing.assert_allclose(edges[[0, -1]], [0, 2], atol=1e-3)
    assert heights.min() > 0.9
