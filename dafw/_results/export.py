"""Writes one run in the plain layout that CDO and viewers expect."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dafw._observing import SECONDS
from dafw._results.description import MASKED
from dafw._results.grid_variables import OF_GRID, PLACES
from dafw._results.innovations import moments
from dafw._results.netcdf import opened_result, require_result, write_dataset
from dafw._results.prior_curves import PRIORS
from dafw._results.scored import suffixes
from dafw._support import InputError, PathLike, check_writable, replacing, require_memory, unknown_name, xr

_UNIT_NAMES = {1: "seconds", 60: "minutes", 3600: "hours", 86400: "days"}


def _position(labels: list[Any], name: str, wanted: str | None) -> int:
    if wanted is None:
        if len(labels) > 1:
            option = f"--{name}" if name in ("case", "seed") else f"--select {name}=VALUE"
            raise InputError(f"the result has several runs; choose with {option}, out of {', '.join(map(str, labels))}")
        return 0
    for position, label in enumerate(labels):
        if wanted == str(label) or (isinstance(label, float) and wanted == f"{label:g}"):
            return position
    raise unknown_name(name, wanted, map(str, labels))


def narrowed(result: xr.Dataset, choices: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """Only these cases or seeds, named as on the command line. An empty choice keeps all."""
    for name, wanted in choices.items():
        if wanted and name not in result.dims:
            raise InputError(f"the result has only one {name}, so leave out --{name}")
        if wanted:
            result = result.isel({name: [_position(result[name].values.tolist(), name, own) for own in wanted]})
    return result


def _chosen_run(result: xr.Dataset, choices: Mapping[str, str]) -> xr.Dataset:
    require_result(result, "export")
    leading = [str(name) for name in result.log_evidence.dims if name != "time"]
    for name in choices.keys() - set(leading):
        if str(result.attrs.get(name, result[name].item() if name in result.coords else None)) != choices[name]:
            raise InputError(f"the result has no {name} {choices[name]!r}; its runs lie along {leading or 'nothing'}")
    run = result.isel({name: _position(result[name].values.tolist(), name, choices.get(name)) for name in leading})
    if not run.log_evidence.notnull().any():
        raise InputError(f"that run has no analysis: {run.failure.item() if 'failure' in run else 'it has not begun'}")
    # Scalars become attributes: CDO skips a field that has a coordinate of characters.
    run = run.drop_vars(PRIORS, errors="ignore")
    scalars = [str(name) for name, item in run.variables.items() if not item.ndim and OF_GRID not in item.attrs]
    values = {name: str(run[name].values) if run[name].dtype.kind in "MOU" else run[name].item() for name in scalars}
    return run.drop_vars(scalars).assign_attrs(values)


def _without_padding(run: xr.Dataset) -> xr.Dataset:
    """What lies on this run's own times, members and cells. There is one time axis: that of the fields."""
    timeless = [name for name, item in run.data_vars.items() if not {"time", "kept_time"} & set(item.dims)]
    run = run.drop_vars([name for name in timeless if OF_GRID not in run[name].attrs])
    require_memory(3 * run.nbytes / 8, "exporting this run", "keep less, with --keep summaries or --keep-every")
    run = run.load()
    if "kept_time" in run.dims:
        attributes = run.time.attrs
        run = run.sel(time=run.kept_time).drop_vars("time").rename(kept_time="time")
        run.time.attrs = attributes
    run = run.drop_vars([name for name, item in run.data_vars.items() if item.isnull().all()])
    for suffix in suffixes(run):
        state = run[f"state{suffix}" if f"state{suffix}" in run else f"state{suffix}_mean"]
        # Land is no padding, and stays on the map.
        padded = {"time", "member"} & set(state.dims) if state.attrs.get("comment") == MASKED else state.dims
        run = run.isel({name: state.notnull().any(set(state.dims) - {name}).values for name in padded})
    used = {name for item in run.data_vars.values() for name in item.dims}
    return run.drop_vars([name for name, item in run.coords.items() if not set(item.dims) <= used])


