"""Lays the cells of a grid or a mesh out on a map: which way is across, which level, and where the date line is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dafw._results.plots import outlines
from dafw._results.plots.layers import Layer, fixed_layer, layer_by_column
from dafw._results.plots.one_variable import grid_of, is_longitude, is_masked, mesh_of, places_of, roles_of, state_of
from dafw._support import Array, Indices, Mask, xr

_PIXELS = 300
_ACROSS = ("x", "lon", "longitude")
_UP = ("y", "lat", "latitude")


class MapCells(NamedTuple):
    """The rectangles of a map, or else its `polygons`, for which `columns` and `rows` are only the map's sides.

    `values` gives a field's (row, column) or (polygon,), and `inside` is where the model has cells.
    """

    across: str
    up: str
    columns: Array
    rows: Array
    values: Callable[[xr.DataArray], Array]
    inside: Mask | bool
    level: str  # in words
    observations: Mask | bool  # those at this level
    polygons: Array | None = None


def is_spherical(run: xr.Dataset, across: str, up: str) -> bool:
    """Whether these are a longitude and a latitude."""
    return is_longitude(run[across]) and run[up].attrs.get("standard_name") == "latitude"


def _directions(run: xr.Dataset, names: list[str]) -> tuple[str, str, str | None]:
    """The coordinates that run across, up, and out of the map."""

    def rank(name: str) -> int:
        meaning = run[name].attrs.get("standard_name", name.lower().removesuffix("_face"))
        return 2 if meaning in _ACROSS else 1 if meaning in _UP else 0

    plain = len(names) == 2 and not (run.attrs["dafw_variable"] or mesh_of(run) or is_masked(run))
    keep_order = plain and not any(is_longitude(run[name]) for name in names)
    *vertical, up, across = names if keep_order or roles_of(run) else sorted(names, key=rank)
    return across, up, vertical[0] if vertical else None


def _nearest_points(points: Array, stretch: float) -> tuple[Array, Array, Any, Mask]:
    """Pixels over the points (point, 2), the point that each shows, and whether it is on the mesh."""
    from scipy.spatial import Delaunay, KDTree, QhullError

    size = np.ptp(points, axis=0)
    margin = 0.01 * np.where(size > 0, size, size.max() or 1)
    columns, rows = np.linspace(points.min(axis=0) - margin, points.max(axis=0) + margin, _PIXELS).T
    pixels = (np.stack(np.meshgrid(columns, rows), axis=-1) - points[0]) * [1, stretch]
    tree = KDTree((points - points[0]) * [1, stretch])
    (distance, nearest), ring = tree.query(pixels), tree.query(tree.data, [min(7, len(points))])[0][:, 0]
    try:
        triangles = Delaunay(tree.data)
    except QhullError:  # they lie on a line
        return columns, rows, nearest, distance <= ring[nearest] / 4
    # Delaunay's triangles also span bays and holes, where their sides are far longer than those around them.
    corners = tree.data[triangles.simplices]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    real = np.append(longest <= 2 * ring[triangles.simplices].max(axis=1), False)
    alone = ~np.isin(np.arange(len(points)), triangles.simplices[real[:-1]])
    return columns, rows, nearest, real[triangles.find_simplex(pixels)] | (alone[nearest] & (distance < ring.min() / 2))


def stretch_at(latitudes: Array) -> float:
    """How much longer a degree of latitude is than one of longitude, in the middle of these."""
    return 1 / math.cos(math.radians(min(abs(latitudes.min() + latitudes.max()) / 2, 85)))


def _slab(run: xr.Dataset, name: str, level: float | None) -> tuple[Indices, Layer]:
    """Those of some points in space that lie at about one height."""
    heights = run[name].values.ravel()
    levels = np.unique(heights)
    if len(levels) > math.sqrt(len(heights)):  # the points lie in no layers
        count = math.ceil(len(heights) ** (1 / 3))
        levels = np.unique(np.quantile(heights, (np.arange(count) + 0.5) / count, method="nearest"))
    layer = fixed_layer(run, name, levels, level)
    chosen = np.flatnonzero(((levels[1:] + levels[:-1]) / 2).searchsorted(heights) == layer.level)
    return chosen, layer._replace(text=f"{name} near {levels[layer.level]:.4g}")


def _outlines(run: xr.Dataset, places: Array, spherical: bool) -> outlines.Outlines | None:
    """Those of the cells at these places (..., 2), or None for loose points."""
    attributes = state_of(run).attrs
    mesh = run[attributes["mesh"]].attrs if attributes.get("mesh") in run else {}
    if mesh.get("face_node_connectivity") in run:
        corners = run[mesh["face_node_connectivity"]].values
        if attributes["location"] == "face":
            return outlines.of_faces(np.column_stack([run[name] for name in mesh["node_coordinates"].split()]), corners)
        if corners.max() == len(places) - 1:  # the user may have selected some of the nodes
            return outlines.of_nodes(places, corners, spherical)
    if places.ndim != 3 or min(places.shape[:2]) < 2:
        return None
    points = places.copy()
    for filler in (0, -1):  # what models leave in blocks of land that they never compute
        same = (points == filler).all(axis=2)
        points[same & (same.sum() > 3)] = np.nan
    points[(abs(points) > 900).any(axis=2) & spherical] = np.nan
    return outlines.of_curvilinear(points, spherical)


class _Columns(NamedTuple):
    """The places (..., 2) of a field's columns on these dimensions, and which layer of which of them is drawn."""

    dimensions: list[Any]
    places: Array
    chosen: Indices
    layer: Layer

    def values(self, field: xr.DataArray) -> Array:
        """A field's value in the layer of each chosen column."""
        by_level = field.transpose(..., *self.dimensions).values.reshape(-1, self.places.size // 2)
        index = np.broadcast_to(self.layer.level, by_level.shape[1])[self.chosen]
        return np.where(index >= 0, by_level[index, self.chosen], np.nan)


def _spread(coordinate: xr.DataArray, sizes: dict[str, int]) -> Array:
    """Its values on these dimensions, of which it may lack some."""
    return np.asarray(coordinate.variable.set_dims(sizes).values)  # type: ignore[no-untyped-call]


def _columns_of(run: xr.Dataset, across: str, up: str, vertical: str | None, level: float | None) -> _Columns:
    spanned = {*run[across].dims, *run[up].dims}
    dimensions = [name for name in grid_of(run) if name in spanned]
    sizes = {name: run.sizes[name] for name in dimensions}
    places = np.stack([_spread(run[name], sizes) for name in (across, up)], axis=-1).astype(float)
    chosen, layer = np.arange(places.size // 2), Layer(np.array(0), "", np.array(True))
    if vertical and set(run[vertical].dims) <= spanned:
        chosen, slab = _slab(run, vertical, level)
        layer = slab._replace(level=layer.level)
    elif vertical in run.dims:
        layer = fixed_layer(run, str(vertical), run[vertical].values, level)
    elif vertical:
        levels = roles_of(run)["levels"]
        heights = _spread(run[vertical], {levels: run.sizes[levels], **sizes})
        layer = layer_by_column(run, heights.reshape(len(heights), -1), places.reshape(-1, 2), level)
    return _Columns(dimensions, places, chosen, layer)


def _cells_by_place(run: xr.Dataset, level: float | None) -> MapCells:
    """The map of a field some of whose coordinates are given cell by cell."""
    across, up, vertical = _directions(run, places_of(run))
    columns, spherical = _columns_of(run, across, up, vertical, level), is_spherical(run, across, up)
    layer, points = columns.layer, columns.places.reshape(-1, 2)[columns.chosen]
    found = _outlines(run, columns.places, spherical) if points.size == columns.places.size else None
    if found is not None:
        sides = np.array([found[0][..., 0].min(), found[0][..., 0].max()])
        (polygons, cells), sides = outlines.on_one_map(found, points[:, 0]) if spherical else (found, sides)
        ends = np.array([polygons[..., 1].min(), polygons[..., 1].max()])
        of_polygons = columns._replace(chosen=cells).values
        return MapCells(across, up, sides, ends, of_polygons, True, layer.text, layer.observations, polygons)
    if spherical:
        points[:, 0] = outlines.in_one_piece(points[:, 0])
    sides, ends, nearest, inside = _nearest_points(points, stretch_at(points[:, 1]) if spherical else 1.0)

    def values(field: xr.DataArray) -> Array:
        return np.where(inside, columns.values(field)[nearest], np.nan)

    return MapCells(across, up, sides, ends, values, inside, layer.text, layer.observations)


def map_cells(run: xr.Dataset, like: xr.DataArray, level: float | None) -> MapCells:
    """The map of a run whose fields are missing where `like` is."""
    if mesh_of(run):
        return _cells_by_place(run, level)
    across, up, vertical = _directions(run, places_of(run))
    if not is_masked(run):  # the missing cells are those of other cases
        for name in like.dims:
            like = like.dropna(name, how="all")
    where, text, observations = {name: like[name].values for name in (across, up)}, "", np.array(True)
    if vertical:
        index, text, observations = fixed_layer(run, vertical, like[vertical].values, level)
        where[vertical] = like[vertical].values[index]

    def values(field: xr.DataArray) -> Array:
        return field.sel(where).transpose(up, across).values

    return MapCells(across, up, where[across], where[up], values, True, text, observations)
