"""The priors and the sampler that `spill` chooses, and those with which a stored run goes on."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

import dafw
from dafw_transport._rivers.spill_errors import SpillErrors
from dafw_transport._rivers.spill_mass import as_in_stored_run, as_stated, warn_of_other_mass

EDITION = 2
"""Raise it with any change to these choices, and keep the earlier ones for the runs that began with them."""

SAMPLER = {
    "correlation": 0.7,
    "max_moves": 400,  # an unknown time and place trade off against the speed along a curve, which takes short steps
    "oversampling": 4,
}

_FIRST_EDITION = {
    "parameters.speed_factor.factor": 1.28,
    "parameters.width.factor": 1.44,
    "parameters.width_factor.factor": 1.34,
    "parameters.tail.median": 0.52,
    "parameters.tail.factor": 1.33,
    "parameters.loss.median": 0.22,
    "parameters.loss.factor": 2.25,
    "parameters.loss.upper": None,
    "parameters.loss_factor.factor": 1.67,
    "parameters.discharge_factor.factor": 1.12,
    "filter.max_moves": 100,
    "filter.oversampling": 1,
}


def priors(speed: float, reaches: int, speed_units: str) -> dict[str, dafw.Prior]:
    """Fitted to 14 dye releases in seven rivers, and widened for an eighth, by benchmarks/spill_forecasts.py."""
    by_reach = functools.partial(dafw.LogNormal, size=reaches, dimension="reach")
    return {
        "speed": dafw.LogNormal(median=speed, factor=2.0, units=speed_units),
        "speed_factor": by_reach(factor=1.33, correlation=0.23),
        "width": dafw.LogNormal(median=0.067, factor=1.64),
        "width_factor": by_reach(factor=1.40, correlation=0.2),
        "tail": dafw.LogNormal(median=0.53, factor=1.44),
        "loss": dafw.LogNormal(median=0.21, factor=3.1, upper=1.5),  # more would pass for a wrong mass
        "loss_factor": by_reach(factor=1.81),
        "discharge_factor": by_reach(factor=1.13),
    }


def from_time_zero(scenario: dafw.Scenario) -> dafw.Scenario:
    """A spill's epoch is the calendar time of 0, and a scenario's is that of its start."""
    if scenario.epoch is None or not scenario.start:
        return scenario
    import pandas as pd

    epoch = pd.Timestamp(scenario.epoch)
    epoch = epoch if epoch.tz else epoch.tz_localize(scenario.observations.time_zone)
    seconds = dafw.convert_units(scenario.start, scenario.model.time_units, "s")
    return scenario.replace(epoch=epoch + pd.Timedelta(seconds=round(seconds, 6)))


def as_begun(scenario: dafw.Scenario, stored: Mapping[str, Any]) -> dafw.Scenario:
    """The scenario with what `spill` chose when the `stored` run began. What the user chose is left to be compared."""
    if _at(stored, "model.edition") in (None, 1):
        return scenario.replace(_first_edition(scenario, stored))
    if "mass" not in scenario.parameters:
        return scenario
    mass = as_in_stored_run(scenario.parameters["mass"], _at(stored, "parameters.mass") or {})
    return scenario.replace({"parameters.mass": mass})


def _first_edition(scenario: dafw.Scenario, stored: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that undo the later choices. That edition sized nothing by the samples."""
    present = {"parameters": priors(speed=1.0, reaches=1, speed_units="1"), "filter": SAMPLER}
    settings: dict[str, Any] = {"model.edition": 1}
    for path, first in _FIRST_EDITION.items():
        if _at(stored, path) in (None, first) and np.array_equal(_at(scenario, path), _at(present, path)):
            settings[path] = first
    if "mass" in scenario.parameters:
        settings["parameters.mass"] = as_stated(scenario.parameters["mass"])
    if isinstance(scenario.likelihood, SpillErrors):
        settings["likelihood.level"] = None
    if getattr(_at(scenario, "filter.review"), "func", None) is warn_of_other_mass:
        settings["filter.review"] = None
    if _has_same_time_zero(scenario, stored.get("epoch")):
        settings["epoch"] = stored["epoch"]
    return settings


def _has_same_time_zero(scenario: dafw.Scenario, epoch: Any) -> bool:
    """Whether `spill` was given this epoch, which the first edition took for that of the start."""
    if not isinstance(epoch, str) or scenario.epoch is None or not scenario.start:
        return False
    return str(from_time_zero(scenario.replace(epoch=epoch)).epoch) == str(scenario.epoch)


def _at(settings: Any, path: str) -> Any:
    """The setting at a dotted path in a scenario or a description, or None if there is none."""
    for name in path.split("."):
        settings = settings.get(name) if isinstance(settings, Mapping) else getattr(settings, name, None)
    return settings
