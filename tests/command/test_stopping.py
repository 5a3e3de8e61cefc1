"""Signals, closed pipes and full disks, each with its own exit status."""

import os
import signal
import subprocess
import sys

import pytest

from helpers import python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and /dev/full")
SCENARIO = """
import os, signal, time, numba, dafw
{setup}

def step(state, start, stop):
    if start == 1:
        {action}
    time.sleep(0.01)
    return state

model = dafw.FunctionModel(step=step, initial_mean=[0.0])
cases = dafw.Scenario(model=model, members=1, output_times=range(1, 30), metrics=[])
"""
IN_LLVM = """
import sys

def profile(frame, event, argument):
    if frame.f_code.co_name == "_raw_object_cache_notify":
        sys.setprofile(None)
        os.kill(os.getpid(), signal.SIGTERM)
"""
FINALISER = """
class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.parametrize(
    ("setup", "action", "status"),
    [
        (IN_LLVM, "sys.setprofile(profile); numba.njit(lambda x: x + 1)(1)", 143),
        (FINALISER, "Unlucky()", 143),
        ("", "signal.raise_signal(signal.SIGHUP)", 129),
    ],
    ids=["compiling", "finaliser", "hang-up"],
)
def test_no_signal_is_lost(setup, action, status, tmp_path):
    (tmp_path / "case.py").write_text(SCENARIO.format(setup=setup, action=action))
    heeding = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)}
    done = python("-m", "dafw", "run", "case.py", cwd=tmp_path, **heeding)
    assert (done.returncode, done.stderr) == (status, "stopped.\n")


def test_a_run_under_nohup_goes_on(tmp_path):
    (tmp_path / "case.py").write_text(SCENARIO.format(setup="", action="signal.raise_signal(signal.SIGHUP)"))
    ignoring = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)}
    assert python("-m", "dafw", "run", "case.py", cwd=tmp_path, **ignoring).returncode == 0


def listed(output):
    command = [sys.executable, "-m", "dafw", "list", "limiter"]
    done = subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True, timeout=120)
    return done.returncode, done.stderr


def test_output_that_cannot_be_written_is_not_status_1():
    full = os.open("/dev/full", os.O_WRONLY)
    assert listed(full) == (2, "error: could not write the standard output: No space left on device\n")
    reader, writer = os.pipe()
    os.close(reader)
    assert listed(writer) == (141, "")
    os.close(full), os.close(writer)
