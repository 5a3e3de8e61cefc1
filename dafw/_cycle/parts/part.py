"""What every part can do."""

from collections.abc import Iterable

from dafw._cycle.notes import Note
from dafw._cycle.state import RunState, Setup
from dafw._cycle.step import Step
from dafw._interfaces import Propagator

__all__ = ["Note", "Part", "RunState", "Step"]


class Part:
    """Joins the loop at up to four points. Whatever it must remember goes into the `RunState` that it returns."""

    def __init__(self, setup: Setup, seed: int, propagator: Propagator) -> None:
        self.setup, self.description, self.seed = setup, setup.description, seed
        self.propagator, self.physics = propagator, propagator.physics

    def start(self, state: RunState) -> RunState:
        """Before the first step."""
        return state

    def prepare(self, state: RunState, step: Step) -> RunState:
        """Before each forecast."""
        return state

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        """After each analysis has been checked. It may add to the notes."""
        return state

    def closing_notes(self, state: RunState) -> Iterable[Note]:
        """The notes that depend on where the run stops. It may still go on afterwards."""
        return ()
