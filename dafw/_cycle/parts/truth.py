"""The truth of a twin experiment."""

import contextlib
import time
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from dafw._cycle.parts.part import Part, Recorder, RunState, Step
from dafw._cycle.state import Setup
from dafw._interfaces import ERROR_SCALE, Dynamics
from dafw._observing import Batch, ErrorSeries, correlated_parts, selected
from dafw._state import Ensemble, Window, regrid
from dafw._support import Array, DafwError, InputError, stream, unmasked

_AHEAD_SECONDS = 0.005


def _own_copy(changes: Mapping[str, Any]) -> dict[str, Any]:
    return dict(changes)


@attrs.frozen
class Twin:
    """A truth that is one more run of the scenario's own model, with these `changes` by dotted path.

    A later change to the model reaches the truth too, unless `changes` fixes that field.
    """

    changes: Mapping[str, Any] = attrs.field(factory=dict, converter=_own_copy)


class Truth(Part):
    """Runs the truth as an ensemble of one, which draws its own start and parameters from the priors."""

    def __init__(self, setup: Setup, seed: int, dynamics: Dynamics) -> None:
        model = setup.truth or setup.model
        priors = {
            name: prior for name, prior in dynamics.priors.items() if name in (*model.parameter_names, ERROR_SCALE)
        }
        super().__init__(setup, seed, Dynamics(model, priors))
        self._simulates = self.description.schedule.table.value is None
        self._shares_errors = setup.true_likelihood is setup.likelihood
        self._series: ErrorSeries | None = None
        self._drawn, self._correlated = 0, correlated_parts(setup.true_likelihood)
        self._grid = None if model.space == dynamics.space else dynamics.space

    def start(self, state: RunState) -> RunState:
        return state._replace(truth=self.dynamics.draw(1, stream(self.seed, "truth start", 0)))

    def prepare(self, state: RunState, step: Step) -> RunState:
        # A cheap truth runs some windows ahead, because the same code runs faster when it is repeated.
        if step.truth is None and state.truth is not None:
            deadline, truth = time.monotonic() + _AHEAD_SECONDS, self._fill(step, state.truth)
            with contextlib.suppress(Exception):  # it is raised again when its own time comes
                for ahead, later in enumerate(step.agenda.coming.values(), 1):
                    if time.monotonic() > deadline or later.index != step.index + ahead:
                        break
                    truth = self._fill(later, truth)
        if self.setup.seen is not None and len(step.observed):
            self._hide_unseen(step)
        return state._replace(truth=step.truth) if step.age else state  # the loop itself takes the last

    def _hide_unseen(self, step: Step) -> None:
        rng, count = stream(self.seed, "seen", step.index), len(step.observed)
        seen = self.setup.seen(step.true_state.copy(), selected(step.observed), self.description.space, rng)
        if (seen := np.asarray(unmasked(seen, "the result of seen"))).shape != (count,) or seen.dtype != bool:
            raise InputError(
                f"seen must return true or false for each of the {count} rows, not {seen.dtype} {seen.shape}"
            )
        step.observed, step.rows = selected(step.observed, seen), np.r_[step.rows][seen]
        step.whole = self.setup.observer(step.observed)

    def close(self, state: RunState, recorder: Recorder) -> None:
        if state.truth is not None:
            recorder.true_parameters(self.dynamics.parameters(state.truth))

    def _fill(self, step: Step, before: Ensemble) -> Ensemble:
        """Give a step its truth, which it returns, and the values that are observed of it."""
        truth, step.true_state = self.advance(before, step.window, "truth noise", step.index)
        if self._simulates and (observed := step.observed).value.size:
            exact, rng = step.whole.predict(step.true_state[None])[0], stream(self.seed, "observations", step.index)
            if self._shares_errors and (sigma := step.whole.sigma) is not None:
                values = exact + sigma * rng.standard_normal(len(exact))
            else:
                values = self.setup.true_likelihood.simulate(observed, exact, rng)
            if self._correlated:
                values = self._correlated_values(step.index, observed, exact, values)
            if (scale := self.dynamics.error_scale(truth)) is not None:
                values = exact + scale * (values - exact)
            observed.value = values
        step.truth = truth
        return truth

    def _correlated_values(self, index: int, observed: Batch, exact: Array, values: Array) -> Array:
        if self._series is None or self._drawn > index:
            in_time = any(errors.time_scale for errors in self._correlated.values())
            self._series = ErrorSeries(self.setup.true_likelihood, self.description.space)
            self._drawn = 0 if in_time else index
        for earlier in range(self._drawn, index):  # a resumed run draws them again, as they depend on the seed alone
            batch = self.description.schedule.batch(earlier)
            zeros = np.zeros(len(batch))
            self._series.draw(batch, zeros, zeros.copy(), stream(self.seed, "correlated errors", earlier))
        self._drawn = index + 1
        return self._series.draw(observed, exact, values, stream(self.seed, "correlated errors", index))

    def advance(self, truth: Ensemble, window: Window, purpose: str, index: int) -> tuple[Ensemble, Array]:
        """The truth after the window, and its state on the members' grid, (cell,)."""
        dynamics = self.dynamics
        try:
            # Nothing replays the truth or checks its mass, so it keeps no ledger.
            noise = dynamics.noise(1, window, self.seed, purpose, index)
            truth = truth.replace(state=dynamics.advanced(truth, truth.state, window, noise)[0])
        except DafwError as error:
            error.args = (f"in the truth, {error}",)
            raise
        return truth, (truth.state if self._grid is None else regrid(truth.state, dynamics.space, self._grid))[0]
