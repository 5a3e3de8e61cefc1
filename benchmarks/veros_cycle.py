"""Cycles the ocean model Veros with one `dafw analyse` command as its step: make veros

    python benchmarks/veros_cycle.py [--dafw PROGRAM] [--seed N] [--keep FOLDER]

It runs in an environment that has Veros, and calls dafw as a program from another. At every cycle, the plain LETKF of
veros_twin.py analyses the same files, and the two must agree. The files take about 1 GB.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import veros_twin
from veros import logger

TOLERANCE_KELVIN = 1e-4
SALINITY_TOLERANCE = 1e-6
LARGEST_ERROR_RATIO = 1 / 3  # the plain LETKF leaves 0.26 to 0.28 of the free error, on three seeds
OPTIONS = {
    "--field": "core/temp",
    "--dimensions": "x,y,z,slot",
    "--halo": "x=2,y=2",
    "--at": "slot=tau",
    "--mask": "mask",
    "--half-width": veros_twin.HALF_WIDTH_KM,
}


def read_all(paths, name):
    return np.array([veros_twin.read(path, name) for path in paths])


def analyse_and_compare(program, members, observations, folder):
    """Analyse with dafw, and stop unless the plain LETKF gives the same temperatures."""
    options = {**OPTIONS, "--grid": folder.parent / "grid.nc", "--observations": observations, "-o": folder}
    words = [str(word) for pair in options.items() for word in pair]
    subprocess.run([program, "analyse", *members, *words, "--quiet"], check=True)

    with tempfile.TemporaryDirectory(dir=folder.parent) as plain:
        veros_twin.analyse(members, observations, Path(plain))
        expected = read_all([Path(plain) / path.name for path in members], "temp")
    analysed = read_all([folder / path.name for path in members], "temp")
    difference = abs(analysed - expected).max()
    change = abs(analysed - read_all(members, "temp")).max()
    print(f"{folder.name}    largest change {change:.2f} K, from the plain LETKF {difference:.1e} K", flush=True)
    if not difference <= TOLERANCE_KELVIN:
        sys.exit(f"The analysis is not within {TOLERANCE_KELVIN} K of the plain LETKF.")


def temperature_error(members, truth):
    error = read_all(members, "temp").mean(axis=0) - veros_twin.read(truth, "temp")
    return np.sqrt(np.mean(error[veros_twin.WET] ** 2))


def check_last_forecast(folder):
    free, cycled = folder / f"free{veros_twin.CYCLES}", folder / f"cycled{veros_twin.CYCLES}"
    members = sorted(cycled.glob("member*.h5"))
    free_error = temperature_error(sorted(free.glob("member*.h5")), free / "truth.h5")
    cycled_error = temperature_error(members, free / "truth.h5")
    print(f"The last forecast's error is {cycled_error:.3f} K, against {free_error:.3f} K free.")
    if not cycled_error <= LARGEST_ERROR_RATIO * free_error:
        sys.exit("Cycling did not bring the error down to a third.")
    if not abs(read_all(members, "salt")[:, veros_twin.WET] - 35).max() <= SALINITY_TOLERANCE:
        sys.exit("Salinity has left 35.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dafw", default="dafw", metavar="PROGRAM", help="the dafw command, with the extra hdf5")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder in which to keep the files")
    arguments = parser.parse_args()
    logger.disable("veros")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        veros_twin.twin(folder, arguments.seed, analyse=partial(analyse_and_compare, arguments.dafw))
        check_last_forecast(folder)


if __name__ == "__main__":
    main()
