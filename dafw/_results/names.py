"""Refuses, before a run, the names of a user that its result could not hold."""

import unicodedata
from collections.abc import Collection, Iterator

from dafw._results.description import Description, ResultVariable, parameter_dimensions, variables_of
from dafw._results.labels import table_of
from dafw._results.layout import Layout
from dafw._support import InputError, name_fault

_LONGEST_VARIABLE = 200  # the names of its scores are longer, and are not known before the run


def _is_recorded(name: str, variable: ResultVariable, run: Description) -> bool:
    """Whether this run has a variable, out of all that such a run may have."""
    settings, members = run.configuration, run.keep == "members"
    if (name.startswith("lead_") and not run.leads.size) or (name.startswith("smoothed_") and not run.lag):
        return False
    if name.startswith(("true_", "truth", "lead_truth")):
        return settings.get("truth") is not None
    if name.startswith("mass_"):
        return run.mass_units is not None
    if variable.long_name.startswith(("weighted mean of", "standard deviation of", "quantile of")):
        return not members
    if "member" in variable.dimensions:
        return members
    optional = {
        "failed_members": bool(settings.get("max_failures")),
        "rejected": settings.get("outlier_threshold") is not None,
        "observation_rejected": settings.get("outlier_threshold") is not None,
        "observation_bias": run.biased,
    }
    return optional.get(name, True)


def recorded_variables(run: Description) -> dict[str, ResultVariable]:
    """Those that this run will record, but for its scores and diagnostics."""
    return {name: variable for name, variable in variables_of(run).items() if _is_recorded(name, variable, run)}


def _with_labels(run: Description, recorded: Collection[str]) -> set[str]:
    """These variables, and those that a result has before the run."""
    return {*recorded, "configuration", *table_of(run), *["scored_after"] * bool(run.spin_up)}


def named_coordinates(run: Description) -> Iterator[tuple[str, str]]:
    """The coordinates that the user has named, each with what it is."""
    axes = [axis.name for axis in run.space.axes]
    axes += [axis.name for field in run.space.fields for axis in field.space.axes]
    for name in dict.fromkeys([*axes, *run.space.coordinates]):
        yield name, "an axis" if name in axes else "a coordinate"
    for parameter in run.parameters:
        for name in parameter_dimensions(run, parameter):
            yield name, f"the dimension of the parameter {parameter!r}"


def _taken(name: str, role: str) -> InputError:
    return InputError(f"the result needs the name {name!r} itself, so it cannot also name {role}")


def _check_dimensions(run: Description) -> None:
    own = {"time", "member" if run.keep == "members" else "level"}
    own |= {"kept_time"} if run.keep_every > 1 else set()
    of_mesh = set(run.space.coordinates) - {axis.name for axis in run.space.axes}
    leads = {"lead"} if run.leads.size else set()
    for parameter in run.parameters:
        for name in (own | leads | of_mesh) & set(parameter_dimensions(run, parameter)):
            raise _taken(name, f"the dimension of the parameter {parameter!r}")
    for name in of_mesh & {*own, *leads, "observation"}:
        raise _taken(name, "a coordinate")


def check_names(run: Description, scores: Collection[str] = ()) -> None:
    """Refuse an axis, a coordinate or a parameter's dimension that is named as a variable or one of these scores."""
    _check_dimensions(run)
    recorded = recorded_variables(run)
    for name in run.space.coordinates:  # each is also a column of the observation table
        if f"observation_{name}" in recorded:
            raise _taken(f"observation_{name}", f"the {name} of the observations; rename that axis")
    taken = {*scores, *_with_labels(run, recorded)}
    for name, role in named_coordinates(run):
        if name in taken:
            raise _taken(name, role)


def _check_storable(name: str, role: str) -> None:
    fault = name_fault(name)
    if fault is None and not unicodedata.is_normalized("NFC", name):
        fault = "it would respell it in Unicode's composed form"
    if fault is not None:
        raise InputError(f"a netCDF file cannot hold the name {name!r} for {role}, as {fault}; choose another name")


def _check_for_file(run: Description, recorded: set[str], sweeps: list[str]) -> None:
    for name, role in [*named_coordinates(run), *((name, "a sweep") for name in sweeps)]:
        _check_storable(name, role)
        if name == "checkpoints":
            raise _taken(name, role)
    for name in sorted(recorded):
        _check_storable(name, "a variable of the result")
    for name in run.space.slices:
        if len(name) > _LONGEST_VARIABLE:
            raise InputError(f"for a netCDF file, the variable {name!r} needs at most {_LONGEST_VARIABLE} characters")


def check_experiment_names(layout: Layout, *, to_file: bool) -> None:
    """Refuse the names that the result of these runs could not hold, in memory or in a file."""
    sweeps = list(layout.leading)[2:]
    failure = {"failure"} if max(layout.shape) > 1 else set()  # the failure of an only run is an error
    for run in layout.descriptions.values():
        check_names(run)
        recorded = _with_labels(run, recorded_variables(run)) | failure
        for name in recorded.intersection(sweeps):
            raise _taken(name, "a sweep; use cases")
        for name, role in named_coordinates(run):
            if name in {*failure, *layout.leading}:
                raise _taken(name, role)
        if to_file:
            _check_for_file(run, recorded, sweeps)
