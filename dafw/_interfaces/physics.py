"""What a model says of its members: their parameters, volumes and masses, and which states it accepts."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from dafw._components import needs_no_copies
from dafw._interfaces.models import ForwardModel, Parameters
from dafw._state import Ensemble, Prior, parameter_values
from dafw._support import Array, Indices, InputError, compiled, require_finite, unmasked

ERROR_SCALE = "error_scale"
FLOWS = {"mass_in": 1.0, "mass_out": -1.0, "mass_decayed": -1.0, "mass_exchanged": 1.0}


@compiled(fastmath={"reassoc"})
def _totals(states: Array, volumes: Array, edges: Indices) -> Array:
    """The sums of states (member, cell) times volumes (member or 1, cell) between the `edges` of the fields."""
    totals = np.empty((len(states), len(edges) - 1))
    for member in range(len(states)):
        for field in range(len(edges) - 1):
            cells, total = slice(edges[field], edges[field + 1]), 0.0
            values, sizes = states[member, cells], volumes[member % len(volumes), cells]
            for cell in range(len(values)):
                total += values[cell] * sizes[cell]
            totals[member, field] = total
    return totals


class Physics:
    """A model with the priors of its estimated parameters."""

    def __init__(self, model: ForwardModel, priors: Mapping[str, Prior]) -> None:
        self.model, self.priors, self.space = model, priors, model.space
        self.name = type(model).__name__
        self.copy = None if needs_no_copies(model) else True  # as NumPy takes it; a model may work in place
        self.reconciles = type(model).reconcile is not ForwardModel.reconcile
        self.signs = {name: sign for name, sign in FLOWS.items() if self.space.variables or name != "mass_exchanged"}
        self.flows = {name + field.suffix for name in self.signs for field in self.space.fields}
        self._edges = np.array([0, *(field.cells.stop for field in self.space.fields)])
        self._scales_errors = ERROR_SCALE in priors and ERROR_SCALE not in model.parameter_names
        self._latest: tuple[Array | None, Parameters] = (None, {})

    def parameters(self, ensemble: Ensemble) -> Parameters:
        """The members' parameters by name."""
        if self.priors and ensemble.latent is not self._latest[0]:
            self._latest = ensemble.latent, parameter_values(self.priors, ensemble.latent)
        return self._latest[1]

    def arguments(self, ensemble: Ensemble) -> Parameters:
        """The parameters as the model is handed them."""
        parameters = self.parameters(ensemble).items()
        hidden = ERROR_SCALE if self._scales_errors else None
        return {name: np.array(values, copy=self.copy) for name, values in parameters if name != hidden}

    def error_scale(self, ensemble: Ensemble) -> Array | None:
        """Each member's factor on the observation errors, if that is estimated."""
        return self.parameters(ensemble)[ERROR_SCALE] if self._scales_errors else None

    def require_known_errors(self) -> None:
        """Refuse a Kalman update where the size of the errors is estimated."""
        if self._scales_errors:
            raise InputError(f"a Kalman update cannot estimate {ERROR_SCALE}; use smc, or another particle filter")

    def volumes(self, ensemble: Ensemble) -> Array:
        """What each cell's value is multiplied by to give its mass, (cell,) or (member, cell)."""
        return self._volumes(self.arguments(ensemble)) if self.priors else self._fixed_volumes

    @functools.cached_property
    def _fixed_volumes(self) -> Array:
        return self._volumes({})

    def _volumes(self, parameters: Parameters) -> Array:
        volumes = np.array(unmasked(self.model.volumes(parameters), f"{self.name}.volumes"), dtype=float, order="C")
        if volumes.shape[-1:] != (self.space.size,):
            raise InputError(f"{self.name}.volumes must give {self.space.size} cells, not the shape {volumes.shape}")
        return volumes

    def mass(self, ensemble: Ensemble, states: Array | None = None) -> Array:
        """Each field's mass in the members' states, or in other `states` (member, cell): (member, field)."""
        states = np.ascontiguousarray(ensemble.state if states is None else states, dtype=float)
        volumes = self.volumes(ensemble)
        return _totals(states, volumes.reshape(-1, states.shape[1]), self._edges)

    def ledger_after(self, ledger: Array, reported: Mapping[str, Array]) -> Array:
        """The members' ledger with the flows that the model has reported for a window."""
        fields = self.space.fields
        if fields[0].suffix and not FLOWS.keys().isdisjoint(reported):
            raise InputError(f"{self.name} must name each flow's variable, as in mass_in{fields[0].suffix}")
        if self.flows.isdisjoint(reported):
            return ledger
        ledger = ledger.copy()
        for number, field in enumerate(fields):
            own: dict[str, Any] = {name: reported.get(name + field.suffix, 0.0) for name in self.signs}
            ledger[:, number] += sum(sign * own[name] for name, sign in self.signs.items())
            ledger[:, len(fields) + number] += abs(own["mass_in"]) + abs(own.get("mass_exchanged", 0.0))
        return ledger

    def reconciled(self, analysed: Array, forecast: Array) -> Array:
        """States that a filter made, as the model accepts them."""
        if not self.reconciles or analysed is forecast:
            return analysed
        state = self.checked(self.model.reconcile(analysed.copy(), forecast.copy()), analysed, "reconcile")
        self.require_finite(state)
        return state

    def checked(self, returned: Any, like: Array, method: str) -> Array:
        """What a method of the model has returned, as states of the right shape that the model will not use again."""
        state = self.space.join(returned) if isinstance(returned, Mapping) else returned
        state = unmasked(state, f"the result of {self.name}.{method}")
        if np.shape(state) != like.shape:
            raise InputError(
                f"{self.name}.{method} must return an array of shape (member, cell) = {like.shape}, "
                f"not {np.shape(state)}"
            )
        return np.array(state, dtype=float, order="C", copy=self.copy)

    def require_finite(self, state: Array) -> None:
        """Refuse a NaN or an infinity, naming its member, variable and cell."""
        for field in self.space.fields:
            require_finite(state[:, field.cells], f"the model {self.name}", f"{field.suffix[1:]} cell".lstrip())
