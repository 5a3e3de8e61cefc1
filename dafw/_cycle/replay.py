"""Lets a filter run the model again from the last analysis, across the times that were only recorded since."""

import math
from collections.abc import Sequence

import numpy as np

from dafw._cycle.state import Departure, RunState
from dafw._cycle.step import Step
from dafw._interfaces import Propagator, noise_shape_of
from dafw._state import Ensemble, Late, Window, carried, carrying
from dafw._support import Array, require_memory


def departure_after(before: RunState, steps: Sequence[Step]) -> Departure | None:
    """Where the next analysis may run the model again from, if that lies before these steps."""
    assimilated = any(step.observer is not None and len(step.observer.observed) for step in steps)
    if assimilated or steps[-1].failures:  # the copy of a member has not come by its own normals
        return None
    return before.departure or Departure(before.completed, before.ensemble.state, carried(before.ensemble).ledger)


def replaying_from(
    departure: Departure, forecast: Ensemble, propagator: Propagator, windows: Sequence[Window], seed: int
) -> Ensemble:
    """The forecast with its `start` at the departure, and the normals of the `windows` since then before its own."""
    items = carried(forecast)
    noise = Late(_joined_noise, propagator, dict(enumerate(windows, departure.first)), seed, items.replay.noise)
    replay = items.replay._replace(start=departure.state, ledger=departure.ledger, noise=noise)
    return carrying(forecast, replay=replay)


def _joined_noise(propagator: Propagator, windows: dict[int, Window], seed: int, latest: Array) -> Array:
    """The numbered windows' normals, drawn again, and then the `latest`. Steps that fit keep their shape."""
    members = len(latest)
    values = sum(math.prod(noise_shape_of(propagator.physics.model, window)) for window in windows.values())
    require_memory(4 * members * values, "the noise since the last observation", "use fewer members or steps")
    parts = [propagator.noise(members, window, seed, "noise", index) for index, window in windows.items()]
    parts = [part for part in (*parts, latest) if part.size] or [latest]
    if all(part.ndim > 1 and part.shape[2:] == parts[0].shape[2:] for part in parts):
        return np.concatenate(parts, axis=1)
    return np.hstack([part.reshape(members, -1) for part in parts])
