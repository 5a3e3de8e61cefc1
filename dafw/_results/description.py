"""What a result needs to know of a run, and the variables that follow from it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from dafw._observing import Schedule
from dafw._observing.persistence import stated_correlations
from dafw._state import Prior, Space, geometry_of
from dafw._support import AnyArray, Array, Indices, InputError

FORMAT_VERSION = 2
MASKED = "Masked cells are missing."
QUANTILES = (0.05, 0.5, 0.95)
_SMALL_BLOCK = 2**14  # values
PERSISTENCE = "error_persistence"
WHITENED = {
    "whitened_innovation": "whitened value minus its forecast",
    "whitened_forecast_spread": "spread of the forecast of the whitened value",
    "whitened_residual": "whitened value minus its analysis",
    "whitened_analysis_spread": "spread of the analysis of the whitened value",
}


@attrs.frozen
class ResultVariable:
    """One variable of a single run."""

    dimensions: tuple[str, ...]
    long_name: str
    units: str = "1"
    worst: str | None = None
    is_score: bool = False
    padding: float = float("nan")
    extras: Mapping[str, str] = attrs.field(factory=dict)  # further attributes

    @property
    def attributes(self) -> dict[str, str]:
        """Its netCDF attributes."""
        summary = {"dafw_summary": self.worst or "mean"} if self.is_score else {}
        units = {"units": self.units} if self.units else {}  # rows of unlike units have none in common
        return {"long_name": self.long_name, **units, **summary, **self.extras}


@attrs.frozen(eq=False)
class RowBlock:
    """Some rows of a variable, along its first dimension. A later block overwrites an earlier one."""

    name: str
    variable: ResultVariable
    rows: Indices | None
    values: AnyArray


def joined(blocks: Iterable[RowBlock]) -> list[RowBlock]:
    """The same rows, with the small blocks of each variable made one. No row may come twice."""
    groups: dict[object, list[RowBlock]] = {}
    for block in blocks:
        small = block.rows is not None and block.values.size < _SMALL_BLOCK
        groups.setdefault((block.name, block.values.shape[1:]) if small else id(block), []).append(block)
    return [_concatenated(group) if group[1:] else group[0] for group in groups.values()]


def _concatenated(blocks: Sequence[RowBlock]) -> RowBlock:
    rows = np.concatenate([block.rows for block in blocks])
    return attrs.evolve(blocks[0], rows=rows, values=np.concatenate([block.values for block in blocks]))


class Description(NamedTuple):
    """A run as plain data. The names are those of a scenario and its model, and `configuration` is it as JSON data."""

    space: Space
    mass_units: str | None
    schedule: Schedule
    biased: bool  # whether the errors have a mean
    members: int
    parameters: Mapping[str, Prior]
    lag: int
    leads: Array
    spin_up: float
    keep: str
    keep_every: int
    score_weights: str
    layout: str
    configuration: dict[str, Any]


def recorded_values(run: Description) -> float:
    """About how many numbers a run records."""
    width = run.members if run.keep == "members" else len(QUANTILES) + 2
    times, cells = len(run.schedule), sum(math.prod(field.space.shape) for field in run.space.fields)
    fields = times / run.keep_every * (2 if run.lag else 1) + run.leads.size
    return (width + 1) * (fields * cells + 2 * len(run.schedule.table) + 4 * times) + 30 * times


def parameter_dimensions(run: Description, name: str) -> tuple[str, ...]:
    """The dimension of a vector parameter, or none."""
    prior = run.parameters[name]
    return (prior.dimension or f"{name}_index",) if prior.size else ()


def observed_units(run: Description) -> dict[str, str]:
    """The units of each observed variable, by its suffix. "" stands for unknown units, and for no variable."""
    space, names = run.space, [] if run.schedule.variables is None else np.unique(run.schedule.variables).tolist()
    if not space.variables and len(names) < 2:
        return {"": space.units}
    return {f"_{name}": space.of(name).units if name in space.slices else "" for name in names}


_BUDGET = {
    "initial": "mean mass at the start",
    "stored": "mean mass in the domain",
    "in": "cumulative mean mass that entered",
    "out": "cumulative mean mass that left",
    "decayed": "cumulative mean mass that decayed",
    "exchanged": "cumulative mean mass gained from other variables",
    "added": "cumulative mean mass added by the analyses",
}


def variables_of(run: Description) -> dict[str, ResultVariable]:
    """Every variable that such a run may record, but for the components' own diagnostics."""
    kept, observed = "time" if run.keep_every == 1 else "kept_time", set(observed_units(run).values())
    units = observed.pop() if len(observed) == 1 else ""
    own = {"time", kept, "observation", "member" if run.keep == "members" else "level", *["lead"] * run.leads.size}
    for name in own & {axis.name for field in run.space.fields for axis in field.space.axes}:
        raise InputError(f"the result needs the dimension {name!r} itself, so give the model's axis another name")
    found = {
        "weight": ResultVariable(("time", "member"), "weight after the analysis", padding=0.0),
        "forecast_weight": ResultVariable(("time", "member"), "weight before the analysis", padding=0.0),
        "smoothed_weight": ResultVariable(("time", "member"), "weight of the smoothed member", padding=0.0),
        "log_evidence": ResultVariable(("time",), "cumulative log density of the observations"),
        "model_runs": ResultVariable(("time",), "members run through a window, reruns included"),
        "failed_members": ResultVariable(("time",), "members for which the model failed, reruns included"),
        "rejected": ResultVariable(("time",), "observations rejected as outliers"),
        "observation_value": ResultVariable(("observation",), "observed value", units),
        "observation_sigma": ResultVariable(("observation",), "scale of the observation error", units),
        "observation_bias": ResultVariable(("observation",), "mean of the observation error", units),
        "observation_rejected": ResultVariable(("observation",), "1 if rejected as an outlier"),
    }
    if stated_correlations(run.configuration["likelihood"]):
        found[PERSISTENCE] = ResultVariable(("observation",), "correlation with the station's previous error")
        for name, text in WHITENED.items():
            found[name] = ResultVariable(("observation",), f"{text}, over the whitened error")

    def ensemble(name: str, first: str, rest: tuple[str, ...], long_name: str, units: str, **extras: str) -> None:
        for ending, inner, text in (
            ("", ["member"], ""),
            ("_mean", [], "weighted mean of the "),
            ("_spread", [], "standard deviation of the "),
            ("_quantile", ["level"], "quantile of the "),
        ):
            if name + ending in found:
                raise InputError(f"two parts of the result would be named {name + ending}; rename a variable")
            found[name + ending] = ResultVariable((first, *inner, *rest), text + long_name, units, extras=extras)

    ensemble("forecast", "observation", (), "forecast at the observed place", units)
    ensemble("analysis", "observation", (), "analysis at the observed place", units)
    for field in run.space.fields:
        space, suffix = field.space, field.suffix
        geometry, units, what = geometry_of(space), space.units, space.long_name
        grid = geometry.shown.dimensions if geometry.shown and run.layout == "dataset" else geometry.dimensions
        extras = {} if space.mesh is None else {"coordinates": " ".join(space.mesh.names)}
        extras |= {} if space.mask is None else {"comment": MASKED}
        ensemble(f"state{suffix}", kept, grid, f"{what} after the analysis", units, **extras)
        ensemble(f"smoothed_state{suffix}", kept, grid, f"smoothed {what}", units, **extras)
        ensemble(f"lead_state{suffix}", "lead", grid, f"{what} forecast beyond the last analysis", units, **extras)
        found[f"truth{suffix}"] = ResultVariable((kept, *grid), f"true {what}", units, extras=extras)
        found[f"lead_truth{suffix}"] = ResultVariable(
            ("lead", *grid), f"true {what} after the last analysis", units, extras=extras
        )
        for name, text in _BUDGET.items():
            if name == "exchanged" and not suffix:
                continue
            found[f"mass_{name}{suffix}"] = ResultVariable(("time",), text, run.mass_units or "1")
    for name, prior in run.parameters.items():
        labels = parameter_dimensions(run, name)
        ensemble(f"parameter_{name}", "time", labels, f"{name.replace('_', ' ')} after the analysis", prior.units)
        found[f"true_{name}"] = ResultVariable(labels, f"true {name.replace('_', ' ')}", prior.units)
    return found
