import collections

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dafw
import dafw_kalman
from dafw._observing.heights import depth_of
from dafw._offline.observed.tables import read_table
from dafw._offline.row_predictions import predictions_of
from dafw._offline.rows import RowOptions, Rows
from dafw._results.statistics_file import RowStatus
from grids import roms


def ocean():
    """temp = lon + 2 lat + depth / 100. The west is land, and the next column a shelf of one level."""
    coordinates = {
        "depth": ("depth", [30.0, 40.0, 60.0], {"units": "m", "positive": "down"}),
        "lat": ("lat", np.arange(4.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(5.0), {"units": "degrees_east"}),
    }
    data = xr.Dataset(coords=coordinates)
    temp = (data.depth / 100 + 2 * data.lat + data.lon).where((data.lon > 1) | (data.lon == 1) & (data.depth < 35))
    return data.assign(temp=temp.assign_attrs(units="degC"), eta=temp.isel(depth=0, drop=True).assign_attrs(units="m"))


DATA = ocean()
SPACE = dafw.Space.from_dataset(DATA, ["temp", "eta"])


def table(**columns):
    return dafw.Observations(**{"x": 3, "y": 1, "value": 0, "sigma": 1, "variable": "temp"} | columns)


def statuses(rows):
    return [RowStatus(code).text for code in rows.status]


def predict(rows, data=DATA):
    return rows.predict(lambda name, record: data[name].values + (record or 0) * 10)


def test_each_row_has_its_status_and_prediction_in_the_order_given():
    cases = [
        (3.5, 50, "temp", "used", 6.0),
        (3, np.nan, "temp", "used", 5.3),
        (2.5, 0, "temp", "used", 4.8),
        (0.8, 30, "temp", "used", 3.3),
        (2, 900, "eta", "used", 4.3),
        (0, 30, "temp", "on land", np.nan),
        (0, np.nan, "temp", "on land", np.nan),
        (9, 30, "temp", "off the grid", np.nan),
        (1, 60, "temp", "too deep", np.nan),
        (3, 500, "temp", "too deep", np.nan),
        (3, 30, "salt", "not analysed", np.nan),
        (np.nan, 30, "temp", "no place", np.nan),
    ]
    x, z, variable, wanted, values = zip(*cases, strict=True)
    rows = Rows.of(table(x=x, z=z, variable=variable), SPACE)
    assert statuses(rows) == list(wanted)
    np.testing.assert_allclose(predict(rows), values)
    batch, predicted = rows.screened(np.array([predict(rows), np.append(np.inf, predict(rows)[1:])]))
    assert statuses(rows)[0] == "no prediction"
    assert batch.row.tolist() == [1, 2, 3, 4]
    assert predicted.shape == (2, 4)
    np.testing.assert_equal(batch.places[:, SPACE.coordinates.index("depth")], [30, 0, 30, np.nan])


def test_the_surface_is_the_top_of_levels_that_follow_the_terrain_and_the_bottom_of_pressure_levels():
    data = roms().squeeze("ocean_time")
    place = {"x": data.lon_rho[2, 3].item(), "y": data.lat_rho[2, 3].item()}
    rows = Rows.of(table(**place, z=[np.nan, 0, -5000]), dafw.Space.from_dataset(data, ["temp"]))
    assert statuses(rows) == ["used", "used", "too deep"]
    np.testing.assert_allclose(predict(rows, data)[:2], data.temp[-1, 2, 3])
    air = DATA.rename(depth="level").assign_coords(level=("level", [500.0, 700.0, 850.0], {"units": "hPa"}))
    rows = Rows.of(table(z=[np.nan, 101300, 10000], z_units="Pa"), dafw.Space.from_dataset(air, ["temp"]))
    assert statuses(rows) == ["used", "used", "too high"]
    np.testing.assert_allclose(predict(rows, air)[:2], 5.6)


def test_depths_with_the_wrong_sign_are_not_taken_in_silence():
    with pytest.warns(dafw.DafwWarning, match="far above the surface"):
        Rows.of(table(z=-50), SPACE)


def test_z_is_converted_to_the_vertical_of_the_field():
    assert depth_of(10_000, 30) == pytest.approx(9712.653, abs=1e-3)  # UNESCO's value for checking
    frame = pd.DataFrame({"x": [3], "y": 1, "value": 0, "sigma": 1, "variable": "temp"})
    in_decibars = read_table(frame.assign(**{"p (dbar)": 50}), {"z": "p"})
    heights = frame.assign(z=-5000).to_xarray()
    heights.z.attrs.update(units="cm", positive="up")
    rows = Rows.of([in_decibars, read_table(heights, {"variable": "temp"})], SPACE)
    np.testing.assert_allclose(predict(rows), [5 + depth_of(50, 1) / 100, 5.5])
    with pytest.raises(dafw.InputError, match="measures something else"):
        Rows.of(table(z=850, z_units="hPa"), SPACE)


def test_tables_keep_their_own_units_and_kind_of_time():
    records = xr.DataArray([2.0, 0.0], attrs={"units": "days since 2024-01-01"})
    dated = table(time=["2024-01-01T13:00+01:00", "2024-01-09T00:00+01:00"], value=283.15, units="K", kind="sst")
    with pytest.warns(dafw.DafwWarning, match="converted"):
        rows = Rows.of([dated, table(time=[2, 0])], SPACE, records)
    assert statuses(rows) == ["used", "outside the window", "used", "used"]
    np.testing.assert_allclose(predict(rows), [5.3 + 7.5, np.nan, 5.3, 15.3])
    batch, _ = rows.screened(predict(rows)[None])
    assert batch.kind.tolist() == ["sst", "temp", "temp"]
    np.testing.assert_allclose(batch.value, [10, 0, 0])
    with pytest.raises(dafw.InputError, match="several times"):
        Rows.of(table(), SPACE, records)


def test_members_of_one_time_meet_every_row_in_the_window():
    assert set(statuses(Rows.of([table(time=[-9, 99]), table(time="2031-01-01"), table()], SPACE))) == {"used"}
    rows = Rows.of([table(time=[0, 1, 6, 7]), table()], SPACE, None, RowOptions(window=(0, 6)))
    assert [status == "used" for status in statuses(rows)] == [False, True, True, False, True]


def test_the_background_check_drops_a_row_or_widens_its_error_to_the_limit():
    observed, predicted = table(value=[9.9, 10.1, -26], sigma=3), np.array([[-4.0], [0], [4]]).repeat(3, axis=1)
    rows = Rows.of(observed, SPACE, None, RowOptions(background_check=2))
    assert len(rows.screened(predicted)[0]) == 1
    assert statuses(rows) == ["used", "rejected", "rejected"]
    rows = Rows.of(observed, SPACE, None, RowOptions(background_check=2, outliers="widen"))
    np.testing.assert_allclose(np.hypot(rows.screened(predicted)[0].sigma, 4), [5, 5.05, 13])


@pytest.mark.parametrize("width", ["cell", 500])
def test_superobservations_of_one_place_tell_as_much_as_their_rows(width):
    observed = table(z=[30, 30, 30, 60], kind=["a", "a", "b", "a"], value=[1, 6, 2, 3], sigma=[1, 2, 1, 1])
    rows = Rows.of(observed, SPACE, None, RowOptions(superobservations=width))
    batch, predicted = rows.screened(predict(rows)[None])
    np.testing.assert_allclose(batch.value, [2, 2, 3])
    np.testing.assert_allclose(batch.sigma**-2, [1.25, 1, 1])
    np.testing.assert_allclose(predicted, [[5.3, 5.3, 5.6]])
    assert rows.group.tolist() == [0, 0, 1, 2]


def test_a_superobservation_lies_between_its_rows_however_longitudes_are_counted():
    rows = Rows.of(table(x=[2.9, 363.1], y=0), SPACE, None, RowOptions(superobservations="cell"))
    places = rows.screened(predict(rows)[None])[0].places
    assert places[:, SPACE.coordinates.index("lon")] == pytest.approx([3])


def test_supplied_predictions_follow_the_rows_as_given_and_need_only_a_place(tmp_path):
    observed = table(x=[9, 3, 0, np.nan], value=[1, np.nan, 2, 3], variable=["radiance", "temp", "temp", "radiance"])
    rows, whole = Rows.of(observed, SPACE, supplied=True), np.arange(8.0).reshape(2, 4)
    assert collections.Counter(statuses(rows)) == {"used": 2, "no place": 1}
    xr.DataArray(whole.T, dims=("row", "member"), name="seen").to_netcdf(tmp_path / "given.nc")
    pd.DataFrame(whole.T).to_csv(tmp_path / "given.csv", index=False)
    np.save(tmp_path / "given.npy", whole)
    for given in (whole, whole[:, [0, 2, 3]], *tmp_path.iterdir()):
        assert predictions_of(given, rows, 2).tolist() == [[0, 2, 3], [4, 6, 7]]
    with pytest.raises(dafw.InputError, match="2 members by 3 rows"):
        predictions_of(whole[:, :2], rows, 2)


def test_a_file_may_have_kinds_empty_depths_and_no_times(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x,y,z,variable,kind,value,sigma\n3,1,,temp,sst,1,1\n3,1,40,temp,argo,,1\n2,1,40,temp,,2,1\n")
    rows = Rows.of(read_table(path), SPACE)
    assert rows.row.tolist() == [0, 2]
    assert rows.screened(predict(rows)[None])[0].kind.tolist() == ["sst", "temp"]
    assert set(dafw.read_observations(path, time="none", kind="ship").kind) == {"ship"}
    assert dafw.read_observations(path, time="none", kind="none").kind is None
    with pytest.raises(dafw.InputError, match="no column 'time'"):
        dafw.read_observations(path)
    with pytest.raises(dafw.InputError, match="no time"):
        dafw.load_experiment("jittering")["rerun"].replace(observations=dafw.Observations(x=0.5, value=1))


def test_an_odd_name_or_an_empty_place_in_a_file_costs_only_its_row(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x,y,variable,value,sigma\n3,1,temp,1,1\n3,1,sea salt,35,1\n,1,temp,2,1\n")
    rows = Rows.of(read_table(path), dafw.Space.from_dataset(DATA, ["temp"]))
    assert statuses(rows) == ["used", "not analysed", "no place"]


def test_a_batch_has_the_kind_of_its_variable_also_in_a_shorter_copy():
    columns = {name: np.ones(2) for name in ("places", "value", "sigma", "below_limit")}
    batch = dafw.Batch(0.0, **columns, variable=np.array(["u", "v"]))
    shorter = attrs.evolve(batch, **{name: getattr(batch, name)[1:] for name in (*columns, "variable")})
    assert (batch.kind.tolist(), shorter.kind.tolist()) == (["u", "v"], ["v"])


@pytest.mark.parametrize("half_width", [None, {"horizontal": 150}, {"horizontal": 150, "vertical": 20}])
def test_supplied_predictions_are_carried_through_the_filter_like_the_cells_that_they_equal(half_width, monkeypatch):
    monkeypatch.setattr("dafw._offline.row_carrying._MOST_ROWS", 2)
    rng = np.random.default_rng(0)
    members = xr.concat([DATA.map(lambda own: own + rng.normal(size=own.shape)) for _ in range(6)], "member")
    x, y, z, names = [4, 2, 3, 3, 2], [0, 1, 2, 2, 3], [30, 60, 40, 30, np.nan], ["temp"] * 4 + ["eta"]
    cells = [{"lon": x[at], "lat": y[at]} | ({"depth": z[at]} if at < 4 else {}) for at in range(5)]
    predictions = np.transpose([members[name].sel(cell) for name, cell in zip(names, cells, strict=True)])
    observed = table(x=x, y=y, z=z, variable=names, value=rng.normal(6, 1, 5))
    filter = "etkf" if half_width is None else dafw_kalman.LETKF(half_width=half_width)
    _, interpolated = dafw.analyse(members, observed, filter=filter)
    _, supplied = dafw.analyse(members, observed, filter=filter, predictions=predictions)
    assert (interpolated.spread_after < interpolated.spread_before).all()
    for name in ("departure_after", "spread_after"):
        np.testing.assert_allclose(supplied[name], interpolated[name], atol=1e-9)
