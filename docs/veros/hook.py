"""Makes analysed velocities obey continuity under Veros's rigid lid, on the channel's grid with its flat bottom."""

import numpy as np
import xarray as xr

# A restart file has no geometry, so this repeats the set-up's. Levels are bottom first, and y includes the halo.
THICKNESS = xr.DataArray([276, 256, 236, 216, 196, 176, 156, 136, 116, 96, 76, 56, 40, 28, 20], dims="z")  # m
LATITUDE = xr.DataArray(np.radians(np.arange(-45, 46, 2)), dims="y")
CELL_ANGLE = np.radians(2)
EARTH_RADIUS = 6370e3  # m


def wrap(field):
    """Fill the halo of the periodic x from the other side."""
    return field.isel(x=slice(2, -2)).pad(x=2, mode="wrap")


def vertical_velocity(u, v):
    """Integrate the convergence upward. On the C grid, u is on a cell's east face and v on its north face."""
    northward = v * np.cos(LATITUDE + CELL_ANGLE / 2)
    outflow = u - u.roll(x=1) + northward - northward.shift(y=1, fill_value=0)
    divergence = outflow / (EARTH_RADIUS * CELL_ANGLE * np.cos(LATITUDE))
    return wrap(-(divergence * THICKNESS).cumsum("z"))


def reconcile(analysed, forecast):
    for name in ("u", "v"):
        increment = analysed[name] - forecast[name]
        depth_mean = increment.weighted(THICKNESS).mean("z")
        analysed[name] = wrap(analysed[name] - depth_mean)
    analysed["w"] = vertical_velocity(analysed["u"], analysed["v"])
    return analysed
