"""The scenarios of the stored files in files/grids: runs on a Space from a Dataset, written by release 0.2.0.

They hold the first three analyses with seed 7. Nothing here may be edited: resuming compares these functions' source.
"""

import numpy as np
import xarray as xr

import dafw
from dafw_kalman import LETKF

SEED, STORED, LATER = 7, 3, 5


def relax(state, start, stop, noise):
    """It depends on the row, so that it shows a field that has been turned round."""
    return {name: 0.9 * values + 0.2 * noise + np.arange(len(values))[:, None] for name, values in state.items()}


def scenario_on(data, times, x, y, **options):
    space = dafw.Space.from_dataset(data, **options)
    model = dafw.FunctionModel(step=relax, grid=space, initial_mean=data, initial_variance=1, normals=1)
    return dafw.Scenario(
        model=model,
        truth=dafw.Twin(),
        observations=dafw.Observations.regular(np.arange(1, times + 1), x, y, variable="heat"),
        likelihood=dafw.Gaussian(sigma=0.5),
        filter=LETKF(half_width=1500),
        members=4,
    )


def descending(times):
    """Latitudes run from north to south, there is land, and the longitudes are too many to be described in full."""
    lat, lon = np.array([60.0, 45, 20, 10]), np.arange(0.0, 99, 3)
    heat = 280 + lat[:, None] / 10 + np.sin(lon / 20)
    heat[0, :2] = np.nan
    data = xr.Dataset({"heat": (("lat", "lon"), heat, {"units": "K", "valid_min": 0})}, {"lat": lat, "lon": lon})
    return scenario_on(data, times, [30, 71], [50, 12])


def curvilinear(times, volumes=None):
    """Two variables on a sheared grid, whose volumes are not given."""
    i, j = np.meshgrid(np.arange(7), np.arange(6))
    lon, lat = 10 + 4.0 * i + j, 30 + 5.0 * j - 0.5 * i
    fields = {"heat": (("j", "i"), 280 + lat / 10, {"units": "K"}), "salt": (("j", "i"), 35 + lon / 50)}
    places = {"lon": (("j", "i"), lon, {"units": "degrees_east"}), "lat": (("j", "i"), lat, {"units": "degrees_north"})}
    data = xr.Dataset(fields, places)
    if volumes is not None:
        data["area"] = ("j", "i"), np.cos(np.radians(lat))
    return scenario_on(data, times, [lon[2, 2], lon[4, 5]], [lat[2, 2], lat[4, 5]], volumes=volumes)


def curvilinear_with_volumes(times):
    return curvilinear(times, "area")


SCENARIOS = {build.__name__: build for build in (descending, curvilinear, curvilinear_with_volumes)}
