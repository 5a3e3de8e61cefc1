"""Unstructured grids: loose points, the nodes of triangles, and their faces."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from dafw import fields
from dafw._grids.frame import Coordinate
from dafw._grids.horizontal import DEGREES, Horizontal
from dafw._grids.planes import cross, offsets, polygon_areas, solid, tree_of, usual_spacing
from dafw._grids.stencil import Stencil, place_text
from dafw._support import Array, Indices, InputError, Mask

_ON_AN_EDGE = 1e-6  # of a triangle, as its corners may be rounded


@attrs.frozen
class Mesh:
    """The place (point, coordinate) and the volume of each point, and optionally the triangles between them."""

    names: tuple[str, ...]
    places: Any = fields.array()
    volumes: Any = fields.array()
    units: str = "1"
    spherical: bool = False
    triangles: Any = fields.array(None)

    def __attrs_post_init__(self) -> None:
        if len(self.places) < 2 or self.volumes.shape not in ((), (len(self.places),)) or (self.volumes <= 0).any():
            raise InputError("a mesh needs at least two points, and a positive volume for each")
        if self.spherical and (len(self.names) != 2 or abs(self.places[:, 1]).max() > 90):
            raise InputError("points on a sphere need a longitude x and a latitude y from -90 to 90, and no z")
        if self.triangles is not None:
            check_triangles(self.triangles, self.places)


def check_triangles(corners: Any, places: Array) -> None:
    """Refuse corners that are not numbers of these places."""
    if places.shape[1] != 2 or corners.shape[1:] != (3,) or not 0 <= corners.min() <= corners.max() < len(places):
        raise InputError("triangles must be (triangle, 3) numbers of points in two dimensions, counted from 0")


class Points(Horizontal):
    """Loose points (point, coordinate) in up to three dimensions. Values are linear over Delaunay's triangles."""

    kind = "loose points"

    def __init__(self, names: tuple[str, ...], places: Array, units: str, spherical: bool) -> None:
        self.shape, self._places, self._spherical = (len(places),), places, spherical
        self._tree = tree_of(solid(places, spherical))
        self._spacing = usual_spacing(self._tree)
        self.coordinates = tuple(
            Coordinate(name, role, DEGREES[role] if spherical else units, self._spacing, angle=spherical)
            for name, role in zip(names, "xyz", strict=False)
        )

    @property
    def places(self) -> Array:
        return self._places

    @property
    def areas(self) -> Array | None:
        return None

    def refusal(self, place: Array) -> str:
        return f"{place_text([item.name for item in self.coordinates], place)} lies off the mesh"

    def _flat(self, places: Array) -> Array:
        """Coordinates in which to triangulate. The stereographic map keeps circles, and so Delaunay's triangles."""
        if not self._spherical:
            return np.asarray(places - self._places.mean(axis=0))
        points, axes = solid(places, True) / np.linalg.norm(self._tree.data[0]), self._map_axes
        return np.asarray(points @ axes[1:].T / (1 + points @ axes[0]).clip(1e-9)[:, None])

    @functools.cached_property
    def _map_axes(self) -> Array:
        centre = self._tree.data.mean(axis=0) + [1e-6, 2e-6, 3e-6]  # a whole globe has none of its own
        axes = np.linalg.svd(centre[None])[2]
        return np.asarray(axes * np.sign(axes[0] @ centre))

    @functools.cached_property
    def _flat_points(self) -> Array:
        return self._flat(self._places)

    @functools.cached_property
    def _simplices(self) -> tuple[Indices, Any]:
        """The corners of each simplex, and a function that finds the one around each place, or -1."""
        from scipy.spatial import Delaunay, QhullError

        flat = self._flat_points
        if flat.shape[1] == 1:
            order = flat[:, 0].argsort()
            return np.column_stack([order[:-1], order[1:]]), functools.partial(_interval_of, flat[order, 0])
        try:
            found = Delaunay(flat)
        except QhullError:  # they lie on a line, so each place reads its nearest point
            return np.zeros((1, flat.shape[1] + 1), np.intp), _nowhere
        return found.simplices, functools.partial(found.find_simplex, tol=1e-9)

    @functools.cached_property
    def _is_regular(self) -> Mask:
        """Whether a simplex is about as long as the least of those beside it. The others may span bays and holes."""
        corners = self._simplices[0]
        points = self._tree.data[corners]
        longest = np.linalg.norm(points - np.roll(points, 1, axis=1), axis=2).max(axis=1)
        least = np.full(self.size, np.inf)
        np.minimum.at(least, corners, longest[:, None])
        return np.asarray((longest <= 1.5 * least[corners].max(axis=1)) & (corners.shape[1] > 2))

    def locate(self, places: Array) -> Stencil:
        """Linear within a simplex. Just outside the outer points, a place reads the nearest."""
        (corners, find), flat = self._simplices, self._flat(places)
        simplex, (distance, nearest) = find(flat), self._tree.query(solid(places, self._spherical))
        ring = min(self.size, (3, 7, 15)[places.shape[1] - 1])
        closest, around = self._tree.query(self._tree.data[nearest], [2, ring])[0].T
        inside = (simplex >= 0) & ((distance <= around) | self._is_regular[simplex])
        cells = np.where(inside[:, None], corners[simplex], nearest[:, None])
        shares, vertices = np.zeros(cells.shape), self._flat_points[cells[inside]]
        edges, gaps = (vertices[:, 1:] - vertices[:, :1]).mT, flat[inside] - vertices[:, 0]
        shares[inside, 1:] = np.matvec(np.linalg.pinv(edges), gaps).clip(0, 1)
        shares[:, 0] = (1 - shares.sum(axis=1)).clip(0)
        # The points may be the centres of cells, which reach a little further.
        return Stencil.of_points(cells.T.astype(np.intp), shares.T, ~inside & (distance > 0.71 * closest))


