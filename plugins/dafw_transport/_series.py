"""Settings that vary in time: a number, a function of an array of times, or (times, values)."""

from typing import Any

import numpy as np

import dafw
from dafw import Array
from dafw_transport._base import sampled


def check_series(series: Any, name: str) -> None:
    """Refuse a setting that is neither a function, a number nor a series."""
    if callable(series):
        return
    if series.ndim and (series.ndim != 2 or len(series) != 2 or not series.size or (np.diff(series[0]) <= 0).any()):
        raise dafw.InputError(f"{name} must be a number, a function of time, or (times, values) with increasing times")


def step_means(series: Any, edges: Array, name: str) -> Array:
    """A setting's mean over each step. For (times, values) it is exact, so a short pulse keeps its mass."""
    if callable(series):
        middles, reach = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 12**0.5  # two-point Gauss rule
        return np.asarray((sampled(series, name, middles - reach) + sampled(series, name, middles + reach)) / 2)
    if not series.ndim:
        return np.full(len(edges) - 1, float(series))
    times, values = series
    knots = np.union1d(edges, times[slice(*times.searchsorted(edges[[0, -1]]))])
    heights = np.interp(knots, times, values)
    areas = np.diff(knots) * (heights[1:] + heights[:-1]) / 2
    return np.asarray(np.add.reduceat(areas, knots.searchsorted(edges[:-1])) / np.diff(edges))
