"""A run as users step it, and as dafw drives it."""

from __future__ import annotations

import math
import numbers
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafw._components import manager
from dafw._cycle.checkpoint import restored, written
from dafw._cycle.continuing import continued, identity
from dafw._cycle.loop import Loop
from dafw._cycle.parts.leads import forecasts
from dafw._cycle.recorder import Recorder
from dafw._cycle.state import Setup, setup_of
from dafw._interfaces import Advance, noise_shape_of
from dafw._observing import lost_message
from dafw._results import CheckpointFile, Layout, RowBlock, assemble, pack_blocks, recorded_values, unpack_blocks
from dafw._state import Ensemble, Window
from dafw._support import (
    Array,
    DafwError,
    DafwWarning,
    InputError,
    PathLike,
    check_writable,
    require_memory,
    serial_blas,
    xr,
)

if TYPE_CHECKING:
    from dafw._cycle.scenario import Scenario


def check_seed(seed: object) -> int:
    """The seed as an integer that a netCDF file can hold."""
    if not isinstance(seed, numbers.Integral) or isinstance(seed, bool) or not 0 <= int(seed) < 2**63:
        raise InputError(f"a seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)


def require_working_memory(setup: Setup) -> None:
    """Refuse a run whose ensemble and noise cannot fit."""
    run, schedule = setup.description, setup.description.schedule
    noise = math.prod(noise_shape_of(setup.model, schedule.longest_window))
    times = 1 if setup.window is None else int(np.bincount(schedule.gathered(setup.window)).max())
    cells, noise = run.space.size * ((times + 1) // 2 + min(run.lag, len(schedule))), noise * times
    what = f"a run of {run.members:,} members, with {cells:,} cells and {noise:,} normals each,"
    require_memory(run.members * (8 * cells + 4 * noise + 16), what, "use fewer members, cells or steps")


def _of_state(name: str) -> Any:
    """An attribute that reads and sets one field of a run's state."""

    def replace(self: Run, value: Any) -> None:
        self._state = self._state._replace(**{name: value})
        if name != "log_evidence":  # no rerun from an earlier time leads to what the user has put here
            self._state = self._state._replace(departure=None)

    return property(lambda self: getattr(self._state, name), replace)


class Run:
    """A scenario under way, which can be stepped one analysis at a time.

    Attributes:
        scenario, seed: what is being run.
        ensemble: the `Ensemble` after the latest analysis.
        completed: the number of times reached. Without a window, each is an analysis.
        log_evidence: the log density of all observations so far.
    """

    scenario: Scenario
    seed: int
    ensemble: Ensemble = _of_state("ensemble")
    completed: int = _of_state("completed")
    log_evidence: float = _of_state("log_evidence")

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self.scenario, self.seed, self._setup = scenario, check_seed(seed), setup_of(scenario)
        require_working_memory(self._setup)
        self._schedule = self._setup.description.schedule
        self._loop, self._recorder = Loop(self._setup, self.seed), Recorder(self._setup)
        self._blocks: list[RowBlock] = []
        with serial_blas():
            self._state = self._loop.start()

    def __repr__(self) -> str:
        return f"<Run of seed {self.seed} at time {self.time:g}: {self.completed} of {len(self._schedule)} analyses>"

    @property
    def time(self) -> float:
        """The model time of `ensemble`."""
        return self._state.time

    @property
    def finished(self) -> bool:
        """Whether every analysis has been made."""
        return self.completed == len(self._schedule)

    def step(self) -> Ensemble:
        """Forecast to the next time, analyse there, and return the new ensemble."""
        if self.finished:
            raise InputError("the run has finished: no time is left to step to")
        self._advance(most=1, warn=True)
        return self.ensemble

    def forecast(self, leads: Iterable[float]) -> Iterator[Ensemble]:
        """The ensemble at each of these increasing times after the latest analysis. The run itself stays put."""
        for _, ensemble in forecasts(self._loop.dynamics, self._state, self.seed, leads):
            yield ensemble

    def result(self) -> xr.Dataset:
        """The labelled result so far. Times that are still to come are missing values."""
        return self._shared_result().copy(deep=True)  # the run still holds those arrays

    def save_checkpoint(self, path: PathLike) -> None:
        """Write all that `Run.resume` needs, with the result so far."""
        self._blocks += self._recorder.drain()
        stored = written(self._state, self.seed, self._schedule) | identity(self._setup.description, "scenario")
        (stored | pack_blocks(self._blocks)).write(check_writable(path))

    @classmethod
    def resume(cls, scenario: Scenario, path: PathLike) -> Run:
        """The run that was saved at `path`. The scenario must be the same, but it may have newer observations."""
        stored = CheckpointFile.read(Path(path).expanduser())
        if "scenario" not in stored.header:
            raise InputError(f"{path} was not written by Run.save_checkpoint")
        reached = stored.header["time"] if stored.header["completed"] else -math.inf
        run: Run = cls(continued(scenario, stored, "scenario", reached), stored.header["seed"])
        run._state, run._blocks = restored(stored, run._state, run._schedule), unpack_blocks(stored)
        return run

    def _advance(self, most: float = math.inf, seconds: float = math.inf, warn: bool = False) -> None:
        stop, deadline = min(len(self._schedule), self.completed + most), time.monotonic() + seconds
        announce, known_loss = manager().hook.dafw_analysis_finished, self._state.tracking.lost_since
        listeners = bool(announce.get_hookimpls())
        with serial_blas():
            while (index := self._state.completed) < stop:
                try:
                    self._state = self._loop.cycle(self._state, self._recorder)
                except DafwError as error:
                    error.args = (f"at time {self._schedule.label(index)} (analysis {index}): {error}",)
                    raise
                if listeners:
                    self._recorder.catch_up()
                    announce(run=self)
                if time.monotonic() > deadline:
                    break
            self._recorder.catch_up()  # a user may change the ensemble next
        if warn and known_loss is None and (loss := self._state.tracking.lost_since) is not None:
            warnings.warn(lost_message(self._schedule.label(loss)), DafwWarning, stacklevel=3)

    def _closing_blocks(self) -> list[RowBlock]:
        """Rows that hold only if the run stops here. The recorder must have been drained."""
        with serial_blas():
            try:
                self._loop.close(self._state, self._recorder)
            finally:  # none may stay behind, to pass for a row of the run itself
                blocks = self._recorder.drain()
        return blocks

    def _shared_result(self) -> xr.Dataset:
        self._blocks += self._recorder.drain()
        layout = Layout({}, {(): self._setup.description}, "dafw run")
        result = assemble(layout, {(): self._blocks + self._closing_blocks()})
        result.attrs["seed"] = self.seed
        return result


def looking_ahead(run: Run) -> Callable[[Ensemble, Window, int], Ensemble]:
    """A function that takes members through the numbered windows after a run's time, held to its promises."""
    dynamics, watch = run._loop.dynamics, run._state.watch

    def advance(members: Ensemble, window: Window, number: int) -> Ensemble:
        nonlocal watch
        noise = dynamics.noise(len(members), window, run.seed, f"lead after {run.completed}", number)
        members, _, watch = dynamics.checked_forecast(members, [(window, noise)], watch)
        return members

    return advance


def times_of_sources(run: Run, window: Window) -> Array:
    """Those of the run's model with its members' parameters, sorted, from the start of the window on."""
    parameters = {name: values.copy() for name, values in run._loop.dynamics.parameters(run.ensemble).items()}
    times = np.unique(np.asarray(run.scenario.model.times_of_sources(window, parameters), dtype=float))
    return times[times >= window.start]


class DrivenRun(Run):
    """A run that dafw itself drives, to its end or a leg at a time. These methods are not public."""

    def to_the_end(self) -> xr.Dataset:
        """The result of the whole run."""
        advice = "keep less (keep='summaries' or keep_every), or write to a file with run_experiment"
        require_memory(3 * recorded_values(self._setup.description), "the result of this run", advice)
        self._advance(warn=True)
        return self._shared_result()

    def begin_legs(self, stored: CheckpointFile | None, most: int, advance: Advance | None) -> None:
        """Go to the checkpoint, if any, and expect legs of at `most` so many analyses, made with this `advance`."""
        self._state = self._state if stored is None else restored(stored, self._state, self._schedule)
        self._loop = Loop(self._setup, self.seed, advance)
        self._recorder = Recorder(self._setup, most / len(self._schedule))

    def leg(self, most: float, seconds: float) -> list[RowBlock]:
        """Go on for at `most` so many analyses or about so many seconds. Returns the rows not yet handed over."""
        self._advance(most, seconds)
        blocks = self._recorder.drain()
        return blocks + self._closing_blocks() if self.finished else blocks

    def checkpoint(self) -> CheckpointFile:
        """The present state."""
        return written(self._state, self.seed, self._schedule)