def _interval_of(edges: Array, places: Array) -> Indices:
    return np.where(places[:, 0] < edges[-1], edges.searchsorted(places[:, 0], "right") - 1, -1)


def _nowhere(places: Array) -> Indices:
    return np.full(len(places), -1)


class Nodes(Points):
    """The corners of triangles (triangle, 3), over which values are linear."""

    kind, area_source = "a mesh's nodes", "its triangles"
    triangles: Indices

    def __init__(self, names: tuple[str, ...], places: Array, units: str, spherical: bool, *, triangles: Any) -> None:
        super().__init__(names, places, units, spherical)
        check_triangles(triangles, places)
        self.triangles = triangles.astype(np.intp)

    def triangle_areas(self) -> Array:
        """The area of each triangle."""
        return polygon_areas(list(self._tree.data[self.triangles.T]), self._spherical)

    @functools.cached_property
    def areas(self) -> Array:
        return np.asarray(
            np.bincount(self.triangles.ravel(), np.repeat(self.triangle_areas() / 3, 3), self.size), float
        )

    @functools.cached_property
    def _by_size(self) -> list[tuple[Indices, Any, float]]:
        """Triangles of like size, the tree of their middles, and how far they reach from those."""
        points = self._tree.data[self.triangles]
        middles = points.mean(axis=1)
        reach = np.linalg.norm(points - middles[:, None], axis=2).max(axis=1)
        sizes = np.frexp(reach)[1]
        groups = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [(own, tree_of(middles[own]), 1.1 * reach[own].max()) for own in groups]

    def shares_in(self, corners: Indices, places: Array) -> Array:
        """The share of each of three points (place, 3) in a linear function's value at each place."""
        around = offsets(self._places[corners], places, self._spherical, self._spacing)
        opposite = cross(np.roll(around, -1, axis=1), np.roll(around, -2, axis=1))
        with np.errstate(all="ignore"):  # a triangle may have no area
            shares = opposite / opposite.sum(axis=1, keepdims=True)
        return np.where(np.isfinite(shares), shares, -1.0)

    def around(self, places: Array) -> tuple[Indices, Array]:
        """The triangle that holds each place, or -1, and the shares (place, 3) of its corners."""
        asked = tree_of(solid(places, self._spherical))
        near = [
            (own, asked.sparse_distance_matrix(tree, reach, output_type="ndarray"))
            for own, tree, reach in self._by_size
        ]
        rows = np.concatenate([pairs["i"] for _, pairs in near])
        candidates = np.concatenate([own[pairs["j"]] for own, pairs in near])
        own = self.shares_in(self.triangles[candidates], places[rows])
        order = np.argsort(own.min(axis=1))  # the best comes last, and stays
        order = order[own.min(axis=1)[order] > -_ON_AN_EDGE]
        found, shares = np.full(len(places), -1), np.full((len(places), 3), 1.0)
        found[rows[order]], shares[rows[order]] = candidates[order], own[order].clip(0)
        return found, shares / shares.sum(axis=1, keepdims=True)

    def locate(self, places: Array) -> Stencil:
        found, shares = self.around(places)
        distance, nearest = self._tree.query(solid(places, self._spherical))
        cells = np.where(found[:, None] >= 0, self.triangles[found], nearest[:, None])
        return Stencil.of_points(cells.T, shares.T, (found < 0) & (distance > _ON_AN_EDGE * self._spacing))


class Faces(Nodes):
    """The centres of a mesh's faces, each of which owns one or more of the triangles between the `nodes`."""

    kind = "a mesh's faces"

    def __init__(self, names: tuple[str, ...], places: Array, nodes: Nodes, owners: Indices) -> None:
        Points.__init__(self, names, places, nodes.coordinates[0].units, nodes._spherical)
        self.nodes, self.owners, self.triangles = nodes, owners, nodes.triangles

    @functools.cached_property
    def areas(self) -> Array:
        return np.asarray(np.bincount(self.owners, self.nodes.triangle_areas(), self.size), float)

    @functools.cached_property
    def _corners(self) -> Any:
        """A sparse matrix (face, node) that is not zero at each face's corners."""
        from scipy.sparse import csr_array

        positions = np.repeat(self.owners, 3), self.triangles.ravel()
        return (csr_array((np.ones(self.triangles.size), positions), (self.size, self.nodes.size)) > 0).astype(float)

    def mean_of_corners(self, values: Array) -> Array:
        """Values (level, node) on the faces, (level, face)."""
        return np.asarray((self._corners @ values.T).T / self._corners.sum(axis=1))

    def locate(self, places: Array) -> Stencil:
        """Linear between the centres of faces that touch the place's own. Along the shore it reads that face alone."""
        triangle = self.nodes.around(places)[0]
        own, (corners, find) = self.owners[triangle], self._simplices
        simplex = find(self._flat(places))
        cells = corners[simplex]
        touching = [(self._corners[own] * self._corners[column]).sum(axis=1) > 0 for column in cells.T]
        linear = (simplex >= 0) & np.all(touching, axis=0)
        shares = np.where(linear[:, None], self.shares_in(cells, places).clip(0), 0.0)
        shares = np.vstack([shares.sum(axis=1) == 0, shares.T])
        within = np.zeros(shares.shape, bool)
        within[0] = True
        return Stencil(np.vstack([own, cells.T]), shares / shares.sum(axis=0), within, triangle < 0)
