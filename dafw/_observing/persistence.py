"""What the checks of a run need to know of correlated errors, from a likelihood as a configuration describes it."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from dafw._support import AnyArray, Array


def stated_correlations(likelihood: dict[str, Any]) -> dict[str | None, dict[str, Any]]:
    """The settings of each `CorrelatedGaussian` by its variable, or under None if one serves all."""
    parts: dict[Any, Any] = {None: likelihood} if "class" in likelihood else likelihood
    return {name: part for name, part in parts.items() if {"length", "covariance", "time_scale"} <= part.keys()}


def correlation_of(likelihood: dict[str, Any], variables: AnyArray | None, count: int) -> tuple[AnyArray, Array]:
    """For each row, whether its error is correlated between places, and its time scale or else zero."""
    in_space, time_scales = np.zeros(count, dtype=bool), np.zeros(count)
    for name, part in stated_correlations(likelihood).items():
        rows = slice(None) if name is None else variables == name
        in_space[rows] = part["length"] is not None or part["covariance"] is not None
        time_scales[rows] = part["time_scale"] or 0.0
    return in_space, time_scales


def persistence(sensors: Iterable[Hashable], times: Array, time_scales: Array) -> Array:
    """The correlation of each row's error with that of its sensor's row before. The rows are in the order of time."""
    found = np.zeros(len(times))
    latest: dict[Hashable, float] = {}
    for row, (sensor, time, scale) in enumerate(zip(sensors, times.tolist(), time_scales.tolist(), strict=True)):
        if scale:
            found[row] = math.exp((latest.get(sensor, -math.inf) - time) / scale)
            latest[sensor] = time
    return found
