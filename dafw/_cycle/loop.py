"""The one time loop: forecast, analyse, check, record."""

import functools

import numpy as np

from dafw._cycle.analysing import Analyser
from dafw._cycle.parts.budget import Budget
from dafw._cycle.parts.history import History, LatestErrors
from dafw._cycle.parts.leads import Leads
from dafw._cycle.parts.observed import MeasuredScores, Tracker
from dafw._cycle.parts.part import Part
from dafw._cycle.parts.smoother import Smoother
from dafw._cycle.parts.truth import Truth
from dafw._cycle.recorder import Analysed, Recorder
from dafw._cycle.replay import Departure, replaying_from
from dafw._cycle.state import RunState, Setup
from dafw._cycle.step import Agenda, Step
from dafw._interfaces import Advance, Dynamics, state_of_age
from dafw._observing import FREE_FILTER, correlated_parts
from dafw._state import Ensemble, Watch, carried, carrying
from dafw._support import Array, NumericalError, stream
from dafw._support.streams import late_stream


class _Members(Part):
    """What every run records."""

    def record(self, state: RunState, step: Step, recorder: Recorder) -> RunState:
        members, index = state.ensemble, step.index
        weights = members.weights.values
        recorder.analysis(
            Analysed(
                index,
                members.state,
                step.true_state,
                weights,
                (step.mass, step.ledger),
                (self.seed, index),
                step.forecast.weights.values,
                state.log_evidence,
                step.model_runs,
                step.observed.value,
                step.rows,
                step.comparison,
                step.reported,
                step.diagnostics,
            )
        )
        if self.dynamics.priors:
            recorder.parameters(step.index, self.dynamics.parameters(members), weights)
        if self.setup.max_failures:
            recorder.numbers(step.index, {"failed_members": step.failures})
        return state


class Loop:
    """Takes a run from one state to the next. `advance` replaces the model's own, to spread its members."""

    def __init__(self, setup: Setup, seed: int, advance: Advance | None = None) -> None:
        run = setup.description
        self._setup, self._seed, self._schedule = setup, seed, run.schedule
        self.dynamics = Dynamics(setup.model, run.parameters, advance, setup.max_failures)
        self._analysed_at = run.schedule.gathered(setup.window)
        in_time = any(errors.time_scale for errors in correlated_parts(setup.likelihood).values())
        self._analyser = Analyser(setup, self.dynamics)
        self._agenda = Agenda(setup, functools.partial(stream if self._analyser.draws else late_stream, seed, "filter"))
        wanted = {
            Truth: setup.truth is not None,
            History: run.parameters or setup.whole_record or in_time,
            Tracker: run.configuration["filter"]["class"] != FREE_FILTER,
            MeasuredScores: setup.truth is None or run.schedule.any_withheld,
            _Members: True,
            Budget: run.mass_units is not None or run.space.variables or not setup.built_in_model,
            Smoother: run.lag,
            LatestErrors: in_time,
            Leads: run.leads.size,
        }
        self._parts = [part(setup, seed, self.dynamics) for part, needed in wanted.items() if needed]
        self._preparing = [part for part in self._parts if type(part).prepare is not Part.prepare]
        self._recording = [part for part in self._parts if type(part).record is not Part.record]

    def start(self) -> RunState:
        """The state before the first forecast."""
        members = self.dynamics.draw(self._setup.description.members, stream(self._seed, "start", 0))
        watch = Watch.of(self._setup.keeps, self.dynamics.space, members.state)
        state = RunState(0, self._schedule.clock.start, members, 0.0, watch)
        for part in self._parts:
            state = part.start(state)
        return state

    def cycle(self, state: RunState, recorder: Recorder) -> RunState:
        """The state one analysis later: forecast, analyse, check, record. An analysis may take several times."""
        dynamics, last = self.dynamics, self._analysed_at[state.completed]
        steps = []
        for index in range(state.completed, last + 1):
            steps.append(step := self._agenda.take(index))
            step.age = last - index
            for part in self._preparing:
                state = part.prepare(state, step)
        runs, failures = dynamics.member_runs, dynamics.failures

        forecast, watch = self._forecast(state, steps)
        if state.departure is not None and any(len(own.observed) for own in steps):
            passed = steps[0].passed = list(map(self._schedule.window, range(state.departure.first, state.completed)))
            forecast = replaying_from(state.departure, forecast, dynamics, passed, self._seed)

        analysis = self._analyser.analyse(steps, forecast)
        step.diagnostics, log_evidence = analysis.diagnostics, state.log_evidence + (analysis.log_evidence or 0.0)
        step.model_runs, step.failures = dynamics.member_runs - runs, dynamics.failures - failures
        departure = self._departure(state, steps)

        for step in steps:
            members, step.ledger = self._at(analysis.ensemble, step.age, len(steps))
            step.mass = dynamics.mass(members)
            if watch.promised:
                watch.check(members.state, step.mass, step.ledger, "analysis")

            evidence = state.log_evidence if step.age else log_evidence
            state = state._replace(
                completed=step.index + 1,
                time=step.window.stop,
                ensemble=members,
                log_evidence=evidence,
                watch=watch,
                departure=departure,
                truth=step.truth,
            )
            for part in self._recording:
                state = part.record(state, step, recorder)
        return state

    def _departure(self, before: RunState, steps: list[Step]) -> Departure | None:
        """Where the next analysis may run the model again from, if that lies before these steps."""
        assimilated = any(step.observer is not None and len(step.observer.observed) for step in steps)
        if assimilated or steps[-1].failures:  # the copy of a member has not come by its own normals
            return None
        return before.departure or Departure(before.completed, before.ensemble.state, carried(before.ensemble).ledger)

    def _forecast(self, state: RunState, steps: list[Step]) -> tuple[Ensemble, Watch]:
        """It is checked too, because a filter could hide a broken member by discarding it."""
        start, dynamics, legs = state.ensemble, self.dynamics, []
        for step in steps:
            legs.append((step.window, dynamics.noise(len(start.state), step.window, self._seed, "noise", step.index)))
        try:
            forecast, arrivals, watch = dynamics.checked_forecast(start, legs, state.watch)
        except NumericalError as error:
            if state.completed and not self._setup.filter.keeps and not self._setup.max_failures:
                error.args = (f"{error}. The filter may have put it where the model fails; see max_failures",)
            raise
        for step in steps:
            _, members, step.reported = arrivals[-1 - step.age]
            step.start, step.forecast = start, members
            if members.weights is not forecast.weights:  # failed members were replaced
                step.forecast = members.replace(weights=forecast.weights)
        return forecast, watch

    def _at(self, members: Ensemble, age: int, times: int) -> tuple[Ensemble, Array]:
        """The analysed members at one of the `times` of their analysis, and the ledger of their masses there."""
        items = carried(members)
        if times == 1:
            return members, items.ledger
        if not age:
            past = members.past[:, (times - 1) * self.dynamics.space.size :].copy()
            return carrying(members, items._replace(past=past)), items.ledger
        count = len(self.dynamics.fields)
        ledger = np.hstack([members.forecast_mass[:, age * count : (age + 1) * count], items.ledger[:, count:]])
        return members.replace(state=np.ascontiguousarray(state_of_age(members, age))), ledger

    def close(self, state: RunState, recorder: Recorder) -> None:
        """Record what depends on where the run stops."""
        for part in self._parts:
            part.close(state, recorder)
