"""Reads the sizes of a field's cells, where its grid does not tell them or the file knows better."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from dafw._grids.cf.attributes import in_degrees, terms, text
from dafw._grids.cf.maps import Map, flattened
from dafw._grids.cf.source import Clues
from dafw._grids.curvilinear import Curvilinear
from dafw._grids.geometry import Measure
from dafw._grids.planes import polygon_areas, solid
from dafw._support import Array, InputError, Mask, xr

_SQUARE_KM = {"m": 1e-6, "meter": 1e-6, "metre": 1e-6, "km": 1.0, "cm": 1e-10, "centimeter": 1e-10}


def _in_square_km(item: xr.DataArray, spherical: bool) -> float:
    """The factor on a stated area, or on a volume, whose height stays in metres."""
    length = re.match(r"(?:square |cubic )?([a-z]+?)s?\b", re.sub(r"\d", " ", text(item, "units").lower()))
    return _SQUARE_KM.get(length[1], 1.0) if spherical and length else 1.0


def _of_variable(item: xr.DataArray, factor: float, on: Map, dimensions: Sequence[str], sizes: object) -> Measure:
    if set(item.dims) <= set(on.axes) and len(on.axes) < len(dimensions):
        return Measure(str(item.name), areas=factor * flattened(item, list(on.axes), sizes))
    return Measure(str(item.name), volumes=factor * flattened(item, dimensions, sizes))


def _from_corners(clues: Clues, on: Map, spherical: bool) -> Measure | None:
    given = [clues.take(text(item, "bounds")) for item in on.places]
    bounds = [
        item for item in given if item is not None and item.ndim == len(on.axes) + 1 and set(on.axes) < set(item.dims)
    ]
    if len(bounds) != 2 or len(on.places) != 2:
        return None
    columns = [item.transpose(..., *on.axes).values.reshape(-1, on.horizontal.size).astype(float) for item in bounds]
    corners = np.stack(list(map(in_degrees, columns, on.places)) if spherical else columns, axis=-1)
    corners = np.where(np.isnan(corners), corners[0], corners)  # a polygon may have fewer corners than the others
    if len(corners) < 3:
        return None
    return Measure(
        f"the corners {bounds[0].name} and {bounds[1].name}",
        areas=polygon_areas(list(solid(corners, spherical)), spherical),
    )


def _counted_once(measure: Measure | None, on: Map, land: Mask) -> Measure | None:
    """Where a file repeats wet columns beyond a seam, each of the two has half the area."""
    if not isinstance(on.horizontal, Curvilinear) or (measure is not None and measure.areas is None):
        return measure
    pairs = on.horizontal.repeats()
    pairs = pairs[~land[pairs].any(axis=1)]
    if not len(pairs):
        return measure
    areas: Array = np.array(on.horizontal.areas if measure is None else measure.areas)
    areas[pairs] /= 2
    return Measure(on.horizontal.area_source if measure is None else measure.source, areas=areas)


def _is_usable(measure: Measure, mask: Mask, land: Mask) -> bool:
    values = measure.volumes[~mask.ravel()] if measure.volumes is not None else np.asarray(measure.areas)[~land]
    return bool((values > 0).all() and np.isfinite(values).all())


def measure_of(clues: Clues, on: Map, dimensions: Sequence[str], mask: Mask, land: Mask) -> Measure | None:
    """The user's volumes, or else the file's measures or corners. `land` marks the columns that are wholly masked."""
    sizes, spherical = clues.dataset.sizes, any(item.angle for item in on.horizontal.coordinates)
    chosen = clues.chosen("volume")
    if chosen is not None:
        measure = _of_variable(chosen, 1.0, on, dimensions, sizes)
        if not _is_usable(measure, mask, land):
            raise InputError(f"the volumes {chosen.name} must be positive in every cell where {clues.name} has a value")
        return measure
    named, candidates = terms(clues.field, "cell_measures"), []
    for item in (
        clues.take(named.get("volume")),
        clues.take(named.get("area")),
        clues.hinted("volume"),
        clues.hinted("area"),
    ):
        if item is not None and item.ndim and clues.fits(item):
            factor, is_area = _in_square_km(item, spherical), set(item.dims) <= set(on.axes)
            areas = Measure(str(item.name), areas=factor * flattened(item, list(on.axes), sizes)) if is_area else None
            candidates.append(areas or _of_variable(item, factor, on, dimensions, sizes))
    usable = (
        item for item in [*candidates, _from_corners(clues, on, spherical)] if item and _is_usable(item, mask, land)
    )
    return _counted_once(next(usable, None), on, land)
