"""The whole run so far, as a function of the standard normals that decide it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dafw._interfaces.failures import replaced
from dafw._interfaces.models import ForwardModel, Parameters
from dafw._interfaces.physics import ERROR_SCALE
from dafw._interfaces.propagator import Propagator, noise_shape_of
from dafw._observing import Batch, Gathered, Observer, selected
from dafw._state import Ensemble, Window, carrying, latent_size, parameter_values
from dafw._support import Array, InputError, Mask, require_finite, require_memory, stream, unmasked

Surrogate = Callable[[ForwardModel, Parameters, Batch], Array]
Stop = tuple[Window, Observer]
"""A window between two times of a run, with the observations that are assimilated at its end."""


class Record:
    """All that a run has observed up to the end of an analysis, for a method that fits it at once.

    A member is a row of standard normals: those of the parameters, of the start, and of each window's noise.

    Attributes:
        parameters: how many of the normals stand for the parameters. They come first.
        noise_sizes: how many each window takes. They come last, oldest first.
        size: how many there are in all.
    """

    parameters: int
    noise_sizes: list[int]
    size: int

    def __init__(
        self, propagator: Propagator, stops: Sequence[Stop], first: int, remembered: Sequence[int], correlated: bool
    ) -> None:
        self._propagator, self._stops, self._first, self._remembered = propagator, stops, first, remembered
        self._physics = propagator.physics
        self._correlated = correlated
        self._shapes = [noise_shape_of(self._physics.model, window) for window, _ in stops]
        self.parameters, self.noise_sizes = latent_size(self._physics.priors), list(map(math.prod, self._shapes))
        normals = stream(0, "probe", 0).standard_normal((2, self._physics.space.size))
        latent = np.zeros((2, self.parameters))
        self._starts = self._physics.space.size * bool(np.ptp(propagator.initial(normals, latent).state, axis=0).any())
        self._edges = np.cumsum([self.parameters + self._starts, *self.noise_sizes]).tolist()
        self.size = self._edges[-1]

    def _view(self, stops: Sequence[Stop]) -> Gathered:
        return Gathered([observer for _, observer in stops if len(observer.observed)], 0, self._correlated)

    @functools.cached_property
    def _whole(self) -> Gathered:
        return self._view(self._stops)

    @property
    def observed(self) -> Batch:
        """The observations of all times, as `Problem.observed` has them."""
        return self._whole.joint.observed

    def start(self, normals: Array) -> Ensemble:
        """The members at the start, for `step`. Only the normals of the parameters and of the start are read."""
        normals = np.array(unmasked(normals, "the normals"), dtype=float)[:, : self._edges[0]]
        start = normals[:, self.parameters :] if self._starts else np.zeros((len(normals), self._physics.space.size))
        return self._propagator.initial(np.ascontiguousarray(start), normals[:, : self.parameters].copy())

    def _noises(self, normals: Array) -> Iterator[Array]:
        if normals.shape[1:] != (self.size,):
            raise InputError(f"each member needs {self.size} normals, unlike those of shape {normals.shape}")
        for first, last, shape in zip(self._edges, self._edges[1:], self._shapes, strict=False):
            yield normals[:, first:last].copy().reshape(len(normals), *shape)

    def _predicted(self, normals: Array) -> tuple[Ensemble, Array, Mask]:
        propagator, members, found = self._propagator, self.start(normals), []
        require_memory(3 * len(members) * len(self.observed), "the predictions of the record", "use fewer members")
        failed = np.zeros(len(members), dtype=bool)
        for (window, observer), noise in zip(self._stops, self._noises(normals), strict=True):
            members.state = propagator.advanced(members, window, noise, failed)[0]
            found += [observer.predict(members.state)] if len(observer.observed) else []
        propagator.failures += int(failed.sum())
        return members, self._whole.combined(found), failed

    def parameter_values(self, normals: Array) -> Parameters:
        """The parameters by name that the members (member, normal) stand for."""
        return parameter_values(self._physics.priors, normals)

    def predict(self, normals: Array) -> Array:
        """What the members (member, normal) would observe, (member, observation). One that failed has NaN."""
        _, predicted, failed = self._predicted(normals)
        return np.where(failed[:, None], np.nan, predicted)

    def log_likelihood(self, normals: Array, surrogate: Surrogate | None = None) -> Array:
        """Their log-likelihood of the whole record, (member,). One that failed has minus infinity.

        A `surrogate` stands in for the model: it takes that, the parameters by name and the `observed` batch, and
        returns the predictions (member, observation).
        """
        if surrogate is None:
            members, predicted, failed = self._predicted(normals)
            density = self._whole.joint.log_density(predicted, self._physics.error_scale(members))
            return np.where(failed, -np.inf, density)
        if self.size > self.parameters:
            raise InputError("a surrogate knows the parameters alone, and this model has noise or an uncertain start")
        parameters = parameter_values(self._physics.priors, normals)
        scale = parameters.pop(ERROR_SCALE, None) if ERROR_SCALE not in self._physics.model.parameter_names else None
        returned = surrogate(self._physics.model, parameters, selected(self.observed))
        predicted = np.asarray(unmasked(returned, "the surrogate's result"))
        shape = len(normals), len(self.observed)
        if predicted.shape != shape:
            raise InputError(f"the surrogate must return (member, observation) = {shape}, not {predicted.shape}")
        require_finite(predicted, "the surrogate", "observation")
        return self._whole.joint.log_density(self._whole.combined([predicted]), scale)

    def as_gaussian(self, predicted: Array) -> tuple[Array, Array]:
        """Values and error variances for a Kalman update of these predictions, as `Problem.as_gaussian` gives them."""
        return self._whole.joint.as_gaussian(predicted.mean(axis=0), predicted)

    def step(self, members: Ensemble, index: int, noise: Array) -> Ensemble:
        """The members after this window with `noise` (member, normal), and their `log_likelihood` of its time alone."""
        window, observer = self._stops[index]
        failed = np.zeros(len(members), dtype=bool)
        state = self._propagator.advanced(members, window, noise.reshape(len(noise), *self._shapes[index]), failed)[0]
        density = np.zeros(len(members))
        if len(observer.observed):
            view = Gathered([observer], 0, self._correlated)
            predicted = view.combined([observer.predict(state)])
            density = view.joint.log_density(predicted, self._physics.error_scale(members))
        return members.replace(state=state, log_likelihood=np.where(failed, -np.inf, density))

    def ensemble(self, normals: Array) -> Ensemble:
        """The members at the end, equally weighted and with all that they carry, for a filter to return."""
        members, failed = self._run(normals)
        return replaced(members, failed, self._stops[-1][0]) if failed.any() else members

    def _run(self, normals: Array) -> tuple[Ensemble, Mask]:
        propagator, members, noises = self._propagator, self.start(normals), list(self._noises(normals))
        failed, found, states = np.zeros(len(members), dtype=bool), [], dict.fromkeys(self._remembered, members.state)
        for index, (window, observer) in enumerate(self._stops[: self._first]):
            members = propagator.forecast(members, window, noises[index], failed)[0]
            found += [observer.predict(members.state)] if len(observer.observed) else []
            if index in states:
                states[index] = members.state
        history = np.zeros(len(members))
        if found:
            view = self._view(self._stops[: self._first])
            history = view.joint.log_density(view.combined(found), self._physics.error_scale(members))
        past = np.hstack([members.past, *states.values()])
        members = carrying(members, past=past, history=history)
        legs = [(self._stops[index][0], noises[index]) for index in range(self._first, len(self._stops))]
        return propagator.through(members, legs, failed)[0], failed


def rerun(record: Record, latent: Array) -> tuple[Ensemble, Mask]:
    """The members with these parameters and no randomness, and which of them failed."""
    return record._run(np.pad(latent, ((0, 0), (0, record.size - record.parameters))))
