"""Text files as people save them, and the command that prints them."""

import click
import numpy as np
import pytest

import dafw
from dafw._command.observation_options import observation_options
from dafw._reading.formats import sources as _sources
from dafw._reading.tables import grid as _grid
from helpers import SHARED, needs_shared, python

pytestmark = pytest.mark.filterwarnings("error::dafw.DafwWarning")

CLEAN = "station,time,x,value\nBrücke,0.5,2.5,1234.5\nBrücke,1.5,2.5,-0.25\nWeir,2,9.5,7\n"
ROWS = [(0.5, 2.5, 1234.5), (1.5, 2.5, -0.25), (2, 9.5, 7)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return dafw.read_observations(tmp_path / "data", **options)

    return run


def rows(table):
    return list(zip(table.time, table.x, table.value, strict=True))


def times(table):
    return [time.isoformat() for time in table.to_dataframe()["time"]]


def series(*cells, header="time"):
    return f"{header}\tvalue\n" + "".join(f"{cell}\t{count}\n" for count, cell in enumerate(cells))


def values(*cells):
    return "time\tvalue\n" + "".join(f"{count}\t{cell}\n" for count, cell in enumerate(cells))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n\r\n") + ",,,,",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        "# " + CLEAN.replace(",", " "),
        CLEAN.upper().replace("BRÜCKE", "Brücke").replace("WEIR", "Weir").replace(",", " , "),
        CLEAN.replace("time,x,value", 'Time (h),x [km],"Value, µg/L"'),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-", "−"),
        CLEAN.replace("Weir", "# cleaned the sensor\nWeir"),
        CLEAN.replace("Weir", "station,time,x,value\nWeir"),
        "Dye, second run\nDate,2024-03-05\nTime,09:30\n\n" + CLEAN,
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1234", "1.234"),
        SEMICOLONS.replace("1234", "1\xa0234"),
    ],
    ids=lambda _: "",
)
def test_a_saved_file_equals_the_clean_one(read, content):
    table = read(content)
    assert rows(table) == ROWS
    assert list(table.station) == ["Brücke", "Brücke", "Weir"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "row 2 is not UTF-8.*--encoding"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "cp1252"),
        (CLEAN.replace("value\n", "value\n,h,km,µg/L\n"), "units.*row 2"),
        (CLEAN + "Total,,,1241.25\nSampled by A, B, C, D, and E\n", "notes.*row 5.*row 6"),
        (CLEAN + "#Weir,3,9.5,8\n", "comments: row 5"),
        (CLEAN + "Weir,3,9.5\n", "shorter.*row 5"),
        (CLEAN + "Weir,3,9.5,-9999\n", "row 5, column 'value'.*left out.*--missing"),
    ],
    ids=lambda _: "",
)
def test_what_is_assumed_or_left_out_is_said(read, content, message):
    with pytest.warns(dafw.DafwWarning, match=message):
        table = read(content)
    assert rows(table) == ROWS
    assert table.station[0] == table.station[1] == "Brücke"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (bytes(range(32)), {}, "not text"),
        ("time,value\n", {}, "no rows"),
        ("year,flow\n1,2\n", {}, "'year', 'flow'.*--time"),
        ("time,flow\n1,2\n", {}, "'time', 'flow'.*--value"),
        ("time,value,Value\n1,2,3\n", {}, "#2.*#3.*--value"),
        ("time,air temp,water temp\n1,2,3\n", {"value": "temp"}, "'air temp'.*'water temp'"),
        ('Title\n\ntime,value,note\n1,2,"a\nb"\n\n2,1_0,\n', {}, "row 7, column 'value': '1_0'"),
        ('time,value,note\n1,2,"a\n2,3,b\n', {}, "row 2 has a quote"),
        ("time,value\n1,2\n2,3,5\n", {}, "row 3 has 3 cells"),
        ("time x value\n1 2 3\n2 3 4\n3 5\n", {}, "row 4 has 2 cells"),
        ("time,value\n1,2\n,3\n", {}, "row 3, column 'time'.*missing"),
        ("time,value\n1,2\n2,2\nabout 3,3\n", {}, "row 4, column 'time'"),
        ("time,x,value\n1,2,2\n2,,3\n", {}, "row 3, column 'x'.*missing"),
        ("time,value,sigma\n1,2,0\n", {}, "row 2, column 'sigma'.*positive"),
        ("time,01619500\n1,2\n", {}, "--place"),
        (values("inf"), {}, "not finite"),
        (values("ND"), {}, "detection limit"),
        (values(">5"), {}, "below a limit"),
        (values("10²"), {}, "not a number"),
        (values("1,234"), {}, "ambiguous.*--decimal"),
        (values("1,5", "1.234"), {}, "row 3.*ambiguous"),
        (values("1,5", "1.5"), {}, "row 2.*comma.*row 3.*point"),
        (values("1.5"), {"decimal": ","}, "row 2.*not a number"),
        (values(0), {"relative_error": 0.1}, "row 2.*--absolute-error"),
        (values(1), {"time_zone": "UTC"}, "needs calendar times"),
        (values(1), {"encoding": "nonsense"}, "--encoding"),
        (values(1), {"sigma": "0.5"}, "--absolute-error"),
        (CLEAN, {"places": {"Weir": 1}, "x": "x"}, "not both"),
        ("station,time,value\nA,1,2\nB,1,2\n", {"places": {"A": 1}}, "row 3.*'B' has no place"),
        (series("01/02/2024", "02/01/2024"), {}, "2024-02-01.*2024-01-02.*--date-order"),
        (series(*(f"01/{month}/2024" for month in range(1, 13))), {}, "ambiguous"),
        (series("18/05/24", "18/05/25"), {}, "ambiguous.*ymd"),
        (series("13/01/2024", "14/01/2024", "01/15/2024"), {}, "row 4.*day first"),
        (series("2024-01-02", "13/02/2024"), {}, "row 3.*--date-order"),
        (series("2024-02-30"), {}, "row 2.*not a time"),
        (series("2024-02-03 25:00"), {}, "time of day"),
        (series("09:30"), {}, "no date"),
        (series("2024-02-03 09:30 WIB"), {}, "--time-zone"),
        (series("2024-02-03 09:30Z", "2024-02-03 10:30"), {}, "row 3.*no offset"),
        (series("2024-03-31 02:30"), {"time_zone": "Europe/Berlin"}, "does not exist"),
        (series("2024-10-27 02:30"), {"time_zone": "Europe/Berlin"}, "clocks went back"),
        (series("2024-10-27"), {"time_zone": "Europe/Atlantis"}, "--time-zone"),
    ],
    ids=lambda _: "",
)
def test_a_mistake_is_named(read, content, options, message):
    with pytest.raises(dafw.InputError, match=message):
        read(content, **options)


