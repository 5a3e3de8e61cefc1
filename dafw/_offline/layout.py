"""Where each field's cells lie among the values that a member stores."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from dafw._grids import Geometry
from dafw._grids.cf.attributes import is_time, role_of, text
from dafw._grids.cf.source import Source
from dafw._state import Space, Variable
from dafw._state.datasets import candidates, choices_of
from dafw._state.space import Field, geometry_of
from dafw._support import AnyArray, Indices, InputError, Mask, xr


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Placement:
    """One field in its stored array, which has these `sizes` by dimension.

    The dimensions that its geometry lacks, such as time, count its slices. Every slice has the same cells.
    """

    field: Field
    sizes: Mapping[str, int]
    time: str | None  # the dimension of its records, if it has several
    missing: int  # how many stored values the first member lacks, or -1 where a mask decides instead

    @property
    def name(self) -> str:
        """That of the field."""
        return self.field.name

    @property
    def geometry(self) -> Geometry:
        """That of one slice."""
        return geometry_of(self.field.space)

    @functools.cached_property
    def further(self) -> list[str]:
        """The dimensions that count its slices."""
        return [name for name in self.sizes if name not in self.geometry.dimensions]

    @property
    def slices(self) -> int:
        """How many slices it has."""
        return math.prod(self.sizes[name] for name in self.further)

    @functools.cached_property
    def dry(self) -> Mask:
        """The cells that take no part, (level, column)."""
        geometry = self.geometry
        return geometry.by_column(np.broadcast_to(False, geometry.shape) if geometry.mask is None else geometry.mask)

    def lies_as(self, other: Placement) -> bool:
        """Whether the two have the same cells at the same positions."""
        own, theirs = self.geometry, other.geometry
        same_grid = own.horizontal is theirs.horizontal and own.dimensions == theirs.dimensions
        return same_grid and [*self.sizes.items()] == [*other.sizes.items()] and np.array_equal(self.dry, other.dry)

    @property
    def _turned(self) -> frozenset[str]:
        return frozenset() if self.geometry.shown is None else self.geometry.shown.turned

    def on_axes(self, stored: AnyArray, record: int | None) -> AnyArray:
        """A view of the slice that observations of this record see, on the geometry's axes."""
        stored_order = list(self.sizes)
        turned = np.flip(stored, tuple(map(stored_order.index, self._turned))) if self._turned else stored
        ordered = turned.transpose([stored_order.index(name) for name in (*self.further, *self.geometry.dimensions)])
        seen: list[Any] = [(record or 0) if name == self.time else 0 for name in self.further]
        return np.asarray(ordered[(*seen, ...)])

    def _offsets(self, dimensions: Iterable[str]) -> Indices:
        """How far into the stored array each combination of steps along these dimensions leads."""
        names, offsets = list(self.sizes), np.zeros(1, np.intp)
        for name in dimensions:
            stride = math.prod(self.sizes[later] for later in names[names.index(name) + 1 :])
            steps = stride * np.arange(self.sizes[name])
            offsets = np.add.outer(offsets, steps[::-1] if name in self._turned else steps).ravel()
        return offsets

    @functools.cached_property
    def _by_slice_level_and_column(self) -> tuple[Indices, Indices, Indices]:
        vertical = [] if self.geometry.vertical is None else [self.geometry.vertical.dimension]
        horizontal = [name for name in self.geometry.dimensions if name not in vertical]
        return self._offsets(self.further), self._offsets(vertical), self._offsets(horizontal)

    def positions(self, levels: Indices, columns: Indices) -> Indices:
        """Where some cells lie in the C order of the stored array, (slice, cell)."""
        of_slices, of_levels, of_columns = self._by_slice_level_and_column
        return np.asarray(of_slices[:, None] + of_levels[levels] + of_columns[columns])

    def place_text(self, position: int) -> str:
        """A stored position by its indices, for a message."""
        indices = np.unravel_index(position, tuple(self.sizes.values()))
        return ", ".join(f"{name}={index}" for name, index in zip(self.sizes, indices, strict=True))


