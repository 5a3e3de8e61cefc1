"""Members and answers for the tests of `dafw analyse`."""

import hashlib
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

KEY = Path(__file__).with_name("files") / "ocean-key"
TABLE = KEY / "observations.csv"
FIELDS = ["temp", "salt", "tracer", "eta"]
CHOSEN = [word for name in FIELDS for word in ("--field", name)]


def forecast():
    return xr.load_dataset(KEY / "forecast.nc")


def write_members(dataset, folder, **options):
    Path(folder).mkdir(exist_ok=True)
    paths = [Path(folder, f"m{number:02d}.nc") for number in range(dataset.sizes["member"])]
    for number, path in enumerate(paths):
        dataset.isel(member=number).to_netcdf(path, **options)
    return paths


def joined(folder):
    members = [xr.load_dataset(path) for path in sorted(Path(folder).glob("m*.nc"))]
    return xr.concat(members, "member", data_vars="all")


def digests(paths):
    return [hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in paths]


def all_but(path, changed):
    """All that a file holds, but for the values of some variables."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        found = [file.data_model, repr(file.__dict__), repr(file.dimensions)]
        for name, variable in file.variables.items():
            found += [name, variable.dtype, variable.dimensions, repr(variable.__dict__)]
            found += [variable.filters(), variable.chunking(), name in changed or variable[...].tobytes()]
    return found


def line(members=8, cells=40, levels=3, seed=0):
    """Members on a vertical section, and rows at the centres of cells in its first half, with their predictions."""
    rng = np.random.default_rng(seed)
    values = 5 + rng.standard_normal((members, levels, cells))
    labels = {"depth": ("depth", 10.0 * np.arange(levels) + 5, {"positive": "down"}), "x": np.arange(cells) + 0.5}
    dataset = xr.Dataset({"heat": (("member", "depth", "x"), values)}, labels)
    level, cell = rng.integers(levels, size=12), rng.choice(cells // 2, 12, replace=False)
    table = pd.DataFrame({"x": cell + 0.5, "z": 10.0 * level + 5, "value": rng.normal(5, 1, 12), "sigma": 0.5})
    return dataset, table, values[:, level, cell]


def kalman_gain(states, predicted, sigma):
    """That of the ensemble's covariance, (cell, row)."""
    anomalies, seen = states.reshape(len(states), -1), predicted - predicted.mean(axis=0)
    shared = (anomalies - anomalies.mean(axis=0)).T @ seen / (len(states) - 1)
    return shared @ np.linalg.inv(np.cov(seen.T) + np.diag(np.square(sigma)))


def kalman_mean(states, predicted, table):
    change = kalman_gain(states, predicted, table.sigma) @ (table.value.values - predicted.mean(axis=0))
    return states.mean(axis=0) + change.reshape(states.shape[1:])
