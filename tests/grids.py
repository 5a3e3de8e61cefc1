"""Small Datasets with the traits of real models' files, and a way to read them as a user's gauges would."""

import numpy as np
import xarray as xr

import dafw

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
GLOBE = 4 * np.pi * 6371**2


def gauges(space, data, variable, **places):
    """What observations at these places read of the Dataset, in the order given."""
    model = dafw.FunctionModel(step=lambda state, start, stop: state, grid=space, initial_mean=data)
    count = max(np.size(column) for column in places.values())
    table = dafw.Observations(time=np.arange(count), variable=variable, value=0, sigma=1e9, **places)
    return (
        dafw.Scenario(model=model, observations=table, filter="none", members=1, metrics=()).run().forecast.values[:, 0]
    )


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def angles(vectors):
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def curvilinear(lon, lat, **fields):
    variables = {name: (("j", "i"), values) for name, values in fields.items()}
    return xr.Dataset(variables, {"glon": (("j", "i"), lon, EAST), "glat": (("j", "i"), lat, NORTH)})


def tripolar(columns=72, rows=40):
    """The longitudes and latitudes of a globe whose top row folds onto itself, between two poles at 60 N."""
    along, across = np.meshgrid((np.arange(columns) + 0.5) * 2 * np.pi / columns, (np.arange(rows, 0, -1) - 0.5) / rows)
    # Confocal ellipses on the stereographic map, whose innermost is the line between the two poles.
    plane = np.tan(np.radians(15)) * np.cosh(4 * across + 1j * along)
    return np.degrees(np.angle(plane)), 90 - 2 * np.degrees(np.arctan(abs(plane)))


def roms(formula=True):
    """A sheared C-grid over a steep shelf, with land as an ordinary number. Its fields equal x + 2 y + z / 100."""
    xi, eta = np.meshgrid(np.arange(7.0), np.arange(6.0))
    share, depth = (np.arange(5) - 4.5) / 5, 30 + 150 * xi + 10 * eta
    surface, curve = 0.1 * eta, -(share**2)
    heights = surface + (surface + depth) * (20 * share[:, None, None] + depth * curve[:, None, None]) / (20 + depth)
    at_rho = np.array([170 + 2 * xi + 0.3 * eta, -40 + eta + 0.1 * xi, (xi > 0) * 1.0])
    middles = {
        "rho": lambda values: values,
        "u": lambda values: (values[..., 1:] + values[..., :-1]) / 2,
        "v": lambda values: (values[..., 1:, :] + values[..., :-1, :]) / 2,
    }
    data = xr.Dataset({"h": (("eta_rho", "xi_rho"), depth), "zeta": (("eta_rho", "xi_rho"), surface)})
    data = data.assign(hc=20.0, Vtransform=2, Cs_r=("s_rho", curve)).assign_coords(s_rho=share)
    for (point, middle), name in zip(middles.items(), ("temp", "u", "v"), strict=True):
        (lon, lat, wet), across = middle(at_rho), (f"eta_{point}", f"xi_{point}")
        data[f"lon_{point}"], data[f"lat_{point}"] = (across, (lon + 180) % 360 - 180), (across, lat)
        data[f"mask_{point}"] = across, np.floor(wet)
        data[name] = ("s_rho", *across), np.where(wet == 1, lon + 2 * lat + middle(heights) / 100, 0)
    if formula:
        terms = "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc"
        data.s_rho.attrs.update(standard_name="ocean_s_coordinate_g2", formula_terms=terms)
    return data.assign(temp=data.temp.expand_dims("ocean_time"))


def triangles(columns=6, rows=5):
    """Jittered nodes (x, y) and the triangles between them, with a notch cut from one side."""
    x, y = (item.ravel() for item in np.meshgrid(np.arange(columns) * 1.0, np.arange(rows) * 1.0))
    inner = (x % (columns - 1) > 0) & (y > 1) & (y < rows - 1)
    x, y = np.array([x, y]) + inner * np.random.default_rng(0).uniform(-0.2, 0.2, (2, len(x)))
    firsts = [
        columns * row + column for row in range(rows - 1) for column in range(columns - 1) if (row, column) != (0, 2)
    ]
    return x, y, np.array([[k, k + step, k + columns + 1] for k in firsts for step in (1, columns)])
