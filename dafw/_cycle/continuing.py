"""The test of whether a scenario may take over a stored run."""

import copy
import math
from typing import Any

import attrs
import numpy as np

from dafw._components import components_in, migrated, require_same, settings_of
from dafw._cycle.state import setup_of
from dafw._observing import COLUMNS, Observations, columns_of
from dafw._results import CheckpointFile, Description
from dafw._support import InputError, Mask

# Settings whose default gives way to a stored run: that default, and the value that a run without the setting had.
_KEPT_AS_BEGUN = {"score_weights": ("area", "equal"), "layout": ("dataset", "state")}
_BLANK = {"sigma": np.nan, "below_limit": False, "station": "", "kind": ""}
_Table = dict[str, Any]


def _fixed(settings: dict[str, Any]) -> dict[str, Any]:
    # The first two may grow, and are compared up to the time reached. The last follows from the filter.
    return {name: item for name, item in settings.items() if name not in ("observations", "output_times", "free")}


def identity(run: Description, name: str) -> CheckpointFile:
    """What a later scenario is compared with, stored under this name."""
    table = run.schedule.table
    columns = columns_of(table) | {"model_time": run.schedule.row_times, "row": table.row}
    header = {"settings": _fixed(run.configuration), "time_zone": table.time_zone}
    return CheckpointFile({name: header}, {f"{name}/{column}": values for column, values in columns.items()})


def continued(scenario: Any, stored: CheckpointFile, name: str, reached: float) -> Any:
    """The scenario with which a stored run goes on from the model time `reached`.

    Its table may repeat the observations already used, or the latest of them, or none: those left out are put back.
    """
    header = stored.header[name]
    scenario = _as_begun(scenario, header["settings"])
    present = setup_of(scenario).description.configuration
    released = {name: value for name, (_, value) in _KEPT_AS_BEGUN.items()}
    require_same(_fixed(migrated(released | header["settings"], scenario)), _fixed(present))
    if "kind" not in stored.under(name) and scenario.observations.kind is not None:  # it began without kinds
        scenario = scenario.replace(observations=attrs.evolve(scenario.observations, kind=None))
    old, new, zone = stored.under(name), columns_of(scenario.observations), scenario.observations.time_zone
    model_times = old.pop("model_time")
    old_rows = old.pop("row", np.arange(len(model_times)))  # format 1 has none
    used = model_times <= reached + 4 * math.ulp(max(reached, -1e300))
    if not used.any():
        return scenario
    old, new = _with_same_columns(old, new, both_zoned_or_not=(header["time_zone"] is None) == (zone is None))
    earlier, repeated = used & (old["time"] < new["time"][0]), new["time"] <= old["time"][used][-1]
    _require_same_rows(_rows(old, used & ~earlier), _rows(new, repeated))
    if not earlier.any():
        return scenario
    joined: _Table = {column: np.concatenate([old[column][earlier], new[column]]) for column in old}
    joined["row"] = np.concatenate([old_rows[earlier], scenario.observations.row])
    return scenario.replace(observations=Observations(**joined, time_zone=zone))


def _as_begun(scenario: Any, settings: dict[str, Any]) -> Any:
    """Let each component put back the defaults with which the stored run began."""
    settings = {"description_version": 1} | copy.deepcopy(settings)
    for name, (default, released) in _KEPT_AS_BEGUN.items():
        begun = settings.get(name, released)
        if getattr(scenario, name) == default != begun:
            scenario = scenario.replace({name: begun})
    for component in components_in(settings_of(scenario)):
        changed = component.for_stored_run(scenario, settings)
        if not isinstance(changed, type(scenario)):
            raise InputError(f"{type(component).__name__}.for_stored_run must return a Scenario, not {changed!r}")
        scenario = changed
    return scenario


def _with_same_columns(old: _Table, new: _Table, both_zoned_or_not: bool) -> tuple[_Table, _Table]:
    """Both tables, with blanks for an optional column that only the other has."""
    same_time = both_zoned_or_not and old["time"].dtype.kind == new["time"].dtype.kind
    if (old.keys() ^ new.keys()) - _BLANK.keys() or not same_time:
        raise InputError("cannot resume: the observations have other columns, or another kind of time, than before")
    names = [column for column in COLUMNS if column in old or column in new]
    old, new = (
        {column: table[column] if column in table else np.full(len(table["time"]), _BLANK[column]) for column in names}
        for table in (old, new)
    )
    return old, new


def _rows(table: _Table, chosen: Mask) -> _Table:
    return {column: values[chosen] for column, values in table.items()}


def _require_same_rows(before: _Table, now: _Table) -> None:
    shared = min(len(before["time"]), len(now["time"]))
    same = np.ones(shared + 1, dtype=bool)
    same[-1] = len(before["time"]) == len(now["time"])
    for column in before:
        first, second = before[column][:shared], now[column][:shared]
        same[:-1] &= (first == second) | ((first != first) & (second != second))
    if not same.all():
        time = min(table["time"][same.argmin()] for table in (before, now) if same.argmin() < len(table["time"]))
        raise InputError(f"cannot resume: the observations at time {time} differ from those already assimilated")
