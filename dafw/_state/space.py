"""Where a model's state lives: its variables, its cells and their units."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from dafw._components import Holder, digest, summary_of
from dafw._state.axis import Axis, staggered
from dafw._state.datasets import increasing, space_settings
from dafw._state.geometry import Geometry, require_places
from dafw._state.mesh import Mesh
from dafw._state.tapers import padded, tapers
from dafw._state.variable import Variable
from dafw._state.version_1 import space_fields
from dafw._support import AnyArray, Array, Indices, InputError, read_only, require_memory, unknown_name, xr
from dafw.fields import array, flag


def _tuple(items: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(items)


def _variables(items: Iterable[Variable | str]) -> tuple[Variable, ...]:
    items = [items] if isinstance(items, Variable | str) else items
    return tuple(item if isinstance(item, Variable) else Variable(item) for item in items)


@attrs.frozen(eq=False, kw_only=True)
class Field:
    """One variable's share of a state, as `Space.fields` lists it.

    Attributes:
        variable: its `Variable`. That of a state with no variables is named "state", and says what the promises
            mean for it: positivity is the lower bound 0, and mass is its total.
        suffix: what ends its names in a result, such as "_depth". It is empty for a state with no variables.
        cells: where it lies in a member.
        space: the `Space` of this field alone.
        columns: which of the whole space's coordinates it has.
    """

    variable: Variable
    suffix: str
    cells: slice
    space: Space = attrs.field(repr=False)
    columns: list[int]

    @property
    def name(self) -> str:
        """That of its variable."""
        return self.variable.name


@attrs.frozen
class Space(Holder):
    """The variables and cells of a state. A member is one flat array; results give it its names and axes back.

    The variables come one after another, each with its cells in C order, and masked cells are left out.

    Attributes:
        axes: up to three.
        units, long_name: of a state that has no `variables`.
        variables: the `Variable` objects.
        mask: true for cells that take no part, such as land, in the shape of the axes.
        spherical: whether the places are longitudes and latitudes. Distances are then km along great circles.
        mesh: unstructured places. `Space.points` and `Space.from_dataset` set it.
    """

    axes: tuple[Axis, ...] = attrs.field(converter=_tuple)
    units: str = "1"
    long_name: str = "state"
    variables: tuple[Variable, ...] = attrs.field(default=(), converter=_variables)
    mask: Any = array(None)
    spherical: bool = flag(False)
    mesh: Mesh | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        if not self.axes or len({axis.name for axis in self.axes}) < len(self.axes):
            raise InputError("a Space needs at least one axis, and a different name for each")
        require_memory(16 * math.prod(self.shape), f"a grid of {math.prod(self.shape):,} cells", "use fewer cells")
        if self.mask is not None and (self.mask.shape != self.shape or self.mask.all()):
            raise InputError(f"the mask must have the shape {self.shape}, and be false for the cells that take part")
        names = [variable.name for variable in self.variables]
        taken = [*names, *{*self.coordinates, *(axis.name for axis in self.axes)}]
        if len(set(taken)) < len(taken):
            raise InputError(f"{max(taken, key=taken.count)!r} names two variables, or a variable and a coordinate")
        _ = self.fields

    @classmethod
    def vector(cls, size: int, *, periodic: bool = False, units: str = "1", long_name: str = "state") -> Space:
        """Separate variables, numbered x = 0, 1, ..."""
        return cls((Axis("x", size, -0.5, size - 0.5, periodic, discrete=True),), units, long_name)

    @classmethod
    def points(
        cls,
        x: Any,
        y: Any = None,
        z: Any = None,
        *,
        volumes: Any = 1.0,
        triangles: Any = None,
        spherical: bool = False,
        length_units: str = "1",
        **settings: Any,
    ) -> Space:
        """Unstructured points with their `volumes`, on the dimension "point". The other settings are a Space's.

        Values are linear between the points, over `triangles` (triangle, 3) or else over Delaunay's. If `spherical`,
        x is the longitude and y the latitude.
        """
        given = {name: np.ravel(item) for name, item in zip("xyz", (x, y, z), strict=True) if item is not None}
        if len({len(column) for column in given.values()}) > 1:
            raise InputError("x, y and z must list the same number of points")
        names = ("lon", "lat", "z")[: len(given)] if spherical else tuple(given)
        mesh = Mesh(names, np.column_stack(list(given.values())), volumes, length_units, spherical, triangles)
        axis = Axis("point", len(mesh.places), -0.5, len(mesh.places) - 0.5, discrete=True)
        return cls([axis], spherical=spherical, mesh=mesh, **settings)

    @classmethod
    def from_dataset(
        cls,
        dataset: xr.Dataset,
        variables: Iterable[Variable | str] | None = None,
        *,
        volumes: str | None = None,
        periodic: Collection[str] = (),
    ) -> Space:
        """The space of one state that is given as a Dataset. Its missing cells are masked.

        `variables` chooses some, and may give them bounds and totals. `volumes` names the variable that has a mesh's.
        """
        return cls(**space_settings(dataset, variables, volumes, [periodic] if isinstance(periodic, str) else periodic))

    def _held(self) -> dict[str, Any]:
        return {
            "order": list(self.slices),
            "fields": {item.name: _held_by(item) for item in self.fields},
        }

    def _as_in_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        return space_fields(self, stored)

    @functools.cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self.axes, self.mesh, None if self.mask is None else self.mask != 0, self.spherical)

    @functools.cached_property
    def fields(self) -> tuple[Field, ...]:
        """The `Field` of each variable, in order. A state with no variables has one too."""
        if not self.variables:
            state = Variable("state", self.units, lower=0, conserved=True, long_name=self.long_name)
            cells, columns = slice(0, self._geometry.size), list(range(len(self.coordinates)))
            return (Field(variable=state, suffix="", cells=cells, space=self, columns=columns),)
        found, first = [], 0
        for variable in self.variables:
            own = _space_of(variable, self)
            names = [name.removesuffix("_face") if name not in self.coordinates else name for name in own.coordinates]
            cells, columns = slice(first, first + own.size), [self.coordinates.index(name) for name in names]
            found.append(Field(variable=variable, suffix=f"_{variable.name}", cells=cells, space=own, columns=columns))
            first = cells.stop
        return tuple(found)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis."""
        return tuple(axis.size for axis in self.axes)

    @functools.cached_property
    def size(self) -> int:
        """The length of a member: the cells of all its variables."""
        return int(self.fields[-1].cells.stop)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the columns of a place: those of the axes, or of a mesh's coordinates."""
        return self._geometry.names

    @functools.cached_property
    def places(self) -> Array:
        """The centre of every cell, (cell, coordinate). NaN for an axis that a variable lacks."""
        places = np.full((self.size, len(self.coordinates)), np.nan)
        for field in self.fields:
            places[field.cells, field.columns] = field.space._geometry.places
        return read_only(places)

    @functools.cached_property
    def volumes(self) -> Array:
        """The length, area or volume of every cell, (cell,)."""
        return read_only(np.concatenate([field.space._geometry.volumes for field in self.fields]))

    @property
    def slices(self) -> dict[str, slice]:
        """Where each variable lies in a member."""
        return {field.name: field.cells for field in self.fields if field.suffix}

    def of(self, name: str) -> Space:
        """The space of one variable alone, with its own axes, mask and units."""
        return self._field(name).space

    def _field(self, name: str) -> Field:
        for field in self.fields:
            if field.suffix == f"_{name}":
                return field
        raise unknown_name("variable", name, self.slices)

    def views(self, state: Array) -> dict[str, Array]:
        """Each variable of a state (..., cell) by name, in the shape of its axes. Writing to one changes the state.

        Under a mask a view stays flat, with only the cells that take part.
        """
        if not self.variables or state.shape[-1] != self.size:
            raise InputError(f"views need a Space with variables, and a state of {self.size} values, not {state.shape}")
        return {
            name: field.space._geometry.on_grid(state[..., field.cells])
            if field.space._geometry.kept is None
            else state[..., field.cells]
            for name, field in zip(self.slices, self.fields, strict=True)
        }

    def on_grid(self, state: Array) -> Array:
        """A state (..., cell) of one variable in the shape of the axes, with NaN in masked cells."""
        if len(self.fields) > 1:
            raise InputError("on_grid is for one variable: use space.of(name).on_grid, or space.views")
        return self.fields[0].space._geometry.on_grid(state)

    def join(self, values: Mapping[Any, Any]) -> Array:
        """A state (..., cell) from a Dataset, or from each variable by name: on its axes, flat, or one number."""
        named = {field.name: field for field in self.fields}
        values = increasing(values) if hasattr(values, "data_vars") else values  # type: ignore[arg-type]
        for name in named.keys() - set(values):
            raise InputError(f"the state lacks the variable {name!r}")
        parts = [_flattened(values[name], name, field) for name, field in named.items()]
        leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(part, leading + part.shape[-1:]) for part in parts], axis=-1)

    def to_dataset(self, state: Array) -> xr.Dataset:
        """A copy of one member (cell,), or of several (member, cell), with names, coordinates and units."""
        variables = {}
        for field in self.fields:
            dimensions = ["member"] * (state.ndim - 1) + [axis.name for axis in field.space.axes]
            attributes = {"units": field.space.units, "long_name": field.space.long_name}
            variables[field.name] = (
                dimensions,
                field.space._geometry.on_grid(state[..., field.cells].copy()),
                attributes,
            )
        return xr.Dataset(variables, coordinates_in(self))

    def distances(self, first: Array, second: Array) -> Array:
        """Distances between places (m, coordinate) and (n, coordinate), the short way round: (m, n)."""
        require_places(first), require_places(second)  # type: ignore[func-returns-value]
        return self._geometry.ruler.distances(first[:, None], second, self._geometry.half_widths(1.0))

    def tapers(
        self,
        places: Array,
        half_width: Any = None,
        variables: AnyArray | None = None,
        touches: Mapping[str, Collection[str]] | None = None,
        *,
        among: Array | None = None,
    ) -> Any:
        """Gaspari-Cohn weights between the cells and some places, as a read-only SciPy CSR array (cell, place).

        Args:
            places: (place, coordinate).
            half_width: a distance, or one for each coordinate by name, or either of those for each of the
                `variables` by name. A coordinate that is left out sets no limit. The default is four cells.
            variables: what is observed at each place.
            touches: for an observed variable, the only variables of the state that it may change.
            among: other places to take for the cells.
        """
        targets = [(field.name, field.cells, field.columns) for field in self.fields if field.suffix]
        cells = self.places if among is None else among
        places, partial = np.asarray(places, dtype=float), any(variable.axes for variable in self.variables)
        require_places(np.fmax.reduce(places, axis=1) if partial else places)
        return tapers(self._geometry, cells, targets if among is None else [], places, half_width, variables, touches)

    def nearby(self, places: Array, half_width: float | None = None) -> tuple[Indices, Array]:
        """For localising: the rows of `places` near each cell, and their Gaspari-Cohn weights, both (cell, k).

        The nearest comes first, and padding has weight zero. The default half-width is four cells. `tapers` gives
        the same with no padding.
        """
        return padded(self.tapers(places, half_width))

    def interpolate(self, state: Array, places: Array, variables: AnyArray | str | None = None) -> Array:
        """Values of `state` (member, cell) at `places` (place, coordinate), linear between centres: (member, place).

        With several variables, `variables` names the one for all places or for each.
        """
        if not self.variables:
            return self._geometry.reader(places)(state)
        if variables is None and len(self.variables) > 1:
            raise InputError(f"say which variable to interpolate, out of {', '.join(self.slices)}")
        names = np.broadcast_to(self.variables[0].name if variables is None else variables, len(places))
        values = np.empty((len(state), len(places)))
        for name in np.unique(names).tolist():
            field, rows = self._field(name), np.flatnonzero(names == name)
            values[:, rows] = field.space._geometry.reader(places[rows][:, field.columns])(state[:, field.cells])
        return values


