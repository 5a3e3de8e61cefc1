"""The cells of one field: where they are, which are masked, and how to read between them."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dafw._state.axis import Axis, neighbours, refuse_places
from dafw._state.localisation import EARTH_RADIUS, Ruler
from dafw._state.mesh import Mesh, Stencil, place_text
from dafw._support import Array, InputError, Mask, read_only, unknown_name

_LONGITUDES = ("lon", "longitude", "x")
_LATITUDES = ("lat", "latitude", "y")

Reader = Callable[[Array], Array]


def sphere_columns(names: tuple[str, ...], units: tuple[str, ...]) -> tuple[int, ...]:
    """Which coordinates are the longitude and the latitude, by their units or else their names."""
    found = []
    for spellings, direction in ((_LONGITUDES, "e"), (_LATITUDES, "n")):
        marked = [
            unit.lower().replace("degrees", "degree").replace("_", "").startswith(f"degree{direction}")
            for unit in units
        ]
        named = [name.lower().removesuffix("_face") in spellings for name in names]
        if not any(marked + named):
            raise InputError(
                "a spherical space needs axes named lon and lat, or with units degrees_east and degrees_north"
            )
        found.append((marked if any(marked) else named).index(True))
    return tuple(found)


class Geometry:
    """A grid or a mesh, with the cells that `mask` hides left out."""

    def __init__(self, axes: tuple[Axis, ...], mesh: Mesh | None, mask: Mask | None, spherical: bool) -> None:
        self.axes, self.mesh, self.shape = axes, mesh, tuple(axis.size for axis in axes)
        self.kept = None if mask is None or not mask.any() else np.flatnonzero(~mask.ravel())
        self.size = math.prod(self.shape) if self.kept is None else len(self.kept)
        self.names = tuple(axis.name for axis in axes) if mesh is None else mesh.names
        units = tuple(axis.units for axis in axes)
        sphere = () if not spherical else (0, 1) if mesh is not None else sphere_columns(self.names, units)
        periods = (
            [(axis.upper - axis.lower) * axis.periodic for axis in axes] if mesh is None else [0.0] * len(self.names)
        )
        self.ruler = Ruler(tuple(periods), sphere)
        if sphere and mesh is None and abs(axes[sphere[1]].centres).max() > 90:
            raise InputError(f"the latitudes of the axis {self.names[sphere[1]]} must lie from -90 to 90")
        self._readers: dict[bytes, Reader] = {}

    def _unmasked(self, values: Array) -> Array:
        return read_only(values if self.kept is None else values[self.kept])

    @functools.cached_property
    def places(self) -> Array:
        """The centre of every cell, (cell, coordinate)."""
        if self.mesh is not None:
            return self._unmasked(self.mesh.places)
        grids = np.meshgrid(*(axis.centres for axis in self.axes), indexing="ij")
        return self._unmasked(np.stack([grid.ravel() for grid in grids], axis=1))

    @functools.cached_property
    def volumes(self) -> Array:
        """The length, area or volume of every cell. On the sphere, lengths are km."""
        if self.mesh is not None:
            return self._unmasked(self.mesh.volumes * np.ones(len(self.mesh.places)))
        widths = [axis.widths for axis in self.axes]
        if self.ruler.sphere:
            east, north = self.ruler.sphere
            widths[east] = EARTH_RADIUS * np.radians(widths[east])
            widths[north] = EARTH_RADIUS * np.diff(np.sin(np.radians(self.axes[north].faces.clip(-90, 90))))
        return self._unmasked(functools.reduce(np.multiply.outer, widths).ravel())

    def on_grid(self, values: Array) -> Array:
        """Values (..., cell) in the shape of the axes, with NaN in masked cells."""
        if self.kept is not None:
            values, given = np.full((*values.shape[:-1], math.prod(self.shape)), np.nan), values
            values[..., self.kept] = given
        return values.reshape(values.shape[:-1] + self.shape)

    def flat(self, values: Array) -> Array:
        """The reverse of `on_grid`."""
        values = values.reshape(*values.shape[: values.ndim - len(self.shape)], -1)
        return values if self.kept is None else values[..., self.kept]

    def half_widths(self, given: Any) -> Array:
        """One for each coordinate, from a number, a mapping by coordinate, or None for four cells."""
        sphere = list(self.ruler.sphere)
        if isinstance(given, Mapping) and given:
            for name in given.keys() - set(self.names):
                raise unknown_name("coordinate or variable to localise by", name, self.names)
            widths = np.array([given.get(name, np.inf) for name in self.names], dtype=float)
            if len(set(widths[sphere]) - {np.inf}) > 1:
                raise InputError("longitude and latitude share one half-width, in km")
            widths[sphere] = widths[sphere].min(initial=np.inf)
        elif given:
            # On the sphere a number is in km, which says nothing of a third axis.
            widths = np.full(len(self.names), np.inf if sphere else given, dtype=float)
            widths[sphere] = given
        elif self.mesh is not None:
            widths = np.full(len(self.names), 4 * np.median(self.mesh.spacing[:, 0]))
        else:
            widths = np.array([4 * axis.width for axis in self.axes])
            widths[sphere] = EARTH_RADIUS * np.radians(widths[sphere].max(initial=0))
            widths = np.full(len(widths), widths.max()) if len(widths) < 3 else widths
        if not (widths > 0).all():
            raise InputError(f"a half-width must be positive, not {given!r}")
        return widths

    def stencil(self, places: Array) -> Stencil:
        """The cells that each place reads. A place outside, or on a masked cell, raises `OffGrid`."""
        stencil = self._grid_stencil(places) if self.mesh is None else self.mesh.stencil(places)
        if self.kept is None:
            return stencil
        whole, shares = np.array([cells for cells, _ in stencil]), np.array([share for _, share in stencil])
        cells = self.kept.searchsorted(whole).clip(0, self.size - 1)
        wet = shares * (self.kept[cells] == whole)
        # The cell with the largest share is the one that the place lies in.
        refuse_places(
            wet.max(axis=0) < shares.max(axis=0) - 1e-9,
            lambda at: f"{place_text(self.names, places[at])} lies on land: the model's mask hides that cell",
        )
        return list(zip(cells, wet / wet.sum(axis=0), strict=True))

    def _grid_stencil(self, places: Array) -> Stencil:
        columns = list(places.T)
        if self.ruler.sphere:  # 190 degrees east is 170 west
            lower = self.axes[east := self.ruler.sphere[0]].lower - 1e-12
            columns[east] = columns[east] - 360 * np.floor((columns[east] - lower) / 360)
        return [
            (
                np.asarray(np.ravel_multi_index([cells for cells, _ in corner], self.shape)),
                np.prod([shares for _, shares in corner], axis=0),
            )
            for corner in itertools.product(*map(neighbours, self.axes, columns))
        ]

    def reader(self, places: Array) -> Reader:
        """What interpolates states (member, cell) at `places`, (member, place). Those of fixed sensors are kept."""
        if (reader := self._readers.get(key := places.tobytes())) is None:
            require_places(places)
            if len(self._readers) * len(places) >= 2**18 or len(self._readers) >= 256:
                self._readers.clear()
            reader = self._readers[key] = _reader_of(self.stencil(places))
        return reader


def _reader_of(stencil: Stencil) -> Reader:
    cells = stencil[0][0]
    steps = np.diff(cells)
    if len(stencil) == 1 and steps.size and 0 < steps.min() == steps.max():  # a slice is twice as fast to read
        return functools.partial(_sliced, slice(int(cells[0]), int(cells[-1]) + 1, int(steps[0])))
    return functools.partial(_interpolated, stencil)


def _sliced(cells: slice, state: Array) -> Array:
    return state[:, cells].copy()


def _interpolated(stencil: Stencil, state: Array) -> Array:
    if len(stencil) == 1:
        return state.take(stencil[0][0], axis=1)
    return np.asarray(sum(state.take(cells, axis=1) * shares for cells, shares in stencil))


def require_places(places: Array) -> None:
    """Refuse a place that was never given."""
    if np.isnan(places).any():
        raise InputError(
            "localising and interpolating need each observation's place, and the table gives none: "
            "give it x (and y on a plane), or use a filter that is not local"
        )
