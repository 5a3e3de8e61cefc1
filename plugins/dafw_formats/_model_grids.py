"""What the files of well-known models leave unsaid about their grids, as hints for `Space.from_dataset`."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

Hints = dict[str, Any]
_GRAVITY = 9.81  # as WRF has it


def _present(dataset: xr.Dataset, **names: str) -> Hints:
    return {hint: name for hint, name in names.items() if name in dataset.variables}


def _values(dataset: xr.Dataset, name: str) -> xr.DataArray:
    return dataset[name].reset_coords(drop=True).astype(float)


def _described(values: xr.DataArray, name: str, **attributes: str) -> xr.DataArray:
    return values.rename(name).drop_attrs().assign_attrs(attributes)


def _roms_heights(dataset: xr.Dataset, level: str) -> xr.DataArray | None:
    stretch = "Cs_w" if level == "s_w" else "Cs_r"
    if not {level, stretch, "h", "hc", "Vtransform"} <= set(dataset.variables):
        return None
    share, curve, depth, critical = (_values(dataset, name) for name in (level, stretch, "h", "hc"))
    surface = _values(dataset, "zeta").fillna(0) if "zeta" in dataset else 0.0
    if dataset["Vtransform"] == 1:
        at_rest = critical * share + (depth - critical) * curve
        heights = at_rest + surface * (1 + at_rest / depth)
    else:
        heights = surface + (surface + depth) * (critical * share + depth * curve) / (critical + depth)
    return _described(heights.transpose(level, ...), f"Vtransform and {stretch}", units="m", positive="up")


def roms(dataset: xr.Dataset, variable: str) -> Hints:
    """ROMS names the places and the mask after the points: rho, u, v or psi."""
    dimensions = list(map(str, dataset[variable].dims))
    points = {found[1] for name in dimensions for found in [re.fullmatch(r"(?:eta|xi)_(rho|u|v|psi)", name)] if found}
    if not points:
        return {}
    point = "psi" if points == {"u", "v"} else min(points, key=lambda name: name == "rho")
    hints = _present(
        dataset, lon=f"lon_{point}", lat=f"lat_{point}", x=f"x_{point}", y=f"y_{point}", wet=f"mask_{point}"
    )
    if point == "rho" and {"pm", "pn"} <= set(dataset.variables):
        hints["area"] = _described(1 / (_values(dataset, "pm") * _values(dataset, "pn")), "pm and pn", units="m2")
    for level in {"s_rho", "s_w"} & set(dimensions):
        stored = f"z_{point}" if level == "s_rho" else "z_w"
        if stored in dataset.variables:
            hints["z"] = _described(_values(dataset, stored), stored, units="m", positive="up")
        else:
            hints["z"] = _roms_heights(dataset, level)
        hints["z_faces"] = _roms_heights(dataset, "s_w")
    return hints


def wrf(dataset: xr.Dataset, variable: str) -> Hints:
    """WRF has places for three staggerings, and heights in its geopotential."""
    dimensions = set(dataset[variable].dims)
    if dimensions.isdisjoint({"west_east", "west_east_stag"}):
        return {}
    point = "U" if "west_east_stag" in dimensions else "V" if "south_north_stag" in dimensions else "M"
    suffix = "" if point == "M" or f"XLONG_{point}" not in dataset.variables else f"_{point}"
    hints = _present(dataset, lon=f"XLONG{suffix}", lat=f"XLAT{suffix}")
    if (
        f"MAPFAC_{point}" in dataset.variables
        and {"DX", "DY"} <= set(dataset.attrs)
        and dataset.attrs.get("MAP_PROJ") != 6
    ):
        area = float(dataset.attrs["DX"]) * float(dataset.attrs["DY"]) / _values(dataset, f"MAPFAC_{point}") ** 2
        hints["area"] = _described(area, f"DX, DY and MAPFAC_{point}", units="m2")
    perturbation = next((name for name in ("PH", "PH_2") if name in dataset.variables), None)
    if perturbation and "PHB" in dataset.variables:
        heights = (_values(dataset, perturbation) + _values(dataset, "PHB")) / _GRAVITY
        faces = _described(heights, f"{perturbation} and PHB", units="m", positive="up")
        if "bottom_top_stag" in dimensions:
            hints["z"] = faces
        elif "bottom_top" in dimensions:
            middles = (faces.isel(bottom_top_stag=slice(1, None)) + faces.isel(bottom_top_stag=slice(-1))) / 2
            hints |= {"z": middles.rename(bottom_top_stag="bottom_top").assign_attrs(faces.attrs), "z_faces": faces}
    return hints


def _nemo_point(dataset: xr.Dataset, variable: str) -> str:
    """Which points a variable lies on, by its dimensions or else by its name."""
    marks = " ".join(map(str, dataset[variable].dims)).lower()
    found = re.search(r"(?:depth|grid_)([tuv])\b", marks)
    found = found or re.fullmatch(r"([uv])(?:n|b|o|os|oce|_ice|tau)|(?:ss|si)([uv])(?:_m|vel)?", variable)
    named = {"vozocrtx": "u", "vomecrty": "v", "sozotaux": "u", "sometauy": "v"}.get(variable, "t")
    return next(filter(None, found.groups())) if found else named


def nemo(dataset: xr.Dataset, variable: str) -> Hints:
    """NEMO keeps its masks, scale factors and places in mesh_mask.nc, with a letter for the points."""
    if {"nav_lon", "glamt", "tmask"}.isdisjoint(dataset.variables):
        return {}
    point, field = _nemo_point(dataset, variable), dataset[variable]
    hints = _present(dataset, wet=f"{point}mask") | _present(dataset, lon=f"glam{point}", lat=f"gphi{point}")
    if {f"e1{point}", f"e2{point}"} <= set(dataset.variables):
        area = _values(dataset, f"e1{point}") * _values(dataset, f"e2{point}")
        hints["area"] = _described(area, f"e1{point} and e2{point}", units="m2")
        if f"e3{point}_0" in dataset.variables and set(dataset[f"e3{point}_0"].dims) <= set(field.dims):
            volume = area * _values(dataset, f"e3{point}_0")
            hints["volume"] = _described(volume, f"e1{point}, e2{point} and e3{point}_0", units="m3")
    for name in ("nav_lev", "gdept_1d"):
        if name in dataset.variables and set(dataset[name].dims) <= set(field.dims) and dataset[name].values.any():
            hints["z"] = _described(_values(dataset, name), name, units="m", positive="down")
    return hints


def fvcom(dataset: xr.Dataset, variable: str) -> Hints:
    """FVCOM lists the corners of its triangles in nv."""
    if "nv" not in dataset.variables or not {"node", "nele"} <= set(dataset.dims):
        return {}
    suffix = "c" if "nele" in dataset[variable].dims else ""
    nodes = _present(dataset, node_lon="lon", node_lat="lat", node_x="x", node_y="y")
    return {
        "triangles": "nv",
        **nodes,
        **_present(dataset, **{role: role + suffix for role in ("lon", "lat", "x", "y")}),
    }


def mom6(dataset: xr.Dataset, variable: str) -> Hints:
    """MOM6's axes are only nominal. Its static file has the places, masks and areas, with a suffix for the points."""
    dimensions = set(dataset[variable].dims)
    if dimensions.isdisjoint({"lonh", "lonq", "xh", "xq"}):
        return {}
    on_faces = not dimensions.isdisjoint({"lonq", "xq"}), not dimensions.isdisjoint({"latq", "yq"})
    point = {(False, False): "", (True, False): "_u", (False, True): "_v", (True, True): "_c"}[on_faces]
    hints = _present(dataset, lon=f"geolon{point}", lat=f"geolat{point}", wet=f"wet{point}")
    if not point:
        hints |= _present(dataset, area="Ah") | _present(dataset, area="areacello")
    for name in {"Layer", "Interface"} & dimensions & set(dataset.variables):
        if dataset[name].attrs.get("units") in ("m", "meter", "meters"):  # and not a density
            hints["z"] = _described(_values(dataset, str(name)), str(name), units="m", positive="down")
    return hints


def cice(dataset: xr.Dataset, variable: str) -> Hints:
    """CICE's grid has the places of its T and U points, and counts the ocean's levels in kmt."""
    if not {"ni", "nj"} <= set(dataset[variable].dims):
        return {}
    point = "u" if variable in ("uvel", "vvel", "iceumask") and {"ulon", "ULON"} & set(dataset.variables) else "t"
    places = {role: f"{point}{role}" for role in ("lon", "lat")}
    hints = _present(dataset, **{role: name.upper() for role, name in places.items()}) | _present(dataset, **places)
    return hints | _present(dataset, wet="tmask") | _present(dataset, wet="kmt", area=f"{point}area")


def hints_for(dataset: xr.Dataset, variable: str) -> Hints:
    """What the habits of these models say of this variable."""
    return {
        hint: item
        for model in (roms, wrf, nemo, fvcom, mom6, cice)
        for hint, item in model(dataset, variable).items()
        if item is not None
    }
