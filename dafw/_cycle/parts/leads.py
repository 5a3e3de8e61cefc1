"""Forecasts beyond the last analysis."""

import math
from collections.abc import Callable, Iterable, Iterator

from dafw._cycle.notes import Snapshot
from dafw._cycle.parts.part import Part
from dafw._cycle.parts.truth import Truth
from dafw._cycle.state import NOTHING, RunState
from dafw._interfaces import Propagator
from dafw._state import Ensemble, Window, carried
from dafw._support import InputError, located, serial_blas


def looking_ahead(propagator: Propagator, state: RunState, seed: int) -> Callable[[Ensemble, Window, int], Ensemble]:
    """A function that takes members through the numbered windows after the state's time, held to the promises."""
    watch = state.watch

    def advance(members: Ensemble, window: Window, number: int) -> Ensemble:
        nonlocal watch
        noise = propagator.noise(len(members), window, seed, f"lead after {state.completed}", number)
        members, _, watch = propagator.checked_forecast(members, [(window, noise)], watch)
        return members

    return advance


def forecasts(
    propagator: Propagator, state: RunState, seed: int, leads: Iterable[float]
) -> Iterator[tuple[Window, Ensemble]]:
    """For each of these times after the state's: the window up to it, and the members."""
    members, window, advance = state.ensemble, Window(state.time, state.time), looking_ahead(propagator, state, seed)
    for number, lead in enumerate(leads):
        if not window.stop <= state.time + lead < math.inf:
            raise InputError(f"lead times must be finite and increasing from zero, unlike {lead}")
        window = Window(window.stop, state.time + float(lead))
        with located(f"at lead time {lead:g}"), serial_blas():
            members = advance(members, window, number)
        yield window, members


class Leads(Part):
    """Records the scenario's `leads` once the run has finished, scored against the truth if there is one."""

    def closing_notes(self, state: RunState) -> Iterator[Snapshot]:
        leads = self.description.leads.ravel().tolist() if state.completed == len(self.description.schedule) else []
        truth, target = state.truth, NOTHING
        for number, (window, members) in enumerate(forecasts(self.propagator, state, self.seed, leads)):
            if truth is not None:
                twin = Truth(self.setup, self.seed, self.propagator)
                truth, target = twin.advance(truth, window, "truth lead", number)
            seed, weights = (self.seed, state.completed + number), members.weights.values
            masses = members.forecast_mass, carried(members).ledger
            yield Snapshot("lead", number, members.state, weights, truth=target, seed=seed, masses=masses)
