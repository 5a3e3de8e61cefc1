"""An external program's damaged output, its logs, its folder, and its end."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
import time

import netCDF4
import numpy as np
import psutil
import pytest

import dafw

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the programs are shell scripts")
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
# It leaves one child in its own process group, and `timeout` makes another group.
HANGS = 'sleep 60 & first=$!; timeout 60 sleep 60 & echo $$ $first $! > "$3.new"; mv "$3.new" "$3"; wait'
SCRIPT = f"""
import sys, dafw
dafw.set_threads(1)
model = dafw.ProgramModel(command=["sh", "-c", {HANGS!r}, "sh", "{{input}}", "{{output}}", "pids"], initial_mean=0)
dafw.Scenario(model=model, observations=dafw.Observations(time=1, x=0, value=0, sigma=1), members=2).run()
"""


def shell(text, *arguments, initial_mean=0.0, **settings):
    """The script has the input as $1, the output as $2, and then the arguments."""
    command = ["sh", "-c", text, "sh", "{input}", "{output}", *arguments]
    model = dafw.ProgramModel(command=command, initial_mean=initial_mean)
    table = dafw.Observations(time=1, x=0, value=0, sigma=10)
    return dafw.Scenario(model=model, observations=table, **{"filter": "none", "members": 2} | settings)


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def started(path):
    assert soon(path.exists)
    return [psutil.Process(int(number)) for number in path.read_text().split()]


def ended(processes):
    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return soon(lambda: not any(map(runs, processes)))


def answer(path, form, unlimited=False):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "odd"
        file.createDimension("x", None if unlimited else 300)
        file.createVariable("flag", "i1", ("x",))[:] = np.ones(300)
        file.createVariable("state", "f8", ("x",))[:] = np.arange(300)
    return path


@pytest.mark.parametrize("unlimited", [False, True])
@pytest.mark.parametrize("form", FORMATS)
def test_an_output_that_is_cut_short_names_its_member(tmp_path, form, unlimited):
    whole = answer(tmp_path / "answer.nc", form, unlimited)
    size = whole.stat().st_size

    def run(kept):
        return shell('head -c "$4" "$3" > "$2"', whole, kept, initial_mean=np.zeros(300)).run()

    np.testing.assert_array_equal(run(size).state[0, 1], np.arange(300))
    for kept in (0, 3, 30, size // 2, size - 1):
        with pytest.raises(dafw.NumericalError, match="member 0: its output is not a readable netCDF file"):
            run(kept)


def test_a_cut_output_counts_as_one_failure(tmp_path):
    whole = answer(tmp_path / "answer.nc", FORMATS[0])
    cut_twice = 'if mkdir "$3.1" || mkdir "$3.2"; then head -c 2000 "$3"; else cat "$3"; fi > "$2"'
    scenario = shell(f'case "$1" in */0.input.nc) {cut_twice};; *) cp "$3" "$2";; esac', whole, max_failures=0.5)
    result = scenario.replace({"model.initial_mean": np.zeros(300)}).run()
    assert result.failed_members.item() == 1
    np.testing.assert_array_equal(result.state[0], [np.arange(300)] * 2)


def test_only_the_end_of_a_long_log_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    chatty = 'yes | head -c 20000000; echo; du -sk "$3" >&2; exit 3'
    with pytest.raises(dafw.NumericalError, match="status 3") as caught:
        shell(chatty, tmp_path).run()
    assert len(str(caught.value)) < 2500
    assert int(str(caught.value).splitlines()[-1].split()[0]) < 1000


def test_a_full_folder_is_no_failure_of_a_member(tmp_path, monkeypatch):
    def no_room(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", no_room)
    with pytest.raises(dafw.DafwError, match=f"folder {tmp_path}.*No space left") as caught:
        shell('head -c 100 "$1" > "$2"', max_failures=0.5).run()
    assert not isinstance(caught.value, dafw.NumericalError)


def test_a_missing_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(dafw.DafwError, match="could not make the temporary folder .*gone"):
        shell('cp "$1" "$2"', max_failures=0.5).run()


def test_what_a_program_leaves_running_is_stopped(tmp_path):
    shell('sleep 60 & echo $! >> "$3"; cp "$1" "$2"', tmp_path / "pids").run()
    numbers = set(map(int, (tmp_path / "pids").read_text().split()))
    assert len(numbers) == 2
    assert ended([process for process in psutil.process_iter() if process.pid in numbers])


@pytest.mark.parametrize("name", ["SIGHUP", "SIGKILL"])
def test_no_program_and_no_file_outlasts_a_script(tmp_path, name):
    text = f"import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)\n{SCRIPT}"
    with subprocess.Popen(
        [sys.executable, "-c", text], cwd=tmp_path, env=os.environ | {"TMPDIR": str(tmp_path)}
    ) as run:
        started(tmp_path / "pids")
        family = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(getattr(signal, name))
    assert len(family) >= 4
    assert ended(family)
    assert not list(tmp_path.glob("dafw-*"))


def test_under_nohup_the_run_goes_on(tmp_path):
    hangs_up = 'kill -HUP $PPID $$; cp "$1" "$2"'
    command = ["nohup", sys.executable, "-c", SCRIPT.replace(repr(HANGS), repr(hangs_up))]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60).returncode == 0


@pytest.mark.parametrize("event", ["the worker closes", "the task is given up"])
def test_a_worker_stops_its_program(tmp_path, event):
    distributed = pytest.importorskip("distributed")
    from dafw._experiments.cluster import _one_leg, _pack
    from dafw._experiments.pool import Pool

    options = {"processes": False, "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pool = Pool(client, _one_leg)
        pool.add("run", _pack(shell(HANGS, tmp_path / "pids")), 0, None)
        assert pool.wait() is None
        family = started(tmp_path / "pids")
        if event == "the worker closes":
            cluster.sync(cluster.workers[0].close, executor_wait=False)
        else:
            pool.clear()
        assert ended(family)
        pool.clear()


def test_a_file_with_no_room_stops_the_whole_experiment():
    cases = {"fine": shell('cp "$1" "$2"'), "full": shell('ulimit -f 1; exec cp "$1" "$2"', max_failures=0.5)}
    with pytest.raises(dafw.DafwError, match=r"could not write .*0\.output\.nc"):
        dafw.run_experiment(cases)
