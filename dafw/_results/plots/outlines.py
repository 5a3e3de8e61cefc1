"""The outlines of the cells of a curvilinear grid or a mesh, as polygons (polygon, corner, 2) and the cell of each."""

import numpy as np

from dafw._grids.distances import in_degrees
from dafw._grids.planes import solid
from dafw._support import Array, Indices

Outlines = tuple[Array, Indices]


def in_one_piece(longitudes: Array) -> Array:
    """Longitudes that are cut at their widest gap, and so run on across the date line."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if 360 - np.ptp(longitudes) >= 0.99 * gaps.max():
        return longitudes
    west = ordered[(gaps.argmax() + 1) % len(ordered)]
    return np.asarray(longitudes % 360 + 360 * (longitudes % 360 < west))


def _with_rim(points: Array) -> Array:
    """Centres (row, column, coordinate) with one more all round. That, and the edge of any gap, is extrapolated."""
    points = np.pad(points, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
    for axis in (0, 1):
        before, after = (2 * np.roll(points, step, axis) - np.roll(points, 2 * step, axis) for step in (1, -1))
        points = np.where(np.isnan(points), np.where(np.isnan(before), after, before), points)
    return points


def of_curvilinear(places: Array, spherical: bool) -> Outlines:
    """Quadrilaterals whose corners lie midway between the centres (row, column, 2)."""
    points = _with_rim(solid(places, spherical))
    corners = (points[:-1, :-1] + points[:-1, 1:] + points[1:, :-1] + points[1:, 1:]) / 4
    corners = in_degrees(corners) if spherical else corners
    around = [corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]]
    polygons = np.stack(around, axis=2).reshape(-1, 4, 2)
    known = np.isfinite(polygons).all(axis=(1, 2)) & np.isfinite(places).all(axis=2).ravel()
    return polygons[known], np.flatnonzero(known)


def of_faces(nodes: Array, corners: Array) -> Outlines:
    """The faces between nodes (node, 2). One with fewer `corners` than the others has the rest missing or negative."""
    corners = np.where(corners >= 0, corners, corners[:, :1])
    whole = np.flatnonzero(corners[:, 0] >= 0)
    return nodes[corners[whole].astype(np.intp)], whole


def of_nodes(nodes: Array, corners: Array, spherical: bool) -> Outlines:
    """The third of each triangle that is nearest to each of its corners."""
    triangles = corners.astype(np.intp)
    points = solid(nodes, spherical)[triangles]
    middles = np.broadcast_to(points.mean(axis=1, keepdims=True), points.shape)
    ahead, behind = ((points + np.roll(points, step, axis=1)) / 2 for step in (-1, 1))
    kites = np.stack([points, ahead, middles, behind], axis=2).reshape(triangles.size, 4, -1)
    return in_degrees(kites) if spherical else kites, triangles.ravel()


def on_one_map(outlines: Outlines, longitudes: Array) -> tuple[Outlines, Array]:
    """Polygons that the date line does not tear, given each cell's longitude, and the two sides of their map.

    On a whole globe, a polygon that reaches over one side is there twice.
    """
    polygons, cells = outlines[0].copy(), outlines[1]
    centres = in_one_piece(longitudes[cells])[:, None]
    east = polygons[..., 0] = centres + (polygons[..., 0] - centres + 180) % 360 - 180
    if np.ptp(east) < 359:
        return (polygons, cells), np.array([east.min(), east.max()])
    west = -180.0 if longitudes[cells].min() < 0 else 0.0
    east = polygons[..., 0] = east - 360 * ((centres - west) // 360)
    early, late = east.min(axis=1) < west, east.max(axis=1) > west + 360
    polygons = np.concatenate([polygons, polygons[early] + [360, 0], polygons[late] - [360, 0]])
    return (polygons, np.concatenate([cells, cells[early], cells[late]])), np.array([west, west + 360])
