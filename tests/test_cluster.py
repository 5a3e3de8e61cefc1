"""On a real cluster, on loopback."""

import os
import signal
import sys
from pathlib import Path

import distributed
import pytest
import xarray as xr
from xarray.testing import assert_equal

import dafw
from helpers import python, shortened, twin

SCENARIO = """
import dafw
from my_limiter import Mine
base = dafw.load_experiment("jittering")["rerun"].replace({"model.limiter": Mine, "members": 9})
cases = {"mine": base, "kalman": base.replace(filter="conservative-letkf")}
"""
LIMITER = """
import dafw
class Mine(dafw.Limiter):
    @staticmethod
    def psi(r):
        return max(0.0, min(1.5, r))
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_users_own_plugin_gives_the_same_bits_everywhere(client, tmp_path):
    (tmp_path / "mine.py").write_text(SCENARIO)
    (tmp_path / "my_limiter.py").write_text(LIMITER)
    ways = {"here": [], "local": ["--workers", 2], "joined": ["--scheduler", client.scheduler.address]}
    for name, way in ways.items():
        finished = python(
            "-m",
            "dafw",
            "run",
            "mine.py",
            "--seeds",
            2,
            "--sweep",
            "members=5,9",
            "-o",
            f"{name}.nc",
            *way,
            cwd=tmp_path,
        )
        assert finished.returncode == 0, finished.stderr
        assert_equal(xr.load_dataset(tmp_path / f"{name}.nc"), xr.load_dataset(tmp_path / "here.nc"))


def test_blocks_of_members_give_the_same_bits(client):
    river = dafw.load_experiment("river")["particle"].replace({"members": 9, "model.cells": 50})
    for scenario in (shortened(twin(members=11, filter="pcn"), 2), shortened(river, 4)):
        assert_equal(dafw.run_experiment(scenario, client=client, blocks=3), dafw.run_experiment(scenario))


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_worker_that_dies_in_mid_run_changes_no_bit(client, tmp_path):
    mark, here = tmp_path / "died", os.getpid()

    def deadly(state, observed, space):
        if os.getpid() != here and observed.time > 8 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return space.interpolate(state, observed.places)

    scenario = twin(members=128, operator=deadly)  # large enough for several segments
    with dafw.run_experiment(scenario, range(4), client=client, output=tmp_path / "a.nc") as result:
        assert mark.exists()
        assert_equal(result, dafw.run_experiment(scenario, range(4)))


def test_the_missing_extra_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, errors = command("run", "twin", "--workers", 2, "-o", "a.nc")
    assert status == 2
    assert 'extra "dask"' in errors
    assert not list(Path().iterdir())
