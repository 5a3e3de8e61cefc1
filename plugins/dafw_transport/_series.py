"""Settings that vary in time: a number, a function of an array of times, or (times, values)."""

from typing import Any

import numpy as np

import dafw
from dafw import Array
from dafw_transport._base import sampled

_MOST_SAMPLES = 10**6


def check_series(series: Any, name: str) -> None:
    """Refuse a setting that is neither a function, a number nor a series."""
    if callable(series):
        return
    if series.ndim and (series.ndim != 2 or len(series) != 2 or not series.size or (np.diff(series[0]) <= 0).any()):
        raise dafw.InputError(f"{name} must be a number, a function of time, or (times, values) with increasing times")


def times_of_change(series: Any, window: dafw.Window, time_step: float) -> Array:
    """When a number, (times, values) or a function of time begins or ceases to change. A function is sampled."""
    if not callable(series):
        return _edges_of_change(series[0], series[1], tolerance=0.0) if np.ndim(series) == 2 else np.empty(0)
    times = np.linspace(window.start, window.stop, int(np.clip(window.duration / time_step, 2, _MOST_SAMPLES)))
    try:
        with np.errstate(all="ignore"):
            values = sampled(series, "a series", times)
    except Exception:  # it need not be defined so far ahead
        return np.array([np.inf])
    edges = _edges_of_change(times, values, tolerance=1e-9 * np.ptp(values))
    return np.array([np.inf]) if window.stop in edges else edges


def _edges_of_change(times: Array, values: Array, tolerance: float) -> Array:
    changing = np.pad(abs(np.diff(values)) > tolerance, 1)
    return np.asarray(times[changing[1:] != changing[:-1]])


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
