"""The reported mass of a spill, as a prior that the samples can overrule."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._inheritance import behaves_as
from dafw_transport._rivers.spill_samples import passed, shows_peak, stations, times_and_values, whole

if TYPE_CHECKING:
    from dafw_transport._rivers.river import River

_TRUSTED = 1.645  # in standard normals: the central 90% of a stated prior stays as it is
_STRETCH = 4.0  # of the logarithm for each standard normal beyond, so a wrong report is typically out 5 times
_RECOVERY = 1.5  # the factor by which loss, gauging and coarse sampling may put out the mass in a station's curve
_SURE = 0.8  # the share of the members that must lie on one side of the stated range for a warning
_MARGIN = 1.2  # by which their median must miss that range, since gauging and mixing err by as much


def _with_long_tails(masses: Array, normals: Array) -> Array:
    excess = normals - np.clip(normals, -_TRUSTED, _TRUSTED)
    return np.asarray(masses * np.exp(_STRETCH * excess))


def _kept() -> Any:
    return attrs.field(metadata={"described": False}, eq=False)


# Each of dafw's priors has a subclass, so that its settings keep their paths, such as parameters.mass.median.
@attrs.frozen(kw_only=True)
class DoubtedLogNormal(dafw.LogNormal):
    """A `LogNormal` whose outer 5% on each side reach over several powers of ten."""

    stated: dafw.Prior = _kept()

    def transform(self, normals: Array) -> Array:
        return _with_long_tails(super().transform(normals), normals)


@attrs.frozen(kw_only=True)
class DoubtedNormal(dafw.Normal):
    """A `Normal` whose outer 5% on each side reach over several powers of ten."""

    stated: dafw.Prior = _kept()

    def transform(self, normals: Array) -> Array:
        return _with_long_tails(super().transform(normals), normals)


@attrs.frozen(kw_only=True)
class DoubtedUniform(dafw.Uniform):
    """A `Uniform` whose outer 5% on each side reach over several powers of ten."""

    stated: dafw.Prior = _kept()

    def transform(self, normals: Array) -> Array:
        return _with_long_tails(super().transform(normals), normals)


@attrs.frozen(kw_only=True)
class Doubted(dafw.Prior):
    """Any `stated` prior of a positive number, with its outer 5% on each side reaching over several powers of ten."""

    stated: dafw.Prior

    def transform(self, normals: Array) -> Array:
        return _with_long_tails(self.stated.transform(normals), normals)


@attrs.frozen(kw_only=True)
class Overruling(dafw.LogNormal):
    """A wide `LogNormal` about the mass that the samples show, in place of the `stated` prior."""

    factor: Any = fields.array(2.5)
    stated: dafw.Prior


_DOUBTED: dict[type, Any] = {dafw.LogNormal: DoubtedLogNormal, dafw.Normal: DoubtedNormal, dafw.Uniform: DoubtedUniform}


def doubted(stated: dafw.Prior) -> dafw.Prior:
    """The prior of a mass whose report has one chance in ten of being wrong, by any factor."""
    for plain, kind in _DOUBTED.items():
        if behaves_as(stated, plain):
            prior: dafw.Prior = kind(stated=stated, **_settings(stated, plain))
            return prior
    return Doubted(stated=stated, units=stated.units)


def as_stated(prior: dafw.Prior) -> dafw.Prior:
    """The prior of the mass before it was doubted or overruled."""
    for plain, kind in _DOUBTED.items():
        if isinstance(prior, kind):  # its settings may have been replaced since
            stated: dafw.Prior = attrs.evolve(prior.stated, **_settings(prior, plain))
            return stated
    return prior.stated if isinstance(prior, Doubted | Overruling) else prior


def as_in_stored_run(prior: dafw.Prior, stored: Mapping[str, Any]) -> dafw.Prior:
    """The `stored` prior of the same stated mass. More samples may call for another, but the members came from it."""
    stated = as_stated(prior)
    if stated is prior:
        return prior
    if str(stored.get("class")).endswith(f".{Overruling.__name__}"):
        latest = prior if isinstance(prior, Overruling) else Overruling(stated=stated, units=stated.units)
        return attrs.evolve(latest, median=stored["median"])
    return doubted(stated) if isinstance(prior, Overruling) else prior


def _settings(prior: dafw.Prior, plain: type) -> dict[str, Any]:
    return {name: getattr(prior, name) for name in attrs.fields_dict(plain)}


def contradicting(stated: dafw.Prior, river: River, scenario: dafw.Scenario) -> Overruling | None:
    """A wide prior about the mass that has passed the stations, if that is far from the `stated` one.

    The long tails of `doubted` would allow that mass too, but a sampler may not find so small a part of a prior.
    """
    times, values = times_and_values(scenario)
    least, estimates = 0.0, {}
    for place, rows in stations(scenario.observations.x):
        least = max(least, river.discharge(place) * passed(times[rows], values[rows]))
        if shows_peak(values[rows]):
            age = times[rows][values[rows].argmax()] - river.releases[0].time
            estimates[age] = river.discharge(place) * whole(times[rows], values[rows])
    low, reported, high = stated.transform(np.array([-_TRUSTED, 0.0, _TRUSTED]))
    found = max([least, *estimates.values()])
    too_high = bool(estimates) and found * _RECOVERY < low * river.share_left(min(estimates))
    too_low = least > high or found > high * _RECOVERY
    if not (too_high or too_low):
        return None
    # Rounded, so that further samples seldom change the scenario.
    median = reported * 2 ** np.round(np.log2(found / reported))
    return Overruling(median=median, stated=stated, units=stated.units)


def warn_of_other_mass(stated: dafw.Prior, parameters: dafw.Parameters) -> None:
    """Warn if the members' mass lies clearly outside the range that was `stated`."""
    if "mass" not in parameters:
        return
    low, reported, high = stated.transform(np.array([-_TRUSTED, 0.0, _TRUSTED]))
    least, less, found, more, most = np.quantile(parameters["mass"], [0.05, 1 - _SURE, 0.5, _SURE, 0.95])
    if max(more, found * _MARGIN) < low or min(less, found / _MARGIN) > high:
        found, least, most = (float(f"{mass:.2g}") for mass in (found, least, most))
        warnings.warn(
            f"the samples disagree with the stated mass of {reported:g} {stated.units}: they point to {found:g} "
            f"({least:g} to {most:g}), and the forecast follows them. Check the mass, the discharges and the units",
            dafw.DafwWarning,
            stacklevel=2,
        )
