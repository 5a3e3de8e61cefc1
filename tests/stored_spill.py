"""The spills that are stored in files/spill.

Release 6226713 wrote those files, with `python tests/stored_spill.py FOLDER`. They are never written again.
"""

import sys
from pathlib import Path

import dafw
from dafw_transport import spill

FILES = Path(__file__).with_name("files") / "spill"
SAMPLES = [(6, 10, 0.4), (7, 10, 3.5), (8, 10, 6.0), (9, 10, 4.4), (10, 10, 2.0), (11, 10, 0.9), (12, 12, 1.6)]
SEED, STORED = 1, 2


def plain(samples=STORED, **changes):
    time, x, value = zip(*SAMPLES[:samples], strict=True)
    arguments = {"places": [10, 12], "discharge": [15, 18], "mass": 1000, "members": 8, "keep": "summaries"}
    return spill(dafw.Observations(time=time, x=x, value=value), **arguments | changes)


def dated(samples=STORED, **changes):
    """It starts before its time 0, has priors for arguments, and its later samples contradict its mass."""
    hours, x, value = zip(*SAMPLES[:samples], strict=True)
    table = dafw.Observations(time=[f"2024-05-24T{hour:02}:00" for hour in hours], x=x, value=value)
    release = {"mass": dafw.Uniform(lower=200, upper=300), "time": dafw.Uniform(lower=-1, upper=1)}
    arguments = {"epoch": "2024-05-24T00:00", "members": 8, "keep": "summaries"} | release | changes
    return spill(table, [10, 12], 15, **arguments).replace({"parameters.width.factor": 1.5})


def finished(run):
    while not run.finished:
        run.step()
    return run


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for build in (plain, dated):
        finished(dafw.Run(build(), SEED)).save_checkpoint(folder / f"{build.__name__}.npz")
    dafw.run_experiment(plain(), [SEED], output=folder / "plain.nc")
