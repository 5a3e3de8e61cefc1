"""The heights and pressures of CF's parametric vertical coordinates (its appendix D)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.cf.attributes import length_units, terms, text
from dafw._support import xr

Terms = Mapping[str, Any]


class NoDepths(Exception):
    """The depths of some levels cannot be had, for the reason that it holds."""


def _sigma(term: Terms) -> Any:
    return term["eta"] + term["sigma"] * (term["depth"] + term["eta"])


def _s(term: Terms) -> Any:
    a, b, s = term["a"], term["b"], term["s"]
    stretch = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5)
    return term["eta"] * (1 + s) + term["depth_c"] * s + (term["depth"] - term["depth_c"]) * stretch


def _s_first_form(term: Terms) -> Any:
    at_rest = term["depth_c"] * term["s"] + (term["depth"] - term["depth_c"]) * term["C"]
    return at_rest + term["eta"] * (1 + at_rest / term["depth"])


def _s_second_form(term: Terms) -> Any:
    share = (term["depth_c"] * term["s"] + term["depth"] * term["C"]) / (term["depth_c"] + term["depth"])
    return term["eta"] + (term["eta"] + term["depth"]) * share


def _hybrid_pressure(term: Terms) -> Any:
    return (term["ap"] if "ap" in term else term["a"] * term["p0"]) + term["b"] * term["ps"]


def _pressure_sigma(term: Terms) -> Any:
    return term.get("ptop", 0) + term["sigma"] * (term["ps"] - term.get("ptop", 0))


def _hybrid_height(term: Terms) -> Any:
    return term["a"] + term["b"] * term["orog"]


_FORMULAS: dict[str, Callable[[Terms], Any]] = {
    "ocean_sigma_coordinate": _sigma,
    "ocean_sigma/general_coordinate": _sigma,  # as FVCOM spells it
    "ocean_s_coordinate": _s,
    "ocean_s_coordinate_g1": _s_first_form,
    "ocean_s_coordinate_g2": _s_second_form,
    "atmosphere_hybrid_sigma_pressure_coordinate": _hybrid_pressure,
    "atmosphere_sigma_coordinate": _pressure_sigma,
    "atmosphere_hybrid_height_coordinate": _hybrid_height,
}
_PASCALS = {"Pa": 1.0, "hPa": 100.0, "mb": 100.0, "mbar": 100.0, "kPa": 1000.0}


class Evaluated(NamedTuple):
    """The value of a formula, with its units and sense as attributes, and in an ocean the floor and the surface."""

    values: xr.DataArray
    source: str
    ends: tuple[xr.DataArray, xr.DataArray] | None


def evaluated(dataset: xr.Dataset, coordinate: xr.DataArray, standard_name: str = "") -> Evaluated:
    """The formula of a coordinate, or of its bounds, which take its `standard_name`."""
    name = standard_name or text(coordinate, "standard_name")
    if name not in _FORMULAS:
        raise NoDepths(f"dafw does not know the formula {name!r} of {coordinate.name}")
    named = terms(coordinate, "formula_terms")
    if "sigma" in named and named["sigma"] in dataset.variables and dataset[named["sigma"]].dims != coordinate.dims:
        named["sigma"] = str(coordinate.name)  # FVCOM names the layers' sigma for their faces too
    found = {key: dataset[item] for key, item in named.items() if item in dataset.variables}
    like = next((found[key] for key in ("depth", "ps", "orog") if key in found), coordinate)
    term: dict[str, Any] = {key: item.variable.to_base_variable().astype(float) for key, item in found.items()}
    for key in {"ap", "p0", "ptop"} & found.keys():
        term[key] = term[key] * _PASCALS.get(text(found[key], "units"), 1) / _PASCALS.get(text(like, "units"), 1)
    is_ocean, source = name.startswith("ocean"), f"by the formula {name}"
    if is_ocean:
        source += "" if "eta" in term else " under a level surface"
        term["eta"] = term["eta"].fillna(0) if "eta" in term else 0.0
    try:
        with np.errstate(all="ignore"):  # land may have no depth
            values = _FORMULAS[name](term)
    except KeyError as error:
        key = error.args[0]
        raise NoDepths(f"the formula of {coordinate.name} lacks {named.get(key, f'its term {key}')}") from None
    is_pressure = "ps" in found
    units = length_units(like) if text(like, "units") else "Pa" if is_pressure else "m"
    described = xr.DataArray(values, attrs={"units": units, "positive": "down" if is_pressure else "up"})
    ends = (xr.DataArray(-term["depth"]), xr.DataArray(term["eta"] + 0 * term["depth"])) if is_ocean else None
    return Evaluated(described, source, ends)
