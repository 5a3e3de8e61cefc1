"""`dafw analyse` on members made from real models' files, against the plain LETKF of ../shared/reference."""

import runpy
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from helpers import SHARED, needs_shared
from oceans import all_but, write_members

pytestmark = needs_shared
MEMBERS = 5
WRF = {"T2": ("XLONG", "XLAT"), "T": ("XLONG", "XLAT"), "W": ("XLONG", "XLAT")}

# The half-width, and each field's longitudes, latitudes and mask. The first field is observed.
CASES = {
    "roms_wcofs": (12, {"u_sur": ("lon_u", "lat_u", "mask_u"), "v_sur": ("lon_v", "lat_v", "mask_v")}),
    "roms_wc13": (100, {"zeta": ("lon_rho", "lat_rho"), "z_u": ("lon_u", "lat_u")}),
    "nemo_orca1": (600, {"tos": ("nav_lon", "nav_lat")}),
    "wrf_mercator": (60, WRF),
    "fvcom_sfbofs": (1, {"zeta": ("lon", "lat"), "temp": ("lon", "lat"), "u": ("lonc", "latc")}),
    "stereographic": (200, {"data": ("lon", "lat")}),
    "era5_packed": (150, {"t2m": ("longitude", "latitude"), "t2m_C": ("longitude", "latitude")}),
    "era5_members": (1500, {"t": ("longitude", "latitude"), "z": ("longitude", "latitude")}),
}


def made_members(case, fields, rng):
    source = SHARED / "grids" / f"{case}.nc"
    if case == "era5_members":
        return write_members(xr.load_dataset(source).rename(number="member"), "in")
    Path("in").mkdir()
    paths = [Path(shutil.copyfile(source, f"in/m{number}.nc")) for number in range(MEMBERS)]
    for path in paths:
        with netCDF4.Dataset(path, "a") as file:
            for name in fields:
                values = file[name][...]
                shrunk = values.mean() + 0.6 * (values - values.mean())  # so that the packing holds it
                file[name][...] = shrunk + 0.05 * (values.std() or 1) * rng.standard_normal(values.shape)
    return paths


def by_column(paths, name, lon, lat, mask=None):
    """The members (member, layer, column) with NaN on land, the columns' places, and the file's precision."""
    members = []
    for path in paths:
        with netCDF4.Dataset(path) as file:
            east, north = (np.ma.filled(file[key][...].astype(float), np.nan).squeeze() for key in (lon, lat))
            if file[lon].dimensions != file[lat].dimensions:
                east, north = np.meshgrid(east, north)
            values = np.ma.filled(file[name][...].astype(float), np.nan).reshape(-1, east.size)
            members.append(values if mask is None else np.where(file[mask][...].ravel() != 0, values, np.nan))
            step = getattr(file[name], "scale_factor", 0) or np.spacing(file[name].dtype.type(np.nanmax(abs(values))))
    return np.array(members), np.column_stack([east.ravel(), north.ravel()]), max(step, 1e-10)


@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_plain_letkf(command, case):
    rng, (half_width, fields) = np.random.default_rng(0), CASES[case]
    paths, observed = made_members(case, fields, rng), next(iter(fields))
    members, columns, _ = by_column(paths, observed, *fields[observed])
    chosen = rng.choice(np.flatnonzero(np.isfinite(members[0, 0]) & (abs(columns[:, 1]) < 80)), 25, replace=False)
    predicted, places = members[:, 0, chosen], columns[chosen]  # the first record, and the level nearest the surface
    sigma = predicted.std(axis=0)
    values = predicted.mean(axis=0) + sigma * rng.standard_normal(25)
    table = pd.DataFrame({"variable": observed, "x": places[:, 0], "y": places[:, 1], "value": values, "sigma": sigma})
    with xr.open_dataset(paths[0], decode_times=False) as first:
        times = [first[name].values[0] for name in first[observed].dims if "time" in name]
    table.assign(time=float(times[0]) if times else 0).to_csv("rows.csv", index=False)

    options = [word for name in fields for word in ("--field", name)]
    job = [*options, "--observations", "rows.csv", "--half-width", half_width, "--no-clip"]
    status, _, errors = command("analyse", *paths, *job, "-o", "out")
    assert status == 0, errors

    assert (xr.load_dataset("out/statistics.nc").status == "used").all()
    outputs = [Path("out", path.name) for path in paths]
    assert all_but(outputs[1], fields) == all_but(paths[1], fields)
    letkf = runpy.run_path(str(SHARED.parent / "reference" / "plain_letkf.py"))["letkf"]
    for name, described in fields.items():
        members, columns, step = by_column(paths, name, *described)
        expected = letkf(members, columns, predicted, values, sigma, places, half_width)
        assert np.nanmax(abs(expected - members)) > 100 * step
        np.testing.assert_allclose(by_column(outputs, name, *described)[0], expected, rtol=0, atol=step)
        land = np.isnan(members)
        np.testing.assert_array_equal(*(by_column(own, name, *described[:2])[0][land] for own in (outputs, paths)))
