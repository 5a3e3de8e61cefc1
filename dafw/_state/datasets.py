"""Reads the settings of a Space from an xarray Dataset."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from dafw._grids import Geometry, Mesh
from dafw._grids.cf.attributes import text, valid_range
from dafw._grids.cf.maps import places_of
from dafw._grids.cf.reading import Reader, state_dimensions
from dafw._grids.cf.source import PLACES, Clues, Source
from dafw._grids.mesh import Faces, Nodes
from dafw._state.variable import Variable
from dafw._support import InputError, Mask, unknown_name, xr


class Grids(NamedTuple):
    """The geometry of each field by name, and the settings of the `Space` for which they were read."""

    of_field: Mapping[str, Geometry]
    settings: Mapping[str, Any]

    def serves(self, space: Any) -> bool:
        """Whether a space still has those settings. A copy with others is built from them, as if by hand."""
        same_mask = np.array_equal(space.mask, self.settings["mask"])
        return same_mask and all(getattr(space, name) == self.settings[name] for name in ("axes", "spherical", "mesh"))


def choices_of(coordinates: Mapping[str, Any] | None, wet: Any, volumes: Any) -> dict[str, Any]:
    """The user's names, by what each is for."""
    for role in set(coordinates or ()) - set(PLACES):
        raise unknown_name("coordinate to name", role, PLACES)
    return {**(coordinates or {}), "wet": wet, "volume": volumes}


def candidates(source: Source, own: Iterable[Any]) -> list[str]:
    """Those of a Dataset's `own` data variables that may be fields: numbers that do not describe the grid."""
    dataset = source.dataset
    describing = source.describing()
    names = [str(name) for name in own if dataset[name].dtype.kind in "fiub" and name not in describing]
    used = set()
    for clues in (Clues(source, name) for name in names):
        hinted = [clues.hinted(hint) for hint in ("wet", "area", "volume", "triangles")]
        used |= {item.name for item in [*places_of(clues)[0], *hinted] if item is not None} - {clues.name}
    return [name for name in names if name not in used]


def _variable(variable: Variable, field: xr.DataArray, widest: Sequence[str]) -> Variable:
    own = [str(name) if name in widest else str(name).removesuffix("_face") for name in field.dims]
    shares_the_grid = set(own) <= set(widest)
    lower, upper = valid_range(field)
    return attrs.evolve(
        variable,
        units=(text(field, "units") or "1") if variable.units == "1" else variable.units,
        lower=lower if variable.lower is None else variable.lower,
        upper=upper if variable.upper is None else variable.upper,
        long_name=variable.long_name or field.attrs.get("long_name"),
        staggered=[name for name in own if f"{name}_face" in field.dims and shares_the_grid],
        axes=own if len(own) < len(widest) and shares_the_grid else (),
    )


def settings_of(geometry: Geometry) -> dict[str, Any]:
    """The arguments of a `Space` that say where one field lies."""
    horizontal, mesh = geometry.horizontal, None
    if any(item.name not in geometry.dimensions for item in horizontal.coordinates):
        first = horizontal.coordinates[0]
        flat = geometry.vertical is None and geometry.has_volumes
        mesh = Mesh(
            names=tuple(item.name for item in horizontal.coordinates),
            places=np.nan_to_num(horizontal.places),
            volumes=np.nan_to_num(geometry.on_grid(geometry.volumes).ravel(), nan=1.0).clip(1e-300) if flat else 1.0,
            units=first.units,
            spherical=first.angle,
            triangles=horizontal.triangles
            if isinstance(horizontal, Nodes) and not isinstance(horizontal, Faces)
            else None,
        )
    return {"axes": geometry.axes, "mask": geometry.mask, "spherical": bool(geometry.frame.ruler.sphere), "mesh": mesh}


def _with_land_of(geometry: Geometry, land: Mask | None) -> Geometry:
    if land is None or land.shape != geometry.shape:
        return geometry
    return attrs.evolve(geometry, mask=land if geometry.mask is None else land | geometry.mask)


def _chosen(source: Source, own: Iterable[Any], variables: Iterable[Variable | str] | None) -> list[Variable]:
    if variables is None:
        variables = candidates(source, own)
    given = [variables] if isinstance(variables, str | Variable) else list(variables)
    for name in (item.name if isinstance(item, Variable) else item for item in given):
        if name not in source.dataset.variables:
            raise unknown_name("variable", name, candidates(source, own))
        if source.dataset[name].dtype.kind not in "fiub":
            raise InputError(f"the variable {name} holds {source.dataset[name].dtype}, and a field needs numbers")
    if not given:
        raise InputError("the Dataset has no variable but those that describe its grid")
    return [item if isinstance(item, Variable) else Variable(item) for item in given]


def space_settings(source: Source, own: Iterable[Any], variables: Iterable[Variable | str] | None) -> dict[str, Any]:
    """The arguments of the `Space` of these variables, or of all the `own` ones of the Dataset that may be fields."""
    dataset, chosen = source.dataset, _chosen(source, own, variables)
    names = [variable.name for variable in chosen]
    centred = [name for name in names if not any(str(item).endswith("_face") for item in dataset[name].dims)]
    widest = max((dataset[name] for name in centred or names), key=lambda field: field.ndim)
    reader = Reader(source, "vertical" if "z" in {*names, *dataset.dims} else "z")
    geometries = {name: reader.geometry(Clues(source, name), state_dimensions(dataset[name], widest)) for name in names}
    described = [_variable(variable, dataset[variable.name], list(map(str, widest.dims))) for variable in chosen]
    first = geometries[str(widest.name)]
    for variable in described:
        if variable.staggered and first.mask is not None:
            land = masked(variable, first.axes, first.mask)
            geometries[variable.name] = _with_land_of(geometries[variable.name], land)
    main = max([first, *geometries.values()], key=lambda geometry: len(geometry.frame.names))
    settings = settings_of(main)
    return settings | {"variables": described, "_grids": Grids({"": main, **geometries}, settings)}


def masked(variable: Variable, axes: Sequence[Any], mask: Mask) -> Mask:
    """A variable's own mask, from that of the cells on these axes. A face is masked if both its cells are."""
    for number, axis in reversed(list(enumerate(axes))):
        if variable.axes and axis.name not in variable.axes:
            mask = mask.all(axis=number)
        elif axis.name in variable.staggered:
            cells = np.arange(axis.size + (not axis.periodic))
            mode: Any = "wrap" if axis.periodic else "clip"
            mask = mask.take(cells, number, mode=mode) & mask.take(cells - 1, number, mode=mode)
    return mask
