"""Reads a field's vertical coordinate."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from dafw._grids.axis import Axis
from dafw._grids.cf.attributes import is_formula, length_units, positive, text
from dafw._grids.cf.axes import axis_of, numbered
from dafw._grids.cf.formulas import Evaluated, NoDepths, evaluated
from dafw._grids.cf.maps import Map, flattened
from dafw._grids.cf.source import Clues
from dafw._grids.frame import Coordinate
from dafw._grids.mesh import Faces
from dafw._grids.vertical import ColumnLevels, FixedLevels, UnknownLevels, Vertical, faces_between
from dafw._support import Array, InputError, xr


def levels_of(clues: Clues, dimension: str, on: Map, name: str) -> tuple[Axis, Vertical]:
    """The axis of this dimension, and its levels. Where those differ by column, their coordinate has this `name`."""
    source, dataset = clues.source, clues.dataset
    own = dataset[dimension] if dimension in dataset.variables else None
    stored = clues.place("z")
    stored = None if stored is None or not _has_levels(stored, clues, dimension) else stored
    by_formula = own is not None and is_formula(own)
    if not by_formula and (stored is None or stored.dims == (stored.name,)):
        axis = axis_of(source, dimension)
        sense = "" if own is None else positive(own) or ("" if stored is None else positive(stored))
        top = 0 if sense == "down" else -1
        described = Coordinate(name, "z", length_units(dataset[dimension]), 1.0, positive=sense)
        reaches_zero = _is_just_under_zero(axis.centres[top], axis.widths[top], described)
        return axis, FixedLevels(axis, sense, 0.0 if reaches_zero else None)
    try:
        axis = axis_of(source, dimension)
    except InputError:  # its labels are no places anyway
        axis = numbered(source, dimension)
    try:
        return axis, _by_column(clues, dimension, on, name, _depths(clues, own if by_formula else None, stored))
    except NoDepths as reason:
        return axis, UnknownLevels(dimension, axis.size, name, str(reason))


def _has_levels(item: xr.DataArray, clues: Clues, dimension: str) -> bool:
    return dimension in item.dims or not clues.fits(item)


def _is_just_under_zero(centre: float, thickness: float, coordinate: Coordinate) -> bool:
    """Whether a top level lies so near the depth 0 that it reaches the surface."""
    depth = centre if coordinate.positive == "down" else -centre
    return bool(coordinate.positive) and coordinate.units in ("m", "cm", "km", "dbar") and 0 <= depth <= 1.5 * thickness


def _depths(clues: Clues, formula: xr.DataArray | None, stored: xr.DataArray | None) -> Evaluated:
    """What the user has named, or else what a formula gives, or else what is stored."""
    reason = NoDepths("the file has none")
    if formula is not None and not clues.is_chosen("z"):
        try:
            return evaluated(clues.dataset, formula)
        except NoDepths as error:
            reason = error
    if stored is None or is_formula(stored):
        raise reason
    return Evaluated(stored, f"from {stored.name}", None)


def _by_column(clues: Clues, dimension: str, on: Map, name: str, depths: Evaluated) -> ColumnLevels:
    centres = _on_map(depths.values, dimension, on, clues)
    if len(centres) != clues.dataset.sizes[dimension]:
        raise NoDepths(f"{depths.values.name} has {len(centres)} levels")
    coordinate = Coordinate(name, "z", length_units(depths.values), 1.0, positive=positive(depths.values))
    faces = _stated_faces(clues, dimension, on, centres)
    if faces is None and depths.ends is not None:
        faces = faces_between(centres)
        floor, surface = (_on_map(end.expand_dims(dimension), dimension, on, clues)[0] for end in depths.ends)
        upward = np.nanmean(centres[-1] - centres[0]) >= 0
        faces[0], faces[-1] = (floor, surface) if upward else (surface, floor)
    elif faces is None:
        faces = faces_between(centres)
        top = 0 if abs(np.nanmean(centres[0])) < abs(np.nanmean(centres[-1])) else -1
        if _is_just_under_zero(
            float(np.nanmean(centres[top])), float(np.nanmean(abs(np.diff(faces, axis=0))[top])), coordinate
        ):
            faces[top] = np.where(faces[top] * centres[top] > 0, 0, faces[top])
    return ColumnLevels(dimension, coordinate, centres, faces, depths.source)


def _stated_faces(clues: Clues, dimension: str, on: Map, centres: Array) -> Array | None:
    """From a plugin's hint, or by the formula of the levels' bounds or of a dimension with one level more."""
    dataset, candidates = clues.dataset, [clues.hinted("z_faces")]
    own = dataset[dimension] if dimension in dataset.variables else None
    if own is not None and is_formula(own):
        kind = text(own, "standard_name")
        for name, size in dataset.sizes.items():
            if size == len(centres) + 1 and name in dataset.variables and text(dataset[name], "standard_name") == kind:
                with contextlib.suppress(NoDepths):
                    candidates.append(evaluated(dataset, dataset[name]).values)
        if text(own, "bounds") in dataset.variables:
            with contextlib.suppress(NoDepths):
                candidates.append(_joined_bounds(dataset, own, dimension))
    for item in candidates:
        with contextlib.suppress(NoDepths):
            faces = None if item is None else _on_map(item, dimension, on, clues)
            if (
                faces is not None
                and len(faces) == len(centres) + 1
                and not ((faces[:-1] - centres) * (faces[1:] - centres) > 0).any()
            ):
                return faces
    return None


def _joined_bounds(dataset: xr.Dataset, coordinate: xr.DataArray, dimension: str) -> xr.DataArray:
    bounds = dataset[text(coordinate, "bounds")]
    (side,) = set(bounds.dims) - set(coordinate.dims)
    pairs = evaluated(dataset, bounds, text(coordinate, "standard_name")).values
    if side not in pairs.dims:
        raise NoDepths("its bounds have no terms of their own")
    labels = bounds.transpose(dimension, side).values
    first = int(labels[0, 0] > labels[0, 1])  # the dimension increases
    return xr.concat([pairs.isel({side: first}), pairs.isel({side: 1 - first, dimension: [-1]})], dimension)


def _on_map(item: xr.DataArray, dimension: str, on: Map, clues: Clues) -> Array:
    """Values for each level as (level, column). They may come from the points that the map is staggered from."""
    field, sizes = [str(name) for name in clues.field.dims], clues.dataset.sizes
    across = list(on.axes)
    own = [str(name) for name in item.dims]
    level = dimension if dimension in own else own[0]
    others = [name for name in own if name != level]
    if not others:
        return np.asarray(item.values, dtype=float)[:, None]
    if set(others) <= set(across):
        return flattened(item, [level, *across], {**sizes, level: item.sizes[level]}).reshape(item.sizes[level], -1)
    if isinstance(on.horizontal, Faces) and [item.sizes[name] for name in others] == [on.horizontal.nodes.size]:
        return on.horizontal.mean_of_corners(item.transpose(level, ...).values.astype(float))
    if len(others) != len(across):
        raise NoDepths(f"they lie on {tuple(own)}, and {clues.name} on {tuple(field)}")
    return _staggered(item.transpose(level, *others).values.astype(float), [sizes[name] for name in across])


def _staggered(values: Array, shape: Sequence[int]) -> Array:
    """Values (level, ...) midway between their points, along each dimension that has one point less or more."""
    for axis, size in enumerate(shape, start=1):
        values = np.moveaxis(values, axis, 0)
        if abs(size - len(values)) > 1:
            raise NoDepths(f"they have {len(values)} points along a dimension of {size}")
        if size > len(values):
            values = np.concatenate([values[:1], values, values[-1:]])
        if size < len(values):
            middles = (values[1:] + values[:-1]) / 2
            values = np.where(np.isnan(middles), np.fmax(values[1:], values[:-1]), middles)
        values = np.moveaxis(values, 0, axis)
    return values.reshape(len(values), -1)
