"""What the descriptions of version 1 said of a space: the attrs fields that its classes had in release 0.2.0.

A stored run of that version is compared with this, so it must give the same whatever those classes become.
"""

from typing import Any

_OF_A_VARIABLE = ("name", "units", "lower", "upper", "conserved", "long_name", "staggered", "axes", "observable")


def _as_stored(fields: dict[str, Any], stored: dict[str, Any], newer: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 lacked the `newer` fields, which are left out where they have the value given there."""
    absent = {name for name, default in newer.items() if name not in stored and fields[name] is default}
    return {name: item for name, item in fields.items() if name not in absent}


def axis_fields(axis: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of an `Axis`, to be compared with the `stored` ones."""
    names = ("name", "size", "lower", "upper", "periodic", "units", "discrete", "cells")
    return _as_stored({name: getattr(axis, name) for name in names}, stored, {"cells": None})


def space_fields(space: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Space`, to be compared with the `stored` ones."""
    first, mesh = stored["axes"][0], space.mesh
    variables = tuple(
        {"class": "dafw.Variable"} | {name: getattr(variable, name) for name in _OF_A_VARIABLE}
        for variable in space.variables
    )
    if mesh is not None:
        names = ("names", "places", "volumes", "units", "spherical", "triangles")
        mesh = {"class": "dafw.Mesh"} | {name: getattr(mesh, name) for name in names}
    fields = {
        "axes": [{"class": "dafw.Axis"} | axis_fields(axis, first) for axis in space.axes],
        "units": space.units,
        "long_name": space.long_name,
        "variables": variables,
        "mask": space.mask,
        "spherical": space.spherical,
        "mesh": mesh,
    }
    return _as_stored(fields, stored, {"variables": (), "mask": None, "spherical": False, "mesh": None})
