"""The standard Lorenz-63 benchmark. Published analysis RMSE: etkf 0.60, particle 0.28."""

import sys

import numpy as np

import dafw
from dafw_classic import Lorenz63
from dafw_kalman import ETKF
from dafw_particle import Regularised


def cases() -> dict[str, dafw.Scenario]:
    """The Lorenz-63 benchmark: all three variables observed every 0.25, with variance 2."""
    base = dafw.Scenario(
        model=Lorenz63(),
        truth=dafw.Twin(),
        observations=dafw.Observations.regular(0.25 * np.arange(1, 1002), x=range(3)),
        likelihood=dafw.Gaussian(sigma=2**0.5),
        spin_up=16,
    )
    return {
        "etkf": base.replace(members=10, filter=ETKF(inflation=1.02, rotation=True)),
        "particle": base.replace(members=800, filter=Regularised(threshold=0.2, bandwidth=0.9)),
    }


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
