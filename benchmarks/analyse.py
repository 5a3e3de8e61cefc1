"""`dafw analyse` on the ocean job of ../shared/reference: python benchmarks/analyse.py [PART]... [--keep FOLDER]

The parts are answers, speed, growth, bits and failures. Growth needs 8 GB of disk. A kept folder keeps its jobs.
"""

import argparse
import hashlib
import os
import resource
import runpy
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

PROJECT = Path(__file__).parent.parent
REFERENCE = PROJECT.parent / "shared" / "reference"
FIELDS = ("temp", "salt", "tracer", "eta")
SIZES = {"default": "200x150x20", "large": "633x474x20"}
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Cost(NamedTuple):
    seconds: float  # of the processor
    megabytes: float


def cost(command: list) -> Cost:
    process = subprocess.Popen(list(map(str, command)), env=ONE_THREAD, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[:4]} failed")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)


def job(folder: Path, size: str = "default") -> Path:
    if not (folder / size / "member032.nc").exists():
        cost([sys.executable, REFERENCE / "ocean_job.py", folder / size, "--size", SIZES[size]])
    return folder / size


def members_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("member*.nc"))


def analyse(members: list[Path], table: Path, output: Path, *options: object) -> list[str]:
    fields = [f"--field={name}" for name in FIELDS]
    arguments = [*members, *fields, "--observations", table, "--half-width", 50, "-o", output, "--quiet"]
    return [sys.executable, "-m", "dafw", "analyse", *map(str, [*arguments, *(options or ["--threads", 1])])]


def on_job(source: Path, output: Path, *options: object) -> list[str]:
    return analyse(members_in(source), source / "observations.csv", output, *options)


def digest(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(path.read_bytes()).digest() for path in paths)).hexdigest()[:12]


def answers(folder: Path) -> None:
    oceans = runpy.run_path(str(PROJECT / "tests" / "oceans.py"))
    members = oceans["write_members"](oceans["forecast"](), folder / "key")
    cost(analyse(members, oceans["TABLE"], folder / "keyed", "--set", "squared_taper=true", "--bounds", "tracer=0,"))
    difference = abs(oceans["joined"](folder / "keyed") - xr.load_dataset(oceans["KEY"] / "analysis.nc")).max()
    print(f"| largest difference from EnKF-C | {max(float(difference[name]) for name in FIELDS):.1e} |")
    tests = [sys.executable, "-m", "pytest", "-q", str(PROJECT / "tests" / "offline" / "test_analyse_grids.py")]
    summary = subprocess.run(tests, capture_output=True, text=True, cwd=PROJECT).stdout.splitlines()[-1]
    print(f"| real grids that equal the plain LETKF to the file's precision, and else bit for bit | {summary} |")


def error_of_temp(folder: Path, truth: Path) -> float:
    mean = np.mean([xr.load_dataset(path).temp.values for path in members_in(folder)], axis=0)
    return float(np.sqrt(np.nanmean((mean - xr.load_dataset(truth).temp.values) ** 2)))


def speed(folder: Path, rounds: int = 3) -> None:
    source = job(folder)
    ours = on_job(source, folder / "analysis")
    sketch = [sys.executable, REFERENCE / "column_sketch.py", source, folder / "sketch"]
    cost(ours)  # compiles, if nothing has yet
    pairs = [(cost(ours), cost(sketch)) for _ in range(rounds)]
    for label, name, costs in zip(
        ("dafw", "the sketch"), ("analysis", "sketch"), zip(*pairs, strict=True), strict=True
    ):
        seconds, peak = statistics.median(own.seconds for own in costs), max(own.megabytes for own in costs)
        error = error_of_temp(folder / name, source / "truth.nc")
        print(f"| {label} | {seconds:.1f} s, {peak:.0f} MB, RMSE of temp {error:.4f} |")
    ratios = [first.seconds / second.seconds for first, second in pairs]
    print(f"| time over the sketch's | {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) |")


def growth(folder: Path) -> None:
    small, large = (on_job(job(folder, size), folder / f"grown-{size}") for size in SIZES)
    before, grown, after = map(cost, (small, large, small))
    time_ratio, memory_ratio = (own / np.mean(others) for own, *others in zip(grown, before, after, strict=True))
    sizes = f"{grown.seconds:.0f} s and {grown.megabytes:.0f} MB"
    print(f"| ten times the job | {sizes}: {time_ratio:.1f} times the time, {memory_ratio:.2f} times the memory |")


def bits(folder: Path) -> None:
    for options in (("--threads", 1), ("--threads", 2), ("--workers", 2)):
        cost(on_job(job(folder), folder / "bits", *options))
        print(f"| hash of the members with {options[0]} {options[1]} | {digest(members_in(folder / 'bits'))} |")


def failures(folder: Path) -> None:
    source = job(folder)
    inputs, before = members_in(source), digest(members_in(source))
    with tempfile.TemporaryDirectory(dir=folder) as name:
        output, cut = Path(name, "analysis"), Path(name, inputs[5].name)
        command = on_job(source, output)

        def limit_files() -> None:
            resource.setrlimit(resource.RLIMIT_FSIZE, (50_000_000, 50_000_000))

        ended = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_files)
        print(f"| files limited to 50 MB | status {ended.returncode}, {ended.stderr.strip()} |")
        cut.write_bytes(inputs[5].read_bytes()[:-1000])
        damaged = analyse([*inputs[:5], cut, *inputs[6:]], source / "observations.csv", output)
        ended = subprocess.run(damaged, capture_output=True, text=True)
        print(f"| a member cut short | status {ended.returncode}, {ended.stderr.strip()} |")
        with subprocess.Popen(command, env=ONE_THREAD) as process:
            while process.poll() is None and len(list(output.rglob("*.part"))) < 10:
                time.sleep(0.01)
            process.send_signal(signal.SIGKILL)
        left = len(list(output.rglob("*.nc")))
        cost(command)
        print(
            f"| killed while writing | {left} netCDF files left; the rerun has the hash {digest(members_in(output))} |"
        )
    print(f"| inputs intact | {digest(inputs) == before} |")


PARTS = {part.__name__: part for part in (answers, speed, growth, bits, failures)}


def main(parts: tuple[str, ...] = (), keep: Path | None = None) -> None:
    if not REFERENCE.is_dir():
        print(f"skipped, as {REFERENCE} is absent")
        return
    print("| | measured |\n|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        for name in parts or PARTS:
            PARTS[name](folder)
            sys.stdout.flush()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if set(given.parts) - set(PARTS):
        parser.error(f"choose from {', '.join(PARTS)}")
    main(tuple(given.parts), given.keep)
