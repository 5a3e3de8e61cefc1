"""Workbooks, netCDF files, DataFrames and Datasets."""

import datetime

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import dafw
from helpers import SHARED, needs_shared

pytestmark = pytest.mark.filterwarnings("error::dafw.DafwWarning")

ROWS = [(0, 2.5, 1, "up"), (0, 9.5, 3, "down"), (1, 2.5, 2, "up")]
STATIONS = {
    "name": ("site", np.array([b"up", b"down"]), {"cf_role": "timeseries_id"}),
    "x": ("site", [2.5, 9.5]),
}
HOURS = {"units": "hours"}


def rows(table):
    return list(zip(table.time, table.x, table.value, table.station, strict=True))


def times(table):
    return [time.isoformat() for time in table.to_dataframe()["time"]]


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for name, lines in sheets.items():
            sheet = book.create_sheet(name)
            for line in lines:
                sheet.append(line)
        book.save(tmp_path / "book.dat")
        return tmp_path / "book.dat"

    return write


def test_a_workbook_with_notes_dates_and_text(workbook):
    day = datetime.datetime(2024, 3, 5)
    data = [[], [None, "Date", "Time", "Value"], [None, day, datetime.time(0), 1.234], [None, day, "9:30", "<0,5"]]
    table = dafw.read_observations(workbook(notes=[["About", "this file"]], data=data))
    assert times(table) == ["2024-03-05T00:00:00", "2024-03-05T09:30:00"]
    assert (list(table.value), list(table.below_limit)) == ([1.234, 0.5], [False, True])


def test_the_user_chooses_between_like_sheets(workbook):
    path = workbook(May=[["time", "value"], [1, 2]], June=[["time", "value"], [1, 3]])
    with pytest.raises(dafw.InputError, match="'May', 'June' with --sheet"):
        dafw.read_observations(path)
    assert dafw.read_observations(path, sheet="june").value == 3


@pytest.mark.parametrize("cell", ["#DIV/0!", True, datetime.datetime(2024, 5, 1)])
def test_a_bad_cell_is_named_by_the_sheets_row(workbook, cell):
    with pytest.raises(dafw.InputError, match="row 5, column 'value'"):
        dafw.read_observations(workbook(data=[[], ["time", "value"], [1, 1], [], [2, cell]]))


def test_a_formula_without_a_result_is_reported(workbook):
    with pytest.warns(dafw.DafwWarning, match="formulas"):
        assert len(dafw.read_observations(workbook(data=[["time", "value"], [1, 1], [2, "=B2*2"]]))) == 1


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF\r\n\x1a\n", b"\x1f\x8b"])
def test_a_damaged_file_is_refused(tmp_path, start):
    (tmp_path / "data").write_bytes(start + b"rubbish" * 9)
    with pytest.raises(dafw.InputError, match="workbook|netCDF|compressed"):
        dafw.read_observations(tmp_path / "data")


def test_a_dataframe_keeps_its_zone_and_stays_unchanged():
    index = pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({2.5: pd.array([1, None, 3], dtype="Int64"), 9.5: [9.97e36, np.nan, 4]}, index=index)
    table = dafw.read_observations(frame)
    assert times(table) == ["2024-03-31T01:00:00+01:00", *["2024-03-31T04:00:00+02:00"] * 2]
    assert (list(table.x), list(table.value)) == ([2.5, 2.5, 9.5], [1, 3, 4])
    assert frame[9.5].iloc[0] == 9.97e36
    assert list(dafw.read_observations(frame[2.5]).value) == [1, 3]


def test_a_tables_own_dataframe_reads_back():
    table = dafw.Observations(time=[1, 2], x=3, value=[0.05, 2], below_limit=[True, False], station="A")
    pd.testing.assert_frame_equal(dafw.read_observations(table.to_dataframe()).to_dataframe(), table.to_dataframe())


def test_durations_and_other_objects_are_refused():
    with pytest.raises(dafw.InputError, match="durations"):
        dafw.read_observations(pd.DataFrame({"time": pd.to_timedelta([1], "h"), "value": [1]}))
    with pytest.raises(dafw.InputError, match="not list"):
        dafw.read_observations([1, 2])


