"""The Lorenz benchmarks against DAPPER, each with its truth, observations and scores."""

import functools
from typing import Any

from timing import available, header, report, side_by_side, with_new_seeds

import dafw
from dafw_kalman import IEnKS


def quiet_dapper() -> Any:
    import dapper.da_methods
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    return dapper.da_methods


def run_dapper(model: Any, method: Any, data: Any = None) -> None:
    truth, observations = data or model.simulate()
    method.assimilate(model, truth, observations, liveplots=False)
    method.stats.average_in_time()


def main() -> None:
    header()
    if not available("dapper"):
        return
    methods = quiet_dapper()
    from dapper.mods import Chronology
    from dapper.mods.Lorenz63.sakov2012 import HMM as LORENZ63
    from dapper.mods.Lorenz96.sakov2008 import HMM as LORENZ96

    theirs = {
        ("lorenz63", "etkf"): (LORENZ63, methods.EnKF("Sqrt", N=10, infl=1.02, rot=True)),
        ("lorenz63", "particle"): (LORENZ63, methods.PartFilt(N=800, reg=0.9, NER=0.2)),
        ("lorenz96", "enkf"): (LORENZ96, methods.EnKF("PertObs", N=40, infl=1.06)),
        ("lorenz96", "etkf"): (LORENZ96, methods.EnKF("Sqrt", N=24, infl=1.013, rot=True)),
        ("lorenz96", "letkf"): (LORENZ96, methods.LETKF(N=7, rot=True, infl=1.04, loc_rad=4)),
    }
    for (experiment, case), setup in theirs.items():
        ours = dafw.load_experiment(experiment)[case]
        report(
            f"{experiment}, {case}",
            "DAPPER",
            side_by_side(functools.partial(run_dapper, *setup), with_new_seeds(ours.run), 3),
        )

    sparse = LORENZ96.copy()
    sparse.tseq = Chronology(0.05, dko=12, Ko=400, BurnIn=20)
    iterative = functools.partial(methods.iEnKS, "Sqrt", Lag=1, nIter=10, rot=True)
    lorenz63 = dafw.load_experiment("lorenz63")["etkf"].replace(filter=IEnKS(inflation=1.02, rotation=True))
    for work, setup, ours in [
        ("lorenz63, ienks", (LORENZ63, iterative(N=10, infl=1.02)), lorenz63),
        (
            "lorenz96-sparse, ienks",
            (sparse, iterative(N=25, infl=1.2)),
            dafw.load_experiment("lorenz96-sparse")["ienks"],
        ),
    ]:
        report(work, "DAPPER", side_by_side(functools.partial(run_dapper, *setup), with_new_seeds(ours.run), 1))
