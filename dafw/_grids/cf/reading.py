"""Puts together the geometry of each field of a Dataset."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from dafw._grids.axis import Axis
from dafw._grids.cf.attributes import is_time, role_of, text
from dafw._grids.cf.levels import levels_of
from dafw._grids.cf.maps import Map, flattened, map_of, places_of
from dafw._grids.cf.measures import measure_of
from dafw._grids.cf.preparing import backward
from dafw._grids.cf.source import Clues, Source
from dafw._grids.geometry import Geometry, Labels, Shown
from dafw._support import DafwWarning, InputError, Mask, xr

_KEPT_ATTRIBUTES = ("long_name", "standard_name", "units", "positive", "axis")


def state_dimensions(field: xr.DataArray, widest: xr.DataArray) -> list[str]:
    """A field's dimensions, in the order of the `widest` field's if it lies on those or on their faces."""
    own, order = [str(name) for name in field.dims], [str(name) for name in widest.dims]
    stems = {name: name if name in order else name.removesuffix("_face") for name in own}
    return sorted(own, key=lambda name: order.index(stems[name])) if set(stems.values()) <= set(order) else own


def _require_one_state(clues: Clues, dimensions: Sequence[str]) -> None:
    dataset = clues.dataset
    for name in dimensions:
        is_member = name in dataset.variables and role_of(dataset[name]) == "member" and dataset.sizes[name] > 1
        if is_time(dataset, name) or is_member:
            raise InputError(
                f"the dimension {name} is no place; choose one state first, as with dataset.isel({name}=0)"
            )


def _mask_of(clues: Clues, dimensions: Sequence[str]) -> tuple[Mask, str]:
    """The cells that are missing or that a mask of the model marks as land, and in words which."""
    sizes = clues.dataset.sizes
    mask = np.array(clues.field.variable.transpose(*dimensions).isnull().values)
    sources = ["its missing values"] * bool(mask.any())
    wet = clues.chosen("wet")
    wet = clues.hinted("wet") if wet is None else wet
    if wet is not None and not set(wet.dims).isdisjoint(dimensions):
        others = [name for name in wet.dims if name not in dimensions]
        is_wet = (wet.fillna(0) != 0).any(others) if others else wet.fillna(0) != 0
        mask |= flattened(is_wet, dimensions, sizes).reshape(mask.shape) == 0
        sources.append(str(wet.name))
    return mask, " and ".join(sources)


def _shown(source: Source, name: str, dimensions: Sequence[str], on: Map) -> Shown:
    given, own = source.given, tuple(str(item) for item in source.given[name].dims if item in dimensions)
    labels: Labels = {}
    places = [item for item in on.places if item.name in given.variables]
    for label in [*(item for item in own if item in given.indexes), *(str(item.name) for item in places)]:
        item = given[label]
        attributes = {key: text(item, key) for key in _KEPT_ATTRIBUTES if text(item, key)}
        if item.dtype.kind in "fiu":
            labels[label] = tuple(map(str, item.dims)), item.values.copy(), attributes
    return Shown(own, frozenset(backward(given)) & set(own), labels)


class Reader:
    """Reads the fields of one Dataset. Those that lie on the same grid share it."""

    def __init__(self, source: Source, vertical_name: str) -> None:
        self._source, self._vertical_name = source, vertical_name
        self._maps: dict[Any, Map] = {}

    def _map(self, clues: Clues, dimensions: Sequence[str]) -> Map:
        places = places_of(clues)[0]
        covered = [name for name in dimensions if any(name in item.dims for item in places)]
        by_cell = any(item.dims != (item.name,) for item in places)
        key = tuple(item.name for item in places), tuple(covered if by_cell else dimensions)
        if key not in self._maps:
            self._maps[key] = map_of(clues, dimensions)
        return self._maps[key]

    def geometry(self, clues: Clues, dimensions: Sequence[str]) -> Geometry:
        """That of one field, whose state has its dimensions in this order."""
        _require_one_state(clues, dimensions)
        on = self._map(clues, dimensions)
        left = [name for name in dimensions if name not in on.axes]
        if len(left) > 1:
            raise InputError(
                f"{clues.name} has the dimensions {' and '.join(left)} besides its map, and only one can be its "
                f"vertical; choose along the others first, as with dataset.isel({left[0]}=0)"
            )
        axes: dict[str, Axis] = dict(on.axes)
        vertical = None
        if left:
            axes[left[0]], vertical = levels_of(clues, left[0], on, self._vertical_name)
        mask, mask_source = _mask_of(clues, dimensions)
        bare = Geometry(axes=tuple(axes[name] for name in dimensions), horizontal=on.horizontal, vertical=vertical)
        self._require_places(clues, bare, mask)
        measure = measure_of(clues, on, dimensions, mask, land=~attrs.evolve(bare, mask=mask).wet_columns)
        given = clues.is_chosen("volume") and vertical is None
        return attrs.evolve(
            bare,
            mask=mask if mask.any() else None,
            mask_source=mask_source,
            measure=measure,
            shown=_shown(self._source, clues.name, dimensions, on),
            stated=on.stated,
            new_volumes=not given and bool(measure or on.places or not _has_plain_faces(bare)),
        )

    def _require_places(self, clues: Clues, geometry: Geometry, mask: Mask) -> None:
        if mask.all():
            raise InputError(f"{clues.name} has no value in any cell; leave it out, or check its mask")
        placeless = np.isnan(geometry.horizontal.places).any(axis=1) & ~geometry.by_column(mask).all(axis=0)
        if placeless.any():
            names = " and ".join(item.name for item in geometry.horizontal.coordinates)
            raise InputError(
                f"{clues.name} has values in {placeless.sum()} columns where {names} give no place; "
                "name its mask with wet="
            )
        counted = [item.name for item in geometry.horizontal.coordinates if item.numbered]
        if len(counted) == 2 and "lon" in self._source.with_role:
            message = f"the file has no longitudes on {' and '.join(counted)}, so {clues.name} has only numbered cells"
            warnings.warn(f"{message}; give Space.from_dataset its coordinates= or grid=", DafwWarning, stacklevel=5)


def _has_plain_faces(geometry: Geometry) -> bool:
    """Whether every face lies midway between the labels of the file."""
    if geometry.vertical is not None and geometry.vertical.centres.shape[1] > 1:
        return False
    uneven = [axis for axis in geometry.axes if axis.cells is not None and axis.size > 1]
    same_cells = geometry.horizontal.places.size == 0 or geometry.horizontal.areas is not None
    return same_cells and all(
        np.allclose(axis.faces, Axis.uneven("", centres=axis.centres).faces, rtol=1e-13) for axis in uneven
    )
