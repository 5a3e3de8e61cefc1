"""Reads a field's horizontal grid."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.axis import Axis
from dafw._grids.cf.attributes import in_degrees, role_of, stated_role, text
from dafw._grids.cf.axes import axis_of, latitudes, longitudes, numbered
from dafw._grids.cf.source import PLACES, Clues
from dafw._grids.cf.topology import centres_of_faces, mesh_of
from dafw._grids.curvilinear import Curvilinear
from dafw._grids.horizontal import Horizontal, Line, Rectilinear
from dafw._grids.mesh import Points
from dafw._grids.plain import roles_of
from dafw._support import Array, DafwWarning, InputError, xr

_ANGLES = ("lon", "lat")


class Map(NamedTuple):
    """A horizontal grid, its axes in the order of its columns, and any other variables that give its places."""

    horizontal: Horizontal
    axes: dict[str, Axis]
    places: tuple[xr.DataArray, ...] = ()
    stated: bool = True  # whether the file says which coordinate is which


def places_of(clues: Clues) -> tuple[list[xr.DataArray], bool]:
    """The variables that place a field on the map, x first, and whether they are a longitude and a latitude."""
    angles, flat = ([item for item in map(clues.place, roles) if item is not None] for roles in (_ANGLES, "xy"))
    # A model on a plane may leave its longitudes and latitudes at zero.
    prefers_flat = len(flat) == 2 and (clues.is_chosen("x", "y") or not any(item.values.any() for item in angles))
    if len(angles) == 2 and (clues.is_chosen(*_ANGLES) or not prefers_flat):
        return angles, True
    if len(flat) == 2 and flat[0].ndim == 1 and flat[0].dims == flat[1].dims:  # they may be points in space
        flat += [item for item in clues.with_role("z") if item.dims == flat[0].dims][:1]
    flat = flat or centres_of_faces(clues)
    return flat, tuple(map(role_of, flat)) == _ANGLES


def flattened(item: xr.DataArray, dimensions: Sequence[str], sizes: Any) -> Array:
    """Its values on these dimensions, of which it may lack some, in C order."""
    spread = item.variable.set_dims({name: sizes[name] for name in dimensions})  # type: ignore[no-untyped-call]
    return np.asarray(spread.transpose(*dimensions).values, dtype=float).ravel()


def map_of(clues: Clues, dimensions: Sequence[str]) -> Map:
    """The horizontal grid of a field whose state has these dimensions. One that is left over is its vertical."""
    places, spherical = places_of(clues)
    if any(item.dims != (item.name,) for item in places):
        covered = [name for name in dimensions if any(name in item.dims for item in places)]
        return _by_cell(clues, covered, places, spherical)
    if not spherical:
        return _on_a_plane(clues, dimensions)
    east, north = (str(item.name) for item in places)
    axis, line = longitudes(clues.source, east)
    rows = latitudes(clues.source, north, whole_circle=line.axis.periodic and line.axis.upper - line.axis.lower > 359.9)
    lines, axes = {east: line, north: Line(rows, "y")}, {east: axis, north: rows}
    order = [name for name in dimensions if name in axes]
    return Map(Rectilinear([lines[name] for name in order], True), {name: axes[name] for name in order})


def _on_a_plane(clues: Clues, dimensions: Sequence[str]) -> Map:
    """Straight axes. Which is which is as the file states it, or else follows from their names and order."""
    stated = {name: stated_role(clues.dataset[name]) for name in dimensions if name in clues.dataset.variables}
    stated = {name: {"lon": "x", "lat": "y"}.get(role, role) for name, role in stated.items()}
    stated = {name: role for name, role in stated.items() if role in PLACES and list(stated.values()).count(role) == 1}
    for role in "xy":
        chosen = clues.chosen(role)
        stated |= {} if chosen is None else {str(chosen.name): role}
    stated |= dict.fromkeys(_levels_of_a_section(clues, dimensions), "z")
    roles = dict(zip(dimensions, roles_of(dimensions, stated), strict=True))
    axes = {name: axis_of(clues.source, name) for name, role in roles.items() if role in ("x", "y")}
    return Map(Rectilinear([Line(axis, roles[name]) for name, axis in axes.items()], False), axes, stated=bool(stated))


def _levels_of_a_section(clues: Clues, dimensions: Sequence[str]) -> list[str]:
    """Of two dimensions, the one that has no role, if the other has one and the field's depths run along it."""
    depths = clues.place("z")
    free = [name for name in dimensions if not role_of(clues.dataset[name])]
    if depths is None or len(dimensions) != 2 or len(free) != 1 or set(depths.dims) != set(dimensions):
        return []
    steps = depths.diff(free[0]).values
    return [] if (steps > 0).any() == (steps < 0).any() else free


def _by_cell(clues: Clues, dimensions: Sequence[str], given: list[xr.DataArray], spherical: bool) -> Map:
    """A grid whose places are variables of their own."""
    sizes, names, units = clues.dataset.sizes, tuple(str(item.name) for item in given), text(given[0], "units") or "1"
    columns = [flattened(item, dimensions, sizes) for item in given]
    places = np.column_stack(list(map(in_degrees, columns, given)) if spherical else columns)
    if spherical:
        places = _on_the_globe(places, names)
        _doubt_degrees(places, given)
    shape = [sizes[name] for name in dimensions]
    horizontal: Horizontal | None
    if len(shape) == len(given) == 2 and min(shape) > 1:
        horizontal = Curvilinear((names[0], names[1]), _without_filler(places).reshape(*shape, 2), units, spherical)
    elif not np.isfinite(places).all() or len(places) < 2:
        raise InputError(f"{' and '.join(names)} must give at least two points, and a place for each")
    else:
        horizontal = mesh_of(clues, names, places, spherical) or Points(names, places, units, spherical)
    return Map(horizontal, {name: numbered(clues.source, name) for name in dimensions}, tuple(given))


def _on_the_globe(places: Array, names: Sequence[str]) -> Array:
    beyond = abs(places[:, 1]) > 90 + 1e-4
    filler = np.asarray((abs(places) > 900).any(axis=1))  # a fill value that the file has not declared
    if (beyond & ~filler).any():
        raise InputError(
            f"the latitudes {names[1]} must lie from -90 to 90, and reach {places[beyond & ~filler, 1][0]:g}"
        )
    return np.where(filler[:, None], np.nan, places.clip([-np.inf, -90], [np.inf, 90]))


def _doubt_degrees(places: Array, given: Sequence[xr.DataArray]) -> None:
    east, north = np.nanmax(places, axis=0) - np.nanmin(places, axis=0)
    if not text(given[1], "units") and 6 < east <= 2 * np.pi + 1e-3 and 2.5 < north <= np.pi + 1e-3:
        message = f"{given[0].name} and {given[1].name} have no units, and look like a globe in radians"
        warnings.warn(f"{message}; they are taken for degrees unless you set their units", DafwWarning, stacklevel=8)


def _without_filler(places: Array) -> Array:
    """Models leave a place such as (0, 0) or (-1, -1) in blocks of land that they never compute."""
    for filler in (0, -1):
        same = (places == filler).all(axis=1)
        if same.sum() > 3:
            places = np.where(same[:, None], np.nan, places)
    return places
