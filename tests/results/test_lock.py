"""The lock around the netCDF library, and the errors of files that are read lazily."""

import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import dafw
from dafw._results import opened_result
from dafw._support import LibraryLock, one_thread
from helpers import random_walk


@pytest.fixture
def stored(tmp_path):
    with dafw.run_experiment(random_walk(members=5000), output=tmp_path / "result.nc", compress=True) as result:
        yield result


@pytest.mark.parametrize("use", ["read", "close", "a user's own read"])
def test_other_threads_wait_for_the_lock(stored, tmp_path, use):
    dafw.save(stored, tmp_path / "copy.nc")
    with xr.open_dataset(tmp_path / "copy.nc") as own, ThreadPoolExecutor(1) as pool:
        call = {"read": stored.state.load, "close": stored.close, "a user's own read": own.state.load}[use]
        with LibraryLock(), LibraryLock():
            waiting = pool.submit(call)
            with pytest.raises(TimeoutError):
                waiting.result(0.2)
        waiting.result(30)


def test_the_lock_and_a_lazy_result_pickle(stored):
    with pickle.loads(pickle.dumps(one_thread())), pickle.loads(pickle.dumps(stored)) as copy:
        xr.testing.assert_identical(copy, stored)


@pytest.mark.parametrize("chunks", [None, {"time": -1}])
def test_a_lazy_dataset_of_the_user_is_saved(stored, tmp_path, chunks):
    if chunks:
        pytest.importorskip("dask.array")
    dafw.save(stored.chunk(chunks) if chunks else stored, tmp_path / "first.nc")
    with xr.open_dataset(tmp_path / "first.nc", chunks=chunks) as own:
        dafw.save(own, tmp_path / "second.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "second.nc"), stored)


def test_a_damaged_block_names_the_file_that_is_read(tmp_path):
    path, values = tmp_path / "damaged.nc", np.random.default_rng(0).random(50_000)
    dafw.save(xr.Dataset({"state": ("x", values)}, attrs={"dafw_format_version": 2}), path, compress=True)
    content = bytearray(path.read_bytes())
    content[100_000:104_096] = bytes(4096)
    path.write_bytes(content)
    with opened_result(path) as result, pytest.raises(dafw.InputError, match=re.escape(str(path))):
        result.state.load()
    with xr.open_dataset(path) as own, pytest.raises(dafw.InputError, match=re.escape(str(path))):
        dafw.save(own, tmp_path / "copy.nc")


def test_an_error_of_the_block_is_not_blamed_on_the_file(stored, tmp_path):
    with pytest.raises(BrokenPipeError), opened_result(tmp_path / "result.nc"):
        raise BrokenPipeError


def test_zeros_on_which_the_library_would_hang_are_refused(tmp_path):
    path = tmp_path / "damaged.nc"
    dafw.save(random_walk().run(), path)
    content = bytearray(path.read_bytes())
    objects = content.index(b"GCOL") + 16
    content[objects : objects + 256] = bytes(256)
    path.write_bytes(content)
    done = subprocess.run([sys.executable, "-m", "dafw", "diagnose", path], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert f"{path} is not a readable netCDF file: the file is damaged" in done.stderr
