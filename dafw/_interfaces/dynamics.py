"""Calls a model on an ensemble, checks what comes back, and keeps each member's mass ledger."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dafw._components import is_built_in
from dafw._interfaces.failures import attempted, replaced
from dafw._interfaces.models import ForwardModel, Parameters
from dafw._state import Ensemble, Prior, Replay, Watch, Window, carried, carrying, latent_size, parameter_values
from dafw._state.ensemble import Carried
from dafw._state.space import field_edges, fields_of
from dafw._support import Array, Indices, InputError, Mask, all_finite, compiled, normals, require_finite, unmasked

ERROR_SCALE = "error_scale"
FLOWS = {"mass_in": 1.0, "mass_out": -1.0, "mass_decayed": -1.0, "mass_exchanged": 1.0}
Advance = Callable[[Array, Window, Array, Parameters], Any]
Leg = tuple[Window, Array]  # with the members' normals for it
Arrival = tuple[Window, Ensemble, Mapping[str, Array]]  # the members and the model's diagnostics after a window


@compiled(fastmath={"reassoc"}, _nrt=False)
def _totals(values: Array, volumes: Array, edges: Indices, totals: Array) -> None:
    """The sums of values (member, cell) times volumes (cell,) between the `edges` of the fields."""
    for field in range(len(edges) - 1):
        weights = volumes[edges[field] : edges[field + 1]]
        for member in range(len(values)):
            own, total = values[member, edges[field] :], 0.0
            for cell in range(len(weights)):
                total += own[cell] * weights[cell]
            totals[member, field] = total


def noise_shape_of(model: ForwardModel, window: Window) -> tuple[int, ...]:
    """The shape of one member's normals."""
    shape = model.noise_shape(window) if window.stop > window.start else (0,)
    return (shape,) if isinstance(shape, int) else tuple(shape)  # as in NumPy, one number will do


