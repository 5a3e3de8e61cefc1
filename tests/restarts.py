"""Ensembles of restart files, and their right analyses, for the tests of `dafw analyse`."""

import runpy
import sys
from pathlib import Path
from unittest import mock

import netCDF4
import numpy as np
import pandas as pd

import make_restarts
from make_restarts import LAT, LON, SEEN, WET
from oceans import all_but
from plain_letkf import letkf

HALF_WIDTH = 60  # km; some wet columns are then out of every row's reach
MEMBERS = [f"mem{number:03}" for number in range(1, 7)]
ROWS = ["--observations", "observations.csv"]
LOCAL = [*ROWS, "--half-width", HALF_WIDTH]
NEMO = ["--field", "tn", "--field", "tb", "--grid", "mesh_mask.nc"]
MOM6 = ["--field", "Temp", "--field", "h", "--field", "h2", "--bounds", "h=0,", "--grid", "ocean_static.nc"]
ROMS = ["--field", "temp", "--field", "zeta", "--at", "ocean_time=newest", "--at", "two=nrhs-1"]
CICE = ["--field", "aicen", "--field", "vicen", "--grid", "grid.nc"]


def write_imitations(folder):
    with mock.patch.object(sys, "argv", ["make_restarts.py", str(folder)]):
        runpy.run_path(make_restarts.__file__, run_name="__main__")


def stored(path, name):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file[name][...]


def ensemble(folder, file, name):
    return np.array([stored(Path(folder, member, file), name) for member in MEMBERS])


def nemo_field(folder, name):
    """One member's pieces, joined. It is 0 where there is none."""
    whole = None
    for path in sorted(Path(folder).glob("restart_*.nc")):
        with netCDF4.Dataset(path) as file:
            (i, j), values = file.DOMAIN_position_first - 1, file[name][...]
        if whole is None:
            whole = np.zeros((*values.shape[:-2], *WET.shape))
        whole[..., j : j + values.shape[-2], i : i + values.shape[-1]] = values
    return whole


def nemo_ensemble(folder, name):
    return np.array([nemo_field(Path(folder, member), name) for member in MEMBERS])


def at_rows(planes):
    """The values (member, row) of planes (member, y, x) in the observed cells."""
    j, i = np.transpose(SEEN)
    return planes[:, j, i]


def plain_analysis(members, predicted):
    """The plain LETKF's analysis of (member, ..., y, x) with observations.csv. Land stays as it is."""
    table = pd.read_csv("observations.csv")
    columns = np.column_stack([LON[WET], LAT[WET]])
    wet = members[..., WET]
    layers = wet.reshape(len(members), -1, len(columns))
    rows = {"values": table.value.values, "sigma": table.sigma.values, "places": table[["x", "y"]].values}
    analysed = members.copy()
    analysed[..., WET] = letkf(layers, columns, predicted, half_width=HALF_WIDTH, **rows).reshape(wet.shape)
    return analysed


def assert_analysed(found, expected, forecast, tolerance=1e-10):
    """Arrays (member, ..., y, x) agree, the analysis did something, and land has the bits that it had."""
    assert abs(expected - forecast).max() > 100 * tolerance
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
    assert found[..., ~WET].tobytes() == forecast[..., ~WET].tobytes()


def contents(folder):
    """The bytes of every file below a folder."""
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_only_changed(names):
    """The output mirrors the members, but for the values of some variables."""
    assert sorted(path.name for path in Path("out").iterdir()) == [*MEMBERS, "statistics.nc"]
    for member in MEMBERS:
        assert set(contents(Path("out", member))) == set(contents(member))
        for path in Path(member).rglob("*.nc*"):
            assert all_but(Path("out", path), names) == all_but(path, names)
