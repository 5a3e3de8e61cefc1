"""The test of whether a scenario may take over a stored run."""

import math
from typing import Any

import numpy as np

from dafw._components import migrated, require_same
from dafw._cycle.state import setup_of
from dafw._observing import COLUMNS, Observations, columns_of
from dafw._results import CheckpointFile, Description
from dafw._support import InputError

_BLANK = {"sigma": np.nan, "below_limit": False, "station": ""}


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
    present = setup_of(scenario).description.configuration
    require_same(_fixed(migrated(stored.header[name]["settings"], scenario)), _fixed(present))
    old, new = stored.under(name), columns_of(scenario.observations)
    model_times = old.pop("model_time")
    old_rows = old.pop("row", np.arange(len(model_times)))  # format 1 has none
    used = model_times <= reached + 4 * math.ulp(max(reached, -1e300))
    if not used.any():
        return scenario
    zones = [zone is None for zone in (stored.header[name]["time_zone"], scenario.observations.time_zone)]
    if (
        (old.keys() ^ new.keys()) - _BLANK.keys()
        or old["time"].dtype.kind != new["time"].dtype.kind
        or zones[0] != zones[1]
    ):
        raise InputError("cannot resume: the observations have other columns, or another kind of time, than before")
    names = [column for column in COLUMNS if column in old or column in new]
    old, new = (
        {column: table[column] if column in table else np.full(len(table["time"]), _BLANK[column]) for column in names}
        for table in (old, new)
    )
    earlier, repeated = used & (old["time"] < new["time"][0]), new["time"] <= old["time"][used][-1]
    before, now = (
        {key: item[rows] for key, item in table.items()} for table, rows in ((old, used & ~earlier), (new, repeated))
    )
    shared = min(len(before["time"]), len(now["time"]))
    same = np.ones(shared + 1, dtype=bool)
    same[-1] = len(before["time"]) == len(now["time"])
    for column in names:
        first, second = before[column][:shared], now[column][:shared]
        same[:-1] &= (first == second) | ((first != first) & (second != second))
    if not same.all():
        time = min(table["time"][same.argmin()] for table in (before, now) if same.argmin() < len(table["time"]))
        raise InputError(f"cannot resume: the observations at time {time} differ from those already assimilated")
    if not earlier.any():
        return scenario
    joined = {column: np.concatenate([old[column][earlier], new[column]]) for column in names}
    joined["row"] = np.concatenate([old_rows[earlier], scenario.observations.row])
    if (zone := scenario.observations.time_zone) is not None:
        joined["time_zone"] = zone
    return scenario.replace(observations=Observations(**joined))  # type: ignore[arg-type]
