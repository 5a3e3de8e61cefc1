"""Reads the triangles of a mesh, by UGRID's attributes or a plugin's hints."""

from __future__ import annotations

import numpy as np

from dafw._grids import distances
from dafw._grids.cf.attributes import in_degrees, role_of, text
from dafw._grids.cf.source import Clues
from dafw._grids.horizontal import DEGREES, Horizontal
from dafw._grids.mesh import Faces, Nodes
from dafw._grids.planes import solid
from dafw._support import Array, xr


def _topology(clues: Clues, spherical: bool) -> tuple[xr.DataArray | None, list[xr.DataArray]]:
    """The corners of each face, and the two places of the nodes, x first. Without all three, it is None and nothing."""
    meshes = [name for name, item in clues.dataset.variables.items() if item.attrs.get("cf_role") == "mesh_topology"]
    mesh = clues.take(text(clues.field, "mesh") if text(clues.field, "mesh") in meshes else next(iter(meshes), None))
    corners = None if mesh is None else clues.take(text(mesh, "face_node_connectivity"))
    if mesh is None or corners is None:
        corners = clues.hinted("triangles")
        given = [clues.hinted(f"node_{role}") for role in (("lon", "lat") if spherical else "xy")]
    else:
        given = [clues.take(name) for name in text(mesh, "node_coordinates").split()[:2]]
    nodes = sorted((item for item in given if item is not None), key=lambda item: role_of(item) in ("lat", "y"))
    return (corners, nodes) if corners is not None and corners.ndim == len(nodes) == 2 else (None, [])


def _corner_numbers(corners: xr.DataArray, nodes: int) -> Array:
    """The nodes of each face (face, corner), counted from 0, with NaN where a face has fewer than others."""
    values = np.asarray(corners.values, dtype=float)
    values = values.T if 2 < len(values) < values.shape[1] else values
    values = np.where((values < 0) | (values > nodes), np.nan, values)
    values = values - corners.attrs.get("start_index", int(np.nanmax(values) == nodes))
    return np.where(values < 0, np.nan, values)


def _node_places(nodes: list[xr.DataArray], spherical: bool) -> Array:
    return np.column_stack([in_degrees(item.values, item) if spherical else item.values for item in nodes]).astype(
        float
    )


def centres_of_faces(clues: Clues) -> list[xr.DataArray]:
    """For a field on the faces of a mesh whose file places only the nodes."""
    corners, nodes = _topology(clues, spherical=True)
    dimensions = [] if corners is None or not nodes else [name for name in corners.dims if name in clues.field.dims]
    if corners is None or not dimensions:
        return []
    spherical, numbers = role_of(nodes[0]) == "lon", _corner_numbers(corners, nodes[0].size)
    points = solid(_node_places(nodes, spherical), spherical)[np.nan_to_num(numbers).astype(np.intp)]
    centres = np.nanmean(np.where(np.isnan(numbers)[..., None], np.nan, points), axis=1)
    columns = (distances.in_degrees(centres) if spherical else centres).T
    units = DEGREES.values() if spherical else [text(item, "units") for item in nodes]
    return [
        xr.DataArray(column, dims=dimensions, name=f"{node.name}_of_face", attrs={"units": own})
        for column, node, own in zip(columns, nodes, units, strict=True)
    ]


def mesh_of(clues: Clues, names: tuple[str, ...], places: Array, spherical: bool) -> Horizontal | None:
    """The nodes or the faces that a field lies on, or None if its file tells of neither."""
    corners, nodes = _topology(clues, spherical)
    if corners is None or len(names) != 2 or (role_of(nodes[0]) == "lon") != spherical:
        return None
    numbers, units = _corner_numbers(corners, nodes[0].size), text(nodes[0], "units") or "1"
    fans = np.stack([numbers[:, [0, side, side + 1]] for side in range(1, numbers.shape[1] - 1)], axis=1)
    whole = np.isfinite(fans).all(axis=2)
    if clues.fits(nodes[0]):
        return Nodes(names, places, units, spherical, triangles=fans[whole])
    if set(corners.dims).isdisjoint(clues.field.dims):  # such as a value on the edges
        return None
    mesh = Nodes(names, _node_places(nodes, spherical), units, spherical, triangles=fans[whole])
    return Faces(names, places, mesh, owners=np.nonzero(whole)[0])
