"""A run as users step it, and as dafw drives it."""

from __future__ import annotations

import math
import numbers
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dafw._components import manager
from dafw._cycle.checkpoint import restored, written
from dafw._cycle.continuing import continued, identity
from dafw._cycle.loop import Loop
from dafw._cycle.notes import Note
from dafw._cycle.parts.leads import forecasts, looking_ahead
from dafw._cycle.recorder import Recorder
from dafw._cycle.state import RunState, Setup, setup_of
from dafw._interfaces import Advance, noise_shape_of
from dafw._observing import lost_message
from dafw._results import (
    CheckpointFile,
    Layout,
    RowBlock,
    assemble,
    joined,
    pack_blocks,
    recorded_values,
    unpack_blocks,
)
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

_MOST_RECENT = 1024  # blocks of rows, before they are joined
_LONGEST_WAIT = 0.2  # seconds, before cycles are recorded, so that a metric's mistake shows soon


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


class _Reached(NamedTuple):
    """A run's state with the rows that lead up to it. It is replaced in one step, so no interruption can part them."""

    state: RunState
    settled: tuple[RowBlock, ...] = ()
    recent: tuple[RowBlock, ...] = ()

    def then(self, state: RunState, blocks: Iterable[RowBlock]) -> _Reached:
        """A later state, with the rows since this one."""
        reached = _Reached(state, self.settled, (*self.recent, *blocks))
        return reached if len(reached.recent) < _MOST_RECENT else _Reached(state, tuple(reached.blocks()))

    def blocks(self) -> list[RowBlock]:
        """All the rows."""
        return [*self.settled, *joined(self.recent)]


