"""Writing to disk, and going on after an interruption."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.testing import assert_equal

import dafw
from dafw._experiments import legs
from dafw_classic import LinearGaussian
from dafw_kalman import ETKF
from helpers import python, random_walk, shortened, twin

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


def varied(times):
    """Cases that between them use everything that a checkpoint must hold."""
    river = dafw.load_experiment("river")["particle"].replace({"members": 8, "model.cells": 50})
    rich = twin(
        members=9, lag=2, leads=[0.1], keep_every=2, filter=ETKF(adaptive=True), metrics=["crps", "rank-histogram"]
    )
    small = twin(members=5, filter="pcn", keep_every=3)
    experiments = (
        {"rich": rich, "small": small},
        {"river": river, "brief": river.replace(keep="summaries", filter="enkf")},
    )
    return [{name: shortened(case, times) for name, case in cases.items()} for cases in experiments]


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("compress", [False, True])
def test_the_file_equals_the_result_in_memory_and_can_be_extended(tmp_path, monkeypatch, number, compress):
    expected = dafw.run_experiment(varied(9)[number], [3, 1])
    monkeypatch.setattr(legs, "_MOST_VALUES", 1)
    options = {"output": tmp_path / "a.nc", "compress": compress, "resume": True}
    for times in (4, 4, 9):
        with dafw.run_experiment(varied(times)[number], [3, 1], **options) as result:
            assert result.sizes["time"] == times
            assert result.log_evidence.encoding["zlib"] == compress
    assert_equal(xr.load_dataset(tmp_path / "a.nc"), expected)
    assert list(tmp_path.iterdir()) == [tmp_path / "a.nc"]
    assert dafw.plot(tmp_path / "a.nc").axes


def test_a_stepped_run_resumes_from_its_checkpoint(tmp_path):
    for early, late in zip(
        *([case for cases in varied(times) for case in cases.values()] for times in (5, 8)), strict=True
    ):
        run = dafw.Run(early, seed=2)
        for _ in range(3):
            run.step()
        run.save_checkpoint(tmp_path / "run.npz")
        run = dafw.Run.resume(late, tmp_path / "run.npz")
        while not run.finished:
            run.step()
        assert_equal(run.result(), late.run(seed=2))
    with np.load(tmp_path / "run.npz", allow_pickle=False) as file:
        assert all(file[name].dtype != object for name in file)
        assert b'"format_version": 2' in file["header"].tobytes()
    (tmp_path / "run.npz").write_bytes((tmp_path / "run.npz").read_bytes()[:-99])
    with pytest.raises(dafw.InputError, match="cannot read the checkpoint"):
        dafw.Run.resume(late, tmp_path / "run.npz")


@pytest.mark.parametrize("first_row", [0, 2, 4])
def test_a_newer_file_may_repeat_all_some_or_none_of_the_old_rows(tmp_path, first_row):
    times = pd.date_range("2024-01-01", periods=6, freq="h", tz="Asia/Tokyo")
    table = dafw.Observations(time=times, value=[1, 2, 1, 0, 2, 3], sigma=1)

    def run(rows, **options):
        return dafw.run_experiment(
            random_walk(model=LinearGaussian(time_units="h"), observations=table.select(rows)), **options
        )

    run(slice(4), output=tmp_path / "a.nc").close()
    with run(slice(first_row, None), output=tmp_path / "a.nc", resume=True) as result:
        whole = run(slice(None))  # pandas 2 takes equal times of unlike resolution as unequal
        assert_equal(result, whole.assign_coords(time=whole.time.astype(result.time.dtype)))


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        (["--set", "members=21"], "members was 20 and is now 21"),
        (["--set", "filter.resampler=residual"], "filter.resampler.class"),
        (["--seeds", 2], "seed was [0] and is now [0, 1]"),
        (["--observations", "other.csv"], "observations at time 1872.0 differ"),
        (["--set", "output_times=[1871.5]"], "analysis times"),
    ],
)
def test_a_changed_configuration_is_refused_by_name(command, changes, difference):
    Path("data.csv").write_text("time,value\n1871,1000\n1872,900\n")
    Path("other.csv").write_text("time,value\n1871,1000\n1872,901\n1873,5\n")
    arguments = ["run", "nile", "--set", "members=20", "--observations", "data.csv", "-o", "a.nc", "--resume"]
    assert command(*arguments)[0] == 0
    before = Path("a.nc").read_bytes()
    status, _, errors = command(*arguments, *changes)
    assert status == 2
    assert difference in errors
    assert Path("a.nc").read_bytes() == before


def test_an_edit_to_the_users_own_code_counts_as_a_change(command):
    text = "import dafw\nSPEED = {}\n"
    text += "cases = dafw.load_experiment('twin')['koren-free'].replace({{'model.drift': lambda x: SPEED}})"
    for speed, status in ((0.4, 0), (0.4, 0), (0.5, 2)):
        Path("mine.py").write_text(text.format(speed))
        found, _, errors = command("run", "mine.py", "-o", "a.nc", "--resume")
        assert found == status
    assert "SPEED was 0.4" in errors


KILLED = """
import os, random, signal, sys, time
import dafw, dafw._experiments.legs, netCDF4, xarray
dafw._experiments.legs._MOST_VALUES = 20_000  # many legs, so that the kills land in every kind of write
cases = {"rerun": dafw.load_experiment("jittering")["rerun"].replace(members=12)}

def attempt(name, delay=None):
    if not (child := os.fork()):
        dafw.run_experiment(cases, range(2), output=name, resume=True)
        os._exit(0)
    if delay is not None:
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
    return os.waitpid(child, 0)[1]

