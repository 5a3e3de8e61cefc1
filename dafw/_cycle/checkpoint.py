"""A run's state, written down."""

from typing import Any

import attrs
import numpy as np

from dafw._components import digest
from dafw._cycle.state import Departure, RunState
from dafw._observing import Schedule, Tracking
from dafw._results import CheckpointFile
from dafw._state import Ensemble, Weights, carried, carrying, geometry_of
from dafw._support import AnyArray, InputError

_LASTING = ("latent", "past", "ledger", "history")  # the rest belongs to a window that is over


def _arrays(prefix: str, ensemble: Ensemble) -> dict[str, AnyArray]:
    own = {"state": ensemble.state, "weights": ensemble.weights.values, "log_weights": ensemble.weights.log}
    own |= {name: getattr(carried(ensemble), name) for name in _LASTING}
    return {f"{prefix}/{name}": values for name, values in own.items()}


def _ensemble(arrays: dict[str, AnyArray]) -> Ensemble:
    ensemble = Ensemble(arrays["state"], Weights(arrays["weights"], arrays["log_weights"]))
    lasting: dict[str, Any] = {name: arrays[name] for name in _LASTING if name in arrays}
    return carrying(ensemble, **lasting)


def written(state: RunState, seed: int, schedule: Schedule) -> CheckpointFile:
    """The state in the format of a checkpoint."""
    header = {
        "seed": seed,
        "completed": state.completed,
        "time": state.time,
        "times": digest(schedule.times[: state.completed]),
        "log_evidence": float(state.log_evidence),
        "largest": state.watch.largest.tolist(),
        "steps": state.watch.steps,
        "tracking": attrs.asdict(state.tracking),
        "budget": dict(state.budget),
        "volumes": "measured",  # release 0.2.0 took them to be 1 on most grids from a Dataset
        "memory": {name: float(value) for name, value in state.ensemble.memory.items()},
    }
    arrays = {"past_truths": state.past_truths, "assimilated": state.assimilated.copy()}
    if state.departure is not None:
        header["departure"] = state.departure.first
        arrays |= {"departure/state": state.departure.state, "departure/ledger": state.departure.ledger}
    truth = {} if state.truth is None else _arrays("truth", state.truth)
    return CheckpointFile(header, arrays | _arrays("ensemble", state.ensemble) | truth)


def check_times(schedule: Schedule, header: dict[str, Any]) -> None:
    """Refuse a checkpoint whose analyses so far are not the schedule's first."""
    if digest(schedule.times[: header["completed"]]) != header["times"]:
        raise InputError(f"cannot resume: the analysis times up to {header['time']:g} have changed; see output_times")


def restored(stored: CheckpointFile, start: RunState, schedule: Schedule) -> RunState:
    """The reverse of `written`, for a run with this `start`. Its schedule may have grown."""
    header, assimilated = stored.header, start.assimilated.copy()
    check_times(schedule, header)
    known = stored.arrays["assimilated"][: len(assimilated)]
    assimilated[: len(known)] = known
    state = RunState(
        completed=header["completed"],
        time=header["time"],
        ensemble=_ensemble(stored.under("ensemble")).replace(memory=header["memory"]),
        log_evidence=header["log_evidence"],
        watch=start.watch._replace(largest=np.array(header["largest"], float, ndmin=1), steps=header.get("steps", 0.0)),
        departure=Departure(header["departure"], **stored.under("departure")) if "departure" in header else None,
        truth=None if start.truth is None else _ensemble(stored.under("truth")),
        budget=header["budget"],
        past_truths=stored.arrays["past_truths"],
        assimilated=assimilated,
        tracking=Tracking(**header.get("tracking", {})),
    )
    if state.ensemble.state.shape != start.ensemble.state.shape:
        raise InputError("cannot resume: the stored members have other cells than the model's space gives them now")
    return state if "volumes" in header else _with_new_volumes(state)


def _with_new_volumes(state: RunState) -> RunState:
    """The state with the accounts of mass begun anew, for the fields whose volumes have been corrected since."""
    ledger, budget, fields = carried(state.ensemble).ledger.copy(), dict(state.budget), state.watch.fields
    for number, field in enumerate(fields):
        if geometry_of(field.space).new_volumes:
            values = state.ensemble.state[:, field.cells]
            ledger[:, number] = values @ field.space.volumes
            ledger[:, len(fields) + number] = abs(values) @ field.space.volumes
            budget = {name: value for name, value in budget.items() if not name.endswith(field.suffix)}
    return state._replace(ensemble=carrying(state.ensemble, ledger=ledger), budget=budget)
