"""Takes a truth to the members' grid."""

import numpy as np

from dafw._state.space import Space, frame_of
from dafw._support import Array, InputError


def _matching_columns(source: Space, target: Space) -> list[int]:
    """Which of the target's coordinates each of the source's is: by its role or its name, or else by its position."""
    ours, theirs = frame_of(source), frame_of(target)
    known = all(frame.stated or frame.ruler.sphere for frame in (ours, theirs))
    if known and sorted(ours.roles) == sorted(theirs.roles) and all(ours.roles):
        return [theirs.roles.index(role) for role in ours.roles]
    if sorted(ours.names) == sorted(theirs.names):
        return [theirs.names.index(name) for name in ours.names]
    return list(range(len(ours.names)))


def _places_in(source: Space, target: Space, columns: list[int]) -> Array:
    """The target's places as the source gives them. One may have depths where the other has heights."""
    places = target.places[:, columns]
    for number, own in enumerate(frame_of(source).coordinates):
        other = frame_of(target).coordinates[columns[number]]
        if own.positive and other.positive and own.units != other.units:
            raise InputError(f"the truth's levels are in {own.units}, and the model's in {other.units}")
        if {own.positive, other.positive} == {"up", "down"}:
            places[:, number] *= -1
    return places


def regrid(state: Array, source: Space, target: Space) -> Array:
    """`state` (member, cell) on another grid: block means where the grids nest, else interpolated."""
    if target.variables or source.variables:
        for name in target.slices.keys() - source.slices.keys() or [] if target.variables else ["state"]:
            raise InputError(f"the truth lacks the model's variable {name!r}")
        return np.hstack(
            [regrid(state[:, source.slices[name]], source.of(name), target.of(name)) for name in target.slices]
        )
    if len(source.coordinates) != len(target.coordinates):
        raise InputError(f"the truth has {len(source.coordinates)} dimensions, and the model {len(target.coordinates)}")
    pairs = list(zip(source.axes, target.axes, strict=False))
    plain = all(space.mask is None and space.mesh is None and not space.spherical for space in (source, target))
    columns = _matching_columns(source, target)
    even = plain and columns == sorted(columns) and all(axis.cells is None for axis in source.axes + target.axes)
    if even and all((a.lower, a.upper) == (b.lower, b.upper) and a.size % b.size == 0 for a, b in pairs):
        blocks = state.reshape(len(state), *(size for a, b in pairs for size in (b.size, a.size // b.size)))
        return np.asarray(blocks.mean(axis=tuple(range(2, blocks.ndim, 2)))).reshape(len(state), -1)
    return source.interpolate(state, _places_in(source, target, columns))
