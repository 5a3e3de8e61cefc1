"""Builds the whole scenario of a spill from what is known on the day."""

import functools
import math
import numbers
import os
import warnings
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array
from dafw_transport._limiters import Superbee
from dafw_transport._rivers.river import River, plume_curves, stretched
from dafw_transport._rivers.sources import Release
from dafw_transport._rivers.spill_choices import EDITION, SAMPLER, from_time_zero, priors
from dafw_transport._rivers.spill_errors import SpillErrors
from dafw_transport._rivers.spill_mass import contradicting, doubted, warn_of_other_mass
from dafw_transport._steppers import SSP22

_RESOLUTION = 0.009  # the width of a cell at the last station, over its distance from the release
_SHORTEST_REACH = 0.1  # over its distance from the release; shorter reaches would average each other's surprises away
_SPEED, _SPEED_EXPONENT = 1.15, 0.33  # km/h at 15 m3/s


def _samples(given: Any) -> dafw.Observations:
    """The table of samples, which may have no rows."""
    if isinstance(given, str | os.PathLike):
        try:
            given = dafw.read_observations(given)
        except dafw.InputError as error:
            if "no rows below the header" not in str(error):
                raise
            given = None
    if given is None or (isinstance(given, dafw.Observations) and not len(given)):
        return dafw.Observations(time=[], x=[], value=[])
    if not isinstance(given, dafw.Observations) or given.x is None:
        raise dafw.InputError("a spill needs Observations, or the path of their file, with the place x of each sample")
    return given


def _stations(places: Any, discharge: Any) -> tuple[Array, Array]:
    if places is None or discharge is None:
        raise dafw.InputError("a spill needs places, and the discharge at each")
    try:
        places, discharge = np.broadcast_arrays(*(np.array(item, dtype=float, ndmin=1) for item in (places, discharge)))
    except (TypeError, ValueError):
        raise dafw.InputError("a spill needs numbers for its places, and one discharge for each or for all") from None
    if places.ndim != 1 or not len(places) or not (np.isfinite(places + discharge).all() and (discharge > 0).all()):
        raise dafw.InputError(f"a spill needs finite places with positive discharges, unlike {places} and {discharge}")
    if len(np.unique(places)) < len(places):
        raise dafw.InputError(f"each place must have one discharge, but some repeat in {places}")
    order = places.argsort()
    return places[order], discharge[order]


def _range(given: Any, name: str) -> tuple[float, float, float]:
    """The least, the likeliest and the greatest value of a number or a prior."""
    if isinstance(given, dafw.Prior) and given.size is None:
        return tuple(given.transform(np.array([-8.0, 0.0, 8.0])).tolist())
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not math.isfinite(given):
        raise dafw.InputError(f"the {name} of a spill must be a number or a prior, not {given!r}")
    return (float(given),) * 3


def _reach_ends(distances: Array) -> Array:
    ends = [distances[0]]
    for distance in distances[1:]:
        ends += [distance] if distance > (1 + _SHORTEST_REACH) * ends[-1] else []
    return np.array(ends[:-1])


def _release(mass: Any, x: Any, time: Any, duration: Any) -> Release:
    """The likeliest release."""
    amount = _range(mass, "mass")[1]
    if amount <= 0:
        raise dafw.InputError(f"the mass of a spill must be positive, not {amount:g}")
    shortest, span, _ = _range(duration, "duration")
    if shortest < 0:
        raise dafw.InputError("the duration of a spill cannot be negative; a prior for it needs lower=0, or LogNormal")
    return Release(x=_range(x, "place")[1], mass=amount, time=_range(time, "time")[1], duration=span)


def _suited_to_samples(scenario: dafw.Scenario, stated: dafw.Prior, own: Collection[str]) -> dafw.Scenario:
    """The scenario with errors and a mass that suit the sampled plume, but for the fields that are the user's `own`."""
    settings: dict[str, Any] = {}
    if "likelihood" not in own:
        settings["likelihood.level"] = scenario.likelihood.level_of(scenario)
    if "parameters" in own or not isinstance(scenario.model, River):
        return scenario.replace(settings)
    mass = contradicting(stated, scenario.model, scenario)
    if mass is not None:
        settings["parameters.mass"] = mass
        if "filter" in own:  # that one does not review its fit
            message = f"the samples disagree with the stated mass, so a wide prior about {mass.median:g} {mass.units}"
            warnings.warn(f"{message} takes its place", dafw.DafwWarning, stacklevel=3)
    return scenario.replace(settings)


