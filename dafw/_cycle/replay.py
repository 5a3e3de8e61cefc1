"""Lets a filter run the model again from the last analysis, across the times that were only recorded since."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dafw._interfaces import Dynamics, noise_shape_of
from dafw._state import Ensemble, Window, carried, carrying
from dafw._state.ensemble import LateNoise
from dafw._support import Array, require_memory


class Departure(NamedTuple):
    """The members after the last analysis, before the window with the number `first`."""

    first: int
    state: Array
    ledger: Array


def replaying_from(
    departure: Departure, forecast: Ensemble, dynamics: Dynamics, windows: Sequence[Window], seed: int
) -> Ensemble:
    """The forecast with its `start` at the departure, and the normals of the `windows` since then before its own."""
    items = carried(forecast)
    noise = LateNoise(_joined_noise, dynamics, windows, seed, departure.first, items.replay.noise)
    replay = items.replay._replace(start=departure.state, ledger=departure.ledger, noise=noise)
    return carrying(forecast, items._replace(replay=replay))


def _joined_noise(dynamics: Dynamics, windows: Sequence[Window], seed: int, first: int, latest: Array) -> Array:
    """The windows' normals, drawn again, and then the `latest`. They keep their shape where steps can be joined."""
    members = len(latest)
    values = sum(math.prod(noise_shape_of(dynamics.model, window)) for window in windows)
    require_memory(4 * members * values, "the noise since the last observation", "use fewer members or steps")
    parts = [dynamics.noise(members, window, seed, "noise", index) for index, window in enumerate(windows, first)]
    parts = [part for part in (*parts, latest) if part.size] or [latest]
    if all(part.ndim > 1 and part.shape[2:] == parts[0].shape[2:] for part in parts):
        return np.concatenate(parts, axis=1)
    return np.hstack([part.reshape(members, -1) for part in parts])
