"""Reads one dimension: its centres and faces, and for a globe where it closes."""

from __future__ import annotations

import attrs
import numpy as np

from dafw._grids.axis import Axis
from dafw._grids.cf.attributes import in_degrees, role_of, text
from dafw._grids.cf.source import Source
from dafw._grids.horizontal import DEGREES, Line
from dafw._support import Array, InputError, xr


def numbered(source: Source, name: str) -> Axis:
    """A dimension whose cells are only counted."""
    size = source.dataset.sizes[name]
    return Axis(name, size, -0.5, size - 0.5, name in source.periodic, discrete=True)


def _given_faces(source: Source, name: str, coordinate: xr.DataArray) -> Array | None:
    """From CF's bounds, or from the labels of the dimension NAME_face."""
    dataset, bounds = source.dataset, text(coordinate, "bounds")
    if bounds in dataset.variables and dataset[bounds].shape in ((coordinate.size, 2), (2, coordinate.size)):
        pairs = np.sort(dataset[bounds].transpose(name, ...).values.astype(float), axis=1)
        return np.append(pairs[:, 0], pairs[-1, 1])
    if f"{name}_face" not in dataset.indexes:
        return None
    faces, centres = dataset[f"{name}_face"].values.astype(float), coordinate.values
    if len(faces) == len(centres):  # a periodic axis has no last face
        faces = np.append(faces, 2 * centres[-1] - faces[-1])
    return (
        faces if len(faces) == len(centres) + 1 and ((faces[:-1] <= centres) & (centres <= faces[1:])).all() else None
    )


def _uneven(name: str, centres: Array, faces: Array | None, units: str) -> Axis:
    if not np.isfinite(centres).all() or (np.diff(centres) <= 0).any():
        raise InputError(f"the labels of {name} must be finite and in order; sort the Dataset with sortby({name!r})")
    faces = centres + [-0.5, 0.5] if faces is None and len(centres) == 1 else faces
    return Axis.uneven(name, faces=faces, centres=centres, units=units)


def axis_of(source: Source, name: str) -> Axis:
    """A dimension of a grid that is not on the sphere, at its labels."""
    if name not in source.dataset.indexes:
        return numbered(source, name)
    coordinate = source.dataset[name]
    if coordinate.dtype.kind not in "fiu":
        raise InputError(f"the dimension {name} is no place; choose one state first, as with dataset.isel({name}=0)")
    if role_of(coordinate) == "lon":  # with no latitude, it is a plain axis that may close
        return longitudes(source, name)[0]
    units = DEGREES["y"] if role_of(coordinate) == "lat" else text(coordinate, "units") or "1"
    axis = _uneven(name, coordinate.values.astype(float), _given_faces(source, name, coordinate), units)
    return attrs.evolve(axis, periodic=name in source.periodic or "period" in coordinate.attrs)


def longitudes(source: Source, name: str) -> tuple[Axis, Line]:
    """The axis of the state, and the line along which to search it.

    The two differ where the file repeats meridians, or holds the two sides of the date line in the wrong order.
    """
    coordinate = source.dataset[name]
    labels, faces = in_degrees(coordinate.values, coordinate), _given_faces(source, name, coordinate)
    faces = None if faces is None else in_degrees(faces, coordinate)
    if (np.diff(labels) < -180).any():  # from west to east, across the date line
        labels, faces = labels + 360 * np.append(0, np.diff(labels) < -180).cumsum(), None
    axis = _uneven(name, labels, faces, DEGREES["x"])
    steps = np.diff(labels)
    step = float(np.median(steps)) if len(steps) else axis.width
    repeats = int((labels > labels[0] + 360 - 0.01 * step).sum())
    if repeats and np.allclose(labels[-repeats:], labels[:repeats] + 360, atol=0.01 * step, rtol=0):
        line = _closed(_uneven(name, labels[:-repeats], None, axis.units), step)
        return axis, Line(line, "x", np.arange(len(labels)) % line.size)
    if repeats:
        raise InputError(f"the longitudes of {name} go round the globe more than once; cut off the last {repeats}")
    if len(steps) > 1 and labels[0] + 360 - labels[-1] < 1.5 * step < 0.75 * steps.max():
        west = int(steps.argmax()) + 1
        line = _uneven(name, np.append(labels[west:], labels[:west] + 360), None, axis.units)
        return axis, Line(line, "x", (np.arange(len(labels)) - west) % len(labels))
    axis = _closed(axis, step)
    axis = attrs.evolve(axis, periodic=axis.periodic or name in source.periodic or "period" in coordinate.attrs)
    return axis, Line(axis, "x")


def _closed(axis: Axis, step: float) -> Axis:
    """Periodic, and exactly 360 degrees long, if it is that but for rounding or for cells that differ."""
    centres, gap = axis.centres, axis.lower + 360 - axis.upper
    if abs(gap) > 0.25 * min(step, axis.widths[0], axis.widths[-1]):
        return axis
    if abs(gap) < 1e-9:
        return attrs.evolve(axis, periodic=True)
    faces = axis.faces
    faces[0] = (centres[0] + centres[-1] - 360) / 2
    faces[-1] = faces[0] + 360
    return Axis.uneven(axis.name, faces=faces, centres=centres, periodic=True, units=axis.units)


def latitudes(source: Source, name: str, whole_circle: bool) -> Axis:
    """The rows of a grid. Those that go round the globe, and stop less than a row short of a pole, reach it."""
    coordinate = source.dataset[name]
    given = _given_faces(source, name, coordinate)
    centres = in_degrees(coordinate.values, coordinate)
    centres = np.where(abs(centres) < 90 + 1e-4, centres.clip(-90, 90), centres)  # radians are rounded
    axis = _uneven(name, centres, None if given is None else in_degrees(given, coordinate), DEGREES["y"])
    if given is not None or not whole_circle or axis.size < 2:
        return axis
    faces = axis.faces
    for end, sign in ((0, -1), (-1, 1)):
        if 0 < 90 - sign * faces[end] < 0.45 * axis.widths[end]:
            faces[end] = sign * 90
    return axis if (faces == axis.faces).all() else Axis.uneven(name, faces=faces, centres=centres, units=axis.units)
