"""The one time loop: forecast, analysis, checks, record."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dafw._archive import Archive, pack_pieces, unpack_pieces
from dafw._checkpoint import continued, identity, restore, snapshot
from dafw._dynamics import FLOWS, Advance, Dynamics, require_finite
from dafw._ensemble import Ensemble
from dafw._errors import DafwError, InputError, NumericalError, located
from dafw._files import PathLike, check_writable
from dafw._interfaces import Analysis
from dafw._invariants import check_promises, mass_errors
from dafw._layout import Layout, assemble
from dafw._memory import require_memory
from dafw._observations import Batch
from dafw._problem import Problem
from dafw._recorder import Recorder, recorded_values
from dafw._registry import manager
from dafw._sample import Sample
from dafw._space import regrid
from dafw._streams import stream
from dafw._threads import serial_blas
from dafw._types import Array, Mask
from dafw._variables import Piece
from dafw._window import Window

if TYPE_CHECKING:
    import xarray as xr

    from dafw._scenario import Scenario


def check_seed(seed: object) -> int:
    """The seed as an integer that a netCDF file can hold."""
    if not isinstance(seed, numbers.Integral) or isinstance(seed, bool) or not 0 <= int(seed) < 2**63:
        raise InputError(f"a seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)


def require_working_memory(scenario: Scenario) -> None:
    """Refuse a scenario whose ensemble and noise cannot fit."""
    schedule = scenario._schedule
    longest = schedule.window(int(np.diff(schedule.times, prepend=scenario.start).argmax()))
    noise = math.prod(Dynamics(scenario.model, {}).noise_shape(longest))
    cells = scenario.model.space.size * (1 + min(scenario.lag, len(schedule)))
    what = f"a run of {scenario.members:,} members, with {cells:,} cells and {noise:,} normals each,"
    require_memory(scenario.members * (8 * cells + 4 * noise + 16), what, "use fewer members, cells or steps")


class Run:
    """A scenario under way, which can be stepped one analysis at a time.

    Attributes:
        scenario, seed: what is being run.
        ensemble: the `Ensemble` after the latest analysis.
        completed: the number of analyses made.
        log_evidence: the log density of all observations so far.
    """

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self.scenario = scenario
        self.seed = check_seed(seed)
        self.completed = 0
        self.log_evidence = 0.0
        require_working_memory(scenario)
        self._schedule = schedule = scenario._schedule
        self._promised = scenario.keeps
        self._dynamics = Dynamics(scenario.model, scenario.parameters)
        self._recorder = Recorder(scenario, self.seed)
        self._pieces: list[Piece] = []
        self._truth: Ensemble | None = None
        with serial_blas():
            drawn = self._dynamics.draw(scenario.members, stream(self.seed, "start", 0))
            if (model := scenario._truth_model) is not None:
                priors = {name: prior for name, prior in scenario.parameters.items() if name in model.parameter_names}
                self._truth_dynamics = Dynamics(model, priors)
                self._truth = self._truth_dynamics.draw(1, stream(self.seed, "truth start", 0))
        self.ensemble = drawn._carrying(history=np.zeros(scenario.members)) if scenario.parameters else drawn
        self._largest = float(abs(drawn.state).max())
        self._budget: dict[str, float] = {}
        self._past_truths = np.empty((0, self._dynamics.space.size))
        # Moves in parameter space replay the whole run, so they need the values that were really used.
        self._assimilated = np.full(len(schedule.table) if scenario.parameters else 0, np.nan)

    def __repr__(self) -> str:
        return f"<Run of seed {self.seed} at time {self.time:g}: {self.completed} of {len(self._schedule)} analyses>"

    @property
    def time(self) -> float:
        """The model time of `ensemble`."""
        return float(self._schedule.times[self.completed - 1]) if self.completed else self.scenario.start

    @property
    def finished(self) -> bool:
        """Whether every analysis has been made."""
        return self.completed == len(self._schedule)

    def step(self) -> Ensemble:
        """Forecast to the next time, analyse there, and return the new ensemble."""
        if self.finished:
            raise InputError("the run has finished: no time is left to step to")
        self._advance(most=1)
        return self.ensemble

    def forecast(self, leads: Iterable[float]) -> Iterator[Ensemble]:
        """The ensemble at each of these increasing times after the latest analysis. The run itself stays put."""
        ensemble, now, largest, purpose = self.ensemble, self.time, self._largest, f"lead after {self.completed}"
        window = Window(now, now)
        for number, lead in enumerate(leads):
            if not window.stop <= now + lead < math.inf:
                raise InputError(f"lead times must be finite and increasing from zero, unlike {lead}")
            window = Window(window.stop, now + float(lead))
            with located(f"at lead time {lead:g}"), serial_blas():
                noise = self._dynamics.noise(len(ensemble), window, self.seed, purpose, number)
                ensemble, _ = self._dynamics.forecast(ensemble, window, noise)
                largest = max(largest, float(ensemble.state.max()))
                self._measure(ensemble, largest, "forecast")
            yield ensemble

    def result(self) -> xr.Dataset:
        """The labelled result so far. Times that are still to come are missing values."""
        self._pieces += self._recorder.drain()
        return assemble(Layout.single(self.scenario, self.seed), {(): self._pieces + self._closing_pieces()})

    def save_checkpoint(self, path: PathLike) -> None:
        """Write all that `Run.resume` needs, with the result so far."""
        self._pieces += self._recorder.drain()
        (snapshot(self) | identity(self.scenario, "scenario") | pack_pieces(self._pieces)).write(check_writable(path))

    @classmethod
    def resume(cls, scenario: Scenario, path: PathLike) -> Run:
        """The run that was saved at `path`. The scenario must be the same, but it may have newer observations."""
        archive = Archive.read(Path(path).expanduser())
        if "scenario" not in archive.header:
            raise InputError(f"{path} was not written by Run.save_checkpoint")
        reached = archive.header["time"] if archive.header["completed"] else -math.inf
        run = cls(continued(scenario, archive, "scenario", reached), archive.header["seed"])
        restore(run, archive)
        run._pieces = unpack_pieces(archive)
        return run

    def _require_room_for_result(self) -> None:
        advice = "keep less (keep='summaries' or keep_every), or write to a file with run_experiment"
        require_memory(3 * recorded_values(self.scenario), "the result of this run", advice)

    def _spread_members(self, advance: Advance) -> None:
        self._dynamics = Dynamics(self.scenario.model, self.scenario.parameters, advance)

    def _advance(self, most: float = math.inf, seconds: float = math.inf) -> None:
        stop, deadline = min(len(self._schedule), self.completed + most), time.monotonic() + seconds
        announce = manager().hook.dafw_analysis_finished
        listeners = bool(announce.get_hookimpls())
        with serial_blas():
            while self.completed < stop:
                try:
                    self._cycle(self.completed)
                except DafwError as error:
                    label = self._schedule.labels(self._schedule.times[self.completed :][:1])[0]
                    error.args = (f"at time {label} (analysis {self.completed}): {error}",)
                    raise
                if listeners:
                    announce(run=self)
                if time.monotonic() > deadline:
                    break

    def _cycle(self, index: int) -> None:
        scenario, schedule, dynamics = self.scenario, self._schedule, self._dynamics
        window, rows, before = schedule.window(index), schedule.rows(index), self.ensemble
        truth, true_state = self._advance_truth(self._truth, window, "truth noise", index)
        observed = self._observe(index, true_state)

        runs_before = dynamics.member_runs
        if scenario.lag and index:
            before = before._carrying(
                past=np.hstack([before.state, before.past])[:, : scenario.lag * dynamics.space.size]
            )
        noise = dynamics.noise(scenario.members, window, self.seed, "noise", index)
        forecast, model_diagnostics = dynamics.forecast(before, window, noise)
        largest = max(self._largest, float(forecast.state.flat[forecast.state.argmax()]))
        # A filter could hide a broken forecast by discarding the member, so both are checked.
        forecast_mass, _ = self._measure(forecast, largest, "forecast")

        everything = Problem(scenario, dynamics, window, observed, self._earlier)
        predicted = everything.predict(forecast.state) if len(observed) else np.empty((scenario.members, 0))
        against_observed = Sample(predicted, observed.value, forecast.weights.values, seed=(self.seed, index))
        withheld = schedule.withheld[rows]
        rejected = self._outliers(observed, against_observed) & ~withheld
        used = ~(withheld | rejected)
        analysis = self._analyse(forecast, everything, predicted, used, index)
        ensemble = analysis.ensemble
        mass, errors = self._measure(ensemble, largest, "analysis")

        if scenario.parameters:
            self._assimilated[rows] = np.where(used, observed.value, np.nan)
            if used.any():
                latest = everything._restricted(used).log_likelihood(ensemble.state)
                ensemble = ensemble._carrying(history=ensemble._get("history") + latest)
        log_evidence = self.log_evidence + (analysis.log_evidence or 0.0)
        budget = self._balanced(before, forecast, forecast_mass, ensemble, mass, model_diagnostics)
        recorder, weights = self._recorder, ensemble.weights.values
        analysed = Sample(
            ensemble.state, true_state, weights, space=dynamics.space, mass_errors=errors, seed=(self.seed, index)
        )
        recorder.state(index, analysed, dynamics.parameters(ensemble))
        if len(observed):
            after = predicted if ensemble.state is forecast.state else everything.predict(ensemble.state)
            recorder.observations(index, observed, against_observed, after, weights, rejected)
        recorder.diagnostics(index, forecast, model_diagnostics, analysis.diagnostics)
        recorder.numbers(
            index, budget | {"log_evidence": log_evidence, "model_runs": dynamics.member_runs - runs_before}
        )
        if scenario.lag:
            if index >= scenario.lag:
                recorder.smoothed(index - scenario.lag, self._smoothed(ensemble, scenario.lag))
            if true_state.size:
                self._past_truths = np.vstack([true_state, self._past_truths])[: scenario.lag]

        self.ensemble, self._truth, self.log_evidence = ensemble, truth, log_evidence
        self._largest, self._budget, self.completed = largest, budget, index + 1

    def _advance_truth(
        self, truth: Ensemble | None, window: Window, purpose: str, index: int
    ) -> tuple[Ensemble | None, Array]:
        if truth is None:
            return None, np.empty(0)
        dynamics = self._truth_dynamics
        try:
            truth, _ = dynamics.forecast(truth, window, dynamics.noise(1, window, self.seed, purpose, index))
        except DafwError as error:
            error.args = (f"in the truth, {error}",)
            raise
        return truth, regrid(truth.state, dynamics.space, self._dynamics.space)[0]

    def _observe(self, index: int, true_state: Array) -> Batch:
        observed = self._schedule.batch(index)
        if self._schedule.table.value is not None or not len(observed):
            return observed
        exact = Problem(self.scenario, self._dynamics, self._schedule.window(index), observed).predict(true_state[None])
        rng = stream(self.seed, "observations", index)
        return self._schedule.batch(index, self.scenario.likelihood.simulate(observed, exact[0], rng))

    def _earlier(self) -> Iterator[tuple[Window, Batch]]:
        for index in range(self.completed):
            batch = self._schedule.batch(index, self._assimilated[self._schedule.rows(index)])
            yield self._schedule.window(index), batch._select(~np.isnan(batch.value))

    def _outliers(self, observed: Batch, forecast: Sample) -> Mask:
        if self.scenario.outlier_threshold is None or not len(observed):
            return np.zeros(len(observed), dtype=bool)
        deviation = np.sqrt(forecast.variance + self.scenario.likelihood.scale(observed, forecast.mean) ** 2)
        excess = forecast.mean - observed.value
        return np.where(observed.below_limit, excess, abs(excess)) > self.scenario.outlier_threshold * deviation

    def _analyse(self, forecast: Ensemble, problem: Problem, predicted: Array, used: Mask, index: int) -> Analysis:
        count = np.count_nonzero(used)
        if not count:
            return Analysis(forecast)
        if count < len(used):
            problem, predicted = problem._restricted(used), predicted[:, used]
        forecast = forecast.replace(log_likelihood=problem._log_density(predicted))
        analysis = self.scenario.filter.analyse(forecast, problem, stream(self.seed, "filter", index))
        name = f"the filter {type(self.scenario.filter).__name__}"
        if not isinstance(analysis, Analysis) or not isinstance(analysis.ensemble, Ensemble):
            raise InputError(f"{name} must return dafw.Analysis(ensemble), not {type(analysis).__name__}")
        state, weights = analysis.ensemble.state, analysis.ensemble.weights.values
        if state.shape != forecast.state.shape:
            raise InputError(f"{name} changed the shape of the state from {forecast.state.shape} to {state.shape}")
        require_finite(state, name)
        if weights.shape != (len(state),) or not abs(np.add.reduce(weights) - 1) < 1e-9:
            raise NumericalError(f"{name} must return one weight for each member, summing to 1")
        if analysis.log_evidence is not None:
            return analysis
        return Analysis(analysis.ensemble, forecast.weights.updated(forecast.log_likelihood)[1], analysis.diagnostics)

    def _measure(self, ensemble: Ensemble, largest: float, stage: str) -> tuple[Array, Array]:
        mass = self._dynamics.mass(ensemble)
        errors = mass_errors(mass, ensemble._get("ledger"))
        check_promises(self._promised, ensemble.state, errors, largest, stage)
        return mass, errors

    def _balanced(
        self,
        before: Ensemble,
        forecast: Ensemble,
        forecast_mass: Array,
        analysis: Ensemble,
        mass: Array,
        flows: Mapping[str, Array],
    ) -> dict[str, float]:
        if not self._budget and FLOWS.keys().isdisjoint([*self.scenario.model.long_names, *flows]):
            return {}
        weights = forecast.weights.values
        budget = dict(self._budget) or dict.fromkeys([*FLOWS, "mass_added"], 0.0)
        budget.setdefault("mass_initial", float(weights @ self._dynamics.mass(before)))
        for name in FLOWS.keys() & flows.keys():
            budget[name] += float(weights @ flows[name])
        budget["mass_stored"] = float(analysis.weights.values @ mass)
        budget["mass_added"] += budget["mass_stored"] - float(weights @ forecast_mass)
        return budget

    def _smoothed(self, ensemble: Ensemble, age: int) -> Sample:
        # `_past_truths` starts with the truth one analysis before `ensemble`.
        space = self._dynamics.space
        state = ensemble.past[:, (age - 1) * space.size : age * space.size]
        truth = self._past_truths[age - 1] if self._past_truths.size else ()
        return Sample(state, truth, ensemble.weights.values, space=space, seed=(self.seed, self.completed - age))

    def _closing_pieces(self) -> list[Piece]:
        """What depends on where the run stops: the smoother's last states, and the forecasts by lead time."""
        scenario, space, ensemble = self.scenario, self._dynamics.space, self.ensemble
        recorder, weights = Recorder(scenario, self.seed), ensemble.weights.values
        if self._truth is not None:
            recorder.true_parameters(self._truth_dynamics.parameters(self._truth))
        with serial_blas():
            pending = np.hstack([ensemble.state, ensemble.past]).reshape(len(ensemble), -1, space.size)
            for age in reversed(range(min(scenario.lag, self.completed))):
                index = self.completed - 1 - age
                target = self._past_truths[age] if self._past_truths.size else ()
                recorder.smoothed(index, Sample(pending[:, age], target, weights, space=space, seed=(self.seed, index)))
            for number, sample in enumerate(self._scored_leads() if self.finished else ()):
                recorder.lead(number, sample)
        return recorder.drain()

    def _scored_leads(self) -> Iterator[Sample]:
        truth, start, space = self._truth, self.time, self._dynamics.space
        leads = self.scenario.leads.ravel()
        for number, (lead, ensemble) in enumerate(zip(leads.tolist(), self.forecast(leads), strict=True)):
            truth, true_state = self._advance_truth(truth, Window(start, self.time + lead), "truth lead", number)
            errors = mass_errors(self._dynamics.mass(ensemble), ensemble._get("ledger"))
            seed, start = (self.seed, self.completed + number), self.time + lead
            yield Sample(
                ensemble.state, true_state, ensemble.weights.values, space=space, mass_errors=errors, seed=seed
            )
