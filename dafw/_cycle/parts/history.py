"""What an analysis may need of the earlier ones."""

import functools
from collections.abc import Iterator

import numpy as np

from dafw._cycle.parts.part import Note, Part, RunState, Step
from dafw._cycle.state import Setup
from dafw._interfaces import Propagator
from dafw._observing import Observer, correlated_rows, sensors
from dafw._state import Window, carrying
from dafw._support import Array

_HORIZON = 14  # time scales, after which an error keeps under a millionth of what it was


def _observer(setup: Setup, assimilated: Array, index: int) -> Observer:
    """That of the values which were assimilated at an earlier time."""
    schedule = setup.description.schedule
    batch, values = schedule.batch(index), assimilated[schedule.batch_rows(index)]
    used = ~np.isnan(values)
    batch.value = np.where(used, values, batch.value)
    return setup.observer(batch, None if used.all() else used)


class History(Part):
    """Keeps the values that were really assimilated, so that a filter can replay the whole run."""

    def start(self, state: RunState) -> RunState:
        members = carrying(state.ensemble, history=np.zeros(len(state.ensemble)))
        return state._replace(ensemble=members, assimilated=np.full(len(self.description.schedule.table), np.nan))

    def prepare(self, state: RunState, step: Step) -> RunState:
        step.earlier = functools.partial(self._earlier, state)
        return state

    def _earlier(self, state: RunState) -> Iterator[tuple[Window, Observer]]:
        for index in range(state.completed):
            yield self.description.schedule.window(index), _observer(self.setup, state.assimilated, index)

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        if step.comparison is not None:
            # In place, as a copy at every step would be quadratic. No earlier state reads these rows.
            unused = step.comparison.rejected | step.comparison.withheld
            state.assimilated[step.rows] = np.where(unused, np.nan, step.observed.value)
        return state


class LatestErrors(Part):
    """For errors that are correlated in time: members carry their state at each sensor's latest observation.

    That tells them the error of that observation, and every filter updates it as it would a smoother's past.
    """

    def __init__(self, setup: Setup, seed: int, propagator: Propagator) -> None:
        super().__init__(setup, seed, propagator)
        self._states: dict[int, Array] = {}
        self._latest: dict[object, tuple[int, float]] = {}  # each sensor's time index, and when it is forgotten
        self._seen = 0

    def _needed(self, state: RunState) -> list[int]:
        """The indices of the times to carry, newest first."""
        if self._seen > state.completed:
            self._latest, self._seen = {}, 0
        for index in range(self._seen, state.completed):
            batch = _observer(self.setup, state.assimilated, index).observed
            for errors, _, own in correlated_rows(self.setup.likelihood, batch):
                if errors.time_scale:
                    self._latest |= dict.fromkeys(sensors(own), (index, own.time + _HORIZON * errors.time_scale))
        self._latest = {key: entry for key, entry in self._latest.items() if entry[1] > state.time}
        self._seen = state.completed
        return sorted({index for index, _ in self._latest.values()}, reverse=True)

    def prepare(self, state: RunState, step: Step) -> RunState:
        if step.index == state.completed:
            step.remembered = self._needed(state)
            step.context = [_observer(self.setup, state.assimilated, index) for index in step.remembered]
        return state

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        members = state.ensemble
        if step.remembered:
            own = members.past[:, -len(step.remembered) * members.state.shape[1] :]
            self._states = dict(zip(step.remembered, np.hsplit(own, len(step.remembered)), strict=True))
        self._states[step.index] = members.state
        if step.age:
            return state
        past, self._states = np.hstack([members.state[:, :0], *map(self._states.__getitem__, self._needed(state))]), {}
        return state._replace(ensemble=carrying(members, past=past))
