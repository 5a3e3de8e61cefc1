"""Reads a field's horizontal grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.axis import Axis
from dafw._grids.cf.attributes import in_degrees, role_of, stated_role, text
from dafw._grids.cf.axes import axis_of, latitudes, longitudes, numbered
from dafw._grids.cf.source import Clues
from dafw._grids.curvilinear import Curvilinear
from dafw._grids.horizontal import Horizontal, Line, Rectilinear
from dafw._grids.mesh import Faces, Nodes, Points
from dafw._grids.plain import roles_of
from dafw._support import Array, Indices, InputError, xr


class Map(NamedTuple):
    """A horizontal grid, the axes that it lies on, and the variables that give its places if those do not."""

    horizontal: Horizontal
    axes: dict[str, Axis]
    places: tuple[xr.DataArray, ...] = ()
    stated: bool = True  # whether the file says which coordinate is which


def places_of(clues: Clues) -> tuple[list[xr.DataArray], bool]:
    """The variables that place a field on the map, x first, and whether they are a longitude and a latitude."""
    if not clues.is_chosen("x", "y") or clues.is_chosen("lon", "lat"):
        angles = [clues.place("lon"), clues.place("lat")]
        if all(item is not None for item in angles):
            return [item for item in angles if item is not None], True
    flat = [item for item in (clues.place("x"), clues.place("y")) if item is not None]
    if flat and {role_of(item) for item in flat} == {"lon", "lat"}:
        return flat, True
    if any(item.dims != (item.name,) for item in flat) and len({item.dims for item in flat}) == 1:
        height = clues.place("z", within=[str(name) for name in flat[0].dims])
        if height is not None and height.ndim == 1 and len(flat) == 2:  # points in space
            flat.append(height)
    return flat, False


def flattened(item: xr.DataArray, dimensions: Sequence[str], sizes: Any) -> Array:
    """Its values on these dimensions, of which it may lack some, in C order."""
    spread = item.variable.set_dims({name: sizes[name] for name in dimensions})
    return np.asarray(spread.transpose(*dimensions).values, dtype=float).ravel()


def map_of(clues: Clues, dimensions: Sequence[str]) -> Map:
    """The horizontal grid of a field whose state has these dimensions. One that is left over is its vertical."""
    places, spherical = places_of(clues)
    on_own_axes = all(item.dims == (item.name,) for item in places)
    if not on_own_axes:
        return _by_cell(
            clues, [name for name in dimensions if any(name in item.dims for item in places)], places, spherical
        )
    source, dataset = clues.source, clues.dataset
    if spherical:
        east, north = (str(item.name) for item in places)
        axis, line = longitudes(source, east)
        rows = latitudes(source, north, whole_circle=line.axis.periodic and line.axis.upper - line.axis.lower > 359.9)
        lines = {east: line, north: Line(rows, "y")}
        return Map(Rectilinear([lines[name] for name in dimensions if name in lines], True), {east: axis, north: rows})
    stated = {name: stated_role(dataset[name]) for name in dimensions if name in dataset.variables}
    stated = {name: {"lon": "x", "lat": "y"}.get(role, role) for name, role in stated.items() if role}
    stated = {name: role for name, role in stated.items() if list(stated.values()).count(role) == 1}
    stated |= {str(item.name): role for role in "xy" for item in [clues.chosen(role)] if item is not None}
    roles = dict(zip(dimensions, roles_of(dimensions, stated), strict=True))
    axes = {name: axis_of(source, name) for name, role in roles.items() if role in ("x", "y")}
    return Map(Rectilinear([Line(axis, roles[name]) for name, axis in axes.items()], False), axes, stated=bool(stated))


def _by_cell(clues: Clues, dimensions: Sequence[str], given: list[xr.DataArray], spherical: bool) -> Map:
    """A grid whose places are variables of their own."""
    sizes, names, units = clues.dataset.sizes, tuple(str(item.name) for item in given), text(given[0], "units") or "1"
    columns = [flattened(item, dimensions, sizes) for item in given]
    places = np.column_stack(list(map(in_degrees, columns, given)) if spherical else columns)
    if spherical:
        places = _on_the_globe(places, names)
    shape = [sizes[name] for name in dimensions]
    horizontal: Horizontal | None
    if len(shape) == len(given) == 2 and min(shape) > 1:
        horizontal = Curvilinear((names[0], names[1]), _without_filler(places).reshape(*shape, 2), units, spherical)
    elif not np.isfinite(places).all() or len(places) < 2:
        raise InputError(f"{' and '.join(names)} must give at least two points, and a place for each")
    else:
        horizontal = _mesh(clues, names, places, spherical) or Points(names, places, units, spherical)
    return Map(horizontal, {name: numbered(clues.source, name) for name in dimensions}, tuple(given))


def _on_the_globe(places: Array, names: Sequence[str]) -> Array:
    beyond = abs(places[:, 1]) > 90 + 1e-4
    filler = (abs(places) > 900).any(axis=1)  # a fill value that the file has not declared
    if (beyond & ~filler).any():
        raise InputError(
            f"the latitudes {names[1]} must lie from -90 to 90, and reach {places[beyond & ~filler, 1][0]:g}"
        )
    return np.where(filler[:, None], np.nan, places.clip([-np.inf, -90], [np.inf, 90]))


def _without_filler(places: Array) -> Array:
    """Models leave a place such as (0, 0) or (-1, -1) in blocks of land that they never compute."""
    for filler in (0, -1):
        same = (places == filler).all(axis=1)
        if same.sum() > 3:
            places = np.where(same[:, None], np.nan, places)
    return places


def _topology(clues: Clues, spherical: bool) -> tuple[xr.DataArray | None, list[xr.DataArray | None]]:
    """The corners of each face and the places of the nodes, by UGRID's attributes or by a plugin's hints."""
    dataset, roles = clues.dataset, ("lon", "lat") if spherical else ("x", "y")
    meshes = [item for item in dataset.variables.values() if item.attrs.get("cf_role") == "mesh_topology"]
    named = clues.take(text(clues.field, "mesh"))
    for attributes in [item.attrs for item in ([named] if named is not None else meshes[:1])]:
        corners = clues.take(attributes.get("face_node_connectivity"))
        nodes = [clues.take(name) for name in str(attributes.get("node_coordinates", "")).split()[:2]]
        if corners is not None and len(nodes) == 2 and all(item is not None for item in nodes):
            return corners, nodes[::-1] if role_of(dataset[attributes["node_coordinates"].split()[0]]) in (
                "lat",
                "y",
            ) else nodes
    return clues.hinted("triangles"), [clues.hinted(f"node_{role}") for role in roles]


def _triangles(corners: xr.DataArray, nodes: int) -> tuple[Indices, Indices]:
    """Faces of any number of corners cut into triangles, and the face that owns each."""
    values = np.asarray(corners.values, dtype=float)
    values = values.T if values.shape[0] < values.shape[1] and values.shape[0] > 2 else values
    values = np.where((values < 0) | (values > nodes), np.nan, values)
    values -= corners.attrs.get("start_index", int(np.nanmax(values) == nodes))
    fans = np.stack([values[:, [0, side, side + 1]] for side in range(1, values.shape[1] - 1)], axis=1)
    whole = (fans >= 0).all(axis=2)
    return fans[whole].astype(np.intp), np.nonzero(whole)[0]


def _mesh(clues: Clues, names: tuple[str, ...], places: Array, spherical: bool) -> Horizontal | None:
    corners, given = _topology(clues, spherical)
    nodes = [item for item in given if item is not None]
    if corners is None or len(nodes) != 2 or len(names) != 2:
        return None
    points = np.column_stack([in_degrees(item.values, item) if spherical else item.values for item in nodes])
    triangles, owners = _triangles(corners, len(points))
    units = text(nodes[0], "units") or "1"
    if nodes[0].dims[0] in clues.field.dims:
        return Nodes(names, places, units, spherical, triangles=triangles)
    if set(corners.dims).isdisjoint(clues.field.dims):  # such as a value on the edges
        return None
    return Faces(names, places, Nodes(names, points.astype(float), units, spherical, triangles=triangles), owners)
