"""The CF coordinates of fields."""

from collections.abc import Iterable
from typing import Any

from dafw._grids import Geometry
from dafw._grids.geometry import Labels

_ANGLES = {"x": "longitude", "y": "latitude"}


def _in_state_order(geometry: Geometry) -> Labels:
    found: Labels = {}
    for axis in geometry.axes:
        stem = axis.name.removesuffix("_face")
        long_name = f"{stem} of the cell {'centre' if stem == axis.name else 'face'}"
        attributes: dict[str, Any] = {
            "long_name": "number of the variable" if axis.discrete else long_name,
            "units": axis.units,
        }
        found[axis.name] = (
            (axis.name,),
            axis.centres,
            attributes | ({"period": axis.upper - axis.lower} if axis.periodic else {}),
        )
    across = tuple(
        name for name in geometry.dimensions if geometry.vertical is None or name != geometry.vertical.dimension
    )
    for item, places in zip(geometry.horizontal.coordinates, geometry.horizontal.places.T, strict=True):
        if item.name not in geometry.dimensions:
            shape = [geometry.shape[geometry.dimensions.index(name)] for name in across]
            found[item.name] = across, places.reshape(shape), {"long_name": f"{item.name} of the point"}
            for name in across:
                found[name][2]["long_name"] = "number of the point"
        found[item.name][2].update(
            {"units": item.units} | ({"standard_name": _ANGLES[item.role]} if item.angle else {})
        )
    return found


def _as_shown(geometry: Geometry) -> Labels:
    """The coordinates of the user's Dataset. Its attributes stand, and what was read by other means is added."""
    found = _in_state_order(geometry)
    for name, (dimensions, values, given) in () if geometry.shown is None else geometry.shown.labels.items():
        own = found[name][2]
        if own["long_name"].startswith("number of"):
            own = {"long_name": name}
        kept = {"standard_name": own["standard_name"]} if "standard_name" in own else {}
        found[name] = dimensions, values, own | given | kept
    for item in geometry.frame.coordinates if geometry.shown is not None and geometry.stated else ():
        if item.name in found and item.role and not (item.angle or item.numbered):
            found[item.name][2].setdefault("axis", item.role.upper())
    return found


def labels_of(geometries: Iterable[Geometry], shown: bool = False) -> Labels:
    """The coordinates of all these fields, in the order of the state or as the user's Dataset has them."""
    found: Labels = {}
    for geometry in geometries:
        found |= _as_shown(geometry) if shown else _in_state_order(geometry)
    return found
