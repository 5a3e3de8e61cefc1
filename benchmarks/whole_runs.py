"""Whole runs of the paper's experiments, against plain NumPy and against other frameworks running its model."""

from collections.abc import Callable

import numpy as np
from against_dapper import quiet_dapper, run_dapper
from timing import available, header, report, side_by_side, with_new_seeds

import dafw
import plain


def window(state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    members = np.atleast_2d(state)
    return plain.advance(members, rng.standard_normal((len(members), plain.WINDOW, plain.MODES))).reshape(state.shape)


def with_dapper(truth: np.ndarray, observations: np.ndarray) -> Callable[[], None]:
    methods, rng = quiet_dapper(), np.random.default_rng(0)
    import dapper.mods as modelling

    model = modelling.HiddenMarkovModel(
        modelling.Operator(M=64, model=lambda state, time, step: window(state, rng), noise=0),
        modelling.Operator(**modelling.partial_Id_Obs(64, np.arange(0, 64, 2)), noise=0.01),
        modelling.Chronology(plain.WINDOW * plain.DT, dko=1, Ko=63, BurnIn=0),
        modelling.GaussRV(mu=plain.initial(64), C=0),
    )
    data = np.vstack([plain.initial(64), truth]), observations
    return lambda: run_dapper(model, methods.PartFilt(N=64, NER=0.5, reg=0), data)


def with_particles(observations: np.ndarray) -> Callable[[], None]:
    import particles

    rng = np.random.default_rng(0)

    class Model(particles.FeynmanKac):
        def M0(self, count):
            return window(np.tile(plain.initial(64), (count, 1)), rng)

        def M(self, time, previous):
            return window(previous, rng)

        def logG(self, time, previous, state):
            return -((state[:, ::2] - observations[time]) ** 2).sum(axis=1) / 0.02

    return lambda: particles.SMC(fk=Model(len(observations)), N=64, ESSrmin=0.5).run()


def main() -> None:
    header()
    twin, truth = dafw.load_experiment("twin")["koren-bootstrap"], plain.truth_twin(np.random.default_rng(0))
    observations = truth[:, ::2] + 0.1 * np.random.default_rng(1).standard_normal((64, 32))
    report(
        "twin, koren-bootstrap", "plain.run", side_by_side(lambda: plain.run(truth, 0), with_new_seeds(twin.run), 15)
    )
    if available("dapper"):
        report(
            "twin, koren-bootstrap", "DAPPER", side_by_side(with_dapper(truth, observations), with_new_seeds(twin.run))
        )
    if available("particles"):
        report(
            "twin, koren-bootstrap",
            "particles, no scores",
            side_by_side(with_particles(observations), with_new_seeds(twin.run)),
        )
    frozen, fine = dafw.load_experiment("tempering")["frozen"], plain.truth_fine()
    measured = side_by_side(
        lambda: plain.run(fine, 0, sigma=0.01, stages=100, jitter="frozen"), with_new_seeds(frozen.run), 15
    )
    report("tempering, frozen", "plain.run", measured)
