"""Dye in Antietam Creek, Maryland, after the USGS release of 24 March 1970.

Units are km, hours, micrograms a litre and grams, which makes areas square metres. The priors use only what is
known before the release: distances, discharges, the mass, and the ranges of small rivers.
"""

import sys
from functools import partial

import numpy as np

import dafw
from dafw_kalman import Conservative, EnKF
from dafw_particle import AdaptiveTempering, ParameterMove
from dafw_transport import SSP22, Channel, Release

STATIONS = np.array([2.575, 9.576, 21.485, 29.612, 42.245, 49.165, 59.224, 66.707])
DISCHARGES = 3.6 * np.array([5.097, 5.239, 7.362, 7.787, 8.495, 10.194, 12.176, 12.743])  # m3/s as m2 km/h


def cases() -> dict[str, dafw.Scenario]:
    """Dye in Antietam Creek, with speed, dispersion, decay and mass estimated. A twin, unless given observations."""
    model = Channel(
        cells=704,
        domain=(-1.1, 69.3),
        time_step=0.5,
        stepper=SSP22(),
        discharge=lambda x: np.interp(x, STATIONS, DISCHARGES),
        speed=1.14,
        reaches=STATIONS[:-1],
        releases=[Release(x=0, mass=2470)],
        units="ug/L",
        length_units="km",
        time_units="h",
        mass_units="g",
    )
    # Two standard deviations span about 0.1 to 1 m/s, 1 to 100 m2/s, and 0.001 to 0.1 an hour.
    by_reach = partial(dafw.LogNormal, size=len(STATIONS), dimension="reach", correlation=0.85)
    parameters = {
        "speed": by_reach(median=1.14, factor=1.8, lower=0.18, upper=5.4, units="km/h"),
        "dispersion": by_reach(median=0.036, factor=3, upper=0.5, units="km2/h"),
        "decay": dafw.LogNormal(median=0.01, factor=3, upper=1, units="1/h"),
        "mass": dafw.LogNormal(median=2470, factor=1.2, units="g"),
    }
    base = dafw.Scenario(
        model=model,
        parameters=parameters,
        truth=dafw.Twin(),
        observations=dafw.Observations.regular(0.5 * np.arange(1, 121), x=STATIONS),
        likelihood=dafw.Gaussian(sigma=1.0, relative=0.2, relative_to="predicted"),
        members=256,
    )
    return {
        "particle": base.replace(filter=AdaptiveTempering(jitterer=ParameterMove(), resample_last=False)),
        "enkf": base.replace(filter=Conservative(base=EnKF(), keep_mass=False)),
        "free": base.replace(filter="none"),
    }


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