LAYOUTS = {
    "orthogonal": {"time": ("time", [0, 1], HOURS), "dye": (("site", "time"), [[1, 2], [3, np.nan]])},
    "incomplete": {
        "time": (("site", "sample"), [[0, 1], [0, np.nan]], HOURS),
        "dye": (("sample", "site"), [[1, 3], [2, np.nan]]),
    },
    "contiguous": {
        "time": ("sample", [0, 1, 0], HOURS),
        "dye": ("sample", [1, 2, 3]),
        "count": ("site", [2, 1], {"sample_dimension": "sample"}),
    },
    "indexed": {
        "time": ("sample", [0, 0, 1], HOURS),
        "dye": ("sample", [3, 1, 2]),
        "owner": ("sample", [1, 0, 0], {"instance_dimension": "site"}),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layouts_of_a_time_series(tmp_path, layout):
    dataset = xr.Dataset(STATIONS | LAYOUTS[layout])
    dataset.to_netcdf(tmp_path / "data.nc", format="NETCDF3_CLASSIC")
    assert rows(dafw.read_observations(tmp_path / "data.nc")) == ROWS
    assert rows(dafw.read_observations(dataset)) == ROWS
    assert rows(dafw.read_observations(xr.load_dataset(tmp_path / "data.nc", decode_timedelta=True))) == ROWS


def test_packing_and_fill_values(tmp_path):
    path = tmp_path / "data.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 4)
        file.createVariable("time", "f8", "time")[:] = range(4)
        file["time"].units = "hours since 2024-03-05 00:00:00 -6:00"
        file.createVariable("unwritten", "f4", "time")[:2] = [11, 12]
        file.createVariable("packed", "i2", "time")[:2] = [2, 4]
        file["packed"].setncatts({"scale_factor": 0.5, "add_offset": 10.0})
        file.createVariable("declared", "f4", "time", fill_value=-1)[:] = [11, 12, -1, -2]
        file["declared"].missing_value = np.float32(-2)
        file.createVariable("ranged", "f4", "time")[:] = [11, 12, 50, -3]
        file["ranged"].valid_range = np.float32([0, 20])
    for name in ("unwritten", "packed", "declared"):
        table = dafw.read_observations(path, value=name)
        assert list(table.value) == [11, 12]
        assert times(table) == ["2024-03-05T06:00:00+00:00", "2024-03-05T07:00:00+00:00"]
    assert list(dafw.read_observations(xr.load_dataset(path, drop_variables="declared")["packed"]).value) == [11, 12]
    with pytest.warns(dafw.DafwWarning, match="valid range"):
        assert list(dafw.read_observations(path, value="ranged").value) == [11, 12]


def test_a_variable_for_each_station():
    dataset = xr.Dataset({"up": ("time", [1, 2]), "down": ("time", [3, np.nan])}, {"time": [0, 1]})
    assert rows(dafw.read_observations(dataset, places={"up": 2.5, "down": 9.5})) == ROWS


def test_a_further_dimension_must_be_named():
    dataset = xr.Dataset({"value": (("time", "depth"), [[1, 2]])}, {"time": [0], "depth": [5, 10]})
    with pytest.raises(dafw.InputError, match="varies along 'depth'.*--x"):
        dafw.read_observations(dataset)
    assert list(dafw.read_observations(dataset, x="depth").x) == [5, 10]


def test_a_model_calendar_is_refused():
    time = ("time", [59], {"units": "days since 2000-01-01", "calendar": "360_day"})
    with pytest.raises(dafw.InputError, match="360_day"):
        dafw.read_observations(xr.Dataset({"value": ("time", [1])}, {"time": time}))


@needs_shared
def test_the_mooring_file():
    path = SHARED / "formats" / "mooring.nc"
    with pytest.raises(dafw.InputError, match="'pH'.*--value"):
        dafw.read_observations(path)
    table = dafw.read_observations(path, value="pH")
    with netCDF4.Dataset(path) as file:
        assert list(table.value) == list(file["pH"][:])
        seconds = (table.time - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        np.testing.assert_allclose(seconds, file["time"][:], rtol=0, atol=1e-6)
    assert (len(table), table.time_zone) == (24, "UTC")


def test_a_cut_netcdf_file_is_refused(tmp_path):
    path = tmp_path / "data.nc"
    xr.Dataset({"value": ("time", np.ones(500))}, {"time": range(500)}).to_netcdf(path, format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(dafw.InputError, match="cut short"):
        dafw.read_observations(path)
