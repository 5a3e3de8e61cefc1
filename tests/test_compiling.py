import os
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dafw
import plain
from dafw_transport import Transport
from helpers import advance, python, shortened, twin

SCRIPT = """
import sys
from numba.core import event
import dafw
import constants

def cap(r):
    return min(r, constants.TOP)

class Mine(dafw.Limiter):
    @staticmethod
    def psi(r):
        return max(0.0, cap(r))

with event.install_recorder("numba:compile") as recorder:
    result = dafw.load_experiment("twin")["koren-bootstrap"].replace({"model.limiter": Mine}).run()
print(len(recorder.buffer), float(result.crps.mean()))
"""


def stepped(limiter):
    model = Transport(time_step=0.004, initial_field=0, drift=1, limiter=limiter)
    return advance(model, plain.initial(64)[None], 50)[0]


def test_psi_matches_the_built_in_slopes_where_differences_vanish_too():
    class Koren(dafw.Limiter):
        @staticmethod
        def psi(r):
            return max(0.0, min(2 * r, (1 + 2 * r) / 3, 2.0))

    class Unlimited(dafw.Limiter):
        keeps = ()

        @staticmethod
        def psi(r):
            return (1 + 2 * r) / 3

    np.testing.assert_allclose(stepped(Koren), stepped("koren"), rtol=0, atol=1e-13)
    np.testing.assert_allclose(stepped(Unlimited), stepped("unlimited"), rtol=0, atol=1e-13)
    assert stepped(Koren).min() >= 0


def test_limiters_that_differ_only_in_what_they_read_stay_apart():
    def capped(top):
        settings = types.ModuleType("settings")
        settings.top = top

        class Capped(dafw.Limiter):
            @staticmethod
            def psi(r):
                return max(0.0, min(r, settings.top))

        return Capped

    np.testing.assert_allclose(stepped(capped(1.0)), stepped("minmod"), rtol=0, atol=1e-13)
    np.testing.assert_allclose(stepped(capped(0.0)), stepped("upwind"), rtol=0, atol=1e-13)


def test_a_second_process_compiles_nothing_and_an_edit_recompiles(tmp_path):
    def run(script, top):
        (tmp_path / "mine.py").write_text(script)
        (tmp_path / "constants.py").write_text(f"TOP = {top}")
        finished = python("-B", "mine.py", cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
        compiled, crps = finished.stdout.split()
        return int(compiled), float(crps)

    # The name makes this limiter new to the cache of every test run.
    script = SCRIPT.replace("cap(", f"cap_{os.urandom(6).hex()}(")
    first = run(script, 1.0)
    assert first[0] > 0
    assert run(script, 1.0) == (0, first[1])
    for edited in (run(script, 0.5), run(script.replace("min(r,", "min(2 * r,"), 1.0)):
        assert edited[0] > 0
        assert edited[1] != first[1]


def test_runs_with_no_writable_cache_folder():
    # Permissions do not stop root, so numba is told that it found no folder.
    finished = python(
        "-c",
        "import numba.core.caching as c; c.CacheImpl._locator_classes = []; import dafw;"
        "print(float(dafw.load_experiment('twin')['koren-bootstrap'].run().crps.mean()))",
    )
    assert float(finished.stdout) == float(twin().run().crps.mean()), finished.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_runs_after_the_parent_used_threads():
    finished = python(
        "-c",
        """
import multiprocessing, dafw
dafw.set_threads(2)
def score(seed):
    return float(dafw.load_experiment("twin")["koren-bootstrap"].replace(members=256).run(seed).crps.mean())
own = score(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(score, [1]).get(60) == [own])
""",
    )
    assert finished.stdout.strip() == "True", finished.stderr


def test_threads_do_not_change_a_bit():
    results = []
    for threads in (1, 2, 3):
        dafw.set_threads(threads)
        results.append(shortened(twin(members=301)).run())
    assert results[0].equals(results[1])
    assert results[0].equals(results[2])


def test_several_callers_share_the_helpers():
    dafw.set_threads(1)
    model, start = twin().model, np.tile(plain.initial(64), (40, 1))
    noises = np.random.default_rng(0).standard_normal((3, 40, 16, 16))
    expected = [advance(model, start, 16, noise)[0] for noise in noises]
    dafw.set_threads(4)

    def agrees(number):
        return all(np.array_equal(advance(model, start, 16, noises[number])[0], expected[number]) for _ in range(300))

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(agrees, range(3))) == [True] * 3


def test_a_limiter_that_cannot_be_vectorised_works_quietly(capfd):
    unseen = np.random.default_rng().random()  # so that the cache cannot spare the compiler

    class Halving(dafw.Limiter):
        @staticmethod
        def psi(r):
            top = 2.0**40 * unseen + 2
            while top > 1:
                top = max(1.0, top / 1e4)
            return max(0.0, min(r, top)) if r < 1 else np.interp(r, (1.0, 2.0), (top, top))

    np.testing.assert_allclose(stepped(Halving), stepped("minmod"), rtol=0, atol=1e-13)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("upwinding", ["combined", "split"])
def test_an_exception_in_a_limiter_stops_the_run(upwinding, capfd):
    class Raises(dafw.Limiter):
        @staticmethod
        def psi(r):
            if 1 < r < 2:
                raise ValueError("out of range")
            return max(0.0, min(r, 1.0))

    with pytest.raises(dafw.NumericalError, match="Transport returned nan"):
        twin().replace({"model.limiter": Raises, "model.upwinding": upwinding}).run()
    assert capfd.readouterr() == ("", "")


def test_limiters_that_cannot_work_say_why():
    class Empty(dafw.Limiter):
        pass

    class Method(dafw.Limiter):
        def psi(self, r):
            return r

    class Opens(dafw.Limiter):
        @staticmethod
        def psi(r):
            return float(input())

    for limiter, reason in ((Empty, "must define psi"), (Method, "staticmethod"), (Opens, "cannot be compiled")):
        with pytest.raises(dafw.InputError, match=reason):
            stepped(limiter)