def _of_state(name: str) -> Any:
    """An attribute that reads and sets one field of a run's state."""

    def replace(self: Run, value: Any) -> None:
        # No rerun from an earlier time leads to members that the user has put here.
        changes = {name: value} if name == "log_evidence" else {name: value, "departure": None}
        self._reached = self._reached._replace(state=self._state._replace(**changes))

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
        self._recorder = Recorder(self._setup)
        self._spread: Advance | None = None
        self._idle_loop: Loop | None = None
        with serial_blas():
            self._reached = _Reached(self._loop.start())

    @property
    def _state(self) -> RunState:
        return self._reached.state

    @property
    def _loop(self) -> Loop:
        self._idle_loop = self._idle_loop or Loop(self._setup, self.seed, self._spread)
        return self._idle_loop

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
        """Forecast to the next time, analyse there, and return the new ensemble.

        A step happens whole or not at all. After an error or Ctrl-C, the run can be saved or stepped again.
        """
        if self.finished:
            raise InputError("the run has finished: no time is left to step to")
        self._advance(most=1, warn=True)
        return self.ensemble

    def forecast(self, leads: Iterable[float]) -> Iterator[Ensemble]:
        """The ensemble at each of these increasing times after the latest analysis. The run itself stays put."""
        for _, ensemble in forecasts(self._loop.propagator, self._state, self.seed, leads):
            yield ensemble

    def result(self) -> xr.Dataset:
        """The labelled result so far. Times that are still to come are missing values."""
        return self._shared_result().copy(deep=True)  # the run still holds those arrays

    def _shared_result(self) -> xr.Dataset:
        layout = Layout({}, {(): self._setup.description}, "dafw run")
        result = assemble(layout, {(): self._reached.blocks() + self._closing_blocks()})
        result.attrs["seed"] = self.seed
        return result

    def save_checkpoint(self, path: PathLike) -> None:
        """Write all that `Run.resume` needs, with the result so far."""
        stored = written(self._state, self.seed, self._schedule) | identity(self._setup.description, "scenario")
        (stored | pack_blocks(self._reached.blocks())).write(check_writable(path))

    @classmethod
    def resume(cls, scenario: Scenario, path: PathLike) -> Run:
        """The run that was saved at `path`. The scenario must be the same, but it may have newer observations."""
        stored = CheckpointFile.read(Path(path).expanduser())
        if "scenario" not in stored.header:
            raise InputError(f"{path} was not written by Run.save_checkpoint")
        reached = stored.header["time"] if stored.header["completed"] else -math.inf
        run: Run = cls(continued(scenario, stored, "scenario", reached), stored.header["seed"])
        run._reached = _Reached(restored(stored, run._state, run._schedule), tuple(unpack_blocks(stored)))
        return run

    def _advance(self, most: float = math.inf, seconds: float = math.inf, warn: bool = False) -> None:
        """Go on for at `most` so many times, or about so many seconds."""
        stop, deadline = min(len(self._schedule), self.completed + most), time.monotonic() + seconds
        announce, known_loss = manager().hook.dafw_analysis_finished, self._state.tracking.lost_since
        batch = 1 if announce.get_hookimpls() else max(1, self._recorder.batch)
        with serial_blas():
            while self.completed < stop:
                self._cycles(min(stop, self.completed + batch), min(deadline, time.monotonic() + _LONGEST_WAIT))
                announce(run=self)
                if time.monotonic() > deadline:
                    break
        loss = self._state.tracking.lost_since
        if warn and known_loss is None and loss is not None:
            warnings.warn(lost_message(self._schedule.label(loss)), DafwWarning, stacklevel=3)

    def _cycles(self, stop: float, deadline: float) -> None:
        """Make one cycle or more, and record them together. After an error, those that were whole are kept."""
        state, waiting = self._state, list[Note]()
        # A loop that is interrupted may be left in any condition, so it is used again only if it comes through.
        loop, self._idle_loop = self._loop, None
        try:
            while state.completed < stop and (not waiting or time.monotonic() < deadline):
                state, notes = loop.cycle(state)
                waiting += notes
        except Exception as error:
            self._locate(error, state.completed)
            self._record(state, waiting)
            raise
        self._idle_loop = loop
        self._record(state, waiting)

    def _record(self, state: RunState, notes: list[Note]) -> None:
        try:
            self._reached = self._reached.then(state, self._recorder.blocks(notes))
        except DafwError as error:
            self._locate(error, self.completed, later=state.completed > self.completed + 1)
            raise

    def _locate(self, error: Exception, index: int, later: bool = False) -> None:
        if isinstance(error, DafwError):
            error.args = (f"at time {self._schedule.label(index)} (analysis {index}){' or later' * later}: {error}",)

    def _closing_blocks(self) -> list[RowBlock]:
        """Rows that hold only if the run stops here."""
        with serial_blas():
            return self._recorder.blocks(self._loop.closing_notes(self._state))


def ahead_of(run: Run) -> Callable[[Ensemble, Window, int], Ensemble]:
    """`looking_ahead` from where a run stands."""
    return looking_ahead(run._loop.propagator, run._state, run.seed)


def times_of_sources(run: Run, window: Window) -> Array:
    """Those of the run's model with its members' parameters, sorted, from the start of the window on."""
    parameters = run._loop.propagator.physics.arguments(run.ensemble)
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

    def begin_legs(self, stored: CheckpointFile | None, advance: Advance | None) -> None:
        """Go to the checkpoint, if any, and from now on use this `advance` in place of the model's."""
        if stored is not None:
            self._reached = _Reached(restored(stored, self._state, self._schedule))
        self._spread, self._idle_loop = advance, None

    def leg(self, most: float, seconds: float) -> list[RowBlock]:
        """Go on for at `most` so many analyses or about so many seconds. Returns the rows not yet handed over."""
        self._advance(most, seconds)
        blocks, self._reached = self._reached.blocks(), _Reached(self._state)
        return blocks + self._closing_blocks() if self.finished else blocks

    def checkpoint(self) -> CheckpointFile:
        """The present state."""
        return written(self._state, self.seed, self._schedule)
