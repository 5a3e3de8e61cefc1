"""What a variable's attributes say that it is. Its name counts only where they say nothing."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from dafw._support import Array, xr

_DEGREES = {"lon": r"deg(rees?)?[_ ]?e(ast)?", "lat": r"deg(rees?)?[_ ]?n(orth)?"}
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "lon": "lon",
    "lat": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",  # about a rotated pole
    "grid_latitude": "y",
    "time": "time",
    "forecast_reference_time": "time",
    "forecast_period": "time",
    "realization": "member",
}
_DOWN = ("depth", "air_pressure", "sea_water_pressure", "depth_below_geoid")
_UP = ("height", "altitude", "geopotential_height", "height_above_mean_sea_level")
_AXES = {"x": "x", "y": "y", "z": "z", "t": "time"}
_NAMES = {"lon": "lon", "longitude": "lon", "lat": "lat", "latitude": "lat", "x": "x", "y": "y", "z": "z"}
_TIMES = r"(ocean_|valid_|x)?times?(_counter|_centered|_instant)?"
_PRESSURES = ("pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars", "bar", "dbar", "decibar")


def text(variable: xr.DataArray, name: str) -> str:
    """An attribute as text, also where xarray has moved it to the encoding. It is empty if there is none."""
    return str(variable.attrs.get(name, variable.encoding.get(name)) or "").strip()


def terms(variable: xr.DataArray, name: str) -> dict[str, str]:
    """The pairs of an attribute such as "area: cell_area volume: cell_volume"."""
    return dict(re.findall(r"(\w+)\s*:\s*(\S+)", text(variable, name)))


def is_formula(variable: xr.DataArray) -> bool:
    """Whether it numbers levels whose depths or pressures follow from a formula."""
    named = re.fullmatch(r"(ocean|atmosphere)_.*coordinate(_g\d)?", text(variable, "standard_name"))
    return bool(named or text(variable, "formula_terms"))


def stated_role(variable: xr.DataArray) -> str:
    """What its attributes or its type make it: "lon", "lat", "x", "y", "z", "time", "member", or nothing."""
    units, standard = text(variable, "units").lower(), text(variable, "standard_name").lower()
    if variable.dtype.kind in "mM" or " since " in units:
        return "time"
    if standard in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard]
    for role, spellings in _DEGREES.items():
        if re.fullmatch(spellings, units):
            return role
    is_level = variable.dims == (variable.name,) and (text(variable, "positive") or units in _PRESSURES)
    if is_level or standard in _DOWN + _UP or is_formula(variable):
        return "z"
    axis = _AXES.get((text(variable, "axis") or text(variable, "cartesian_axis")).lower(), "")
    return _named_role(variable) if axis in ("x", "y") and _named_role(variable) in _DEGREES else axis


def _named_role(variable: xr.DataArray) -> str:
    name, units = str(variable.name).lower(), text(variable, "units").lower()
    if re.fullmatch(_TIMES, name):
        return "time"
    stem = (
        re.sub(r"^(nav_|geo)(?=lon|lat)|(?<=^lon|^lat)(_\w+|cell|edge|vertex)$", "", name)
        if variable.dims != (variable.name,)
        else name
    )
    role = _NAMES.get(stem.removesuffix("_face"), "")
    return "" if role in _DEGREES and units and not units.startswith(("deg", "rad", "1")) else role


def role_of(variable: xr.DataArray) -> str:
    """Its stated role, or else that which its name suggests, if no standard name says that it is something else."""
    is_other = text(variable, "standard_name") and variable.dims != (variable.name,)
    return stated_role(variable) or ("" if is_other else _named_role(variable))


def is_time(dataset: xr.Dataset, dimension: str) -> bool:
    """Whether this dimension counts times."""
    if dimension in dataset.variables and role_of(dataset[dimension]):
        return role_of(dataset[dimension]) == "time"
    is_unlimited = dataset.sizes[dimension] == 1 and dimension in dataset.encoding.get("unlimited_dims", ())
    return bool(re.fullmatch(_TIMES, dimension.lower()) or is_unlimited)


def positive(variable: xr.DataArray) -> str:
    """Whether a vertical coordinate grows "up" or "down". It is empty if the file does not tell."""
    standard, units = text(variable, "standard_name"), text(variable, "units").lower()
    stated = text(variable, "positive").lower()
    if stated in ("up", "down"):
        return stated
    if standard in _UP:
        return "up"
    return "down" if standard in _DOWN or units in _PRESSURES or "depth" in str(variable.name).lower() else ""


def length_units(variable: xr.DataArray) -> str:
    """Its units, with one spelling of the metre."""
    units = text(variable, "units") or "1"
    return "m" if re.fullmatch(r"met(er|re)s?", units.lower()) else units


def in_degrees(values: Any, described: xr.DataArray) -> Array:
    """Longitudes or latitudes that are in the units of `described`."""
    angles: Array = np.asarray(values, dtype=float)
    return np.degrees(angles) if text(described, "units").lower().startswith("rad") else angles


def valid_range(variable: xr.DataArray) -> tuple[float | None, float | None]:
    """Its least and greatest valid value. A range of whole numbers on packed data is in the packed units."""
    given = variable.attrs.get("valid_range", [variable.attrs.get(f"valid_{end}") for end in ("min", "max")])
    packing = {**variable.attrs, **variable.encoding}
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    ends: list[float | None] = []
    for end in given if np.size(given) == 2 else (None, None):
        value = np.asarray(end)
        if value.dtype.kind == "i" and str(packing.get("_Unsigned")).lower() == "true":
            value = value.view(f"u{value.dtype.itemsize}")
        if value.dtype.kind not in "iuf" or not np.isfinite(value).all():
            ends.append(None)
        else:
            ends.append(float((value * float(scale) + float(offset) if value.dtype.kind in "iu" else value).item()))
    packed = any(np.asarray(end).dtype.kind in "iu" for end in np.ravel(given))
    return (ends[1], ends[0]) if packed and scale < 0 else (ends[0], ends[1])
