"""The one time loop: forecast, analyse, check, take notes."""

import numpy as np

from dafw._components import declares
from dafw._cycle.analysing import Analyser
from dafw._cycle.notes import Note
from dafw._cycle.parts.budget import Budget
from dafw._cycle.parts.history import History, LatestErrors
from dafw._cycle.parts.leads import Leads
from dafw._cycle.parts.members import Members
from dafw._cycle.parts.observed import MeasuredScores, Tracker
from dafw._cycle.parts.smoother import Smoother
from dafw._cycle.parts.truth import Truth
from dafw._cycle.replay import departure_after, replaying_from
from dafw._cycle.state import RunState, Setup
from dafw._cycle.step import Step
from dafw._interfaces import Advance, Physics, Propagator, state_of_age
from dafw._observing import correlated_parts
from dafw._state import Ensemble, Watch, carried, carrying
from dafw._support import Array, NumericalError, stream


class Loop:
    """Takes a run from one state to the next. `advance` replaces the model's own, to spread its members."""

    def __init__(self, setup: Setup, seed: int, advance: Advance | None = None) -> None:
        run = setup.description
        self._setup, self._seed, self._schedule = setup, seed, run.schedule
        self._physics = Physics(setup.model, run.parameters)
        self.propagator = Propagator(self._physics, advance, setup.max_failures)
        self._analyser = Analyser(setup, seed, self.propagator)
        self._analysed_at = run.schedule.gathered(setup.window)
        in_time = any(errors.time_scale for errors in correlated_parts(setup.likelihood).values())
        wanted = {
            Truth: setup.truth is not None,
            History: run.parameters or setup.whole_record or in_time,
            Tracker: not declares(setup.filter, "ignores_observations"),
            MeasuredScores: setup.truth is None or run.schedule.any_withheld,
            Members: True,
            Budget: True,
            Smoother: run.lag,
            LatestErrors: in_time,
            Leads: run.leads.size,
        }
        self._parts = [part(setup, seed, self.propagator) for part, needed in wanted.items() if needed]

    def start(self) -> RunState:
        """The state before the first forecast."""
        members = self.propagator.draw(self._setup.description.members, stream(self._seed, "start", 0))
        watch = Watch.of(self._setup.keeps, self._physics.space, members.state)
        state = RunState(completed=0, time=self._schedule.clock.start, ensemble=members, log_evidence=0.0, watch=watch)
        for part in self._parts:
            state = part.start(state)
        return state

    def cycle(self, state: RunState) -> tuple[RunState, list[Note]]:
        """The state one analysis later, and the notes for the result. An analysis may take several times."""
        last = self._analysed_at[state.completed]
        steps = [Step(self._setup, index, age=last - index) for index in range(state.completed, last + 1)]
        for step in steps:
            for part in self._parts:
                state = part.prepare(state, step)

        runs, failures = self.propagator.member_runs, self.propagator.failures
        forecast, watch = self._forecast(state, steps)
        analysis = self._analyser.analyse(steps, forecast)
        steps[-1].diagnostics = analysis.diagnostics
        steps[-1].model_runs = self.propagator.member_runs - runs
        steps[-1].failures = self.propagator.failures - failures

        notes: list[Note] = []
        departure = departure_after(state, steps)
        for step in steps:
            members, step.ledger = self._at(analysis.ensemble, step.age, len(steps))
            step.mass = self._physics.mass(members)
            watch.check(members.state, step.mass, step.ledger, "analysis")
            state = state._replace(
                completed=step.index + 1,
                time=step.window.stop,
                ensemble=members,
                log_evidence=state.log_evidence + (0.0 if step.age else analysis.log_evidence or 0.0),
                watch=watch,
                departure=departure,
            )
            for part in self._parts:
                state = part.record(state, step, notes)
        return state, notes

    def _forecast(self, state: RunState, steps: list[Step]) -> tuple[Ensemble, Watch]:
        """The members after these steps. They are checked too, as a filter could hide a broken one by discarding it."""
        start, propagator = state.ensemble, self.propagator
        legs = [
            (step.window, propagator.noise(len(start), step.window, self._seed, "noise", step.index)) for step in steps
        ]
        try:
            forecast, arrivals, watch = propagator.checked_forecast(start, legs, state.watch)
        except NumericalError as error:
            if state.completed and not self._setup.filter.keeps and not self._setup.max_failures:
                error.args = (f"{error}. The filter may have put it where the model fails; see max_failures",)
            raise
        for step, (_, members, reported) in zip(steps, arrivals, strict=True):
            step.start, step.forecast, step.reported = start, members, reported
            if members.weights is not forecast.weights:  # failed members were replaced
                step.forecast = members.replace(weights=forecast.weights)
        if state.departure is not None and any(len(step.observed) for step in steps):
            steps[0].passed = [self._schedule.window(index) for index in range(state.departure.first, state.completed)]
            forecast = replaying_from(state.departure, forecast, propagator, steps[0].passed, self._seed)
        return forecast, watch

    def _at(self, members: Ensemble, age: int, times: int) -> tuple[Ensemble, Array]:
        """The analysed members at one of the `times` of their analysis, and the ledger of their masses there."""
        ledger, space = carried(members).ledger, self._physics.space
        if times == 1:
            return members, ledger
        if not age:
            return carrying(members, past=members.past[:, (times - 1) * space.size :].copy()), ledger
        count = len(space.fields)
        ledger = np.hstack([members.forecast_mass[:, age * count : (age + 1) * count], ledger[:, count:]])
        return members.replace(state=np.ascontiguousarray(state_of_age(members, age))), ledger

    def closing_notes(self, state: RunState) -> list[Note]:
        """The notes that hold only if the run stops here."""
        return [note for part in self._parts for note in part.closing_notes(state)]
