"""When short jobs are shared with a helper thread, on a clock that the test sets."""

import sys
import types

import numpy as np
import pytest

import dafw
from dafw_transport._machinery import contention, team
from helpers import shortened, twin


@pytest.fixture
def jobs(monkeypatch):
    """Starts jobs some time apart, in which the caller has this share of a processor. Gives whether each is shared."""
    clock = types.SimpleNamespace(now=100.0, used=3.0)
    monkeypatch.setattr(
        contention, "time", types.SimpleNamespace(monotonic=lambda: clock.now, thread_time=lambda: clock.used)
    )
    watch = contention.Contention()

    def start(count, apart, share):
        shared = []
        for _ in range(count):
            clock.now, clock.used = clock.now + apart, clock.used + share * apart
            shared.append(watch.allows_helpers())
        return shared

    return start


def test_a_caller_that_keeps_its_processor_has_helpers(jobs):
    assert all(jobs(2000, 0.001, 0.9))


def test_a_pause_between_runs_is_no_sign_of_a_busy_machine(jobs):
    assert all(jobs(30, 0.001, 1) + jobs(3, 0.1, 0) + jobs(30, 0.001, 1))


def test_a_caller_that_loses_its_processor_works_alone_until_the_machine_has_room(jobs):
    assert np.mean(jobs(30_000, 0.001, 0.6)) < 0.01
    assert all(jobs(8000, 0.001, 1)[6500:])


def test_one_hiccup_costs_only_a_short_rest(jobs):
    shared = jobs(100, 0.001, 1) + jobs(1, 0.015, 0) + jobs(1000, 0.001, 1)
    assert 0 < shared.count(False) < 110


@pytest.mark.skipif(sys.platform == "win32", reason="its processor clock is too coarse")
def test_long_jobs_are_shared_anyway_and_no_result_depends_on_it(monkeypatch):
    dafw.set_threads(2)
    try:
        states = []
        for allowed in (True, False):
            monkeypatch.setattr(team, "_contention", types.SimpleNamespace(allows_helpers=lambda now=allowed: now))
            assert (team.team_for(8, 200_000)[1], team.team_for(8, 10**7)[1]) == (allowed, 1)
            states.append(shortened(twin()).run().state)
    finally:
        dafw.set_threads(None)
    np.testing.assert_array_equal(*states)
