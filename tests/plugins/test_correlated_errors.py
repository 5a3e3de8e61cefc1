"""Local filters with correlated errors, and what a filter may ask about those errors."""

import attrs
import numpy as np
import pytest

import dafw
from dafw import CorrelatedGaussian
from dafw_kalman import LETKF, Bounded, Conservative, Constrained, EnKF
from dafw_particle import LocalETPF

RING = dafw.Space([dafw.Axis("x", 24, lower=0, upper=24, periodic=True)])
PLANE = dafw.Space([dafw.Axis("y", 5, lower=0, upper=5), dafw.Axis("x", 6, lower=0, upper=6)])
PAIR = dafw.Space([dafw.Axis("x", 12, lower=0, upper=12)], variables=[dafw.Variable("a"), dafw.Variable("b")])
FILTERS = {
    "letkf": LETKF(),
    "enkf": EnKF(half_width=4),
    "conservative": Conservative(lower=None, keep_mass=False),
    "constrained": Constrained(lower=None, keep_mass=False),
    "bounded": Bounded(lower=None),
    "local-etpf": LocalETPF(half_width=2),
}


@attrs.frozen
class Field(dafw.ForwardModel):
    """A field of unit variance that forgets half of itself at each step."""

    space: dafw.Space
    length: float = 2.0

    def initial(self, noise, parameters):
        distances = self.space.distances(self.space.places, self.space.places)
        return noise @ np.linalg.cholesky(np.exp(-distances / self.length) + 0.01 * np.eye(self.space.size)).T

    def noise_shape(self, window):
        return (self.space.size,)

    def advance(self, state, window, noise, parameters):
        return 0.5 * state + 0.75**0.5 * self.initial(noise, parameters)


def twin(space, errors, times=12, **settings):
    columns = {name: np.tile(own, times) for name, own in zip(space.coordinates, space.places.T, strict=True)}
    if space.variables:
        columns["variable"] = np.tile(np.repeat(["a", "b"], 12), times)
    table = dafw.Observations(time=np.arange(1, times + 1).repeat(space.size), **columns)
    settings = {"members": 50, "metrics": ("rmse",), "truth": dafw.Twin(), **settings}
    return dafw.Scenario(model=Field(space), observations=table, likelihood=errors, **settings)


def error(scenario):
    results = [scenario.run(seed) for seed in range(2)]
    return np.mean([result["rmse_a" if "rmse_a" in result else "rmse"].mean().item() for result in results])


CASES = {
    "ring": (RING, CorrelatedGaussian(sigma=1, length=12), {"withheld": [3.5], "outlier_threshold": 3}),
    "plane": (PLANE, CorrelatedGaussian(sigma=1, length=15), {}),
    "shared": (RING, CorrelatedGaussian(covariance=0.95 + 0.05 * np.eye(24)), {}),
    "both": (RING, CorrelatedGaussian(sigma=1, length=12, time_scale=3), {}),
    "window": (RING, CorrelatedGaussian(sigma=1, length=12, time_scale=3), {"window": 2}),
}


@pytest.mark.filterwarnings("ignore::dafw.DafwWarning")
@pytest.mark.parametrize("chosen", FILTERS)
@pytest.mark.parametrize("case", CASES)
def test_the_true_errors_do_better_than_independent_ones(case, chosen):
    space, errors, settings = CASES[case]
    told = twin(space, errors, filter=FILTERS[chosen], **settings)
    assert error(told) < error(told.replace(likelihood=dafw.Gaussian(sigma=1), true_likelihood=errors))


@pytest.mark.parametrize(
    "chosen", [LETKF(touches={"a": ["a"]}), EnKF(half_width={"a": 4, "b": 2}), Bounded(), LocalETPF(half_width=2)]
)
def test_one_variable_may_be_correlated_beside_another_likelihood(chosen):
    other = dafw.StudentT(sigma=2, degrees=5 if isinstance(chosen, LETKF | EnKF) else 2)
    errors = {"a": CorrelatedGaussian(sigma=1, length=20), "b": other}
    told = twin(PAIR, errors, filter=chosen)
    assert error(told) < error(told.replace(likelihood=errors | {"a": dafw.Gaussian(sigma=1)}, true_likelihood=errors))


@pytest.mark.parametrize("window", [None, 3])
def test_with_no_taper_the_letkf_is_the_etkf(window):
    scenario = twin(RING, CorrelatedGaussian(sigma=0.5, relative=0.1, length=5, time_scale=2), 6, window=window)
    scenario = scenario.replace(withheld=[3.5], outlier_threshold=2)
    local, whole = (scenario.replace(filter=chosen).run() for chosen in (LETKF(half_width=1e8), "etkf"))
    assert local.rejected.sum() > 0
    np.testing.assert_allclose(local.state, whole.state, atol=1e-7)


def seen_by_a_filter(scenario):
    seen = []

    class Looking(dafw.Filter):
        def analyse(self, forecast, problem, rng):
            rows = problem.unwhitened
            seen.append((rows, rows.predictions(forecast), rows.predictions(forecast, False), forecast))
            return dafw.Analysis(forecast)

    return scenario.replace(filter=Looking()).run(), seen


def test_the_unwhitened_rows_are_those_of_the_dense_normal_given_the_earlier_ones():
    result, seen = seen_by_a_filter(twin(RING, CorrelatedGaussian(sigma=2, length=5, time_scale=3), 4, window=2))
    in_time = np.exp(-abs(np.arange(4)[:, None] - np.arange(4)) / 3)
    whole = 4 * np.kron(in_time, np.exp(-RING.distances(RING.places, RING.places) / 5))
    slopes = np.linalg.solve(whole[:48, :48], whole[:48, 48:])
    values, members = result.observation_value.values, result.forecast.values.T
    rows, predicted, exact, _ = seen[1]
    np.testing.assert_allclose(seen[0][0].covariance.toarray(), whole[:48, :48], atol=1e-10)
    np.testing.assert_allclose(rows.covariance.toarray(), whole[48:, 48:] - whole[48:, :48] @ slopes, atol=1e-10)
    np.testing.assert_allclose(predicted, exact + (values - members)[:, :48] @ slopes, atol=1e-10)
    np.testing.assert_allclose(exact, members[:, 48:])
    np.testing.assert_array_equal(rows.observed.value, values[48:])
    assert rows.correlated.all() and (rows.observed.sigma == 2).all()


def test_independent_errors_have_a_diagonal_covariance():
    result, [(rows, predicted, _, forecast)] = seen_by_a_filter(twin(RING, dafw.StudentT(sigma=2, degrees=4), 1))
    np.testing.assert_allclose(rows.covariance.toarray(), 8 * np.eye(24))
    np.testing.assert_allclose(predicted, result.forecast.values.T)
    assert not rows.correlated.any() and (rows.error_scale(forecast) == 1).all()
