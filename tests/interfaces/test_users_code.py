"""What a user's code is handed, and what it may hand back."""

import attrs
import numpy as np
import pytest
import xarray as xr

import dafw
from dafw_classic import LinearGaussian
from dafw_kalman import ETKF
from dafw_particle import Bootstrap, Systematic
from dafw_transport import BoundedNoise, Transport
from helpers import random_walk, shortened, twin

STILL = dafw.FunctionModel(step=lambda s, a, b: s, initial_mean=[0.0, 0.0, 0.0], initial_variance=100)


def identity(state, batch, space):
    return state


@pytest.mark.parametrize("columns", [{}, {"station": list("cab")}, {"x": [2, 0, 1]}])
def test_an_operator_meets_the_rows_as_they_were_given(columns):
    table = dafw.Observations(time=1, value=[5, -3, 1], sigma=[0.01, 0.002, 0.005], **columns)
    scenario = dafw.Scenario(model=STILL, observations=table.select([2, 0, 1]), operator=identity, filter="etkf")
    result = scenario.replace({"observations.sigma": 0.01}).run()
    np.testing.assert_allclose(result.state[-1].mean("member"), [5, -3, 1], atol=1e-3)
    np.testing.assert_allclose(result.analysis.mean("member"), result.observation_value, atol=1e-3)
    np.testing.assert_array_equal(result.observation_value.sortby(result.observation_row), [5, -3, 1])


def test_an_operator_gets_withheld_and_rejected_rows_too():
    table = dafw.Observations(time=1, value=[900, 2, -3], sigma=0.01, station=list("abc"))
    scenario = dafw.Scenario(model=STILL, observations=table, operator=identity, filter="etkf", members=4000)
    result = scenario.replace(withheld="b", outlier_threshold=5).run()
    np.testing.assert_allclose(result.state[-1].mean("member"), [0, 0, -3], atol=4 * 10 / 4000**0.5)
    assert result.observation_station[result.observation_rejected == 1].item() == "a"


def test_a_batch_names_its_stations_and_rows_and_invents_no_place():
    seen = []

    def by_row(state, batch, space):
        seen.append((batch.station.tolist(), batch.row.tolist(), np.isnan(batch.places).all()))
        return state[:, batch.row % 3]

    table = dafw.Observations(time=[1, 1, 1, 2, 2, 2], value=[3, np.nan, 1, 6, 5, 4], sigma=1, station=list("abcabc"))
    scenario = dafw.Scenario(model=STILL, observations=table, operator=by_row, filter="etkf")
    assert scenario.run().observation_x.isnull().all()
    assert (seen[0], seen[-1]) == ((["a", "c"], [0, 2], True), (["a", "b", "c"], [3, 4, 5], True))
    for name in ("letkf", "local-etpf"):
        with pytest.raises(dafw.InputError, match="need each observation's place"):
            scenario.replace(filter=name).run()
    with pytest.raises(dafw.InputError, match="batch.row"):
        scenario.replace(operator=identity).run()


def test_a_table_is_read_only_and_can_be_copied_with_new_columns():
    table = random_walk().observations
    with pytest.raises(ValueError, match="read-only"):
        table.value[:] = 7
    assert attrs.evolve(table, time=[2, 1], value=[5, 6], sigma=1).row.tolist() == [1, 0]


def spoil(*arrays):
    for array in arrays:
        array[...] = 1e6 if array.dtype.kind == "f" else 0


def careless(careful, spoiled):
    """The same function, which afterwards overwrites its arguments."""

    def method(*arguments):
        returned = careful(*arguments)
        returned = returned.copy() if isinstance(returned, np.ndarray) else returned
        spoil(*spoiled(*arguments))
        return returned

    return method


class Likelihood(dafw.Gaussian):
    log_density = careless(dafw.Gaussian.log_density, lambda _, batch, values: (batch.value, batch.sigma, values))
    scale = careless(dafw.Gaussian.scale, lambda _, batch, expected: ())