def spill(
    observations: Any = None,
    places: Any = None,
    discharge: Any = None,
    mass: Any = None,
    *,
    x: Any = 0.0,
    time: Any = 0.0,
    duration: Any = 0.0,
    units: str = "ug/L",
    length_units: str = "km",
    time_units: str = "h",
    discharge_units: str = "m3/s",
    mass_units: str = "g",
    **changes: Any,
) -> dafw.Scenario:
    """The scenario that forecasts a spill in a river, with its grid, priors, errors and filter chosen.

    Args:
        observations: the samples so far, or the path of their file. With none, the priors alone make the forecast.
            A table of times and places with no values gives a twin.
        places, discharge: where the discharge is known, and what it is there. Include the places to forecast.
        mass: all that is released, as a number or a `Prior`. A number is trusted to about 15%. Either is given one
            chance in ten of being quite wrong, so the samples can overrule it, and the run then warns.
        x, time, duration: where and when the release begins, and how long it lasts, each as a number or a `Prior`.
        units, length_units, time_units, discharge_units, mass_units: those of the arguments and of the result.
        changes: fields of the scenario, such as `members`. Calendar times need `epoch`, the time that counts as 0.
    """
    table = _samples(observations)
    places, discharge = _stations(places, discharge)
    release = _release(mass, x, time, duration)
    (highest, origin, lowest), earliest = _range(x, "place"), _range(time, "time")[0]
    stations = np.union1d(places, table.x)
    below = stations[stations > origin] - origin
    if not len(below):
        raise dafw.InputError(f"no place lies below the release at x = {origin:g}; x must grow downstream")

    hour, kilometre = dafw.convert_units(1.0, "h", time_units), dafw.convert_units(1.0, "km", length_units)
    flow = dafw.convert_units(discharge, discharge_units, "m3/s")
    # The model's discharge times a concentration is a mass for each unit of time.
    carried = 3.6 * flow / hour * dafw.convert_units(1.0, units, "ug/L") / dafw.convert_units(1.0, mass_units, "g")
    nearest = float(below[0])
    speed = _SPEED * kilometre / hour * (np.interp(origin + nearest, places, flow) / 15) ** _SPEED_EXPONENT
    domain = np.array([min(highest, stations[0]) - 0.15 * nearest, max(lowest, origin + below[-1]) + 0.1 * below[-1]])
    spacing = np.ptp(stretched(below[-1] * np.array([1, 1 + _RESOLUTION]), nearest / 2))
    river = River(
        cells=math.ceil(np.ptp(stretched(domain - origin, nearest / 2)) / spacing),
        domain=domain,
        time_step=0.01 * nearest / speed,
        max_subcycles=100_000,
        stepper=SSP22(),
        limiter=Superbee(),  # the others flatten a narrow plume, which errs on the unsafe side
        upstream="closed",
        discharge=functools.partial(np.interp, xp=places, fp=carried),
        reaches=origin + _reach_ends(below),
        releases=[release],
        speed=speed,
        speed_exponent=_SPEED_EXPONENT,
        nearest=nearest,
        farthest=below[-1],
        hour=hour,
        edition=EDITION,
        units=units,
        length_units=length_units,
        time_units=time_units,
        mass_units=mass_units,
    )
    parameters = priors(speed, len(river.reaches) + 1, f"{length_units}/{time_units}")
    parameters["mass"] = dafw.LogNormal(median=release.mass, factor=1.15, units=mass_units)
    for name, given, own in (
        ("mass", mass, mass_units),
        ("release_x", x, length_units),
        ("release_time", time, time_units),
        ("release_duration", duration, time_units),
    ):
        if isinstance(given, dafw.Prior):
            parameters[name] = attrs.evolve(given, units=own)
    stated, review = parameters["mass"], None
    if table.value is not None:  # a twin's mass is drawn from the prior, so there that is right
        review = functools.partial(warn_of_other_mass, stated)
        parameters["mass"] = doubted(stated)
    sampler = dafw.registered("filter")["smc"](surrogate=plume_curves, review=review, **SAMPLER)
    scenario = dafw.Scenario(
        **{
            "model": river,
            "observations": table,
            "truth": dafw.Twin() if table.value is None else None,
            "start": earliest if table.time.dtype.kind == "M" else table.time.min(initial=earliest),
            "parameters": parameters,
            "likelihood": SpillErrors(river=river, relative=0.03, relative_to="predicted", degrees=4),
            "filter": sampler,
            "members": 256,
            "metrics": ("minimum", "mass-drift"),
        }
        | changes
    )
    scenario = from_time_zero(scenario)
    return scenario if table.value is None else _suited_to_samples(scenario, stated, changes)
