"""The truth of a twin experiment."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from dafw._cycle.notes import Values
from dafw._cycle.parts.part import Note, Part, RunState, Step
from dafw._cycle.state import Setup
from dafw._interfaces import ERROR_SCALE, Physics, Propagator
from dafw._observing import Batch, ErrorSeries, correlated_parts, selected
from dafw._state import Ensemble, Window, regrid
from dafw._support import Array, DafwError, InputError, stream, unmasked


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

    def __init__(self, setup: Setup, seed: int, propagator: Propagator) -> None:
        model = setup.truth or setup.model
        priors = {
            name: prior
            for name, prior in setup.description.parameters.items()
            if name in (*model.parameter_names, ERROR_SCALE)
        }
        super().__init__(setup, seed, Propagator(Physics(model, priors)))
        self._simulates = self.description.schedule.table.value is None
        self._series: ErrorSeries | None = None
        self._drawn, self._correlated = 0, correlated_parts(setup.true_likelihood)
        self._grid = None if model.space == setup.description.space else setup.description.space

    def start(self, state: RunState) -> RunState:
        return state._replace(truth=self.propagator.draw(1, stream(self.seed, "truth start", 0)))

    def prepare(self, state: RunState, step: Step) -> RunState:
        assert state.truth is not None
        truth, step.true_state = self.advance(state.truth, step.window, "truth noise", step.index)
        if self._simulates and len(step.observed):
            step.observed.value = self._measured(step, truth)
        if self.setup.seen is not None and len(step.observed):
            self._hide_unseen(step)
        return state._replace(truth=truth)

    def _hide_unseen(self, step: Step) -> None:
        rng, count = stream(self.seed, "seen", step.index), len(step.observed)
        seen = self.setup.seen(step.true_state.copy(), selected(step.observed), self.description.space, rng)
        seen = np.asarray(unmasked(seen, "the result of seen"))
        if seen.shape != (count,) or seen.dtype != bool:
            raise InputError(
                f"seen must return true or false for each of the {count} rows, not {seen.dtype} {seen.shape}"
            )
        step.observed, step.rows = selected(step.observed, seen), step.rows[seen]
        step.whole = self.setup.observer(step.observed)

    def closing_notes(self, state: RunState) -> list[Note]:
        parameters = {} if state.truth is None else self.physics.parameters(state.truth)
        return [Values(None, {f"true_{name}": values[0] for name, values in parameters.items()})]

    def _measured(self, step: Step, truth: Ensemble) -> Array:
        """The values that are observed of the truth."""
        exact = step.whole.predict(step.true_state[None])[0]
        rng = stream(self.seed, "observations", step.index)
        values = self.setup.true_likelihood.simulate(step.observed, exact, rng)
        if self._correlated:
            values = self._correlated_values(step.index, step.observed, exact, values)
        scale = self.physics.error_scale(truth)
        return values if scale is None else exact + scale * (values - exact)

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
        propagator = self.propagator
        try:
            # Nothing replays the truth or checks its mass, so it keeps no ledger.
            noise = propagator.noise(1, window, self.seed, purpose, index)
            truth = truth.replace(state=propagator.advanced(truth, window, noise)[0])
        except DafwError as error:
            error.args = (f"in the truth, {error}",)
            raise
        return truth, (truth.state if self._grid is None else regrid(truth.state, self.physics.space, self._grid))[0]