class Filter(ETKF):
    analyse = careless(
        ETKF.analyse, lambda _, forecast, problem, rng: (forecast.state, forecast.start, problem.observed.value)
    )


class Metric(dafw.Metric):
    score = careless(lambda *_: 0.0, lambda _, sample: (sample.members, sample.target, sample.weights, sample.mean))


class Noise(BoundedNoise):
    increments = careless(BoundedNoise.increments, lambda _, normals, time_step: (normals,))


class Resampler(Systematic):
    indices = careless(Systematic.indices, lambda _, weights, rng: (weights,))


def careless_operator(state, batch, space):
    predicted = space.interpolate(state, batch.places)
    spoil(state, batch.places, batch.value)
    return predicted


@pytest.mark.parametrize(
    ("chosen", "change"),
    [
        ("bootstrap", {"operator": careless_operator}),
        ("bootstrap", {"likelihood": Likelihood(sigma=0.1)}),
        ("etkf", {"filter": Filter()}),
        ("bootstrap", {"metrics": [Metric, "crps"]}),
        (Bootstrap(jitterer="pcn-move", threshold=1), {"model.noise": Noise()}),
        ("merging", {"filter.resampler": Resampler()}),
    ],
)
def test_code_that_works_in_place_changes_nothing_that_dafw_holds(chosen, change):
    base = shortened(twin(filter=chosen, members=16))
    expected, found = base.run(), base.replace(change).run()
    for name in ("state", "weight", "truth", "forecast", "analysis", "observation_value", "crps", "log_evidence"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)


class Growth(dafw.ForwardModel):
    space = dafw.Space.vector(1)
    parameter_names = ("rate",)

    def initial(self, noise, parameters):
        return np.ones(1)

    def advance(self, state, window, noise, parameters):
        rate = parameters["rate"]
        rate *= window.duration
        return state + rate[:, None]


def test_a_model_cannot_change_the_parameters_nor_a_user_the_runs_record():
    table = dafw.Observations(time=[2, 4], value=0, sigma=1)
    run = dafw.Run(dafw.Scenario(model=Growth(), observations=table, parameters={"rate": "normal"}, filter="none"))
    run.step(), run.step()
    run.result().state.values[:] = 0
    result = run.result()
    np.testing.assert_allclose(result.state[-1, :, 0], 1 + 4 * result.parameter_rate[-1])


def masked(values):
    return np.ma.masked_greater(values, -1e300)


class MaskedModel(LinearGaussian):
    def advance(self, state, window, noise, parameters):
        return list(masked(state))


class MaskedLikelihood(dafw.Gaussian):
    def log_density(self, observed, predicted):
        return masked(predicted[:, 0])


class MaskedFilter(dafw.Filter):
    def analyse(self, forecast, problem, rng):
        return dafw.Analysis(forecast.with_augmented(masked(forecast.state)))


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: random_walk(model=MaskedModel()).run(),
        lambda: random_walk(operator=lambda state, *_: np.ma.log(state)).run(),
        lambda: random_walk(likelihood=MaskedLikelihood()).run(),
        lambda: random_walk(filter=MaskedFilter).run(),
        lambda: LinearGaussian(initial_mean=np.ma.masked_equal([1, 1e20], 1e20)),
        lambda: Transport(time_step=0.01, initial_field=lambda x: np.ma.sqrt(x - 0.5)),
        lambda: dafw.Observations.regular(masked([1.0, 2.0])),
        lambda: dafw.Sample(masked([1.0, 2.0])),
    ],
)
def test_a_mask_is_never_dropped(attempt):
    with pytest.raises(dafw.InputError, match="masked"):
        attempt()