def _held_by(field: Field) -> dict[str, Any]:
    """What tells one field from another, however it was built."""
    space, geometry, variable = field.space, field.space._geometry, field.variable
    declared = ("lower", "upper", "conserved", "observable")
    triangles = None if space.mesh is None else space.mesh.triangles
    return {name: getattr(variable, name) for name in declared} | {
        "units": space.units,
        "dimensions": [[axis.name, axis.size] for axis in space.axes],
        "periodic": [axis.name for axis in space.axes if axis.periodic],
        "discrete": [axis.name for axis in space.axes if axis.discrete and space.mesh is None],
        "spherical": space.spherical,
        "mask": None if geometry.kept is None else digest(geometry.kept.astype("<i8")),
        "places": {name: summary_of(column) for name, column in zip(space.coordinates, space.places.T, strict=True)},
        "place_units": [coordinates_in(space)[name][2]["units"] for name in space.coordinates],
        "volumes": summary_of(space.volumes),
        "triangles": None if triangles is None else digest(triangles.astype("<i8")),
    }


def geometry_of(space: Space) -> Geometry:
    """That of a space with no variables. It is no attribute, because that would make it public."""
    return space._geometry


def _space_of(variable: Variable, whole: Space) -> Space:
    names = [axis.name for axis in whole.axes]
    if whole.mesh is not None and (variable.axes or variable.staggered):
        raise InputError(f"{variable.name} is on a mesh, where every variable lies at all the points")
    for name in {*variable.axes, *variable.staggered} - set(names):
        raise unknown_name(f"axis of the variable {variable.name}", name, names)
    axes, mask = [], None if whole.mask is None else whole.mask != 0
    for number, axis in reversed(list(enumerate(whole.axes))):
        if variable.axes and axis.name not in variable.axes:
            mask = None if mask is None else mask.all(axis=number)
            continue
        if axis.name in variable.staggered and mask is not None:  # a face is masked if both its cells are
            cells = np.arange(axis.size + (not axis.periodic))
            mode: Any = "wrap" if axis.periodic else "clip"
            mask = mask.take(cells, number, mode=mode) & mask.take(cells - 1, number, mode=mode)
        axes.append(staggered(axis) if axis.name in variable.staggered else axis)
    long_name = variable.long_name or variable.name.replace("_", " ")
    return Space(axes[::-1], variable.units, long_name, (), mask, whole.spherical, whole.mesh)


