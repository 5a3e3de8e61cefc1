"""Takes a truth to the members' grid."""

import numpy as np

from dafw._state.space import Space
from dafw._support import Array, InputError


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
    even = plain and all(axis.cells is None for axis in source.axes + target.axes)
    if even and all((a.lower, a.upper) == (b.lower, b.upper) and a.size % b.size == 0 for a, b in pairs):
        blocks = state.reshape(len(state), *(size for a, b in pairs for size in (b.size, a.size // b.size)))
        return np.asarray(blocks.mean(axis=tuple(range(2, blocks.ndim, 2)))).reshape(len(state), -1)
    return source.interpolate(state, target.places)