expected = dafw.run_experiment(cases, range(2))
dafw.run_experiment(cases, output="warm.nc").close()
start = time.monotonic()
assert attempt("timed.nc") == 0
duration, kills = time.monotonic() - start, 0
random.seed(0)
while kills < 20:
    name = f"{kills}.nc"
    for _ in range(2):
        kills += attempt(name, random.uniform(0, 0.8) * duration) != 0
        assert not os.path.exists(name) or xarray.load_dataset(name).equals(expected)
    assert attempt(name) == 0
    assert xarray.load_dataset(name).equals(expected)
    assert not os.path.exists(name + ".parts")
    os.remove(name)
print("survived")
"""


@posix
def test_twenty_kills_at_random_moments(tmp_path):
    finished = python("-c", KILLED, cwd=tmp_path)
    assert finished.stdout.strip() == "survived", finished.stderr


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_stop_cleanly_and_a_second_writer_is_kept_out(command, number):
    arguments = ["run", "twin", "--case", "koren-bootstrap", "--set", "members=8", "--seeds", "40", "-o", "a.nc"]
    # A test run in the background inherits a SIGINT that is ignored.
    launch = "import signal, dafw; signal.signal(signal.SIGINT, signal.default_int_handler); dafw.main()"
    with subprocess.Popen([sys.executable, "-c", launch, *arguments], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(Path().glob("a.nc.parts/run-*/checkpoint.npz")):
            time.sleep(0.01)
        process.send_signal(signal.SIGSTOP)
        rival = command(*arguments)
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        assert "--resume" in process.communicate(timeout=60)[1]
    assert "another run is writing" in rival[2]
    assert process.returncode == 128 + number
    assert not Path("a.nc").exists()
    assert command(*arguments, "--resume")[0] == 0
    assert_equal(
        xr.load_dataset("a.nc").isel(case=0),
        dafw.run_experiment({"koren-bootstrap": twin(members=8)}, range(40)).isel(case=0),
    )


@pytest.mark.parametrize("good_writes", [0, 1, 2, 4, 5])
def test_a_full_disk_loses_nothing(command, monkeypatch, good_writes):
    arguments, writes = ["run", "nile", "--set", "members=20", "--seeds", 2, "-o", "a.nc"], iter(range(99))

    def fsync(_):
        if next(writes) >= good_writes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("a.nc").write_text("the old file")
    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", fsync)
        status, _, errors = command(*arguments)
    assert (status, Path("a.nc").read_text()) == (2, "the old file")
    assert "No space left" in errors
    if not Path("a.nc.parts").exists():  # nothing was saved, and the old file is none to go on from
        assert (command(*arguments, "--resume")[0], Path("a.nc").read_text()) == (2, "the old file")
        Path("a.nc").unlink()
    assert command(*arguments, "--resume")[0] == 0
    assert_equal(
        xr.load_dataset("a.nc"),
        dafw.run_experiment({"bootstrap": dafw.load_experiment("nile")["bootstrap"].replace(members=20)}, range(2)),
    )


@attrs.frozen(kw_only=True)
class Fragile(LinearGaussian):
    """Fails for some seeds while a file exists."""

    trouble: str

    def advance(self, state, window, noise, parameters):
        if window.stop == 2 and noise[0, 0, 0] > 0 and Path(self.trouble).exists():
            raise KeyError("trouble")
        return super().advance(state, window, noise, parameters)


def test_a_failing_seed_spares_the_others_and_can_be_tried_again(tmp_path):
    scenario = random_walk(model=Fragile(trouble=str(tmp_path / "trouble")))
    expected = dafw.run_experiment(scenario, range(8))
    (tmp_path / "trouble").touch()
    with pytest.warns(dafw.DafwWarning, match=r"seed \d failed: KeyError"):
        result = dafw.run_experiment(scenario, range(8), output=tmp_path / "a.nc").load()
    result.close()
    spared = (result.failure[0] == "").values
    assert 0 < spared.sum() < 8
    np.testing.assert_array_equal(result.state[0, spared], expected.state[0, spared])
    np.testing.assert_array_equal(dafw.summarise(result).crps[0].notnull(), spared)
    (tmp_path / "trouble").unlink()
    with dafw.run_experiment(scenario, range(8), output=tmp_path / "a.nc", resume=True) as result:
        assert_equal(result, expected)


def test_summaries_and_thinned_fields_match_the_members():
    scenario = shortened(twin(members=20), 7)
    whole, brief = scenario.run(), scenario.replace(keep="summaries", keep_every=3).run()
    assert "member" not in brief.dims
    weighted = whole.state[::3].weighted(whole.weight[::3])
    np.testing.assert_allclose(brief.state_mean, weighted.mean("member"), atol=1e-14)
    np.testing.assert_allclose(brief.state_spread, weighted.std("member"), atol=1e-14)
    np.testing.assert_array_equal(brief.crps, whole.crps)
    assert dafw.plot(brief).axes


def test_sweeps_become_labelled_dimensions(command):
    sweeps = ["--sweep", "members=4,6", "--sweep", "model.limiter=mc,upwind"]
    status, output, _ = command(
        "run", "twin", "--case", "koren-free", "--case", "koren-bootstrap", "--seeds", 2, *sweeps, "-o", "a.nc"
    )
    result = xr.load_dataset("a.nc")
    assert (status, output.split("Findings")[0].count("upwind")) == (0, 6)
    assert result.crps.dims == ("case", "seed", "members", "model_limiter", "time")
    chosen = result.sel(case="koren-bootstrap", seed=1, members=4, model_limiter="upwind")
    np.testing.assert_array_equal(chosen.crps, twin(members=4).replace({"model.limiter": "upwind"}).run(1).crps)
    assert command("plot", "a.nc")[0] == 0