class Dynamics:
    """A model with the priors of its estimated parameters. It may fail for the share `max_failures` of members."""

    def __init__(
        self,
        model: ForwardModel,
        priors: Mapping[str, Prior],
        advance: Advance | None = None,
        max_failures: float = 0.0,
    ) -> None:
        self.model, self.priors, self.space, self.max_failures = model, priors, model.space, max_failures
        self.fields, self.member_runs, self.failures = fields_of(self.space), 0, 0
        self.signs = {name: sign for name, sign in FLOWS.items() if self.space.variables or name != "mass_exchanged"}
        self.flows = dict.fromkeys(name + field.suffix for name in self.signs for field in self.fields)
        self._edges = field_edges(self.space)
        self._advance = advance or model.advance
        self._name = type(model).__name__
        self.reconciles = type(model).reconcile is not ForwardModel.reconcile
        self._built_in = is_built_in(model)
        time_step = getattr(model, "time_step", None)
        self._time_step = time_step if isinstance(time_step, (float, int)) and time_step > 0 else None
        self._latest: tuple[Array | None, Parameters] = (None, {})
        self._scales_errors = ERROR_SCALE in priors and ERROR_SCALE not in model.parameter_names

    def error_scale(self, ensemble: Ensemble) -> Array | None:
        """Each member's factor on the observation errors, if that is estimated."""
        return self.parameters(ensemble)[ERROR_SCALE] if self._scales_errors else None

    def require_known_errors(self) -> None:
        """Refuse a Kalman update where the size of the errors is estimated."""
        if self._scales_errors:
            raise InputError(f"a Kalman update cannot estimate {ERROR_SCALE}; use smc, or another particle filter")

    def parameters(self, ensemble: Ensemble) -> Parameters:
        """The members' parameters by name."""
        if not self.priors:
            return {}
        latent = ensemble.latent
        if latent is not self._latest[0]:
            self._latest = latent, parameter_values(self.priors, latent)
        return self._latest[1]

    def _arguments(self, ensemble: Ensemble) -> Parameters:
        if not self.priors:
            return {}
        parameters = self.parameters(ensemble)
        if self._scales_errors:
            parameters = {name: values for name, values in parameters.items() if name != ERROR_SCALE}
        return parameters if self._built_in else {name: values.copy() for name, values in parameters.items()}

    def volumes(self, ensemble: Ensemble) -> Array:
        """What each cell's value is multiplied by to give its mass."""
        volumes = self.model.volumes(self._arguments(ensemble))
        return volumes if self._built_in else np.asarray(unmasked(volumes, f"{self._name}.volumes"))

    @functools.cached_property
    def _shared_volumes(self) -> Array | None:
        """The volumes, if all members have the same for ever."""
        volumes = None if self.priors else np.array(unmasked(self.model.volumes({}), f"{self._name}.volumes"), float)
        return volumes if volumes is not None and volumes.shape == (self.space.size,) else None

    def _steps(self, window: Window, diagnostics: Mapping[str, Array]) -> float:
        """About how many steps the model took, each of which may round the mass."""
        regular = (window.stop - window.start) / self._time_step if self._time_step else 1.0
        extra = diagnostics.get("subcycles")
        return regular if extra is None else regular + float(extra.item(extra.argmax()))

    def mass(self, ensemble: Ensemble, values: Array | None = None) -> Array:
        """Each field's mass in the states, or in other `values` (member, ..., cell): (member, ..., field)."""
        values = ensemble.state if values is None else values
        if self._shared_volumes is not None and values.shape[1:] == self._shared_volumes.shape:
            totals = np.empty((len(values), len(self.fields)))
            _totals(np.ascontiguousarray(values, float), self._shared_volumes, self._edges, totals)
            return totals
        volumes = self.volumes(ensemble) if values.ndim == 2 else self.volumes(ensemble)[..., None, :]
        return np.stack([np.vecdot(values[..., field.cells], volumes[..., field.cells]) for field in self.fields], -1)

    def checked_forecast(
        self, ensemble: Ensemble, legs: Sequence[Leg], watch: Watch
    ) -> tuple[Ensemble, list[Arrival], Watch]:
        """`through`, held to the promises and with failed members replaced. It adds the watch."""
        failed = np.zeros(len(ensemble), dtype=bool) if self.max_failures else None
        ensemble, arrivals = self.through(ensemble, legs, failed)
        for window, members, reported in arrivals if watch.promised else ():
            items = carried(members)
            watch = watch.after(members.state, items.forecast_mass, items.ledger, self._steps(window, reported))
        return ensemble if failed is None else replaced(ensemble, failed, legs[-1][0]), arrivals, watch

    def reconciled(self, analysed: Array, forecast: Array) -> Array:
        """States that a filter made, as the model accepts them."""
        if not self.reconciles or analysed is forecast:
            return analysed
        state = self._checked(self.model.reconcile(analysed.copy(), forecast.copy()), analysed, "reconcile")
        self._require_finite(state)
        return state

    def draw(self, members: int, rng: np.random.Generator) -> Ensemble:
        """Members drawn from the prior."""
        noise = rng.standard_normal((members, self.space.size))
        return self.initial(noise, rng.standard_normal((members, latent_size(self.priors))))

    def initial(self, noise: Array, latent: Array) -> Ensemble:
        """The members that start from these normals."""
        ensemble = Ensemble(noise)
        ensemble = carrying(ensemble, carried(ensemble)._replace(latent=latent))
        returned = self.model.initial(noise, self._arguments(ensemble))
        returned = self.space.join(returned) if isinstance(returned, Mapping) else returned
        state = np.asarray(unmasked(returned, f"the result of {self._name}.initial"), dtype=float)
        if state.shape == noise.shape[1:]:
            state = np.tile(state, (len(noise), 1))
        ensemble = ensemble.replace(state=self._checked(state, noise, "initial"))
        self._require_finite(ensemble.state)
        ledger = np.hstack([self.mass(ensemble), self.mass(ensemble, abs(ensemble.state))])
        return carrying(ensemble, carried(ensemble)._replace(ledger=ledger))

    def noise(self, members: int, window: Window, seed: int, purpose: str, index: int) -> Array:
        """The normals of a window."""
        return normals(seed, purpose, index, (members, *noise_shape_of(self.model, window)))

    def advanced(
        self, ensemble: Ensemble, start: Array, window: Window, noise: Array, failed: Mask | None = None
    ) -> tuple[Array, Mapping[str, Array]]:
        """The states after the window with these members' parameters, and the model's diagnostics.

        Where the run allows it, members that fail are marked in `failed`, and those marked before are not run.
        """
        if not window.stop > window.start:
            return start, {}
        self.member_runs += len(start)
        parameters = self._arguments(ensemble)
        if failed is None or not self.max_failures:
            state, diagnostics = self._call(start, window, noise, parameters)
            self._require_finite(state)
            return state, diagnostics

        def attempt(rows: Indices) -> tuple[Array, Mapping[str, Array]]:
            return self._call(start[rows], window, noise[rows], {name: own[rows] for name, own in parameters.items()})

        return attempted(attempt, start, failed, math.ceil(self.max_failures * len(start) - 1e-9))

    def _call(self, start: Array, window: Window, noise: Array, parameters: Parameters) -> tuple[Array, Any]:
        if not self._built_in:  # a user's model may work in place
            start, noise = start.copy(), noise.copy()
        returned = self._advance(start, window, noise, parameters)
        state, diagnostics = returned if isinstance(returned, tuple) else (returned, {})
        if self._built_in:
            return np.ascontiguousarray(state), diagnostics
        diagnostics = {
            name: np.array(unmasked(values, f"the diagnostic {name}")) for name, values in diagnostics.items()
        }
        return self._checked(state, start, "advance"), diagnostics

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
        count, between = len(self.fields), [own for _, own, _ in arrivals[-2::-1]]
        present, earlier = np.hsplit(members.forecast_mass, [count])
        noise = np.hstack([own.reshape(len(members), -1) for _, own in legs])
        items = carried(members)._replace(
            past=np.hstack([*(own.state for own in between), members.past]),
            forecast_mass=np.hstack([present, *(own.forecast_mass[:, :count] for own in between), earlier]),
            replay=Replay(ensemble.state, carried(ensemble).ledger, noise),
        )
        return carrying(members, items), arrivals

    def forecast(
        self, ensemble: Ensemble, window: Window, noise: Array, failed: Mask | None = None
    ) -> tuple[Ensemble, Mapping[str, Array]]:
        """The members at the end of one window, and the model's diagnostics."""
        start, (latent, past, ledger, history, _, _) = ensemble.state, carried(ensemble)
        replay = Replay(start, ledger, noise)
        state, diagnostics = self.advanced(ensemble, start, window, noise, failed)
        if diagnostics and not self.flows.keys().isdisjoint(diagnostics):
            ledger = ledger.copy()
            for number, field in enumerate(self.fields):
                own: dict[str, Any] = {name: diagnostics.get(name + field.suffix, 0.0) for name in self.signs}
                ledger[:, number] += sum(sign * own[name] for name, sign in self.signs.items())
                ledger[:, len(self.fields) + number] += abs(own["mass_in"]) + abs(own.get("mass_exchanged", 0.0))
        if self.space.variables and not FLOWS.keys().isdisjoint(diagnostics):
            raise InputError(f"{self._name} must name each flow's variable, as in mass_in{self.fields[0].suffix}")
        mass = self.mass(ensemble, state)
        if past.size:
            earlier = self.mass(ensemble, past.reshape(len(state), -1, state.shape[1]))
            mass = np.hstack([mass, earlier.reshape(len(state), -1)])
        if failed is not None and failed.any():  # their states only stand in until they are replaced
            ledger = ledger.copy()
            ledger[failed, : len(self.fields)] = mass[failed, : len(self.fields)]
        moved = carrying(ensemble, Carried(latent, past, ledger, history, mass, replay))
        moved.state = state
        return moved, diagnostics

    def _checked(self, state: Any, like: Array, method: str) -> Array:
        if type(state) is not np.ndarray and isinstance(state, Mapping):
            state = self.space.join(state)
        state = unmasked(state, f"the result of {self._name}.{method}")
        if getattr(state, "shape", None) != like.shape and np.shape(state) != like.shape:
            raise InputError(
                f"{self._name}.{method} must return an array of shape (member, cell) = {like.shape}, "
                f"not {np.shape(state)}"
            )
        return np.array(state, dtype=float, order="C")  # a copy, as a model may use its array again

    def _require_finite(self, state: Array) -> None:
        if not all_finite(state):
            for field in self.fields:
                require_finite(state[:, field.cells], f"the model {self._name}", f"{field.suffix[1:]} cell".lstrip())
