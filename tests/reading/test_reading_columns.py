"""Options and guesses reach every column that they concern."""

import numpy as np
import pandas as pd
import xarray as xr

import dafw


def test_no_sigma_holds_for_mapped_variables():
    level = ("time", [2.0], {"ancillary_variables": "error"})
    error = ("time", [0.5], {"standard_name": "water_level standard_error"})
    dataset = xr.Dataset({"level": level, "error": error}, {"time": [1.0]})
    for source in (dataset, pd.DataFrame({"time": [1.0], "level": 2.0, "level_sigma": 0.5})):
        assert dafw.read_observations(source, variable={"level": "depth"}).sigma.tolist() == [0.5]
        assert dafw.read_observations(source, variable={"level": "depth"}, sigma="none").sigma is None


def test_the_decimal_mark_is_also_found_in_z(tmp_path):
    (path := tmp_path / "data.csv").write_text("time;x;y;z;value\n1;2;3;1,25;4\n2;2;3;1,500;4\n")
    assert dafw.read_observations(path).z.tolist() == [1.25, 1.5]


def test_a_fraction_just_short_of_a_second_is_kept():
    frame = pd.DataFrame({"time": ["2023-03-12 06:10:00"], "Fract. Sec": 0.9999999, "value": 1})
    assert dafw.read_observations(frame).time[0] == np.datetime64("2023-03-12T06:10:00.999999")
