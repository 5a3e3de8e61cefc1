"""What enters a channel, and when."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._base import sampled


@attrs.frozen(kw_only=True)
class Release:
    """A `mass` of tracer put in at the place `x`, from `time` on: at once, or evenly over a `duration`."""

    x: float = fields.number()
    mass: float = fields.non_negative()
    time: float = fields.number(0.0)
    duration: float = fields.non_negative(0.0)


def step_edges(window: dafw.Window, time_step: float, releases: Sequence[Release]) -> Array:
    """Equal steps, cut again wherever a release starts or ends."""
    count, length = window.steps(time_step)
    edges = window.start + length * np.arange(count + 1)
    edges[-1] = window.stop
    events = [time for release in releases for time in (release.time, release.time + release.duration)]
    inside = [time for time in events if window.start < time < window.stop]
    return np.union1d(edges, inside) if inside else edges


def release_shares(edges: Array, releases: Sequence[Release]) -> tuple[Array, Array]:
    """The share of each release that comes at the start of each step, and during it: both (step, release)."""
    sudden, gradual = np.zeros((2, len(edges) - 1, len(releases)))
    for column, release in enumerate(releases):
        if release.duration:
            gradual[:, column] = np.diff(((edges - release.time) / release.duration).clip(0, 1))
        else:
            sudden[:, column] = edges[:-1] == release.time
    return sudden, gradual


def check_inflow(inflow: Any) -> None:
    """Refuse an inflow that is neither a function, a number nor a series."""
    if callable(inflow):
        return
    if inflow.ndim and (inflow.ndim != 2 or len(inflow) != 2 or not inflow.size or (np.diff(inflow[0]) <= 0).any()):
        raise dafw.InputError("inflow must be a number, a function of time, or (times, values) with increasing times")
    _require_non_negative(inflow[1] if inflow.ndim else inflow)


def _require_non_negative(values: Array) -> Array:
    if values.min() < 0:
        raise dafw.InputError(f"inflow is a concentration and cannot be negative, but reaches {values.min():g}")
    return values


def mean_inflows(inflow: Any, edges: Array) -> Array:
    """The inflow's mean over each step. For a series it is exact, so a short pulse keeps its mass."""
    if callable(inflow):
        middles, reach = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 12**0.5  # two-point Gauss rule
        return (
            _require_non_negative(
                sampled(inflow, "inflow", middles - reach) + sampled(inflow, "inflow", middles + reach)
            )
            / 2
        )
    if not inflow.ndim:
        return np.full(len(edges) - 1, float(inflow))
    times, values = inflow
    knots = np.union1d(edges, times[slice(*times.searchsorted(edges[[0, -1]]))])
    heights = np.interp(knots, times, values)
    areas = np.diff(knots) * (heights[1:] + heights[:-1]) / 2
    return np.asarray(np.add.reduceat(areas, knots.searchsorted(edges[:-1])) / np.diff(edges))