def test_a_mask_that_hides_nothing_is_no_fault_and_a_masked_row_is_missing():
    result = random_walk(operator=lambda state, *_: np.ma.masked_invalid(state)).run()
    xr.testing.assert_equal(result.state, random_walk().run().state)
    days = np.ma.array(np.array(["2024-05-01", "2024-05-02"], "datetime64[s]"), mask=[0, 1])
    assert len(dafw.Observations(time=days, value=np.ma.array([1, 2], mask=[0, 1]))) == 1
    with pytest.raises(dafw.InputError, match="row 1 is NaT"):
        dafw.Observations(time=days, value=1)


@pytest.mark.parametrize(
    "name", ["twin", "swirl", "river", "burgers", "dam-break", "convection", "lorenz96", "lorenz96-tracer", "nile"]
)
def test_a_built_in_model_needs_none_of_those_copies(name):
    scenario = next(iter(dafw.load_experiment(name).values())).replace(members=4)
    model, rng, window = (
        scenario.model,
        np.random.default_rng(0),
        dafw.Window(0, 2 * getattr(scenario.model, "time_step", 1)),
    )
    start, noise = dafw.Run(scenario).ensemble.state, rng.standard_normal((4, *model.noise_shape(window)))
    given = start.copy(), noise.copy()
    first, second = (model.advance(given[0], window, given[1], {}) for _ in range(2))
    first, second = (item[0] if isinstance(item, tuple) else item for item in (first, second))
    np.testing.assert_array_equal(given[0], start)
    np.testing.assert_array_equal(given[1], noise)
    assert (first.shape, first.dtype) == (start.shape, float)
    assert not np.shares_memory(first, second)


class StatedErrors(dafw.Likelihood):
    def __init__(self, variance):
        self._variance = variance

    def log_density(self, observed, predicted):
        return -((observed.value - predicted) ** 2).sum(axis=1) / 8

    def scale(self, observed, expected):
        return np.sqrt(self._variance)

    def variance(self, observed, expected):
        return self._variance


def three_sensors(likelihood, **changes):
    table = dafw.Observations(time=1, x=[0, 1, 2], value=[5, -3, 1])
    return dafw.Scenario(model=STILL, observations=table, likelihood=likelihood, **changes)


@pytest.mark.parametrize("name", ["etkf", "enkf", "letkf", "bootstrap"])
@pytest.mark.parametrize("variance", [4.0, [4.0], [4.0, 4.0, 4.0]])
def test_one_number_from_a_likelihood_serves_every_row(name, variance):
    own, usual = (
        three_sensors(errors, filter=name).run() for errors in (StatedErrors(variance), dafw.Gaussian(sigma=2))
    )
    np.testing.assert_allclose(own.state, usual.state, atol=1e-12)
    np.testing.assert_array_equal(own.observation_sigma, [2, 2, 2])


def test_a_likelihood_with_too_few_values_is_refused():
    with pytest.raises(dafw.InputError, match=r"StatedErrors.scale must have one value for each of the 3 rows"):
        three_sensors(StatedErrors([4.0, 4.0]), filter="etkf").run()


class SameGaussian(dafw.Gaussian):
    """It overrides a method, so it has none of the traits."""

    def scale(self, observed, expected):
        return super().scale(observed, expected)


@pytest.mark.filterwarnings("ignore:the filter lost the data")
@pytest.mark.parametrize("name", ["etkf", "enkf", "bootstrap"])
def test_the_traits_of_a_likelihood_change_no_result(name):
    sigma = np.tile([np.nan, 300, 0.02], 9)
    table = dafw.Observations(time=np.repeat(range(1, 10), 3), x=[0, 1, 2] * 9, sigma=sigma)
    base = dafw.Scenario(
        model=STILL, observations=table, truth=dafw.Twin(), filter=name, likelihood=dafw.Gaussian(sigma=2)
    )
    usual, general = (
        run.run(4).drop_vars("configuration") for run in (base, base.replace(likelihood=SameGaussian(sigma=2)))
    )
    xr.testing.assert_allclose(usual, general.drop_vars("observation_row"), rtol=1e-12, atol=1e-12)
