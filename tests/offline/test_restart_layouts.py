"""One `dafw analyse` command does what each ensemble of make_restarts.py asks for, and equals the plain LETKF."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from make_restarts import DEPTH, WET, checksum
from restarts import (
    CICE,
    LOCAL,
    MEMBERS,
    MOM6,
    NEMO,
    ROMS,
    assert_analysed,
    assert_only_changed,
    at_rows,
    ensemble,
    nemo_ensemble,
    plain_analysis,
)

MOM6_FILES = {"Temp": "MOM.res.nc", "h": "MOM.res.nc", "h2": "MOM.res_1.nc"}
ICE_FILE = "iced.2020-01-04-00000.nc"

OWN_DEPTHS = """
def derive(member):
    depth = member.h.cumsum("Layer") - member.h / 2
    return member.assign_coords(depth=depth.assign_attrs(units="m", positive="down"))
"""

ICE_AREA = """
def derive(member):
    return member.assign(aice=member.aicen.sum("ncat"))
"""

ICE_REPAIR = """
def reconcile(analysed, forecast):
    area = analysed.aicen.clip(min=0)
    area = area / area.sum("ncat").clip(min=1)
    volume = analysed.vicen.clip(min=0).where(area > 0, 0)
    return analysed.assign(aicen=area, vicen=volume, iceumask=1.0 * (area.sum("ncat") > 0.5))
"""


def change_rows(**columns):
    pd.read_csv("observations.csv").assign(**columns).to_csv("observations.csv", index=False)


@pytest.mark.parametrize("level", [0, 2])
def test_nemo(imitate, analyse_restarts, level):
    imitate("nemo")
    change_rows(z=DEPTH[level])
    analyse_restarts(*NEMO, *LOCAL)
    predicted = at_rows(nemo_ensemble(".", "tn")[:, 0, level])
    for name in ("tn", "tb"):
        forecast = nemo_ensemble(".", name)
        assert_analysed(nemo_ensemble("out", name), plain_analysis(forecast, predicted), forecast)
    assert_only_changed(["tn", "tb"])


def assert_mom6_analysed(predicted):
    for name, file in MOM6_FILES.items():
        forecast = ensemble(".", file, name)
        expected = plain_analysis(forecast, predicted)
        if name == "h":
            assert expected.min() < 0
            expected = expected.clip(0)
        assert_analysed(ensemble("out", file, name), expected, forecast)
        for member in MEMBERS:
            with netCDF4.Dataset(Path("out", member, file)) as result:
                right = checksum(result[name][...])
                assert getattr(result[name], "checksum", right) == right
            with netCDF4.Dataset(Path(member, file), "a") as source:
                source[name].delncattr("checksum")
    assert_only_changed(MOM6_FILES)


@pytest.mark.parametrize(("z", "level"), [(0, 0), (DEPTH[1], 1)])
def test_mom6(imitate, analyse_restarts, z, level):
    imitate("mom6")
    change_rows(z=z)
    analyse_restarts(*MOM6, *LOCAL)
    assert_mom6_analysed(at_rows(ensemble(".", "MOM.res.nc", "Temp")[:, 0, level]))


def test_mom6_with_each_members_own_depths(imitate, analyse_restarts):
    imitate("mom6")
    Path("hook.py").write_text(OWN_DEPTHS)
    wanted = [12.0, 25.0, 40.0, 18.0]
    change_rows(z=wanted)
    analyse_restarts(*MOM6, *LOCAL, "--hook", "hook.py")
    temperature, thickness = (ensemble(".", "MOM.res.nc", name)[:, 0] for name in ("Temp", "h"))
    depths = thickness.cumsum(axis=1) - thickness / 2
    predicted = np.empty((len(MEMBERS), len(wanted)))
    for member, row in np.ndindex(predicted.shape):
        levels, profile = at_rows(depths[member])[:, row], at_rows(temperature[member])[:, row]
        assert levels[0] < wanted[row] < levels[-1]
        predicted[member, row] = np.interp(wanted[row], levels, profile)
    assert at_rows(depths[:, 1]).std(axis=0).max() > 1
    assert_mom6_analysed(predicted)


@pytest.mark.parametrize("more", [[], ["--at", "three=kstp-1"]])
def test_roms(imitate, analyse_restarts, more):
    imitate("roms")
    analyse_restarts(*ROMS, *more, *LOCAL)
    predicted = at_rows(ensemble(".", "roms_rst.nc", "temp")[:, 0, 1, -1])
    for name in ("temp", "zeta"):
        forecast, found = (ensemble(folder, "roms_rst.nc", name) for folder in (".", "out"))
        assert_analysed(found[:, 0], plain_analysis(forecast[:, 0], predicted), forecast[:, 0])
        assert found[:, 1].tobytes() == forecast[:, 1].tobytes()
    assert_only_changed(["temp", "zeta"])


def ice_by_plain_letkf():
    area, volume = (ensemble(".", ICE_FILE, name) for name in ("aicen", "vicen"))
    predicted = at_rows(area.sum(axis=1))
    return plain_analysis(area, predicted), plain_analysis(volume, predicted)


def test_cice_with_no_repair(imitate, analyse_restarts):
    imitate("cice")
    Path("hook.py").write_text(ICE_AREA)
    analyse_restarts(*CICE, *LOCAL, "--hook", "hook.py")
    for name, expected in zip(("aicen", "vicen"), ice_by_plain_letkf(), strict=True):
        assert_analysed(ensemble("out", ICE_FILE, name), expected, ensemble(".", ICE_FILE, name))
    assert_only_changed(["aicen", "vicen"])
    assert (xr.load_dataset("out/statistics.nc").variable == "aice").all()


def test_cice(imitate, analyse_restarts):
    imitate("cice")
    Path("hook.py").write_text(ICE_AREA + ICE_REPAIR)
    analyse_restarts(*CICE, *LOCAL, "--hook", "hook.py")
    area, volume = ice_by_plain_letkf()
    assert area.min() < 0 and area.clip(0).sum(axis=1).max() > 1
    area = area.clip(0) / np.maximum(area.clip(0).sum(axis=1, keepdims=True), 1)
    expected = {"aicen": area, "vicen": np.where(area > 0, volume.clip(0), 0)}
    found = {name: ensemble("out", ICE_FILE, name) for name in ("aicen", "vicen", "iceumask")}
    for name, values in expected.items():
        assert_analysed(found[name], values, ensemble(".", ICE_FILE, name))
    total = found["aicen"].sum(axis=1)
    assert total.max() <= 1 + 1e-15
    assert not found["vicen"][found["aicen"] == 0].any()
    assert np.array_equal(found["iceumask"], (total > 0.5) & WET)
    assert_only_changed(found)
