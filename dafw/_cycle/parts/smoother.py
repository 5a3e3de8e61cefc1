"""The fixed-lag smoother. The members carry their past states, so any filter that updates them smooths."""

import numpy as np

from dafw._cycle.notes import Snapshot
from dafw._cycle.parts.part import Note, Part, RunState, Step
from dafw._cycle.state import NOTHING
from dafw._interfaces import state_of_age
from dafw._state import carrying


class Smoother(Part):
    """Records each state once `lag` later analyses have acted on it, or as many as there are."""

    def prepare(self, state: RunState, step: Step) -> RunState:
        members, lag, cells = state.ensemble, self.description.lag, self.description.space.size
        if step.true_state.size:
            state = state._replace(past_truths=np.vstack([step.true_state, *state.past_truths[:lag]]))
        step.remembered = range(step.index - 1, max(step.index - lag, 0) - 1, -1)
        past = np.hstack([members.state, members.past])[:, : lag * cells] if step.index else members.past
        return state._replace(ensemble=carrying(members, past=past))

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        if step.index >= self.description.lag:
            notes.append(self._snapshot(state, self.description.lag))
        return state

    def closing_notes(self, state: RunState) -> list[Snapshot]:
        return [self._snapshot(state, age) for age in reversed(range(min(self.description.lag, state.completed)))]

    def _snapshot(self, state: RunState, age: int) -> Snapshot:
        members, row = state.ensemble, state.completed - 1 - age
        truth = state.past_truths[age] if state.past_truths.size else NOTHING
        smoothed = state_of_age(members, age)
        return Snapshot("smoothed", row, smoothed, members.weights.values, truth=truth, seed=(self.seed, row))
