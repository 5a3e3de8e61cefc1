"""How often the diagnosis of one analysis raises an alarm, and what a million rows cost.

    python benchmarks/analysis_rows.py alarms [CASES] [FIRST SEED]
    python benchmarks/analysis_rows.py cost

A case is a line of 120 cells with the LETKF. Its members, rows, errors and correlation length are drawn at random.
"""

import collections
import resource
import sys
import time

import numpy as np
import xarray as xr

import dafw
from dafw_kalman import LETKF

CELLS = 120
FAULTS = {
    "none": {},
    "errors stated 3 times too small": {"error": 3},
    "errors stated 3 times too large": {"error": 1 / 3},
    "spread 3 times too small": {"spread": 1 / 3},
    "bias of 2 spreads": {"offset": 2},
    "kelvin for Celsius": {"offset": 273},
}


def case(seed, error=1, spread=1, offset=0):
    """The statistics of one analysis, whose forecast error has the standard deviation 1."""
    rng = np.random.default_rng(seed)
    members, count = rng.choice([10, 20, 50]), rng.choice([30, 200, 1000])
    length, sigma = rng.choice([1, 4, 20]), rng.choice([0.3, 1, 2])
    kernel = np.exp(-((np.pi * length * np.fft.rfftfreq(CELLS)) ** 2))
    fields = np.fft.irfft(np.fft.rfft(rng.standard_normal((members + 1, CELLS))) * kernel)
    fields /= np.linalg.norm(np.fft.irfft(kernel))
    cells, forecast = rng.integers(CELLS, size=count), spread * fields[1:]
    values = fields[0, cells] + offset + rng.normal(0, sigma * error, count)
    ensemble = xr.Dataset({"state": (("member", "x"), forecast)}, {"x": np.arange(float(CELLS))})
    table = dafw.Observations(x=cells, value=values, sigma=sigma)
    return dafw.analyse(ensemble, table, filter=LETKF(half_width=2.0 * length))[1]


def alarms(cases=200, first=3000):
    for name, fault in FAULTS.items():
        found = [{item.kind for item in dafw.diagnose(case(seed, **fault))} for seed in range(first, first + cases)]
        kinds = collections.Counter(kind for own in found for kind in own)
        print(f"{name}: findings in {sum(map(bool, found))} of {cases}, {dict(kinds)}")


def cost(count=10**6, members=32):
    """The filter is global and the state small, so that nearly all the cost is the rows'."""
    rng, sizes = np.random.default_rng(0), {"z": 10, "y": 50, "x": 50}
    fields = {"temp": (("member", *sizes), rng.random((members, *sizes.values()), np.float32))}
    ensemble = xr.Dataset(fields, {name: np.linspace(0, 1, size) for name, size in sizes.items()})
    x, y, z, value = rng.random((4, count))
    table = dafw.Observations(x=x, y=y, z=np.where(z < 0.5, np.nan, z), value=value, sigma=1, kind="sst")
    began = time.process_time()
    dafw.analyse(ensemble, table, filter="etkf")
    print(f"{time.process_time() - began:.1f} s, peak {resource.getrusage(0).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    {"alarms": alarms, "cost": cost}[sys.argv[1]](*map(int, sys.argv[2:]))
