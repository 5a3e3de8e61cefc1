"""What the descriptions of version 1 said of a space: the attrs fields that its classes had in release 0.2.0.

A stored run of that version is compared with this, so it must give the same whatever those classes become.
"""

from typing import Any

from dafw._components import describe

_OF_A_VARIABLE = ("name", "units", "lower", "upper", "conserved", "long_name", "staggered", "axes", "observable")


def _as_stored(fields: dict[str, Any], stored: dict[str, Any], newer: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 lacked the `newer` fields, which are left out where they have the value given there."""
    absent = {name for name, default in newer.items() if name not in stored and fields[name] is default}
    return {name: item for name, item in fields.items() if name not in absent}


def axis_fields(axis: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of an `Axis`, to be compared with the `stored` ones."""
    names = ("name", "size", "lower", "upper", "periodic", "units", "discrete", "cells")
    return _as_stored({name: getattr(axis, name) for name in names}, stored, {"cells": None})


def _as_read(axis: Any, stored: dict[str, Any]) -> Any:
    """An axis from a Dataset as release 0.2.0 read it, with the faces of a globe or of NAME_face left midway."""
    if axis.cells is None or axis.size < 2 or stored.get("cells") == describe(axis.cells):
        return axis
    return axis.uneven(axis.name, centres=axis.centres, units=axis.units, periodic=stored.get("periodic", False))


def _mesh_fields(mesh: Any, stored: dict[str, Any], new_volumes: bool) -> dict[str, Any]:
    names = ("names", "places", "volumes", "units", "spherical", "triangles")
    fields = {"class": "dafw.Mesh"} | {name: getattr(mesh, name) for name in names}
    if new_volumes:  # the release knew neither those nor the triangles of a Dataset
        fields |= {"volumes": 1.0, "triangles": None}
    return fields | ({"units": stored.get("units")} if mesh.spherical else {})


def space_fields(space: Any, stored: dict[str, Any], new_volumes: bool) -> dict[str, Any]:
    """The fields of a `Space`, to be compared with the `stored` ones. `new_volumes` is that of its geometry."""
    stored_axes = {axis["name"]: axis for axis in stored["axes"]}
    axes = [_as_read(axis, stored_axes.get(axis.name, {})) if new_volumes else axis for axis in space.axes]
    variables = tuple(
        {"class": "dafw.Variable"} | {name: getattr(variable, name) for name in _OF_A_VARIABLE}
        for variable in space.variables
    )
    fields = {
        "axes": [{"class": "dafw.Axis"} | axis_fields(axis, stored["axes"][0]) for axis in axes],
        "units": space.units,
        "long_name": space.long_name,
        "variables": variables,
        "mask": space.mask,
        "spherical": space.spherical,
        "mesh": None if space.mesh is None else _mesh_fields(space.mesh, stored.get("mesh") or {}, new_volumes),
    }
    return _as_stored(fields, stored, {"variables": (), "mask": None, "spherical": False, "mesh": None})
