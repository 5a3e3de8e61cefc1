"""`dafw.analyse`, and the filters that it takes."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dafw
import dafw.testing
from dafw_kalman import ETKF, LETKF, Conservative
from oceans import TABLE, forecast, kalman_gain, kalman_mean, line


@attrs.frozen
class Nudging(dafw.Filter):
    """Moves the cells within 3 of a row by its departure. It knows nothing of tiles."""

    def analyse(self, forecast, problem, rng):
        near = abs(problem.space.places[:, -1:] - problem.observed.places[:, -1]) < 3
        departures = problem.observed.value - problem.predictions(forecast)
        return dafw.Analysis(forecast.replace(state=forecast.state + 0.1 * departures @ near.T))


@attrs.frozen
class LocalNudging(Nudging):
    promised: float = 3.0

    def reach(self, space, observed):
        return np.full(len(observed), self.promised)


class Global(dafw.Filter):
    def analyse(self, forecast, problem, rng):
        return dafw.Analysis(forecast.replace(state=forecast.state + len(problem.observed)))

    def reach(self, space, observed):
        return np.full(len(observed), 0.1)


@attrs.frozen
class InMemory(dafw.Filter):
    base: dafw.Filter

    @property
    def keeps(self):
        return self.base.keeps

    def analyse(self, forecast, problem, rng):
        return self.base.analyse(forecast, problem, rng)


def test_a_global_filter_gives_the_kalman_answer_over_many_tiles():
    members, table, predicted = line(cells=3000)
    analysed, statistics = dafw.analyse(members, table, filter=ETKF())
    states = members.heat.values.reshape(8, -1)
    np.testing.assert_allclose(analysed.heat.mean("member"), kalman_mean(members.heat.values, predicted, table))
    shared = (states - states.mean(axis=0)).T @ (predicted - predicted.mean(axis=0)) / 7
    variance = states.var(axis=0, ddof=1) - (kalman_gain(states, predicted, table.sigma) * shared).sum(axis=1)
    np.testing.assert_allclose(analysed.heat.var("member", ddof=1).values.ravel(), variance)
    after = analysed.heat.sel(x=xr.DataArray(table.x), depth=xr.DataArray(table.z))
    np.testing.assert_allclose(statistics.departure_after, table.value - after.mean("member").values, atol=1e-12)


@pytest.mark.parametrize(
    "filter",
    [
        LETKF(half_width={"horizontal": 200}, prior_inflation=1.1, relaxation=0.5),
        LETKF(half_width={"horizontal": 200, "vertical": 8}, adaptive=True, inflation=1.05),
        Conservative(base=LETKF(half_width={"horizontal": 200})),
        Conservative(base=LETKF(half_width={"horizontal": 200}), keep_mass=False),
    ],
    ids=repr,
)
def test_tiles_give_the_analysis_of_the_whole(filter, caplog):
    members, table, _ = line(cells=3000)
    members = members.transpose("x", "member", "depth").isel(x=slice(None, None, -1))
    members["heat"] = members.heat.where((members.x < 1600) | (members.x > 2900) | (members.depth < 10))
    members["deep"] = members.heat.where(members.x < 100) ** 2  # it has no cell in most tiles
    options = {"variables": [dafw.Variable("heat", lower=3), "deep"]}
    with caplog.at_level("INFO", "dafw"):
        tiled, statistics = dafw.analyse(members, table.assign(variable="heat"), filter=filter, **options)
    whole, expected = dafw.analyse(members, table.assign(variable="heat"), filter=InMemory(filter), **options)
    assert "in 4 tiles" in caplog.text
    xr.testing.assert_allclose(tiled, whole, rtol=1e-9)
    np.testing.assert_allclose(statistics.signal, expected.signal, atol=1e-5)


def test_a_users_filter_works_in_memory_or_on_tiles():
    members, table, predicted = line(cells=3000)
    near = abs(members.x.values[:, None] - table.x.values) < 3
    expected = members.heat + 0.1 * ((table.value.values - predicted) @ near.T)[:, None]
    for filter in (Nudging(), LocalNudging()):
        np.testing.assert_allclose(dafw.analyse(members, table, filter=filter)[0].heat, expected)


def test_the_check_finds_a_false_promise():
    def tiled_check(filter):
        return [check for check in dafw.testing.checks(filter) if "tile" in str(check)]

    assert not tiled_check(Nudging())
    tiled_check(LETKF())[0]()
    with pytest.raises(AssertionError, match="reach is too short"):
        tiled_check(Global())[0]()


def test_a_particle_filter_always_resamples():
    members, table, predicted = line(members=200)
    table, predicted = table[:1].assign(sigma=2.0), predicted[:, 0]
    analysed, _ = dafw.analyse(members, table, filter="bootstrap")
    copies = (analysed.heat.values[:, None] == members.heat.values).all(axis=(2, 3)).sum(axis=0)
    weights = np.exp(-(((predicted - table.value[0]) / 2) ** 2) / 2)
    assert copies.sum() == 200 and copies.max() > 1
    assert abs(copies - 200 * weights / weights.sum()).max() < 1


@pytest.mark.parametrize("name", ["enkf", "enkf-n", "bounded", "constrained", "etpf", "local-etpf", "merging"])
def test_filters_that_need_no_model_move_toward_the_data(name):
    members, table, _ = line(members=40)
    _, statistics = dafw.analyse(members, table[:3].assign(value=6.0), filter=name, superobservations="cell")
    assert abs(statistics.departure_after).mean() < 0.6 * abs(statistics.departure_before).mean()


def test_the_result_has_the_members_layout_and_is_lazy_if_they_are():
    members = forecast().rename(member="number").transpose("lon", "number", ...).isel(lat=slice(None, None, -1))
    options = {"filter": LETKF(half_width=50), "member": "number", "variables": ["temp", "eta"]}
    original = members.copy(deep=True)
    analysed, statistics = dafw.analyse(members, TABLE, **options)
    usual, _ = dafw.analyse(forecast(), TABLE, **options | {"member": None})
    assert members.identical(original) and analysed.salt.identical(members.salt)
    assert analysed.temp.dims == members.temp.dims and analysed.temp.dtype == np.float32
    np.testing.assert_array_equal(analysed.temp.transpose("number", "depth", "lat", "lon")[:, :, ::-1], usual.temp)
    chunked = members.chunk(lon=7, number=5)
    lazy, same = dafw.analyse(chunked, TABLE, **options)
    assert lazy.temp.chunks == chunked.temp.chunks
    assert lazy.compute().identical(analysed) and same.identical(statistics)


def test_records_meet_each_row_at_its_own_time_and_all_change():
    (first, table, early), (second, _, _) = line(), line(seed=1)
    members = xr.concat([first, second], pd.Index(pd.to_datetime(["2024-01-01", "2024-01-02"]), name="time"))
    late = second.heat.sel(x=xr.DataArray(table.x), depth=xr.DataArray(table.z)).values
    table = table.assign(time=pd.Timestamp("2024-01-01T06:00"))
    expected = kalman_mean(members.heat.transpose("member", ...).values, 0.75 * early + 0.25 * late, table)
    for filter in (ETKF(), InMemory(ETKF()), LETKF(half_width={"horizontal": 1e9})):
        np.testing.assert_allclose(dafw.analyse(members, table, filter=filter)[0].heat.mean("member"), expected)


def test_cells_that_no_row_reaches_keep_their_bits():
    members, table, _ = line()
    analysed, _ = dafw.analyse(members, table, filter=LETKF(half_width={"horizontal": 2}, relaxation=0.5))
    assert analysed.heat[..., 25:].equals(members.heat[..., 25:])
    with pytest.warns(dafw.DafwWarning, match="no row can be used"):
        analysed, statistics = dafw.analyse(members, table.assign(x=-50))
    assert analysed.identical(members) and (statistics.status == "off the grid").all()


def test_a_field_with_no_place_takes_all_rows():
    members, table, predicted = line()
    members["rate"] = "member", predicted[:, 0] ** 2
    analysed, _ = dafw.analyse(members, table.assign(variable="heat"), filter=LETKF(half_width={"horizontal": 2}))
    np.testing.assert_allclose(analysed.rate.mean(), kalman_mean(members.rate.values, predicted, table))
