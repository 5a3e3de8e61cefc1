"""The cells of one field: a horizontal grid times a vertical coordinate, with its own mask and volumes."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from dafw._components import digest, summary_of
from dafw._grids.axis import Axis
from dafw._grids.frame import Frame
from dafw._grids.horizontal import Horizontal
from dafw._grids.stencil import Stencil, place_text
from dafw._grids.vertical import Vertical
from dafw._support import AnyArray, Array, Indices, InputError, Mask, read_only

Reader = Callable[[Array], Array]
Labels = dict[str, tuple[tuple[str, ...], AnyArray, dict[str, Any]]]
"""Coordinates by name, each with its dimensions, values and attributes."""


class OffGrid(InputError):
    """A place that the model does not cover. `index` says which of the places it is."""

    index = 0


class Status(enum.IntEnum):
    """Whether a field covers a place."""

    INSIDE, OFF_GRID, ON_LAND, OFF_LEVELS = range(4)


class Located(NamedTuple):
    """The cells of a field (corner, place) that some places read, their shares, and the `Status` of each place."""

    cells: Indices
    shares: Array
    status: Indices


class Shown(NamedTuple):
    """How a user's Dataset lays a field out: its dimensions, those that run backward, and its own labels."""

    dimensions: tuple[str, ...]
    turned: frozenset[str] = frozenset()
    labels: Labels = {}


