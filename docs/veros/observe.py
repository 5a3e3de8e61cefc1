"""Samples the truth's temperature: python observe.py CYCLE writes observations/CYCLE.csv."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr

SIGMA = 0.2  # K
SURFACE_POINTS = 300
PROFILES = 100

cycle = int(sys.argv[1])
rng = np.random.default_rng([2, cycle])
grid = xr.load_dataset("grid.nc")
with h5py.File(f"truth/{cycle}/truth.h5") as file:
    current = file["core/tau"][()]
    grid["value"] = ("x", "y", "z"), file["core/temp"][2:-2, 2:-2, :, current]

columns = grid.stack(column=("x", "y"))
wet = rng.permutation(np.flatnonzero(columns.mask))
surface = columns.value.isel(column=wet[:SURFACE_POINTS], z=[-1])  # levels are stored bottom first
profiles = columns.value.isel(column=wet[-PROFILES:], z=slice(0, -1, 2))

table = pd.concat([surface.to_series().reset_index(), profiles.to_series().reset_index()])
table["value"] += rng.normal(0, SIGMA, len(table))
table["variable"] = "temp"
table["sigma"] = SIGMA
Path("observations").mkdir(exist_ok=True)
table.to_csv(f"observations/{cycle}.csv", index=False)
