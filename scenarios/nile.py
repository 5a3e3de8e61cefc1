"""The annual flow of the Nile at Aswan, 1871-1970.

The series is in the public domain. Cobb (1978) first analysed it, and this copy comes from statsmodels.
"""

import sys
from importlib.resources import files

import numpy as np

import dafw
from dafw_classic import LinearGaussian


def cases() -> dict[str, dafw.Scenario]:
    """The measured flow of the Nile under the local-level model. The exact log evidence is -639.30."""
    with (files("dafw_scenarios") / "nile.csv").open() as table:
        years, volumes = np.loadtxt(table, delimiter=",", skiprows=1, unpack=True)
    model = LinearGaussian(
        initial_mean=1000, initial_covariance=1e5, noise_covariance=1469.1, units="1e8 m3", time_units="year"
    )
    scenario = dafw.Scenario(
        model=model,
        start=1871,  # the prior is on the level in the first year, so no step precedes that observation
        observations=dafw.Observations(time=years, value=volumes),
        likelihood=dafw.Gaussian(sigma=15099**0.5),
        members=10_000,
    )
    return {"bootstrap": scenario}


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
