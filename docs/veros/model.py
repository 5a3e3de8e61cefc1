"""Runs Veros's channel, always from restart files to restart files.

python model.py start            writes grid.nc, truth/0 and free/0
python model.py SOURCE TARGET    advances every restart file of one folder into another
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from veros import logger, veros_routine
from veros.core.numerics import calc_initial_conditions
from veros.setups.acc import ACCSetup

MEMBERS = 10
SPIN_UP_DAYS = 12
FORECAST_DAYS = 4


class Ocean(ACCSetup):
    @veros_routine
    def set_diagnostics(self, state):
        state.diagnostics.clear()  # restart files are the only output


def prepare(target, days, source=None):
    target.parent.mkdir(parents=True, exist_ok=True)
    settings = {"runlen": days * 86400, "restart_output_filename": str(target)}
    if source:
        settings["restart_input_filename"] = str(source)
    ocean = Ocean(override=settings)
    ocean.setup()
    return ocean


def perturb(state, rng):
    """Add a smooth random error of 0.5 K to the temperature."""
    variables = state.variables
    white = rng.normal(size=variables.maskT[2:-2, 2:-2].shape)
    smooth = gaussian_filter(white, sigma=3, mode=["wrap", "reflect", "reflect"])
    error = np.zeros(variables.maskT.shape)
    error[2:-2, 2:-2] = 0.5 * smooth / smooth.std()
    with variables.unlock():
        variables.temp = variables.temp + (error * variables.maskT)[..., None]
    calc_initial_conditions(state)


def write_grid(variables):
    """Write what a restart file lacks: the places of its cells and the mask, with no halo."""
    coordinates = {
        "x": ("x", variables.xt[2:-2], {"units": "degrees_east"}),
        "y": ("y", variables.yt[2:-2], {"units": "degrees_north"}),
        "z": ("z", -variables.zt, {"units": "m", "positive": "down"}),
    }
    wet = variables.maskT[2:-2, 2:-2, -1].astype("int8")
    xr.Dataset({"mask": (("x", "y"), wet)}, coordinates).to_netcdf("grid.nc")


def start():
    rng = np.random.default_rng(1)
    members = [Path(f"free/0/member{number}.h5") for number in range(MEMBERS)]
    for target in [Path("truth/0/truth.h5"), *members]:
        ocean = prepare(target, SPIN_UP_DAYS)
        perturb(ocean.state, rng)
        ocean.run(show_progress_bar=False)
    write_grid(ocean.state.variables)


def advance(source, target):
    for path in sorted(source.glob("*.h5")):
        prepare(target / path.name, FORECAST_DAYS, source=path).run(show_progress_bar=False)


if __name__ == "__main__":
    logger.disable("veros")
    match sys.argv[1:]:
        case ["start"]:
            start()
        case [source, target]:
            advance(Path(source), Path(target))
        case _:
            sys.exit(__doc__)
