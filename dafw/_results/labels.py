"""The labels of a result that are known before it runs: coordinates, the observation table, and attributes."""

import datetime
import functools
import importlib.metadata
import json
import platform
from typing import Any

import numpy as np

from dafw._results.description import FORMAT_VERSION, QUANTILES, Description, parameter_dimensions
from dafw._state import coordinates_in, frame_of
from dafw._support import AnyArray, InputError

Labelled = tuple[AnyArray, dict[str, Any]]


@functools.cache
def _versions() -> str:
    names = {"dafw", "numpy", "numba", "scipy", "xarray", "netCDF4"}
    names |= {entry.dist.name for entry in importlib.metadata.entry_points(group="dafw") if entry.dist}
    found = {name: importlib.metadata.version(name) for name in sorted(names)}
    return json.dumps({"python": platform.python_version(), **found})


def time_attributes(run: Description, long_name: str) -> dict[str, Any]:
    """The attributes of a variable that holds model or calendar times."""
    if run.schedule.clock.epoch is None:
        return {"long_name": long_name, "units": run.schedule.clock.units}
    zone = run.schedule.table.time_zone
    return {"long_name": long_name, "standard_name": "time"} | ({"time_zone": zone} if zone else {})


def coordinates_of(run: Description) -> dict[str, Labelled]:
    """The labels of each dimension of one run."""
    schedule = run.schedule
    times = schedule.clock.labels(schedule.times)

    def numbered(count: int, long_name: str) -> Labelled:
        return np.arange(count, dtype=np.int32), {"long_name": long_name, "units": "1"}

    found = {"time": (times, time_attributes(run, "time of the analysis"))}
    found["observation"] = numbered(len(run.schedule.table), "row of the observation table")
    if run.keep_every > 1:
        found["kept_time"] = times[:: run.keep_every], time_attributes(run, "time of the kept fields")
    if run.keep == "members":
        found["member"] = numbered(run.members, "ensemble member")
    else:
        found["level"] = np.array(QUANTILES), {"long_name": "level of the quantile", "units": "1"}
    if run.leads.size:
        attributes = {"long_name": "time after the last analysis", "units": run.schedule.clock.units}
        found["lead"] = run.leads.ravel().copy(), attributes
    found |= {
        name: item[1:]
        for name, item in coordinates_in(run.space, run.layout == "dataset").items()
        if item[0] == (name,)
    }
    for name, prior in run.parameters.items():
        for dimension in parameter_dimensions(run, name):
            labels = numbered(prior.size or 1, dimension.replace("_", " "))
            if len(found.setdefault(dimension, labels)[0]) != prior.size:
                raise InputError(f"the parameter {name!r} has size {prior.size}, unlike its dimension {dimension!r}")
    return found


def table_of(run: Description) -> dict[str, Labelled]:
    """The columns of the observation table that do not depend on the seed."""
    table, schedule = run.schedule.table, run.schedule
    analysis_times = schedule.times[np.searchsorted(schedule.times, schedule.row_times, side="right") - 1]
    found = {"time": (schedule.clock.labels(analysis_times), time_attributes(run, "time of the observation"))}
    for item, column in zip(frame_of(run.space).coordinates, schedule.places.T, strict=True):
        attributes = {"long_name": f"{item.name} of the observation", "units": item.units}
        found[item.name] = column.copy(), attributes | ({"dafw_column": item.role} if item.role else {})
    if schedule.variables is not None:
        found["variable"] = schedule.variables.astype(object), {"long_name": "variable that is observed"}
    if schedule.keeps_given_order:
        found["row"] = table.row * 1.0, {"long_name": "position of the observation as it was given", "units": "1"}
    if table.station is not None:
        found["station"] = table.station.astype(object), {"long_name": "station of the observation"}
    if table.below_limit is not None:
        limit = "1 if the value is a detection limit"
        found["below_limit"] = table.below_limit * 1.0, {"long_name": limit, "units": "1"}
    if schedule.any_withheld:
        found["withheld"] = schedule.withheld * 1.0, {"long_name": "1 if withheld from the filter", "units": "1"}
    return {f"observation_{name}": column for name, column in found.items()}


def missing(like: AnyArray) -> Any:
    """What pads an array of this type."""
    return {"M": np.datetime64("NaT", "us"), "O": ""}.get(like.dtype.kind, np.nan)


def late_times(run: Description, shared: dict[str, Labelled]) -> dict[str, Labelled]:
    """The end of the spin-up, and the time of the forecast for each of the `shared` leads that the run has."""
    clock, leads = run.schedule.clock, shared["lead"][0] if "lead" in shared else np.empty(0)
    # With no spin-up its end precedes the start, so that an observation there counts too.
    end = clock.labels(np.array(clock.start + (run.spin_up * (1 + 1e-12) or -1.0)))
    valid = clock.labels(run.schedule.times[-1] + leads)
    valid[~np.isin(leads, run.leads)] = missing(valid)
    return {
        "scored_after": (end, time_attributes(run, "summaries use the times after this")),
        "lead_time": (valid, time_attributes(run, "time of the forecast")),
    }


def attributes_of(title: str) -> dict[str, Any]:
    """What a result says of itself."""
    versions = _versions()
    source = f"dafw {json.loads(versions)['dafw']}"
    return {
        "Conventions": "CF-1.11",
        "title": title,
        "source": source,
        "history": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ} created by {source}",
        "dafw_format_version": FORMAT_VERSION,
        "versions": versions,
    }