class Measure(NamedTuple):
    """Sizes of cells that the grid's own do not give: `volumes` of every cell, or `areas` of every column."""

    source: str
    volumes: Array | None = None
    areas: Array | None = None


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Geometry:
    """The cells on some `axes`, in C order, with those that `mask` hides left out. One axis may be the vertical's."""

    axes: tuple[Axis, ...]
    horizontal: Horizontal
    vertical: Vertical | None = None
    mask: Mask | None = None
    mask_source: str = ""
    measure: Measure | None = None
    shown: Shown | None = None
    stated: bool = False  # whether a file has said which coordinate is which
    new_volumes: bool = False  # whether release 0.2.0 gave the same Dataset other volumes
    _readers: dict[bytes, Reader] = attrs.field(init=False, factory=dict)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis."""
        return tuple(axis.size for axis in self.axes)

    @functools.cached_property
    def dimensions(self) -> tuple[str, ...]:
        """The name of each axis."""
        return tuple(axis.name for axis in self.axes)

    @functools.cached_property
    def kept(self) -> Indices | None:
        """The cells that take part, or None if all do."""
        return None if self.mask is None or not self.mask.any() else np.flatnonzero(~self.mask.ravel())

    @functools.cached_property
    def size(self) -> int:
        """How many cells take part."""
        return math.prod(self.shape) - (0 if self.mask is None else int(np.count_nonzero(self.mask)))

    def forget_cells(self) -> None:
        """Free the list of the cells that take part, which is larger than a field. It is made again if it is needed."""
        vars(self).pop("kept", None)

    @functools.cached_property
    def level_axis(self) -> int:
        """The position of the vertical among the axes."""
        return 0 if self.vertical is None else self.dimensions.index(self.vertical.dimension)

    @functools.cached_property
    def _level_column(self) -> int:
        """Its position among the coordinates, which on straight axes come in their order."""
        straight = all(item.name in self.dimensions for item in self.horizontal.coordinates)
        return self.level_axis if straight else len(self.horizontal.coordinates)

    @functools.cached_property
    def frame(self) -> Frame:
        """The coordinates of its places."""
        coordinates = list(self.horizontal.coordinates)
        if self.vertical is not None:
            coordinates.insert(self._level_column, self.vertical.coordinate)
        return Frame(coordinates, self.stated)

    def by_column(self, values: AnyArray) -> AnyArray:
        """Values in the shape of the axes as (level, column)."""
        return (
            np.moveaxis(values, self.level_axis, 0).reshape(-1, self.horizontal.size)
            if values.ndim
            else values[None, None]
        )

    def _of_cells(self, values: Array) -> Array:
        """Values (level or 1, column or 1) for each cell that takes part."""
        levels = 1 if self.vertical is None else self.vertical.size
        whole = np.broadcast_to(values, (levels, self.horizontal.size))
        inner = math.prod(self.shape[self.level_axis + (self.vertical is not None) :])
        flat = whole.reshape(levels, -1, inner).swapaxes(0, 1).ravel()
        return read_only(flat.copy() if self.kept is None else flat[self.kept])

    @functools.cached_property
    def places(self) -> Array:
        """The centre of every cell, (cell, coordinate)."""
        columns = [self._of_cells(column) for column in self.horizontal.places.T]
        if self.vertical is not None:
            columns.insert(self._level_column, self._of_cells(self.vertical.centres))
        return read_only(np.stack(columns, axis=1) if columns else np.empty((self.size, 0)))

    @property
    def _areas(self) -> Array | None:
        return self.horizontal.areas if self.measure is None or self.measure.areas is None else self.measure.areas

    @functools.cached_property
    def _known_volumes(self) -> Array | None:
        if self.measure is not None and self.measure.volumes is not None:
            return read_only(self.measure.volumes.copy() if self.kept is None else self.measure.volumes[self.kept])
        thickness = np.ones((1, 1)) if self.vertical is None else self.vertical.thickness
        if self._areas is None or thickness is None:
            return None
        volumes = self._of_cells(thickness * self._areas)
        return volumes if np.isfinite(volumes).all() else None

    @property
    def has_volumes(self) -> bool:
        """Whether the volumes could be had."""
        return self._known_volumes is not None

    @functools.cached_property
    def volumes(self) -> Array:
        """The length, area or volume of every cell, or 1 where those cannot be had. On the sphere, lengths are km."""
        return read_only(np.ones(self.size)) if self._known_volumes is None else self._known_volumes

    @functools.cached_property
    def shares_of_area(self) -> Array | None:
        """Each cell's share in a mean by length or area, or None if all have the same."""
        given = self.measure is not None and self.measure.volumes is not None
        by_column = self.vertical is not None and self.horizontal.size > 1 if given else self.horizontal.size > 1
        sizes = self._of_cells(self._areas) if by_column and self._areas is not None else self.volumes
        differ = np.isfinite(sizes).all() and np.ptp(sizes) > 1e-4 * sizes.max()
        return read_only(sizes / sizes.sum()) if differ else None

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

    def as_shown(self, values: Array) -> Array:
        """Values (..., cell) as the user's Dataset lays them out."""
        values, leading = self.on_grid(values), values.ndim - 1
        if self.shown is None:
            return values
        order = [leading + self.dimensions.index(name) for name in self.shown.dimensions]
        turned = [leading + self.dimensions.index(name) for name in self.shown.turned]
        return np.flip(values, tuple(turned)).transpose(*range(leading), *order)

    @functools.cached_property
    def wet_columns(self) -> Mask:
        """The columns in which any cell takes part."""
        return (
            np.ones(self.horizontal.size, bool)
            if self.mask is None
            else np.ravel(~self.by_column(self.mask).all(axis=0))
        )

    def locate(self, places: Array) -> Located:
        """The cells that each place (place, coordinate) reads, with no share for those that are masked."""
        across = places if self.vertical is None else np.delete(places, self._level_column, axis=1)
        found = columns = self.horizontal.locate(across)
        status = np.zeros(len(places), np.intp)
        if self.vertical is not None:
            wet = columns._replace(shares=columns.shares * self.wet_columns[columns.cells])
            found = self._with_levels(columns, self.vertical.locate(places[:, self._level_column], wet))
            status[found.outside] = Status.OFF_LEVELS
        cells, shares = found.cells, found.shares
        if self.kept is not None:
            cells = self.kept.searchsorted(found.cells).clip(0, self.size - 1)
            is_wet = self.kept[cells] == found.cells
            total = (shares * is_wet).sum(axis=0)
            shares = shares * is_wet / np.where(total > 0, total, 1)
            status[~found.outside & ~((found.within & is_wet).any(axis=0) & (total > 0))] = Status.ON_LAND
            status[~(columns.within & self.wet_columns[columns.cells]).any(axis=0)] = Status.ON_LAND
        status[columns.outside] = Status.OFF_GRID
        return Located(cells, shares, status)

    def _with_levels(self, columns: Stencil, levels: Stencil) -> Stencil:
        count, inner = self.shape[self.level_axis], math.prod(self.shape[self.level_axis + 1 :])
        found = columns.times(levels, count)
        column, level = np.divmod(found.cells, count)
        return found._replace(cells=(column // inner * count + level) * inner + column % inner)

    def require_covered(self, places: Array) -> Located:
        """What `locate` gives. A place that is outside, or on a masked cell, raises `OffGrid`."""
        located = self.locate(places)
        if located.status.any():
            index = int(np.flatnonzero(located.status)[0])
            error = OffGrid(self._refusal(places[index], located.status[index]))
            error.index = index
            raise error
        return located

    def _refusal(self, place: Array, status: int) -> str:
        if status == Status.ON_LAND:
            return f"{place_text(self.frame.names, place)} lies on land: the model's mask hides that cell"
        if self.vertical is None:
            return self.horizontal.refusal(place)
        if status == Status.OFF_LEVELS:
            return self.vertical.refusal(place[self._level_column])
        return self.horizontal.refusal(np.delete(place, self._level_column))

    def reader(self, places: Array) -> Reader:
        """What interpolates states (member, cell) at `places`, (member, place). Those of fixed sensors are kept."""
        key = b"%d:" % len(places) + places.tobytes()
        reader = self._readers.get(key)
        if reader is None:
            require_places(places)
            if len(self._readers) * len(places) >= 2**18 or len(self._readers) >= 256:
                self._readers.clear()
            reader = self._readers[key] = _reader_of(self.require_covered(places))
        return reader

    @functools.cached_property
    def held(self) -> dict[str, Any]:
        """What tells these cells from others, however they were given. It is part of a run's description."""
        coordinates, triangles = self.frame.coordinates, self.horizontal.triangles
        return {
            "dimensions": [[axis.name, axis.size] for axis in self.axes],
            "periodic": [axis.name for axis in self.axes if axis.periodic],
            "discrete": [item.name for item in coordinates if item.numbered],
            "spherical": bool(self.frame.ruler.sphere),
            "mask": None if self.kept is None else digest(self.kept.astype("<i8")),
            "places": {item.name: summary_of(own) for item, own in zip(coordinates, self.places.T, strict=True)},
            "place_units": [item.units for item in coordinates],
            "volumes": summary_of(self.volumes),
            "triangles": None if triangles is None else digest(triangles.astype("<i8")),
        }

    def summary(self) -> str:
        """Its grid, its vertical, how many cells take part, and where its volumes come from."""
        horizontal, level = self.horizontal, None if self.vertical is None else self.vertical.dimension
        grid = [horizontal.kind, " by ".join(f"{axis.size} {axis.name}" for axis in self.axes if axis.name != level)]
        places = [item.name for item in horizontal.coordinates if item.name not in self.dimensions]
        grid += [f"at {' and '.join(places)}"] if places else []
        grid += ["on the sphere"] if self.frame.ruler.sphere else []
        wet = f"{self.size:,} of {math.prod(self.shape):,} cells wet"
        source = horizontal.area_source if self.measure is None else self.measure.source
        parts = [
            ", ".join(filter(None, grid)),
            "no vertical" if self.vertical is None else self.vertical.summary(),
            f"{wet}, by {self.mask_source}" if self.mask_source else wet,
            f"volumes from {source}" if self.has_volumes else "no volumes",
        ]
        return "; ".join(parts)


def _reader_of(located: Located) -> Reader:
    cells, steps = located.cells[0], np.diff(located.cells[0])
    if len(located.cells) == 1 and steps.size and 0 < steps.min() == steps.max():  # a slice is twice as fast to read
        return functools.partial(_sliced, slice(int(cells[0]), int(cells[-1]) + 1, int(steps[0])))
    return functools.partial(_interpolated, located)


def _sliced(cells: slice, state: Array) -> Array:
    return state[:, cells].copy()


def _interpolated(located: Located, state: Array) -> Array:
    if len(located.cells) == 1:
        return np.asarray(state.take(located.cells[0], axis=1))
    return np.asarray(
        sum(state.take(cells, axis=1) * shares for cells, shares in zip(located.cells, located.shares, strict=True))
    )


def require_places(places: Array) -> None:
    """Refuse a place that was never given."""
    if np.isnan(places).any():
        raise InputError(
            "localising and interpolating need each observation's place, and the table gives none: "
            "give it x (and y on a plane), or use a filter that is not local"
        )
