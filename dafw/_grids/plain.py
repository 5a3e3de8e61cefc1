"""The geometry of a space that is built by hand, from axes or from a mesh."""

from collections.abc import Mapping, Sequence

import numpy as np

from dafw._grids.axis import Axis
from dafw._grids.geometry import Geometry, Measure
from dafw._grids.horizontal import Horizontal, Line, Rectilinear
from dafw._grids.mesh import Mesh, Nodes, Points
from dafw._grids.vertical import FixedLevels
from dafw._support import InputError, Mask

_VERTICALS = ("z", "depth", "height", "altitude", "pressure")
_ANGLES = {"x": (("lon", "longitude", "x"), "degreee"), "y": (("lat", "latitude", "y"), "degreen")}


def _sphere_roles(axes: Sequence[Axis]) -> dict[str, str]:
    """Which axes are the longitude and the latitude, by their units or else their names."""
    roles = {}
    for role, (spellings, units) in _ANGLES.items():
        marked = [
            axis for axis in axes if axis.units.lower().replace("degrees", "degree").replace("_", "").startswith(units)
        ]
        named = [axis for axis in axes if axis.name.lower().removesuffix("_face") in spellings]
        if not marked + named:
            raise InputError(
                "a spherical space needs axes named lon and lat, or with units degrees_east and degrees_north"
            )
        roles[(marked + named)[0].name] = role
    return roles


def roles_of(names: Sequence[str], known: Mapping[str, str]) -> list[str]:
    """Which of x, y and z each dimension is: as `known`, or else by its name, or else with the last one as x."""
    roles = dict(known)
    for name in names:
        stem = name.lower().removesuffix("_face")
        role = "z" if stem in _VERTICALS else stem if stem in ("x", "y") and len(names) > 1 else ""
        if role and name not in roles and role not in roles.values():
            roles[name] = role
    free = iter(role for role in "xyz" if role not in roles.values())
    return [roles.get(name) or next(free, "") for name in reversed(names)][::-1]


def on_axes(axes: tuple[Axis, ...], mask: Mask | None, spherical: bool) -> Geometry:
    """Every combination of the cells of these axes."""
    roles = roles_of([axis.name for axis in axes], _sphere_roles(axes) if spherical else {})
    lines = [Line(axis, role) for axis, role in zip(axes, roles, strict=True) if role != "z"]
    vertical = FixedLevels(axes[roles.index("z")]) if "z" in roles else None
    return Geometry(axes=axes, horizontal=Rectilinear(lines, spherical), vertical=vertical, mask=mask)


def on_mesh(axes: tuple[Axis, ...], mask: Mask | None, mesh: Mesh) -> Geometry:
    """The points of a mesh, which lie along these axes."""
    points: Horizontal
    if mesh.triangles is None:
        points = Points(mesh.names, mesh.places, mesh.units, mesh.spherical)
    else:
        points = Nodes(mesh.names, mesh.places, mesh.units, mesh.spherical, triangles=mesh.triangles)
    measure = Measure("the user", volumes=mesh.volumes * np.ones(len(mesh.places)))
    return Geometry(axes=axes, horizontal=points, mask=mask, measure=measure, stated=True)
