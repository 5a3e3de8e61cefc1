from pathlib import Path

import numpy as np
import pytest

import dafw
from dafw.testing import check, checks
from dafw_classic import LinearGaussian
from dafw_kalman import ETKF
from dafw_particle import PCN, Additive, Bootstrap, Rerun
from dafw_transport import Stepper
from helpers import PROJECT

KINDS = ["model", "noise", "limiter", "stepper", "filter", "resampler", "jitterer", "metric", "likelihood", "prior"]


@pytest.mark.parametrize("component", [item for kind in KINDS for item in dafw.registered(kind).values()])
def test_every_built_in_passes(component):
    found = checks(component, variables=True)
    assert not any(item.name.endswith("can be built") for item in found)
    for item in found:
        item()


def subclass(base, **members):
    return type("Wrong", (base,), members)


def model(advance, **members):
    return subclass(LinearGaussian, advance=advance, **members)


def resampler(indices):
    return subclass(dafw.Resampler, indices=lambda self, weights, rng: indices(weights, rng))


def careless(weights, rng, side):
    return weights.cumsum().searchsorted((np.arange(len(weights)) + rng.random()) / len(weights), side)


class Untempered(PCN):
    def move(self, ensemble, problem, temperature, rng):
        return super().move(ensemble, problem, 1.0, rng)


class CountsTwice(Bootstrap):
    def analyse(self, forecast, problem, rng):
        return super().analyse(forecast.replace(log_likelihood=2 * forecast.log_likelihood), problem, rng)


WRONG = [
    (subclass(dafw.Limiter, psi=staticmethod(lambda r: 1.0)), r"psi\(0\) = 1 must lie from 0 to 0.*goes negative"),
    (subclass(dafw.Limiter, psi=staticmethod(lambda r: max(0.0, min(2 * r, 2.1)))), r"psi\(2\) = 2.1"),
    (subclass(dafw.Limiter, psi=staticmethod(lambda r: np.sqrt(r)), keeps=()), "NaN"),
    (subclass(Stepper, terms={(1, 0): (1, 0.5)}), "moves the centre of mass by 0.125"),
    (subclass(dafw.NoiseModel, increments=lambda self, normals, step: abs(normals)), "drift"),
    (model(lambda self, state, *_: state[:, 0]), "must return an array of shape"),
    (model(lambda self, state, *_: state + np.random.default_rng().random()), "two answers"),
    (model(lambda self, state, *_: np.add(state, 1, out=state)), "changed its input"),
    (model(lambda self, state, *_: state - state.mean()), "run alone"),
    (model(lambda self, state, *_: 0.9 * state, keeps={"mass"}), "mass was not kept"),
    (resampler(lambda weights, rng: careless(weights, rng, "right")), "out of range"),
    (resampler(lambda weights, rng: careless(weights, rng, "left")), r"zero weight was picked.*\[0.  0.5 0.5\]"),
    (resampler(lambda weights, rng: np.full(len(weights), weights.argmax())), "in proportion"),
    (subclass(Additive, keeps={"positivity"}), r"member \d+, cell \d+ is -"),
    (subclass(Rerun, exact=True), "must be 0.[56]000"),
    (Untempered, "must be 0.[56]000"),
    (
        subclass(dafw.Jitterer, move=lambda self, members, *_: (members.replace(state=members.state + 1), 1)),
        "with_state",
    ),
    (subclass(ETKF, keeps={"positivity"}), "positivity failed"),
    (CountsTwice, "mean must be 0.6000"),
    (subclass(dafw.Filter, analyse=lambda self, forecast, *_: forecast), "must return dafw.Analysis"),
    (subclass(dafw.Metric, score=lambda self, sample: sample.members.mean()), "zero weight"),
    (subclass(dafw.Metric, score=lambda self, sample: sample.members[0, 0]), "reordering"),
    (subclass(dafw.Filter), "can be built"),
    (subclass(Bootstrap, keeps={"masss"}), "Did you mean 'mass'"),
]


@pytest.mark.parametrize(("component", "example"), WRONG, ids=[example for _, example in WRONG])
def test_a_wrong_component_fails_with_an_example(component, example):
    with pytest.raises(AssertionError, match=f"(?s){example}"):
        check(component)


def test_the_command_takes_names_and_files_and_exits_with_1_on_a_failure(command):
    assert command("check", "koren", "gaussian", PROJECT / "examples" / "dafw-example" / "dafw_example.py")[0] == 0
    Path("mine.py").write_text("import dafw\nclass Mine(dafw.Limiter):\n    psi = staticmethod(lambda r: r)")
    status, output, _ = command("check", "mine.py")
    assert status == 1
    assert "psi(-1) = -1 must lie from 0 to 0" in output
    assert command("check", "korn")[0] == 2
