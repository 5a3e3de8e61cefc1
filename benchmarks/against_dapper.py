"""The five Lorenz benchmarks against DAPPER, each with its truth, observations and scores."""

import functools
from typing import Any

from timing import available, header, report, side_by_side

import dafw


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
        report(f"{experiment}, {case}", "DAPPER", side_by_side(functools.partial(run_dapper, *setup), ours.run, 3))
