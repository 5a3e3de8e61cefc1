"""Resuming over files that are damaged or incomplete, and what a run says of its progress and size."""

import collections
import logging
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

import dafw
from dafw._experiments import disk, legs
from dafw._results.checkpoint_file import CheckpointFile
from helpers import random_walk, shortened, twin


def service(first, last, **options):
    times = np.arange(first, last + 1)
    scenario = random_walk(observations=dafw.Observations(time=times, value=np.sin(times), sigma=1), members=5)
    with dafw.run_experiment(scenario, [0, 1], **options) as result:
        return result.load()


class Listener:
    def __init__(self, action):
        self.action = action

    @dafw.hookimpl
    def dafw_progress(self, completed, total):
        self.action(completed, total)


def interrupted(at, *span, **options):
    def stop(completed, total):
        if completed == at:
            raise KeyboardInterrupt

    with dafw.use_plugin(Listener(stop)), pytest.raises(KeyboardInterrupt):
        service(*span, **options)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(legs, "_MOST_VALUES", 1)  # a leg for each analysis
    return tmp_path / "level.nc"


def edited(change):
    def edit(path):
        with netCDF4.Dataset(path, "a") as file:
            change(file)

    return edit


def zero_the_checkpoints(file):
    file["checkpoints/content"][-500:] = 0


def shift_a_time(file):
    file["time"][1] = 2.5


DAMAGES = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-900]),
    "empty": lambda path: path.write_bytes(b""),
    "text": lambda path: path.write_text("notes"),
    "saved again": lambda path: dafw.save(xr.load_dataset(path), path),
    "no result": lambda path: xr.Dataset({"a": 1}).to_netcdf(path),
    "newer": edited(lambda file: file.setncattr("dafw_format_version", 99)),
    "variable lost": edited(lambda file: file.renameVariable("state", "level")),
    "time lost": edited(shift_a_time),
    "checkpoint damaged": edited(zero_the_checkpoints),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_file_that_cannot_be_continued_is_refused_and_left_alone(damage, path):
    service(1, 4, output=path)
    DAMAGES[damage](path)
    before = path.read_bytes()
    with pytest.raises(dafw.InputError, match=r"level\.nc.*left as it is"):
        service(5, 5, output=path, resume=True)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("continuing", [False, True])
@pytest.mark.parametrize("lost", ["run-0-0/rows-*", "run-0-1/rows-*", "run-0-0/checkpoint.npz"])
def test_lost_files_of_progress_are_computed_again(lost, continuing, path):
    if continuing:
        service(1, 4, output=path)
    first = 5 if continuing else 1
    interrupted(14, first, 8, output=path, resume=True)
    min(path.with_name("level.nc.parts").glob(lost)).unlink()
    with pytest.warns(dafw.DafwWarning, match="missing, so it is run again"):
        xr.testing.assert_equal(service(first, 8, output=path, resume=True), service(1, 8))


def test_with_every_checkpoint_lost_the_earlier_observations_are_still_used(path):
    service(1, 4, output=path)
    interrupted(6, 5, 8, output=path, resume=True)
    for folder in path.with_name("level.nc.parts").glob("run-*"):
        shutil.rmtree(folder)
    xr.testing.assert_equal(service(5, 8, output=path, resume=True), service(1, 8))


def test_lost_rows_are_noticed_in_a_folder_that_did_not_count_them(path):
    interrupted(5, 1, 8, output=path)
    folder = path.with_name("level.nc.parts") / "run-0-0"
    checkpoint = CheckpointFile.read(folder / "checkpoint.npz")
    del checkpoint.header["row_files"]
    checkpoint.write(folder / "checkpoint.npz")
    max(folder.glob("rows-*")).unlink()
    with pytest.warns(dafw.DafwWarning, match="run again"):
        xr.testing.assert_equal(service(1, 8, output=path, resume=True), service(1, 8))


def test_rows_that_vanish_during_a_run_give_no_result(path):
    def purge(completed, total):
        if completed == 3:
            min(path.with_name("level.nc.parts").glob("run-*/rows-*")).unlink()

    with dafw.use_plugin(Listener(purge)), pytest.raises(dafw.DafwError, match="gone missing"):
        service(1, 4, output=path)
    assert not path.exists()


def test_progress_without_its_manifest_is_refused_and_kept(path):
    interrupted(3, 1, 8, output=path)
    path.with_name("level.nc.parts").joinpath("manifest.npz").unlink()
    with pytest.raises(dafw.InputError, match="manifest.npz is missing"):
        service(1, 8, output=path, resume=True)
    assert len(list(path.parent.glob("*/run-*/*"))) == 4


def test_progress_advances_with_every_leg(path):
    reports = []
    with dafw.use_plugin(Listener(lambda *counts: reports.append(counts))):
        service(1, 3)
    assert list(dict.fromkeys(reports)) == [(completed, 6) for completed in range(1, 7)]


@pytest.mark.parametrize("changes", [{}, {"keep": "summaries"}, {"lag": 1, "keep_every": 2}])
def test_the_size_of_a_large_result_is_told_before_it_is_computed(changes, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(disk, "_LARGE", 10**6)
    cases = {"many": shortened(twin(members=40, **changes), 60), "few": shortened(twin(members=5, **changes), 60)}
    told = []
    with caplog.at_level(logging.INFO, "dafw"), dafw.use_plugin(Listener(lambda *_: told.append(caplog.text))):
        dafw.run_experiment(cases, range(3), output=tmp_path / "a.nc").close()
    megabytes = float(told[0].split("needs about ")[1].split(" MB")[0])
    assert megabytes == pytest.approx((tmp_path / "a.nc").stat().st_size / 1e6, rel=0.1)
    assert "--keep-every" in told[0] and ("--keep summaries" in told[0]) == ("keep" not in changes)


def test_a_disk_that_is_too_small_is_noticed_at_once(tmp_path, monkeypatch):
    scenario = shortened(twin(), 10)
    dafw.run_experiment(scenario, output=tmp_path / "a.nc").close()
    size, usage = (tmp_path / "a.nc").stat().st_size, collections.namedtuple("usage", "free")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(1.3 * size))
    with pytest.warns(dafw.DafwWarning, match="but the disk has"):
        dafw.run_experiment(scenario, output=tmp_path / "b.nc").close()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(0.3 * size))
    with pytest.raises(dafw.InputError, match="but the disk has"):
        dafw.run_experiment(scenario, output=tmp_path / "c.nc")
