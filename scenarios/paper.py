"""The set-up that the paper's experiments share."""

import numpy as np

import dafw
from dafw import Array
from dafw_transport import Transport

TIME_STEP = 9 / 1024
SAME_MODEL = dafw.Twin({"limiter": "koren"})
FINE_MODEL = dafw.Twin({"limiter": "koren", "noise": None, "cells": 256, "time_step": TIME_STEP / 4})


def initial_field(x: Array) -> Array:
    """A half sine wave and a plateau."""
    field = np.where(x < 0.25, np.sin(4 * np.pi * x), (x > 0.5) & (x < 0.8))
    return np.asarray(field, dtype=float)


def drift(x: Array) -> Array:
    """A compressible flow to the right."""
    return np.asarray((9 + np.sin(2 * np.pi * x)) / 20)


def basis(x: Array) -> Array:
    """Sixteen sine modes that fall off with the square of their wavenumber."""
    waves = np.arange(1, 17)[:, None]
    return np.asarray(3 * np.sin(2 * np.pi * waves * x) / (5 * np.pi * waves) ** 2)


def scenario(truth: dafw.Twin = SAME_MODEL, sigma: float = 0.1) -> dafw.Scenario:
    """64 members on 64 cells to t = 9, with every second cell observed every 16 steps."""
    model = Transport(cells=64, time_step=TIME_STEP, initial_field=initial_field, drift=drift, basis=basis)
    observations = dafw.Observations.regular(16 * TIME_STEP * np.arange(1, 65), model.space.axes[0].centres[::2])
    return dafw.Scenario(model=model, truth=truth, observations=observations, likelihood=dafw.Gaussian(sigma=sigma))


def limiters_and_filters(base: dafw.Scenario) -> dict[str, dafw.Scenario]:
    """With and without the limiter, and with and without the bootstrap filter."""
    return {
        f"{limiter}-{label}": base.replace({"model.limiter": limiter, "filter": name})
        for label, name in (("free", "none"), ("bootstrap", "bootstrap"))
        for limiter in ("unlimited", "koren")
    }