def test_a_missing_value_is_an_absent_row(read):
    table = read(values("NA", "", "n/a", "NaN", "#N/A", "-", "9.97e36", 9.969209968386869e36, "bad", 5), missing="bad")
    assert (list(table.time), list(table.value)) == ([9], [5])


def test_declared_codes_replace_the_guess(read):
    assert list(read(values(1, "-1.0"), missing=-1).value) == [1]
    assert list(read(values(-1200, -999, 3)).value) == [-1200, -999, 3]
    with pytest.warns(dafw.DafwWarning, match="is kept"):
        assert list(read(values(1, -9999), missing="none").value) == [1, -9999]
    with pytest.warns(dafw.DafwWarning, match="is kept"):
        assert list(read(values(1, 999)).value) == [1, 999]


def test_limits_and_default_errors(read):
    table = read("time;value;sigma\n1;< 0,5;\n2;-4;\n3;4;0,25\n", absolute_error=1, relative_error=0.5)
    assert list(table.value) == [0.5, -4, 4]
    assert list(table.below_limit) == [True, False, False]
    assert list(table.sigma) == [1.25, 3, 0.25]


def test_options_settle_what_the_file_does_not(read):
    assert read(values("1,234"), decimal=",").value == 1.234
    assert read(values("1,234"), decimal=".").value == 1234
    assert read("time,value,value\n1,2,3\n", value="#3").value == 3
    assert list(read("1,2\n2,3\n", time="#1", value="#2").value) == [2, 3]
    assert read("time:station:value\n1:Мост:2\n".encode("cp1251"), encoding="cp1251", separator=":").station == "Мост"
    assert read("time,value,sigma_t\n1,2,3\n").sigma is None


def test_semicolons_suggest_a_decimal_comma(read):
    with pytest.warns(dafw.DafwWarning, match="decimal comma.*--decimal"):
        assert read("time;value\n1;16,463\n").value == 16.463


