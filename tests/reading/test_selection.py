"""Formats that users add, rows that they choose, and units."""

import io

import numpy as np
import pandas as pd
import pytest

import dafw
from dafw._observing.units import Unlike, conversion
from dafw_classic import LinearGaussian

LONG = """\
time,analyte,value,unit,flag
1,Nitrate,1.4,mg/L,A
2,Nitrate,900,µg/l,P:e
3,Nitrate,<0.04,mg/L,A
3,Temperature,11,deg C,E
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "long.csv").write_text(LONG, encoding="utf-8")
    return tmp_path / "long.csv"


@pytest.mark.parametrize(
    ("old", "new", "value", "right"),
    [
        ("ft3/s", "m3 s-1", 1, 0.028316846592),
        ("deg F", "K", 32, 273.15),
        ("°C", "degF", 100, 212),
        ("mg/l as N", "kg m⁻³", 1, 1e-3),
        ("uS/cm @25C", "S/m", 1, 1e-4),
        ("NTU", "ntu", 3, 3),
    ],
)
def test_units_convert(old, new, value, right):
    assert conversion(old, new)(value) == pytest.approx(right, rel=1e-12)


def test_units_that_do_not_convert():
    assert {conversion(text, "mg/L") for text in ("ppm", "9**9**9", "m^99999999", "widgets", "")} == {None}
    for pair in (("mg/L as N", "mg/L as NO3"), ("m", "mg/L")):
        with pytest.raises(Unlike):
            conversion(*pair)


def test_rows_are_chosen_and_brought_to_one_unit(file, command):
    table = dafw.read_observations(file, where={"analyte": "nitrate"}, relative_error=0.1)
    assert (table.value.tolist(), table.below_limit.tolist(), table.units) == ([1.4, 0.9, 0.04], [0, 0, 1], "mg/L")
    np.testing.assert_allclose(table.sigma, table.value / 10)
    status, output, _ = command("observations", file, "--where=analyte=Nitrate", "--drop=flag=e", "--units=ug/L")
    assert (status, output.splitlines()[1:]) == (0, ["1.0,,1400.0,", "3.0,,<40.0,"])
    assert dafw.read_observations(file, variable="analyte").units == {"Nitrate": "mg/L", "Temperature": "deg C"}


def test_unlike_rows_are_never_merged_in_silence(file):
    with pytest.warns(dafw.DafwWarning, match="differ in 'analyte'"), pytest.raises(dafw.InputError, match="deg C"):
        dafw.read_observations(file)
    with pytest.raises(dafw.InputError, match="no row has 'Nitrite'.*'Temperature'"):
        dafw.read_observations(file, where={"analyte": ["Nitrate", "Nitrite"]})


def test_a_scenario_converts_to_its_model_or_refuses():
    table = dafw.Observations(time=[1, 2], value=[32, 50], sigma=9, units="degF")
    with pytest.warns(dafw.DafwWarning, match="converted"):
        scenario = dafw.Scenario(model=LinearGaussian(units="degC"), observations=table)
    np.testing.assert_allclose(scenario.replace(members=5).observations.value, [0, 10], atol=1e-11)
    np.testing.assert_allclose(scenario.observations.sigma, 5)
    with pytest.raises(dafw.InputError, match="measures something else"):
        dafw.Scenario(model=LinearGaussian(units="m"), observations=table)
    own = dafw.Scenario(model=LinearGaussian(units="m"), observations=table, operator=lambda state, *_: state)
    assert own.observations is table


class Probe(dafw.Format):
    def recognises(self, file):
        return file.head.startswith("PROBE")

    def read(self, file):
        frame = pd.read_csv(io.StringIO(file.text), skiprows=1, names=["t", "what", "reading", "units"], dtype=str)
        frame.index += 2
        frame.attrs["sources"] = {"time": ["t"], "value": ["reading"]}
        return frame.assign(time=frame.t, substance=frame.what, value=frame.reading)


class Plugin:
    @staticmethod
    @dafw.hookimpl
    def dafw_components():
        return {"probe": Probe}


def test_a_users_format_is_recognised_and_takes_the_options(tmp_path):
    (path := tmp_path / "a.txt").write_text("PROBE\r\n1,Depth,2,ft\r\n2,Flow,x,cfs\r\n3,Depth,5,ft\r\n", "utf-16")
    assert dafw.read_observations(path, format=Probe, value="depth").units == "ft"
    with dafw.use_plugin(Plugin):
        assert dafw.read_observations(path, time="t", value="reading", where={"what": "Depth"}).value.tolist() == [2, 5]
        both = dafw.read_observations(path, variable={"Depth": "h", "Flow": "q"}, missing="x")
        assert both.variable.tolist() == ["h", "h"]
        for options, reason in [
            ({}, "holds 'Depth', 'Flow'"),
            ({"value": "Flow"}, "row 3"),
            ({"format": "prob"}, "probe"),
        ]:
            with pytest.raises(dafw.InputError, match=reason):
                dafw.read_observations(path, **options)