def _flattened(given: Any, name: str, field: Field) -> Array:
    geometry, axes = field.space._geometry, [axis.name for axis in field.space.axes]
    if set(axes) <= set(getattr(given, "dims", ())):
        given = given.transpose(..., *axes).values
    values: Array = np.ma.asarray(given, dtype=float).filled(np.nan)
    if values.shape[-len(axes) :] == geometry.shape:
        return geometry.flat(values)
    if values.shape[-1:] not in ((), (geometry.size,)):
        raise InputError(f"{name} must have the shape {geometry.shape}, not {values.shape}")
    return np.asarray(values * np.ones(geometry.size))


def coordinates_in(space: Space) -> dict[str, tuple[tuple[str, ...], AnyArray, dict[str, Any]]]:
    """The CF coordinates of all its fields: dimensions, values and attributes by name."""
    found: dict[str, tuple[tuple[str, ...], AnyArray, dict[str, Any]]] = {}
    for axis in itertools.chain(space.axes, *(field.space.axes for field in space.fields)):
        long_name = "number of the variable" if axis.discrete else f"{axis.name} of the cell centre"
        long_name = f"{axis.name.removesuffix('_face')} of the cell face" if axis not in space.axes else long_name
        period = {"period": axis.upper - axis.lower} if axis.periodic else {}
        found[axis.name] = (axis.name,), axis.centres, {"long_name": long_name, "units": axis.units} | period
    dimensions = tuple(axis.name for axis in space.axes)
    if (mesh := space.mesh) is not None:
        for name in dimensions:
            found[name][2]["long_name"] = "number of the point"
        for name, column in zip(mesh.names, mesh.places.T, strict=True):
            found[name] = (
                dimensions,
                column.reshape(space.shape),
                {"long_name": f"{name} of the point", "units": mesh.units},
            )
    degrees = ("longitude", "degrees_east"), ("latitude", "degrees_north")
    for column, (meaning, units) in zip(ruler_of(space).sphere, degrees, strict=False):
        for name in {space.coordinates[column], f"{space.coordinates[column]}_face"} & found.keys():
            found[name][2].update(standard_name=meaning, units=units)
    return found


def ruler_of(space: Space) -> Any:
    """How a space measures between places."""
    return space._geometry.ruler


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
