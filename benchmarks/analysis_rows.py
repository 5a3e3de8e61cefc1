"""How often the diagnosis of one analysis raises an alarm, and what a million rows cost.

    python benchmarks/analysis_rows.py alarms [CASES] [FIRST SEED]
    python benchmarks/analysis_rows.py cost

A case is a ring of 120 cells with a local ETKF. Its members, rows, errors and correlation length are drawn at random.
"""

import collections
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import dafw
from dafw._grids.distances import gaspari_cohn
from dafw._offline.rows import Rows
from dafw._offline.statistics import statistics_of, write_statistics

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
    rows = Rows.of(dafw.Observations(x=cells, value=values, sigma=sigma), dafw.Space.vector(CELLS, periodic=True))
    before = forecast[:, cells]
    rows.screened(before)
    seen, departures, analysed = before - before.mean(axis=0), values - before.mean(axis=0), forecast.copy()
    for cell in np.unique(cells):
        precision = gaspari_cohn(np.minimum(abs(cells - cell), CELLS - abs(cells - cell)) / (2 * length)) / sigma**2
        roots, vectors = np.linalg.eigh((members - 1) * np.eye(members) + (seen * precision) @ seen.T)
        shift = (vectors / roots) @ vectors.T @ (seen @ (precision * departures))
        transform, mean = (vectors * np.sqrt((members - 1) / roots)) @ vectors.T + shift, forecast[:, cell].mean()
        analysed[:, cell] = mean + transform @ (forecast[:, cell] - mean)
    return statistics_of(rows, before, analysed[:, cells])


def alarms(cases=200, first=3000):
    for name, fault in FAULTS.items():
        found = [{item.kind for item in dafw.diagnose(case(seed, **fault))} for seed in range(first, first + cases)]
        kinds = collections.Counter(kind for own in found for kind in own)
        print(f"{name}: findings in {sum(map(bool, found))} of {cases}, {dict(kinds)}")


def cost(count=10**6, members=32):
    rng = np.random.default_rng(0)
    axes = [dafw.Axis("z", 20), dafw.Axis("y", 150), dafw.Axis("x", 200)]
    space, field = dafw.Space(axes, variables=["temp"]), rng.random((20, 150, 200), np.float32)
    x, y, z, value = rng.random((4, count))
    table = dafw.Observations(x=x, y=y, z=np.where(z < 0.5, np.nan, z), value=value, sigma=1, kind="sst")
    predicted, clock = np.empty((members, count), np.float32), [time.process_time()]

    def done(step):
        clock.append(time.process_time())
        print(f"{step}: {clock[-1] - clock[-2]:.2f} s, peak {resource.getrusage(0).ru_maxrss / 1024:.0f} MB")

    rows = Rows.of(table, space)
    done("placing")
    for member in range(members):
        predicted[member] = rows.predict(lambda *_, shift=member: field + shift / members)
    done(f"predicting {members} members")
    rows.screened(predicted)
    done("screening")
    statistics = statistics_of(rows, predicted, predicted)
    done("statistics")
    with tempfile.TemporaryDirectory() as folder:
        write_statistics(statistics, Path(folder, "statistics.nc"))
        done("writing")
        dafw.diagnose(Path(folder, "statistics.nc"))
        done("diagnosing the file")
        dafw.plot(Path(folder, "statistics.nc"), Path(folder, "statistics.png"))
        done("drawing the file")


if __name__ == "__main__":
    {"alarms": alarms, "cost": cost}[sys.argv[1]](*map(int, sys.argv[2:]))
