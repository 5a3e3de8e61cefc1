"""What a result holds of each field's grid beyond its labels: depths, bounds, sizes of cells and triangles.

They follow CF and UGRID, so that a picture, CDO and `Space.from_dataset` all find the grid that the run had.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from dafw._grids import Axis, Geometry
from dafw._grids.geometry import Labels
from dafw._grids.mesh import Faces
from dafw._grids.vertical import ColumnLevels
from dafw._results.description import Description
from dafw._state import Field, coordinates_in, geometry_of
from dafw._support import AnyArray, Array, Indices

PLACES = "dafw_places"  # the attribute of a field that names its coordinates
OF_GRID = "dafw_grid"  # the attribute that marks these variables
_PREFIX = "grid_"


def same_variable(first: Any, second: Any) -> bool:
    """Whether two (dimensions, values, attributes) have the same values on the same dimensions, in any order."""
    if sorted(first[0]) != sorted(second[0]):
        return False
    return bool(np.array_equal(first[1], second[1].transpose([*map(second[0].index, first[0])]), equal_nan=True))


class GridVariables:
    """The `variables` of one run, with the attributes `of_field` by its suffix, and the `bounds` of each axis."""

    def __init__(self, run: Description, taken: Iterable[str]) -> None:
        """No name that is `taken` is used."""
        self._as_shown, self._taken = run.layout == "dataset", set(taken)
        self.labels = coordinates_in(run.space, self._as_shown)
        self.variables: Labels = {}
        self.of_field: dict[str, dict[str, str]] = {}
        self.bounds: dict[str, str] = {}
        self._meshes: dict[int, dict[str, str]] = {}
        for field in run.space.fields:
            geometry = geometry_of(field.space)
            attributes = self.of_field[field.suffix] = self._mesh(geometry, field.name)
            if geometry.shown is not None:
                attributes |= self._places(geometry, field.name) | self._measure(geometry, field)
                for axis in geometry.axes:
                    self._add_bounds(geometry, axis)

    def keep(self, variables: Labels) -> None:
        """Hold these in place of all, and let nothing refer to the others."""
        lost = self.variables.keys() - variables.keys()
        for name, (_, _, attributes) in variables.items():
            parts = [attributes.get("face_node_connectivity"), *attributes.get("node_coordinates", "").split()]
            lost |= {name} if lost.intersection(parts) else set()
        self.variables = {name: item for name, item in variables.items() if name not in lost}
        self.bounds = {axis: name for axis, name in self.bounds.items() if name not in lost}
        for suffix, attributes in self.of_field.items():
            kept = {key: text for key, text in attributes.items() if lost.isdisjoint(text.split())}
            if PLACES in attributes:
                places = json.loads(attributes[PLACES])
                kept[PLACES] = json.dumps({role: name for role, name in places.items() if name not in lost})
            self.of_field[suffix] = kept

    def _free(self, name: str) -> str:
        name = _PREFIX + "_".join(name.split())
        while name in self._taken:
            name += "_"
        return name

    def _add(self, name: str, dimensions: tuple[str, ...], values: AnyArray, **attributes: Any) -> str:
        """The name of this variable. Fields that have the same one share it."""
        item = dimensions, values, {key: value for key, value in attributes.items() if value != ""} | {OF_GRID: 1}
        for known, other in self.variables.items():
            if other[2] == item[2] and same_variable(other, item):
                return known
        name = self._free(name)
        self.variables[name] = item
        self._taken.add(name)
        return name

    def _laid_out(self, geometry: Geometry, values: AnyArray, on: list[str]) -> tuple[tuple[str, ...], AnyArray]:
        """Values that run along these dimensions of a field, as the result has those."""
        values = values.reshape([geometry.shape[geometry.dimensions.index(name)] for name in on])
        if not self._as_shown or geometry.shown is None:
            return tuple(on), values
        order = tuple(name for name in geometry.shown.dimensions if name in on)
        values = np.flip(values, tuple(on.index(name) for name in geometry.shown.turned if name in on))
        return order, values.transpose([on.index(name) for name in order])

    def _places(self, geometry: Geometry, name: str) -> dict[str, str]:
        places = {item.role: item.name for item in geometry.horizontal.coordinates}
        vertical = geometry.vertical
        if vertical is not None:
            places["levels"] = vertical.dimension
            if isinstance(vertical, ColumnLevels):
                places["z"] = self._add_heights(geometry, vertical, name)
            elif vertical.coordinate.name == vertical.dimension and vertical.thickness is not None:
                places["z"] = vertical.dimension
        listed = " ".join(own for own in places.values() if own not in geometry.dimensions)
        return {PLACES: json.dumps(places)} | ({"coordinates": listed} if listed else {})

    def _add_heights(self, geometry: Geometry, vertical: ColumnLevels, name: str) -> str:
        on = [vertical.dimension, *(_across(geometry) if vertical.centres.shape[1] > 1 else ())]
        dimensions, values = self._laid_out(geometry, vertical.centres, on)
        described = {"units": vertical.coordinate.units, "positive": vertical.coordinate.positive, "axis": "Z"}
        return self._add(f"z_{name}", dimensions, values, long_name="vertical place of the cell", **described)

    def _measure(self, geometry: Geometry, field: Field) -> dict[str, str]:
        """The sizes of the cells, unless the labels and their bounds tell them."""
        measure, vertical = geometry.measure, geometry.vertical
        if isinstance(vertical, ColumnLevels) or (measure is not None and measure.volumes is not None):
            if not field.has_volumes:
                return {}
            kind = "area" if vertical is None else "volume"
            laid_out = self._laid_out(geometry, geometry.on_grid(geometry.volumes), list(geometry.dimensions))
        elif measure is not None and measure.areas is not None:
            kind, laid_out = "area", self._laid_out(geometry, measure.areas, _across(geometry))
        else:
            return {}
        factor, units = 1.0, ""
        if _is_in_square_km(geometry):
            height = vertical.coordinate.units if vertical is not None and kind == "volume" else ""
            factor, units = 1e6, "m3" if height == "m" else f"m2 {height}".strip()
        dimensions, values = laid_out
        name = self._add(f"{kind}_{field.name}", dimensions, factor * values, long_name=f"cell {kind}", units=units)
        return {"cell_measures": f"{kind}: {name}"}

    def _add_bounds(self, geometry: Geometry, axis: Axis) -> None:
        """The faces of an axis, unless they lie midway between its labels."""
        if axis.discrete or axis.name in self.bounds:
            return
        midway = Axis.uneven("", centres=axis.centres).faces if axis.size > 1 else axis.centres + [-0.5, 0.5]
        if np.allclose(axis.faces, midway, rtol=0, atol=1e-9 * axis.width):
            return
        _, labels, attributes = self.labels[axis.name]
        reach = [
            self._laid_out(geometry, own - axis.centres, [axis.name])[1] for own in (axis.faces[:-1], axis.faces[1:])
        ]
        is_turned = self._as_shown and geometry.shown is not None and axis.name in geometry.shown.turned
        steps = np.column_stack(reach[::-1] if is_turned else reach)
        in_radians = attributes.get("units") != axis.units and str(attributes.get("units")).lower().startswith("rad")
        values = labels[:, None] + (np.radians(steps) if in_radians else steps)
        self.bounds[axis.name] = self._add(f"bounds_{axis.name}", (axis.name, self._free("side")), values)

    def _mesh(self, geometry: Geometry, name: str) -> dict[str, str]:
        horizontal, across = geometry.horizontal, _across(geometry)
        if horizontal.triangles is None or len(across) != 1:
            return {}
        if id(horizontal) in self._meshes:
            return dict(self._meshes[id(horizontal)])
        order = self._laid_out(geometry, np.arange(horizontal.size), across)[1]
        if isinstance(horizontal, Faces):
            location, faces, corners = "face", across[0], _polygons(horizontal)[order]
            nodes = self._add_nodes(horizontal, name)
        else:
            location, faces, corners = "node", self._free(f"face_{name}"), order.argsort()[horizontal.triangles]
            nodes = [item.name for item in horizontal.coordinates]
        connectivity = self._add(
            f"corners_{name}",
            (faces, self._free(f"corner{corners.shape[1]}")),
            np.where(corners < 0, np.nan, corners) if (corners < 0).any() else corners.astype(np.int32),
            long_name="nodes at the corners of the face",
            cf_role="face_node_connectivity",
            start_index=np.int32(0),
        )
        mesh = self._add(
            f"mesh_{name}",
            (),
            np.array(0, np.int32),
            long_name="topology of the mesh",
            cf_role="mesh_topology",
            topology_dimension=np.int32(2),
            node_coordinates=" ".join(nodes),
            face_node_connectivity=connectivity,
        )
        self._meshes[id(horizontal)] = {"mesh": mesh, "location": location}
        return dict(self._meshes[id(horizontal)])

    def _add_nodes(self, faces: Faces, name: str) -> list[str]:
        dimensions = (self._free(f"node_{name}"),)
        return [
            self._add(f"{item.role}_{name}", dimensions, places, long_name=f"{item.role} of the node", units=item.units)
            for item, places in zip(faces.nodes.coordinates, faces.nodes.places.T, strict=True)
        ]


def _across(geometry: Geometry) -> list[str]:
    """The dimensions of a field's map."""
    return [name for name in geometry.dimensions if geometry.vertical is None or name != geometry.vertical.dimension]


def _is_in_square_km(geometry: Geometry) -> bool:
    """Sizes on the sphere are, but for the user's own, which are in units that nobody has told."""
    own, measure = geometry.horizontal.areas, geometry.measure
    if not geometry.frame.ruler.sphere or own is None:
        return False
    if measure is None:
        return True
    given: Array | None = measure.areas
    if measure.volumes is not None:
        thickness = 1.0 if geometry.vertical is None else geometry.vertical.thickness
        given = None if thickness is None else geometry.by_column(measure.volumes.reshape(geometry.shape)) / thickness
    if given is None:
        return False
    with np.errstate(all="ignore"):
        return bool(0.5 < np.nanmedian((given / own)[..., geometry.wet_columns]) < 2)


def _polygons(faces: Faces) -> Indices:
    """The corners of each face, padded with -1, from the fan of triangles that it was cut into."""
    position = np.arange(len(faces.owners)) - faces.owners.searchsorted(faces.owners)
    corners = np.full((faces.size, position.max() + 3), -1)
    corners[faces.owners[position == 0], :2] = faces.triangles[position == 0, :2]
    corners[faces.owners, position + 2] = faces.triangles[:, 2]
    return corners