@attrs.frozen(eq=False)
class Layout:
    """The `space` of one slice of all fields, their `placements`, and the records' times if there are several."""

    space: Space
    placements: Sequence[Placement]
    record_times: xr.DataArray | None

    @staticmethod
    def of(
        dataset: xr.Dataset,
        chosen: Sequence[Variable | str],
        grid_options: Mapping[str, Any],
        keeps_totals: bool,
        slices: Collection[str] = (),
    ) -> Layout:
        """Read it from one member. The `grid_options` are those of `Space.from_dataset`.

        If the filter `keeps_totals` and no variable says that it is conserved, all are. The dimensions `slices`
        are no part of the geometry, and observations see the first slice along each.
        """
        variables = [Variable(item) if isinstance(item, str) else item for item in chosen]
        if keeps_totals and not any(variable.conserved for variable in variables):
            variables = [attrs.evolve(variable, conserved=True) for variable in variables]
        names = [variable.name for variable in variables]
        if len(set(names)) < len(names):
            raise InputError(f"the field {max(names, key=names.count)} is chosen twice")
        time = _time_of(dataset, [name for name in names if name in dataset.variables])
        space = Space.from_dataset(_first_record(dataset, slices), variables, **grid_options)
        _drop_float_masks(space)
        placements = [_placement(field, dataset, time) for field in space.fields]
        return Layout(space, placements, None if time is None else times_along(dataset, time))


def name_of(variable: Variable | str) -> str:
    """The name of a variable, however it is given."""
    return variable if isinstance(variable, str) else variable.name


def fields_in(dataset: xr.Dataset, grid_options: Mapping[str, Any]) -> list[str]:
    """The variables of a member that may be fields."""
    return candidates(source_of(dataset, grid_options), dataset.data_vars)


def source_of(dataset: xr.Dataset, grid_options: Mapping[str, Any], slices: Collection[str] = ()) -> Source:
    """The first record of a member, and its first slice along these dimensions, with its grid."""
    choices = choices_of(*(grid_options.get(key) for key in ("coordinates", "wet", "volumes")))
    return Source.of(_first_record(dataset, slices), grid_options.get("grid"), choices, ())


def _drop_float_masks(space: Space) -> None:
    """A Space copies its mask as floats, which for all fields is twice a member. The geometry's own says the same."""
    for own in (space, *(field.space for field in space.fields)):
        object.__setattr__(own, "mask", geometry_of(own).mask)


def _first_record(dataset: xr.Dataset, slices: Collection[str]) -> xr.Dataset:
    further = [name for name in dataset.dims if name in slices or is_time(dataset, str(name))]
    return dataset.isel({name: 0 for name in further if dataset.sizes[name]})


def _time_of(dataset: xr.Dataset, names: Sequence[str]) -> str | None:
    """The dimension along which these fields have several records."""
    dimensions = {str(dimension) for name in names for dimension in dataset[name].dims}
    for name in dimensions:
        if not dataset.sizes[name]:
            raise InputError(f"the fields have no values, as their dimension {name} is empty")
    found = sorted(name for name in dimensions if dataset.sizes[name] > 1 and is_time(dataset, name))
    if len(found) > 1:
        raise InputError(f"the fields have several times along both {' and '.join(found)}; analyse them apart")
    return found[0] if found else None


def times_along(dataset: xr.Dataset, dimension: str) -> xr.DataArray:
    """The time of each record, with its units and calendar."""
    along = [str(name) for name, item in dataset.variables.items() if item.dims == (dimension,)]
    names = [dimension] if dimension in along else [name for name in along if role_of(dataset[name]) == "time"]
    if not names:
        raise InputError(f"there are several records along {dimension}, and no variable gives their times")
    return xr.DataArray(dataset.variables[names[0]].to_base_variable().compute()).assign_attrs(
        {key: text(dataset[names[0]], key) for key in ("units", "calendar") if text(dataset[names[0]], key)}
    )


def _placement(field: Field, dataset: xr.Dataset, time: str | None) -> Placement:
    geometry = geometry_of(field.space)
    sizes = {str(name): size for name, size in dataset[field.name].sizes.items()}
    placement = Placement(field=field, sizes=sizes, time=time, missing=-1)
    if geometry.mask_source not in ("", "its missing values"):
        return placement
    return attrs.evolve(placement, missing=placement.slices * (math.prod(geometry.shape) - geometry.size))