def test_long_and_wide_forms_agree(read):
    places = {"A": 2.5, "B": 9.5}
    assert rows(read("time,station,value\n2,b,7\n0.5,A,1234.5\n1.5,A,-0.25\n", places=places)) == ROWS
    assert rows(read("time;2,5;9,5\n0,5;1234,5;\n1,5;-0,25;\n2;;7\n")) == ROWS
    table = read("time,A,B (ppb),B_sigma\n0.5,1234.5,,\n1.5,-0.25,,\n2,,7,0.5\n", places=places)
    assert rows(table) == ROWS
    assert list(table.station) == ["A", "A", "B"]
    np.testing.assert_array_equal(table.sigma, [np.nan, np.nan, 0.5])
    with pytest.warns(dafw.DafwWarning, match="want of a place: 'C'"):
        assert rows(read("time,A,C\n1,2,3\n", places={"A": 4})) == [(1, 4, 2)]
    single = read(values(1), places=(3, 4))
    assert (single.x, single.y) == (3, 4)


def test_repeated_rows_are_kept_and_reported(read):
    with pytest.warns(dafw.DafwWarning, match="row 3 repeats"):
        assert len(read(series(1, 1))) == 2


@pytest.mark.parametrize(
    ("cell", "options", "expected"),
    [
        ("2024-03-25T15:30:00.25", {}, "2024-03-25T15:30:00.250000"),
        ("2024/3/25 15:30", {}, "2024-03-25T15:30:00"),
        ("25.03.2024 15:30", {}, "2024-03-25T15:30:00"),
        ("3/25/2024 3:30 PM", {}, "2024-03-25T15:30:00"),
        ("March 5th, 2024 12:30 am", {}, "2024-03-05T00:30:00"),
        ("Tue Mar 5 15:30:00 2024", {}, "2024-03-05T15:30:00"),
        ("05-Mar-24 24:00", {"date_order": "dmy"}, "2024-03-06T00:00:00"),
        ("05/03/2024", {"date_order": "mdy"}, "2024-05-03T00:00:00"),
        ("20240305T153000Z", {}, "2024-03-05T15:30:00+00:00"),
        ("2024-03-05T15-04:00", {}, "2024-03-05T15:00:00-04:00"),
        ("2024-03-05 15:30 +0530", {}, "2024-03-05T15:30:00+05:30"),
        ("2024-03-05 15:30Z", {"time_zone": "-04:00"}, "2024-03-05T11:30:00-04:00"),
        ("2024-07-05 15:30", {"time_zone": "Europe/Berlin"}, "2024-07-05T15:30:00+02:00"),
        ("2024-07-05 15:30 WIB", {"time_zone": "Asia/Jakarta"}, "2024-07-05T15:30:00+07:00"),
        ("2024065", {"date_format": "%Y%j"}, "2024-03-05T00:00:00"),
        ("45356.3958333333", {"date_format": "excel"}, "2024-03-05T09:30:00"),
        ("1709631000", {"date_format": "unix"}, "2024-03-05T09:30:00+00:00"),
    ],
)
def test_spellings_of_a_time(read, cell, options, expected):
    assert times(read(series(cell), **options)) == [expected]


def test_zones_in_headers_and_mixed_offsets(read):
    assert times(read(series("2024-03-05 09:00", header="Time (UTC+1)"))) == ["2024-03-05T09:00:00+01:00"]
    mixed = read(series("2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00"))
    assert times(mixed) == ["2024-10-27T00:30:00+00:00", "2024-10-27T01:30:00+00:00"]
    with pytest.warns(dafw.DafwWarning, match="'LST'.*--time-zone"):
        assert read(series("2024-03-05 09:00", header="Time (LST)")).time_zone is None
    with pytest.warns(dafw.DafwWarning, match="serial dates"):
        assert read(series(45356)).time == 45356


def test_the_repeated_hour_follows_each_stations_rows(read):
    lines = [f"2024-10-27 {clock},{x},{count}" for count, clock in enumerate(["02:00", "02:30"] * 2) for x in (1, 2)]
    table = read("\n".join(["time,x,value", *lines]), time_zone="Europe/Berlin")
    assert list(table.value) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert list(np.diff(table.time[::2]) / np.timedelta64(1, "m")) == [30, 30, 30]


