"""The general reader keeps what a file states, and reads long files as it does short ones."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dafw
from dafw._reading.tables import text as _text

pytestmark = pytest.mark.filterwarnings("error::dafw.DafwWarning")

FILES = Path(__file__).parent.parent / "files" / "observations" / "general"
THREE = ["2023-07-14T09:20", "2023-07-15T14:45", "2023-07-16T11:05"]
PACIFIC = ["2023-07-14T17:00", "2023-07-14T18:00"]


@pytest.fixture
def read(tmp_path):
    """Reads a fixture or a text, which must give just the warning that is expected."""

    def run(source, warning=None, **options):
        path = FILES / source if "\n" not in source else tmp_path / "data"
        if "\n" in source:
            path.write_text(source, encoding="utf-8")
        if warning is None:
            return dafw.read_observations(path, format="general", **options)
        with pytest.warns(dafw.DafwWarning, match=warning):
            return dafw.read_observations(path, format="general", **options)

    return run


def same_times(table, expected):
    np.testing.assert_array_equal(table.time[: len(expected)], np.array(expected, "datetime64[us]"))


@pytest.mark.parametrize(
    ("name", "options", "values", "times", "zone"),
    [
        ("date_and_clock.csv", {"value": "Nitrate"}, [1.4, 1.6, 1.1], THREE, None),
        ("date_and_hhmm.csv", {"value": "Nitrate"}, [1.4, 1.6, 1.1], THREE, None),
        ("date_and_hhmm.csv", {"value": "Nitrate", "time": ["Date", "Time"]}, [1.4, 1.6, 1.1], THREE, None),
        ("space_wins.csv", {"value": "salinity"}, [27.1, 26.4, 25.9], THREE, "UTC"),
        ("header_pst.csv", {"value": "salinity"}, [27.1, 26.4], PACIFIC, "UTC-08:00"),
        ("quoted_times.csv", {"value": "psu"}, [27.1, 26.4], PACIFIC, "UTC-08:00"),
        ("remark.csv", {"value": "result_va", "time": ["sample_dt", "sample_tm"]}, [1.4, 0.04, 1.1], THREE, None),
        ("troll.csv", {"value": "Temperature"}, [11.25, 11.31], ["2023-06-14T09:00"], None),
        ("kor_header_order.csv", {"value": "ODO", "time": "#2"}, [8.41, 8.43], ["2023-06-07T09:00"], None),
        ("date_slash_time.csv", {"value": "Temp"}, [12.5, 12.1], ["2023-06-14T00:00", "2023-06-14T01:00"], None),
        ("solinst_ms.csv", {"value": "LEVEL"}, [3.101, 3.322, 3.29], ["2023-06-14T09", "2023-06-14T09:00:00.5"], None),
        ("zone_hint.csv", {}, [1.5, 1.7], ["2023-06-14T09:00"], None),
        ("ggun.mv", {"time": "#2", "value": "#4", "date_order": "dmy"}, [1.21, 5.84, 22.1], ["2023-06-14T09"], None),
    ],
)
def test_files_in_the_layouts_of_real_ones(read, name, options, values, times, zone):
    table = read(name, **options)
    assert (table.value.tolist(), table.time_zone) == (values, zone)
    same_times(table, times)


@pytest.mark.parametrize(
    ("source", "options", "advice"),
    [
        ("coops_api.csv", {"value": "Water Level"}, "none as --sigma"),
        ("no_year.csv", {"value": "count", "time": ["month", "day", "hour"], "date_format": "%m %d %H"}, "year"),
        ("month,day,hour,value\n6,14,10,1\n", {"time": ["month", "day", "hour"]}, "no year"),
        ("ggun.mv", {"value": "Turbidity"}, "by position"),
        ("start_and_step.xlsx", {"value": "EC"}, "fill the times down"),
    ],
)
def test_a_refusal_shows_the_way(read, source, options, advice):
    with warnings.catch_warnings(action="ignore"), pytest.raises(dafw.InputError, match=advice):
        read(source, **options)


@pytest.mark.parametrize(
    ("text", "options", "warning", "expected"),
    [
        ("time,tz_cd,value\n2023-03-12 00:00,EST,1\n2023-03-12 03:00,EDT,2\n", {}, None, ["05:00", "07:00"]),
        ("time,tz_cd,value\n2023-03-12 00:00,EST,1\n", {"time": ["time", "tz_cd"]}, None, ["05:00"]),
        ("time,z1,value\n2023-03-12 00:00,EST,1\n", {"time": ["time", "z1"]}, None, ["05:00"]),
        ("time,tz,value\n2023-03-12 03:00,EDT,1\n", {"time_zone": "EST"}, "as column 'tz' says", ["07:00"]),
        ("time,tz,value\n2023-03-12 03:00,EDT,1\n", {"time_zone": "America/New_York"}, None, ["07:00"]),
        ("time,utc_offset,value\n2023-03-12 09:00,5.5,1\n2023-03-12 09:00,-3,2\n", {}, None, ["03:30", "12:00"]),
        ("time,Time Zone,value\n2023-03-12 09:00,Europe/Berlin,1\n", {}, None, ["08:00"]),
        ("time,tz,value\n2023-03-12 09:00,ship,1\n", {}, "'ship'.*no known zone", ["09:00"]),
        ("time CST,value\n2023-03-12 09:00,1\n", {}, "CST is read as UTC-06:00", ["15:00"]),
        ("time CST,value\n2023-03-12 09:00,1\n", {"time_zone": "Asia/Shanghai"}, None, ["01:00"]),
        ("time PST,value\n2023-03-12 09:00,1\n", {"time_zone": "America/Los_Angeles"}, "header says", ["17:00"]),
        ("datetime_utc,value\n2023-03-12 09:00,1\n", {}, None, ["09:00"]),
        ("# Time zone: CET\ntime,value\n2023-03-12 09:00,1\n", {}, None, ["08:00"]),
        ("time,value\n2023-03-12T09:00+02:00,1\n", {"time_zone": "Europe/Berlin"}, "the cell says", ["07:00"]),
        ("time,value\n2023-03-12T09:00Z,1\n", {"time_zone": "Europe/Berlin"}, None, ["09:00"]),
        (
            "time,value\n2023-03-12 09:00+0200,1\n",
            {"time_zone": "UTC+01:00", "date_format": "%Y-%m-%d %H:%M%z"},
            "the cell says",
            ["07:00"],
        ),
        ("date,time,value\n2023-03-12,,1\n2023-03-12,09:00,2\n", {}, "row 2.*midnight", ["00:00", "09:00"]),
        ("date,time,value\n2023-03-12,920,1\n2023-03-12,1445,2\n", {}, "HHMM", ["09:20", "14:45"]),
        ("date,sunrise,value\n2023-03-12,06:10,1\n", {}, "'sunrise' are not used", ["00:00"]),
        ("date,hour,value\n2023-03-12,6,1\n", {}, "'hour' are not used", ["00:00"]),
        ("sample_dt,time,value\n2023-03-12,06:10,1\n", {}, None, ["06:10"]),
        ("time,msec,value\n2023-03-12 06:10:00,5,1\n", {}, None, ["06:10:00.005"]),
        ("time,mS,value\n2023-03-12 06:10:00,5,1\n", {}, None, ["06:10"]),
        ("time,value\n2023-03-12T09:00:00Z,1\n", {}, None, ["09:00"]),
        ("time (pst),value\n2023-03-12 09:00,1\n", {}, None, ["17:00"]),
        ("time,zone,value\n2023-03-12 09:00,EST,1\n", {}, None, ["14:00"]),
        ("time,zone,Tz,value\n2023-03-12 09:00,WEST,5.5,1\n", {}, None, ["09:00"]),
        ("time,TZ,MS\n2023-03-12 09:00,5.5,1\n", {"places": {"TZ": 1, "MS": 2}}, None, ["09:00"]),
        ("time,utc_offset,value\n2023-03-12 09:00,-300,1\n", {}, "minutes", ["09:00"]),
        ("date,time,value\n2023-03-12,092015,1\n", {}, None, ["09:20:15"]),
        ("date,time,half,value\n2023-03-12,2:20,PM,1\n", {}, None, ["14:20"]),
        ("time (DD.MM.YY),value\n12.03.23,1\n", {}, None, ["00:00"]),
    ],
)
def test_all_that_is_said_of_a_time_is_used_or_named(read, text, options, warning, expected):
    same_times(read(text, warning, **options), [f"2023-03-12T{clock}" for clock in expected])


@pytest.mark.parametrize("unit", ["us", "ns"])
def test_a_frames_dates_are_joined_too(unit):
    frame = pd.DataFrame({"date": pd.to_datetime(["2023-07-14"]).as_unit(unit), "time": "09:20", "value": 1})
    same_times(dafw.read_observations(frame.assign(other=[[1]])), THREE[:1])


def test_model_times_stay_numbers_beside_a_date(read):
    assert read("date,time (s),value\n2023-03-12,100,1\n", "'date' are not used").time == 100


def test_remarks_mark_their_own_values(read):
    table = read("remark.csv", value="result_va", time=["sample_dt", "sample_tm"])
    assert table.below_limit.tolist() == [False, True, False]
    assert read("time,A,B_remark,B\n1,2,<,3\n", value=["A", "B"]).below_limit.tolist() == [False, True]
    assert read("time,A,sign,B\n1,2,<,3\n", "'<' in column 'sign'", value="A").below_limit is None
    assert read("time,sign,value\n1,>,3\n", "'>' in column 'sign'").below_limit is None


def test_sigma_can_be_turned_off(read):
    dataset = pd.DataFrame({"time": [1.0], "value": 2.0, "sigma": 3.0}).set_index("time").to_xarray()
    assert dafw.read_observations(dataset, sigma="none").sigma is None
    assert read("coops_api.csv", value="Water Level", sigma="none", absolute_error=0.02).sigma.tolist() == [0.02] * 4


@pytest.mark.parametrize("code", [-888888, -999999, -7777, -2147483647])
def test_a_declared_word_leaves_the_guessing_of_codes_on(read, code):
    assert read(f"time,value\n1,41\n2,Ice\n3,{code}\n", "left out", missing="Ice").value.tolist() == [41]


def test_an_empty_station_is_named(read):
    assert len(read("empty_station.csv", "no value for 'Ford'", places={"Mill": 1, "Ford": 2})) == 2
    assert len(read("time,station,value\n1,A,2\n1,B,\n", "no value for 'B'")) == 1
    assert len(read("time,station,value\n1,A,2\n", "no value for 'B'", places={"A": 1, "B": 2})) == 1


def test_a_second_header_starts_a_second_table(read):
    text = "time,flow,stage\n1,410,3.2\n\ntime,stage,heat,flow\n2,5.0,11,620\n"
    assert read(text, "row 5 starts another table", value="flow").value.tolist() == [410, 620]
    assert read("time,value\n1,2\ntime,heat\n3,4\n", "another table").value.tolist() == [2]
    assert read("# time value\n1 2\n# time heat\n3 4\n", "another table").value.tolist() == [2]
    assert read("t,a,b\n1,2,3\nt,b,a\n3,4,5\n", "another table", time="#1", value="#2").value.tolist() == [2, 5]
    with pytest.raises(dafw.InputError, match="could mean any of"):
        read("time,value\ns,m\n1,2\ntime,value\ns,ft\n3,4\n", "another table|as units")


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = dafw.read_observations(path, **options).to_dataframe().to_csv()
        except dafw.InputError as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "line",
    [
        *(f"007,1100,{cell},0.5" for cell in ["", "NA", "<0.5", "-9999.00", "inf", "True", '"1,5"', "1_0", "1e-320"]),
        *["007,1100,1,0.00", "007,1100,1", "007,1100,1,1,1", "#007,1100,1,1", "", ",,,", 'NA,1100,1,"1', "007,5,1,1"],
        *["station,time,value,sigma", "station,time,sigma,value", '"a,b",1100,1,1', '"a\nb",1100,1,1', "007,,1,1"],
    ],
)
def test_a_long_file_gives_what_the_careful_way_gives(tmp_path, monkeypatch, line):
    lines = [f"007,{count},{count % 7}.25,0.5" for count in range(1400)]
    lines[1100] = line
    (path := tmp_path / "long.csv").write_text(
        "\n".join(["Títle, 1", "station,time,value,sigma", *lines, "The énd"]), "utf-8"
    )
    quick = outcome(path)
    monkeypatch.setattr(_text, "read_columns", lambda *_: None)
    assert quick == outcome(path)


def test_a_long_file_is_read_in_bulk_and_exactly(read, monkeypatch):
    random = np.random.default_rng(0)
    values = random.normal(size=3000) * 10.0 ** random.integers(-25, 3, 3000)
    times = pd.date_range("2024-03-30", periods=3000, freq="min", tz="Europe/Berlin")
    monkeypatch.setattr(_text, "to_table", None)
    table = read(pd.DataFrame({"time": times, "value": values}).to_csv(index=False))
    np.testing.assert_array_equal(table.value, values)
    same_times(table, times.tz_convert(None))


def test_an_oversized_file_is_refused_unparsed(read, monkeypatch):
    monkeypatch.setattr(_text, "MOST_CELLS", 5000)
    assert len(read("time,value,note\n" + "".join(f'{count},1,"a,b,c,d"\n' for count in range(1500)))) == 1500
    monkeypatch.setattr(_text, "collect", None)
    with pytest.raises(dafw.InputError, match=re.escape("limit of 5,000 cells")):
        read("time,x,value\n" + "1,2,3\n" * 1700)


def test_rows_are_sorted_by_every_column():
    random = np.random.default_rng(1)
    columns = {name: random.integers(1, 4, 300) * 1.0 for name in ("time", "x", "value", "sigma")}
    columns["sigma"][::3], columns["station"] = np.nan, random.choice(["a", "b"], 300)
    np.testing.assert_array_equal(dafw.Observations(**columns).row, np.lexsort(list(columns.values())[::-1]))
