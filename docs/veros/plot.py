"""Prints and draws the forecasts' errors: python plot.py NAME... writes errors.png."""

import sys
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from model import FORECAST_DAYS

CYCLES = 4
WET = xr.load_dataset("grid.nc").mask.to_numpy() != 0


def read(folder, name):
    """The current time level of a field in each restart file, as (member, wet column, level)."""
    fields = []
    for path in sorted(Path(folder).glob("*.h5")):
        with h5py.File(path) as file:
            current = file["core/tau"][()]
            fields.append(file["core"][name][2:-2, 2:-2, :, current][WET])
    return np.array(fields)


def score(name, cycle):
    folder = f"{name}/{cycle}" if cycle else "free/0"
    row = {"run": name, "day": cycle * FORECAST_DAYS}
    for field in ("temp", "u"):
        error = read(folder, field).mean(axis=0) - read(f"truth/{cycle}", field)
        row[field] = np.sqrt(np.mean(error**2))
    row["salt"] = abs(read(folder, "salt") - 35).max()
    return row


names = ["free", *sys.argv[1:]]
scores = pd.DataFrame([score(name, cycle) for name in names for cycle in range(CYCLES + 1)])
print(scores.to_string(index=False, float_format="{:.3g}".format))

titles = {"temp": "RMSE of temperature, K", "u": "RMSE of u, m/s", "salt": "Largest error of salinity, g/kg"}
figure, panels = plt.subplots(1, len(titles), figsize=(10, 3), layout="constrained")
for panel, (field, title) in zip(panels, titles.items(), strict=True):
    for name, rows in scores.groupby("run", sort=False):
        panel.plot(rows["day"], rows[field], marker="o", label=name)
    panel.set(title=title, xlabel="days since the first analysis", xticks=scores["day"].unique())
    panel.set_ylim(bottom=0)
panels[-1].legend()
figure.savefig("errors.png", dpi=90)
