"""What a filter or jitterer may ask about the current analysis."""

import functools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from dafw._interfaces.failures import replaced
from dafw._interfaces.models import ForwardModel
from dafw._interfaces.propagator import Propagator, noise_shape_of
from dafw._interfaces.record import Record, rerun
from dafw._interfaces.unwhitened import Unwhitened, state_of_age
from dafw._observing import Batch, Gathered, is_biased
from dafw._state import Ensemble, Replay, Space, Window, carried, carrying
from dafw._support import Array, InputError, Mask, unmasked


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Scene:
    """What an analysis covers: the `windows` between its times, and the observations in `view`.

    Each observer of the view has an age, which is 0 for a member's state, and counts on through its past states.
    """

    windows: Sequence[Window]
    view: Gathered
    ages: Sequence[int]
    record: Callable[[], Record]
    passed: Sequence[Window] = ()  # before the `windows`, back to the last analysis
    passed_states: int = 0  # how many of the states that end those a smoother carries


class Problem:
    """One analysis: its observations, their likelihood, and the model that led up to them. A run builds it.

    Attributes:
        observed: the `Batch` to assimilate, without withheld and rejected values. Its errors are independent: where
            they were correlated, each value and each prediction of it has lost what the rows before it foretell.
            A filter that localises then needs `unwhitened`.
        window: the `Window` that the forecast has crossed since the last analysis.
        times: the times that are analysed. The last is its end, and members carry the others first in `past`.
        model: the `ForwardModel`.
        space: its `Space`.
    """

    observed: Batch
    window: Window
    times: list[float]
    model: ForwardModel
    space: Space

    def __init__(self, propagator: Propagator, scene: Scene, forecast: Ensemble, predicted: Array) -> None:
        self._propagator, self._scene, self._forecast, self._predicted = propagator, scene, forecast, predicted
        self._physics = propagator.physics
        self._observer, windows = scene.view.joint, scene.windows
        self.times = [window.stop for window in windows]
        self._replayed = [*scene.passed, *windows]
        self.window = windows[0] if len(self._replayed) == 1 else Window(self._replayed[0].start, windows[-1].stop)
        self.observed, self.model, self.space = self._observer.observed, self._physics.model, self._physics.space

    @property
    def forecast(self) -> Ensemble:
        """The `Ensemble` that is to be analysed. In `Filter.prepare` it has no cells."""
        return self._forecast

    @functools.cached_property
    def unwhitened(self) -> Unwhitened:
        """The same rows as they were measured, with their predictions and the covariance of their errors."""
        return Unwhitened(self._physics, self._scene.view, self._scene.ages, self._predicted)

    def predictions(self, ensemble: Ensemble) -> Array:
        """What the members would observe without error, each value at its own time: (member, observation)."""
        if ensemble.state is self._forecast.state and ensemble.past is self._forecast.past:
            return self._predicted.copy()
        view, ages = self._scene.view, self._scene.ages
        pairs = zip(view.observers, ages, strict=True)
        return view.combined([observer.predict(state_of_age(ensemble, age)) for observer, age in pairs])

    def predict(self, state: Array) -> Array:
        """The same for states (member, cell). If other times count too, they must be the forecast's."""
        if not any(self._scene.ages):
            return self._scene.view.combined([self._scene.view.observers[0].predict(state)])
        self._require_forecast(state, "other times")
        return self._predicted.copy()

    def _require_forecast(self, state: Array, reason: str) -> None:
        if not np.array_equal(state, self._forecast.state):
            raise InputError(
                f"a state alone does not give the likelihood here, which depends on {reason} too; "
                "the filter must use problem.predictions(ensemble) and problem.with_state"
            )

    def _error_scale(self, state: Array) -> Array | None:
        if (scale := self._physics.error_scale(self._forecast)) is not None:
            self._require_forecast(state, "error_scale")
        return scale

    def log_likelihood(self, state: Array) -> Array:
        """The log-likelihood of members (member, cell), (member,)."""
        return self._observer.log_density(self.predict(state), self._error_scale(state))

    def log_likelihood_terms(self, state: Array) -> Array:
        """The same for each observation apart, (member, observation), for a local filter."""
        return self._observer.terms(self.predict(state), self._error_scale(state))

    def log_likelihood_of(self, row: int, predicted: Array) -> Array:
        """The log-likelihood of one row of `observed` for any number of predictions of it, for a serial filter."""
        return self._observer.of_row(row).log_density(unmasked(predicted, "the predictions")[:, None])

    def as_gaussian(self, expected: Array, predicted: Array | None = None) -> tuple[Array, Array]:
        """Values and error variances (observation,) for a Kalman update, given the mean prediction.

        A value under a detection limit becomes the measurement that moves mean and variance as its likelihood does.
        Errors whose mean is not zero have it taken off.
        Both depend on the members' predictions (member, observation): give them if they are not the forecast's.
        """
        self._physics.require_known_errors()
        if predicted is None:
            needed = np.count_nonzero(self.observed.below_limit) or is_biased(self._observer.likelihood)
            predicted = self._predicted - self._predicted.mean(axis=0) + expected if needed else self._predicted
        return self._observer.as_gaussian(expected, predicted)

    def volumes(self, ensemble: Ensemble) -> Array:
        """What each cell's value is multiplied by to give its mass, (cell,) or (member, cell)."""
        return self._physics.volumes(ensemble).copy()

    @functools.cached_property
    def record(self) -> Record:
        """The whole run up to here. It needs estimated parameters, or a filter with `whole_record`."""
        return self._scene.record()

    def with_state(self, ensemble: Ensemble, state: Array) -> Ensemble:
        """The ensemble moved to `state`, with its log-likelihood renewed."""
        moved = ensemble.replace()
        moved.state = np.asarray(unmasked(state, "the new state")).view()
        moved.log_likelihood = self._observer.log_density(self.predictions(moved), self._physics.error_scale(moved))
        return moved

    def _renewed(self, ensemble: Ensemble, failed: Mask) -> Ensemble:
        moved = self.with_state(ensemble, ensemble.state)
        return moved.replace(log_likelihood=np.where(failed, -np.inf, moved.log_likelihood)) if failed.any() else moved

    def _by_window(self, noise: Array) -> list[Array]:
        if len(self._replayed) == 1:
            return [noise]
        shapes = [noise_shape_of(self.model, window) for window in self._replayed]
        parts = np.hsplit(noise.reshape(len(noise), -1), np.cumsum(list(map(math.prod, shapes)))[:-1])
        return [part.copy().reshape(len(noise), *shape) for part, shape in zip(parts, shapes, strict=True)]

    def clip_noise(self, noise: Array) -> Array:
        """Normals in the shape of `Ensemble.noise`, as the model will really use them."""
        parts = [
            self.model.clip_noise(part, window) if part.size else part
            for part, window in zip(self._by_window(noise), self._replayed, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        return np.hstack([part.reshape(len(noise), -1) for part in parts]).reshape(noise.shape)

    def _again(self, ensemble: Ensemble, start: Array, noise: Array) -> tuple[Ensemble, Mask]:
        items, failed = carried(ensemble), np.zeros(len(ensemble), dtype=bool)
        kept, ledger = len(self.times) + self._scene.passed_states, items.replay.own(items.replay.ledger)
        members = carrying(ensemble, ledger=ledger, past=ensemble.past[:, (kept - 1) * self.space.size :])
        members.state = start
        legs = list(zip(self._replayed, self._by_window(noise), strict=True))
        for window, normals in legs[:-kept]:  # the members carry no state of these times
            members, _ = self._propagator.forecast(members, window, normals, failed)
        members, _ = self._propagator.through(members, legs[-kept:], failed)
        if self._scene.passed:
            members = carrying(members, replay=Replay(start, ledger, noise))
        return members, failed

    def with_noise(self, ensemble: Ensemble, noise: Array) -> Ensemble:
        """The ensemble run through the window again from its own start, with other normals."""
        return self._renewed(*self._again(ensemble, ensemble.start, unmasked(noise, "noise")))

    def with_start(self, ensemble: Ensemble, start: Array, noise: Array | None = None) -> Ensemble:
        """The ensemble run through the window again from another `start`, by default with its own normals.

        Members that fail are replaced, and are then among its `duplicates`. Its log-likelihood is not renewed.
        """
        start = np.array(unmasked(start, "start"), dtype=float)
        if start.shape != ensemble.state.shape:
            raise InputError(f"the start must have the shape {ensemble.state.shape}, not {start.shape}")
        start = self._physics.reconciled(start, self._forecast.start)
        moved, failed = self._again(ensemble, start, ensemble.noise if noise is None else unmasked(noise, "noise"))
        return replaced(moved, failed, self.window) if self._propagator.max_failures else moved

    def with_latent(self, ensemble: Ensemble, latent: Array) -> tuple[Ensemble, Array]:
        """The ensemble run again from the very start with other parameters, for a model without randomness.

        Also returns by how much each member's log-likelihood of all earlier observations has grown.
        """
        moved, failed = rerun(self.record, np.array(unmasked(latent, "latent")))
        proposal = self._renewed(carrying(ensemble, **carried(moved)._asdict()).replace(state=moved.state), failed)
        return proposal, carried(moved).history - carried(ensemble).history