def test_date_and_time_in_separate_columns(read):
    assert times(read("Date,Time,Value\n25.03.2024,00:00,1\n25.03.2024,09:30,2\n")) == [
        "2024-03-25T00:00:00",
        "2024-03-25T09:30:00",
    ]
    assert times(read("yr,mo,dy,value\n2024,3,5,1\n", time=["yr", "mo", "dy"])) == ["2024-03-05T00:00:00"]


@pytest.mark.parametrize(
    "text",
    [
        "time,x,value,sigma\n0.30000000000000004,,<0.05,\n1.0,,1e-300,0.1\n",
        "time,x,y,value,sigma\n2024-03-05T09:30:00.000001-04:00,1.234,2.0,0.1,\n",
    ],
)
def test_the_printed_table_reads_back(command, tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    status, output, errors = command("observations", "data.csv")
    assert (status, output) == (0, text)
    assert "value from 'value'" in errors


def test_the_command_takes_places_and_reports_mistakes(command, tmp_path):
    (tmp_path / "data.csv").write_text("time,A,B\n1,2,3\n")
    output = command("observations", "data.csv", "--place", "A=1,5", "--place", "B=2,6", "--absolute-error", 0.5)[1]
    assert output == "time,x,y,value,sigma\n1.0,1.0,5.0,2.0,0.5\n1.0,2.0,6.0,3.0,0.5\n"
    for arguments in (["absent.csv"], ["."], ["data.csv", "--place", "A=far"], ["data.csv", "--date-order", "ydm"]):
        status, output, errors = command("observations", *arguments)
        assert (status, output, errors[:6]) == (2, "", "error:")


def test_a_command_receives_only_the_options_given():
    received = []

    @click.command()
    @click.option("--before")
    @observation_options
    @click.option("--after")
    def probe(before, after, reading):
        received.append((before, after, reading))

    probe(["--before", "a", "--after", "b", "--relative-error", "0", "--x", "km"], standalone_mode=False)
    assert received == [("a", "b", {"relative_error": 0.0, "x": "km"})]


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(_grid, "MOST_CELLS", 10)
    with pytest.raises(dafw.InputError, match="limit of 10 cells"):
        read(CLEAN)
    monkeypatch.setattr(_sources, "MOST_BYTES", 10)
    with pytest.raises(dafw.InputError, match="limit of 10 bytes"):
        read(CLEAN)


def test_importing_the_reader_leaves_pandas_alone():
    assert (
        python("-c", "import sys, dafw._command.observation_options; print('pandas' in sys.modules)").stdout
        == "False\n"
    )


@needs_shared
def test_the_logger_file():
    path = SHARED / "formats" / "logger.csv"
    with pytest.warns(dafw.DafwWarning, match="year first"):
        table = dafw.read_observations(path, time="Date Time", value="Water Temp")
    assert (times(table)[0], table.value[0]) == ("2018-05-24T15:01:00-04:00", 16.463)
    assert times(table)[-1] == "2018-09-18T12:01:00-04:00"
    headers = {"time": "Date Time, GMT-04:00", "value": "Water Temp, °C (LGR S/N: 20312702)"}
    assert times(dafw.read_observations(path, date_order="ymd", **headers)) == times(table)


@needs_shared
def test_the_dye_file():
    table = dafw.read_observations(SHARED / "antietam" / "dye.csv")
    assert (len(table), len(set(table.station)), table.x.max()) == (263, 8, 66.707)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,x,y,z,variable,value\n1,2,3,4,depth,5\n1,2,3,4,speed,6\n", []),
        ("time,Kind,value\n1,depth,5\n1,speed,6\n", ["--variable", "kind", "--place", "2,3,4"]),
        ("time,Stage,U\n1,5,6\n", ["--variable", "Stage=depth", "--variable", "U=speed", "--place", "2,3,4"]),
    ],
)
def test_a_file_names_its_variables(text, options, command, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    expected = "time,x,y,z,value,sigma,variable\n1.0,2.0,3.0,4.0,5.0,,depth\n1.0,2.0,3.0,4.0,6.0,,speed\n"
    assert command("observations", "a.csv", *options)[:2] == (0, expected)


def test_one_variable_for_all_rows_may_share_its_name_with_the_values(tmp_path):
    (tmp_path / "a.csv").write_text("time,depth\n1,5\n")
    assert dafw.read_observations(tmp_path / "a.csv", value="depth", variable="depth").variable.tolist() == ["depth"]
