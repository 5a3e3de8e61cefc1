"""Takes an ensemble through windows, with all that its members carry, and copes with members that fail."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dafw._interfaces.failures import attempted, replaced
from dafw._interfaces.models import ForwardModel, Parameters
from dafw._interfaces.physics import Physics
from dafw._state import Ensemble, Replay, Watch, Window, carried, carrying, latent_size
from dafw._support import Array, Indices, Mask, normals, unmasked

Advance = Callable[[Array, Window, Array, Parameters], Any]
Leg = tuple[Window, Array]  # with the members' normals for it
Arrival = tuple[Window, Ensemble, Mapping[str, Array]]  # the members and the model's diagnostics after a window


def noise_shape_of(model: ForwardModel, window: Window) -> tuple[int, ...]:
    """The shape of one member's normals."""
    shape = model.noise_shape(window) if window.stop > window.start else (0,)
    return (shape,) if isinstance(shape, int) else tuple(shape)  # as in NumPy, one number will do


class Propagator:
    """Runs a model, which may fail for the share `max_failures` of members. `advance` replaces the model's own."""

    def __init__(self, physics: Physics, advance: Advance | None = None, max_failures: float = 0.0) -> None:
        self.physics, self.max_failures = physics, max_failures
        self.member_runs = self.failures = 0
        self._advance = advance or physics.model.advance
        time_step = getattr(physics.model, "time_step", None)
        self._time_step = time_step if isinstance(time_step, (float, int)) and time_step > 0 else None

    def draw(self, members: int, rng: np.random.Generator) -> Ensemble:
        """Members drawn from the prior."""
        noise = rng.standard_normal((members, self.physics.space.size))
        return self.initial(noise, rng.standard_normal((members, latent_size(self.physics.priors))))

    def initial(self, noise: Array, latent: Array) -> Ensemble:
        """The members that start from these normals."""
        physics, ensemble = self.physics, carrying(Ensemble(noise), latent=latent)
        returned = physics.model.initial(noise, physics.arguments(ensemble))
        returned = physics.space.join(returned) if isinstance(returned, Mapping) else returned
        state = np.array(unmasked(returned, f"the result of {physics.name}.initial"), dtype=float)
        if state.shape == noise.shape[1:]:
            state = np.tile(state, (len(noise), 1))
        ensemble = ensemble.replace(state=physics.checked(state, noise, "initial"))
        physics.require_finite(ensemble.state)
        return carrying(
            ensemble, ledger=np.hstack([physics.mass(ensemble), physics.mass(ensemble, abs(ensemble.state))])
        )

    def noise(self, members: int, window: Window, seed: int, purpose: str, index: int) -> Array:
        """The normals of a window."""
        return normals(seed, purpose, index, (members, *noise_shape_of(self.physics.model, window)))

    def checked_forecast(
        self, ensemble: Ensemble, legs: Sequence[Leg], watch: Watch
    ) -> tuple[Ensemble, list[Arrival], Watch]:
        """What `through` gives, held to the promises and with failed members replaced, and the watch after it."""
        failed = np.zeros(len(ensemble), dtype=bool) if self.max_failures else None
        ensemble, arrivals = self.through(ensemble, legs, failed)
        for window, members, reported in arrivals if watch.promised else ():
            items = carried(members)
            watch = watch.after(members.state, items.forecast_mass, items.ledger, self._steps(window, reported))
        return ensemble if failed is None else replaced(ensemble, failed, legs[-1][0]), arrivals, watch

    def _steps(self, window: Window, reported: Mapping[str, Array]) -> float:
        """About how many steps the model took, each of which may round the mass."""
        regular = window.duration / self._time_step if self._time_step else 1.0
        return regular + float(reported["subcycles"].max()) if "subcycles" in reported else regular

    def through(
        self, ensemble: Ensemble, legs: Sequence[Leg], failed: Mask | None = None
    ) -> tuple[Ensemble, list[Arrival]]:
        """The members after all these windows, and after each.

        Over several, they carry the states between as their newest past, and all their `noise` in one flat row.
        """
        arrivals, members = [], ensemble
        for window, noise in legs:
            members, reported = self.forecast(members, window, noise, failed)
            arrivals.append((window, members, reported))
        if failed is not None:
            self.failures += int(failed.sum())
        if len(arrivals) == 1:
            return members, arrivals
        count, between = len(self.physics.space.fields), [own for _, own, _ in arrivals[-2::-1]]
        present, earlier = np.hsplit(members.forecast_mass, [count])
        noise = np.hstack([own.reshape(len(members), -1) for _, own in legs])
        return carrying(
            members,
            past=np.hstack([*(own.state for own in between), members.past]),
            forecast_mass=np.hstack([present, *(own.forecast_mass[:, :count] for own in between), earlier]),
            replay=Replay(ensemble.state, carried(ensemble).ledger, noise),
        ), arrivals

    def forecast(
        self, ensemble: Ensemble, window: Window, noise: Array, failed: Mask | None = None
    ) -> tuple[Ensemble, Mapping[str, Array]]:
        """The members at the end of one window, and the model's diagnostics."""
        physics, replay = self.physics, Replay(ensemble.state, carried(ensemble).ledger, noise)
        state, reported = self.advanced(ensemble, window, noise, failed)
        ledger, mass = physics.ledger_after(replay.ledger, reported), physics.mass(ensemble, state)
        if failed is not None and failed.any():  # their states only stand in until they are replaced
            ledger = ledger.copy()
            ledger[failed, : mass.shape[1]] = mass[failed]
        if ensemble.past.size:
            past = np.hsplit(ensemble.past, ensemble.past.shape[1] // state.shape[1])
            mass = np.hstack([mass, *(physics.mass(ensemble, earlier) for earlier in past)])
        moved = carrying(ensemble, ledger=ledger, forecast_mass=mass, replay=replay)
        moved.state = state
        return moved, reported

    def advanced(
        self, ensemble: Ensemble, window: Window, noise: Array, failed: Mask | None = None
    ) -> tuple[Array, Mapping[str, Array]]:
        """The members' bare states after the window, and the model's diagnostics.

        Where the run allows it, members that fail are marked in `failed`, and those marked before are not run.
        """
        start = ensemble.state
        if not window.stop > window.start:
            return start, {}
        self.member_runs += len(start)
        parameters = self.physics.arguments(ensemble)
        if failed is None or not self.max_failures:
            state, reported = self._call(start, window, noise, parameters)
            self.physics.require_finite(state)
            return state, reported

        def attempt(rows: Indices) -> tuple[Array, Mapping[str, Array]]:
            return self._call(start[rows], window, noise[rows], {name: own[rows] for name, own in parameters.items()})

        return attempted(attempt, start, failed, math.ceil(self.max_failures * len(start) - 1e-9))

    def _call(self, start: Array, window: Window, noise: Array, parameters: Parameters) -> tuple[Array, Any]:
        copy = self.physics.copy
        start, noise = np.array(start, order="C", copy=copy), np.array(noise, order="C", copy=copy)
        returned = self._advance(start, window, noise, parameters)
        state, reported = returned if isinstance(returned, tuple) else (returned, {})
        reported = {
            name: np.array(unmasked(own, f"the diagnostic {name}"), copy=copy) for name, own in reported.items()
        }
        return self.physics.checked(state, start, "advance"), reported