def _list_coordinates(run: xr.Dataset, name: str, roles: dict[str, str], heights: set[str]) -> None:
    # CDO warns of listed depths that differ by column. Only a field that could have others needs the list.
    fitting = [own for own in heights if set(run[own].dims) <= set(run[name].dims)]
    is_plain = len(fitting) == 1 and run[fitting[0]].ndim > 1 and len(roles) > 2
    listed = [own for role, own in roles.items() if own not in run.dims and not (role == "z" and is_plain)]
    run.variables[name].encoding["coordinates"] = " ".join(listed)
    for measure in run[name].attrs.get("cell_measures", "").split()[1:]:
        run.variables[measure].encoding["coordinates"] = " ".join(own for own in listed if own not in heights)


def _with_plain_grids(run: xr.Dataset) -> xr.Dataset:
    """The grids of fields that were read from a Dataset, in the form that CDO understands."""
    fields = {name: json.loads(item.attrs[PLACES]) for name, item in run.data_vars.items() if PLACES in item.attrs}
    levels = {roles["levels"] for roles in fields.values() if "levels" in roles}
    heights = {roles["z"] for roles in fields.values() if "z" in roles}
    for name in levels:
        run[name].attrs["axis"] = "Z"
    for name, roles in fields.items():
        _list_coordinates(run, str(name), roles, heights)
    # Labels that only count the cells would be taken for a second grid.
    across = {own for name in fields for own in run[name].dims} - levels
    return run.drop_vars([name for name in across if run[name].attrs.get("long_name", "").startswith("number of the")])


def _with_summaries(run: xr.Dataset) -> xr.Dataset:
    """CDO knows nothing of weights, so the weighted mean and spread come ready-made."""
    for state in {f"state{suffix}" for suffix in suffixes(run)} & set(run.variables):
        mean, variance = moments(run, state, "weight", np.arange(run.sizes["time"]))
        like = run[state].isel(member=0, drop=True)
        for name, values, what in (("mean", mean, "weighted mean"), ("spread", variance**0.5, "standard deviation")):
            run[f"{state}_{name}"] = like.copy(data=values).assign_attrs(long_name=f"{what} of the {like.long_name}")
    return run


def _with_dates(run: xr.Dataset) -> xr.Dataset:
    times, attributes = run.time.values, dict(run.time.attrs)
    if times.dtype.kind == "M":
        first = times[0].astype("datetime64[s]")
        values, units = (times - first) / np.timedelta64(1, "s"), f"seconds since {str(first).replace('T', ' ')}"
    else:
        run["model_time"] = "time", times, {"long_name": "model time", "units": attributes["units"]}
        # Viewers show whole seconds, which would merge the steps of a model that has no unit.
        unit = _UNIT_NAMES[SECONDS.get(attributes["units"], 86400)]
        values, units = times, f"{unit} since 1970-01-01 00:00:00"
        attributes["comment"] = f"The dates are nominal: one unit of model_time is shown as one {unit[:-1]}."
    attributes |= {"standard_name": "time", "axis": "T", "units": units, "calendar": "proleptic_gregorian"}
    return run.assign_coords(time=("time", values, attributes))


def export(source: PathLike, target: PathLike, choices: Mapping[str, str]) -> None:
    """Write the run that has these labels, given as text, with time as the first and unlimited dimension."""
    path = check_writable(target)
    with opened_result(source) as result:
        run = _without_padding(_chosen_run(result, choices))
    run = _with_dates(_with_plain_grids(_with_summaries(run)))
    if "member" in run.dims:
        run.member.attrs["standard_name"] = "realization"
    # It is no longer a result: nothing can be resumed or summarised from it.
    run.attrs["dafw_export_of_format"] = run.attrs.pop("dafw_format_version")
    with replacing(path) as temporary:
        write_dataset(run, temporary, unlimited="time")
