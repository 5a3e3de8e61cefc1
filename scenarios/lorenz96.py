"""The standard Lorenz-96 benchmark. Published analysis RMSE: enkf 0.22, etkf 0.18, letkf 0.22."""

import sys

import numpy as np

import dafw
from dafw_classic import Lorenz96
from dafw_kalman import ETKF, LETKF, EnKF


def cases() -> dict[str, dafw.Scenario]:
    """The Lorenz-96 benchmark: all 40 variables observed at every step, with variance 1."""
    base = dafw.Scenario(
        model=Lorenz96(),
        truth=dafw.Twin(),
        observations=dafw.Observations.regular(0.05 * np.arange(1, 1002), x=range(40)),
        likelihood=dafw.Gaussian(sigma=1),
        spin_up=20,
    )
    return {
        "enkf": base.replace(members=40, filter=EnKF(inflation=1.06)),
        "etkf": base.replace(members=24, filter=ETKF(inflation=1.013, rotation=True)),
        "letkf": base.replace(members=7, filter=LETKF(inflation=1.04, rotation=True, half_width=7.28)),
    }


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
