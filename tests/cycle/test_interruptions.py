"""A step happens whole or not at all, wherever Ctrl-C falls."""

import sys

import numpy as np
import pytest
import xarray as xr

import dafw
from dafw_classic import LinearGaussian
from helpers import random_walk, shortened, twin

pytestmark = pytest.mark.filterwarnings("ignore::dafw.DafwWarning")


def lasting_errors(**changes):
    return dafw.Scenario(
        model=LinearGaussian(initial_mean=[0, 0]),
        truth=dafw.Twin(),
        observations=dafw.Observations.regular(range(1, 7), x=[0, 1]),
        likelihood=dafw.CorrelatedGaussian(sigma=1, time_scale=2),
        filter="etkf",
        members=6,
        **changes,
    )


SCENARIOS = {
    "smoothed twin": lambda: shortened(twin(members=6, lag=1, filter="pcn", output_times=[0.05], leads=[0.1]), 4),
    "lasting errors": lasting_errors,
    "window": lambda: lasting_errors(window=2, keep="summaries"),
    "measured": lambda: random_walk(members=6, parameters={"error_scale": "log-normal"}, metrics="spread-over-error"),
}


def step_until(run, line):
    """Step, with Ctrl-C at this line of Python among those that dafw executes. Returns the lines that were run."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += event == "line"
        # Python gives a signal no chance between the end of a `with` block and its exit, as a tracer could.
        if event == "line" and count >= line and not frame.f_code.co_filename.endswith("threads.py"):
            raise KeyboardInterrupt
        return trace

    def enter(frame, event, argument):
        return trace if frame.f_globals.get("__name__", "").startswith("dafw") else None

    usual = sys.gettrace()
    sys.settrace(enter)
    try:
        run.step()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(usual)
    return count


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_run_that_is_interrupted_anywhere_ends_with_the_bits_of_an_unbroken_one(name, tmp_path):
    scenario, rng = SCENARIOS[name](), np.random.default_rng(0)
    unbroken = dafw.Run(scenario)
    results, lines = {0: unbroken.result()}, {}
    while not unbroken.finished:
        first = unbroken.completed
        lines[first] = step_until(unbroken, np.inf)
        results[unbroken.completed] = unbroken.result()
    for trial in range(12):
        run = dafw.Run(scenario)
        while not run.finished:
            first = run.completed
            step_until(run, rng.integers(1, lines[first]))
            if trial % 4 == 0:
                xr.testing.assert_equal(run.result(), results[run.completed])
            if trial % 4 == 1:
                run.save_checkpoint(tmp_path / "run.npz")
                run = dafw.Run.resume(scenario, tmp_path / "run.npz")
            if run.completed == first:
                run.step()
        xr.testing.assert_equal(run.result(), scenario.run())


def test_each_of_the_last_lines_of_a_step_may_be_interrupted():
    scenario = random_walk(members=3, metrics=["rmse"])
    expected, lines = scenario.run(), step_until(dafw.Run(scenario), np.inf)
    for line in range(lines - 60, lines + 1):
        run = dafw.Run(scenario)
        step_until(run, line)
        while not run.finished:
            run.step()
        xr.testing.assert_equal(run.result(), expected)
