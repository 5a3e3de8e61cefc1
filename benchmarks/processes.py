"""Whole processes: the peak memory of long runs, and where the time of `dafw run twin` goes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LONG = """
import numpy as np, dafw
base = dafw.load_experiment("twin")["koren-bootstrap"]
times = 16 * base.model.time_step * np.arange(1, {analyses} + 1)
cases = base.replace(observations=dafw.Observations.regular(times, base.model.space.places[::2]))
"""
STAGES = """
import time
marks = [time.perf_counter()]
def done(label):
    marks.append(time.perf_counter())
    print(label, marks[-1] - marks[-2], sep="=")
import dafw
done("import dafw, NumPy and numba")
import xarray, netCDF4
done("import xarray, pandas and netCDF4")
cases = dafw.load_experiment("twin")
for name in ("koren-bootstrap", "unlimited-bootstrap"):
    dafw.Run(cases[name]).step()
done("start numba, and load the plugins and the cached kernels")
dafw.run_experiment(cases, output="twin.nc")
done("run four cases and write the file")
"""


def measured(folder: str, *arguments: str) -> tuple[float, float]:
    """Seconds and peak MiB of one command."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "dafw", *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"dafw {' '.join(arguments)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def peak(folder: str, analyses: int, seeds: int) -> float:
    (Path(folder) / "long.py").write_text(LONG.format(analyses=analyses))
    # A child starts with its parent's peak, so a fresh, small process is put between.
    script = (
        f"import processes; print(processes.measured({folder!r}, *'run long.py -o long.nc --seeds {seeds}'.split())[1])"
    )
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent))


def main() -> None:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or an editable dafw would be compiled anew in every process
    with tempfile.TemporaryDirectory() as folder:
        measured(folder, "run", "twin", "-o", "twin.nc")
        print("| written to disk | peak memory | a tenth of it | ratio |\n|---|---|---|---|")
        for label, large, small in (
            ("640 analyses", (640, 1), (64, 1)),
            ("6400 analyses", (6400, 1), (640, 1)),
            ("100 seeds", (64, 100), (64, 10)),
        ):
            more, less = peak(folder, *large), peak(folder, *small)
            print(f"| {label} | {more:.0f} MiB | {less:.0f} MiB | {more / less:.2f} |")
        print("\n| dafw run twin -o twin.nc | seconds |\n|---|---|")
        whole, stages = [], {}
        for _ in range(7):
            whole.append(measured(folder, "run", "twin", "-o", "twin.nc")[0])
            for line in subprocess.check_output([sys.executable, "-c", STAGES], cwd=folder, text=True).splitlines():
                stages.setdefault(line.split("=")[0], []).append(float(line.split("=")[1]))
        for label, values in (stages | {"the whole process": whole}).items():
            print(f"| {label} | {statistics.median(values):.2f} |")
