"""A slotted disc and a smooth hill, wound up and unwound by a deforming flow with divergence-free noise."""

import sys

import numpy as np

import dafw
from dafw import Array
from dafw_kalman import LETKF, Conservative
from dafw_transport import StreamFunction, Transport2D

END = 2.0


def shapes(x: Array, y: Array) -> Array:
    """The disc above the hill."""
    disc = (np.hypot(x - 0.5, y - 0.75) < 0.15) & ((abs(x - 0.5) > 0.03) | (y > 0.83))
    return np.asarray(disc + np.cos(np.pi / 2 * np.hypot(x - 0.35, y - 0.3).clip(0, 0.18) / 0.18) ** 2)


def eddies(x: Array, y: Array) -> list[Array]:
    """Nine stream functions that vanish on the edges."""
    waves = [(i, j) for i in (1, 2, 3) for j in (1, 2, 3)]
    return [0.02 / (i * i + j * j) * np.sin(np.pi * i * x) * np.sin(np.pi * j * y) for i, j in waves]


def cases() -> dict[str, dafw.Scenario]:
    """Two shapes in a deforming flow on 64 x 64 cells, against a truth on 128 x 128."""
    model = Transport2D(
        cells=64,
        time_step=1 / 256,
        initial_field=shapes,
        drift=StreamFunction(lambda x, y: (np.sin(np.pi * x) * np.sin(np.pi * y)) ** 2 / np.pi),
        drift_factor=lambda time: np.cos(np.pi * time / END),
        basis=StreamFunction(eddies),
    )
    sensors = np.meshgrid(*[model.space.axes[1].centres[1::4]] * 2)
    base = dafw.Scenario(
        model=model,
        truth=dafw.Twin({"cells": 128, "time_step": 1 / 512, "limiter": "koren"}),
        observations=dafw.Observations.regular(END * np.arange(1, 17) / 16, *sensors),
        likelihood=dafw.Gaussian(sigma=0.02),
        members=32,
    )
    letkf = LETKF(half_width=5 / 64, prior_inflation=1.3)
    chosen = {"free": "none", "bootstrap": "bootstrap", "letkf": letkf, "conservative-letkf": Conservative(base=letkf)}
    return {name: base.replace(filter=choice) for name, choice in chosen.items()}


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
