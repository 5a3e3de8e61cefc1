"""Where a model's state lives: its variables, its cells and their units."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from dafw._components import Holder
from dafw._grids import Axis, Frame, Geometry, Mesh, require_places
from dafw._grids.axis import staggered
from dafw._grids.cf.preparing import decoded, increasing, without_one_time
from dafw._grids.cf.source import Source
from dafw._grids.geometry import Labels
from dafw._grids.plain import on_axes, on_mesh
from dafw._grids.version_1 import space_fields
from dafw._state.columns import Columns, columns_of
from dafw._state.datasets import Grids, choices_of, masked, settings_of, space_settings
from dafw._state.labels import labels_of
from dafw._state.neighbourhoods import Neighbourhoods
from dafw._state.tapers import Localisation, Request, padded, tapers
from dafw._state.variable import Variable
from dafw._support import AnyArray, Array, Indices, InputError, read_only, require_memory, unknown_name, xr
from dafw.fields import array, flag


def _held_by(grids: Grids | None) -> Any:
    return None if grids is None else {name: geometry.held for name, geometry in grids.of_field.items()}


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
    def has_volumes(self) -> bool:
        """False where a Dataset does not tell how large the cells are. They then count as 1, and no total is kept."""
        return self.space._geometry.has_volumes

    @property
    def name(self) -> str:
        """That of its variable."""
        return self.variable.name


@attrs.frozen(repr=False)
class Space(Holder):
    """The variables and cells of a state. A member is one flat array; results give it its names and axes back.

    The variables come one after another, each with its cells in C order, and masked cells are left out.

    Printing a space shows where each of its `fields` lies.

    Attributes:
        axes: up to three.
        units, long_name: of a state that has no `variables`.
        variables: the `Variable` objects.
        mask: true for cells that take no part, such as land, in the shape of the axes.
        spherical: whether the places are longitudes and latitudes. Distances are then km along great circles.
        mesh: places that do not lie on straight axes. `Space.points` and `Space.from_dataset` set it.

    Where a Dataset's fields lie on several grids, `axes`, `shape`, `mask` and `mesh` are those of the first field
    with the most coordinates. `space.of(name)` has those of any other.
    """

    axes: tuple[Axis, ...] = attrs.field(converter=_tuple)
    units: str = "1"
    long_name: str = "state"
    variables: tuple[Variable, ...] = attrs.field(default=(), converter=_variables)
    mask: Any = array(None)
    spherical: bool = flag(False)
    mesh: Mesh | None = attrs.field(default=None)
    _grids: Grids | None = attrs.field(default=None, kw_only=True, alias="_grids", eq=_held_by, hash=False)

    def __attrs_post_init__(self) -> None:
        if not (self.axes or self._read) or len({axis.name for axis in self.axes}) < len(self.axes):
            raise InputError("a Space needs at least one axis, and a different name for each")
        require_memory(16 * math.prod(self.shape), f"a grid of {math.prod(self.shape):,} cells", "use fewer cells")
        if self.mask is not None and (self.mask.shape != self.shape or self.mask.all()):
            raise InputError(f"the mask must have the shape {self.shape}, and be false for the cells that take part")
        names = [variable.name for variable in self.variables]
        taken = [*names, *{*self.coordinates, *(axis.name for field in self.fields for axis in field.space.axes)}]
        if len(set(taken)) < len(taken):
            raise InputError(f"{max(taken, key=taken.count)!r} names two variables, or a variable and a coordinate")

    def __repr__(self) -> str:
        lines = [f"  {field.name} [{field.space.units}]: {field.space._geometry.summary()}" for field in self.fields]
        return "\n".join([f"Space of {self.size:,} values", *lines])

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
        volumes: Any = None,
        periodic: Collection[str] = (),
        coordinates: Mapping[str, Any] | None = None,
        wet: Any = None,
        grid: Any = None,
    ) -> Space:
        """The space of one state that is given as a Dataset, read by CF's attributes. Print it to see what was found.

        Each field has its own grid, levels, mask and volumes. Its missing cells are masked. A time of length 1 is
        passed over. `volumes`, `wet` and the values of `coordinates` each take the name of a variable, a list of
        names of which the first that fits a field serves it, or a mapping from fields to names.

        Args:
            variables: the fields, by name or as `Variable` objects with bounds and totals. By default they are all
                numeric variables that do not describe the grid.
            volumes: the size of each cell. One that lacks a field's levels is an area, to multiply by their thickness.
            periodic: the dimensions that close on themselves. Longitudes round a globe always do.
            coordinates: the places, under the keys "lon" and "lat", or "x" and "y", and "z".
            wet: a mask that is zero on land, as models write it.
            grid: a second Dataset or netCDF file, or a list of them, with the variables that describe the grid.
        """
        periodic = [periodic] if isinstance(periodic, str) else periodic
        source = Source.of(dataset, grid, choices_of(coordinates, wet, volumes), periodic)
        return cls(**space_settings(source, dataset.data_vars, variables))

    def _held(self) -> dict[str, Any]:
        fields = {}
        for field in self.fields:
            declared = {
                name: getattr(field.variable, name) for name in ("units", "lower", "upper", "conserved", "observable")
            }
            fields[field.name] = declared | field.space._geometry.held
        return {"order": list(self.slices), "fields": fields}

    def _as_in_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        return space_fields(self, stored, self._geometry.new_volumes)

    @functools.cached_property
    def _read(self) -> Mapping[str, Geometry]:
        """The geometries that were read from a Dataset, by field. That of the space's own axes has no name."""
        return self._grids.of_field if self._grids is not None and self._grids.serves(self) else {}

    @functools.cached_property
    def _geometry(self) -> Geometry:
        if self._read:
            return self._read[""]
        mask = None if self.mask is None else self.mask != 0
        return on_axes(self.axes, mask, self.spherical) if self.mesh is None else on_mesh(self.axes, mask, self.mesh)

    @functools.cached_property
    def _layout(self) -> tuple[Frame, tuple[Field, ...]]:
        """The coordinates of all fields together, and the fields."""
        frame = self._geometry.frame
        if not self.variables:
            state = Variable("state", self.units, lower=0, conserved=True, long_name=self.long_name)
            cells, columns = slice(0, self._geometry.size), list(range(len(frame.names)))
            return frame, (Field(variable=state, suffix="", cells=cells, space=self, columns=columns),)
        found, first = [], 0
        for variable in self.variables:
            own = _space_of(variable, self)
            if variable.name in self._read:
                frame, columns = frame.joined(own._geometry.frame)
            else:
                names = [name if name in frame.names else name.removesuffix("_face") for name in own.coordinates]
                columns = [frame.names.index(name) for name in names]
            cells = slice(first, first + own.size)
            found.append(Field(variable=variable, suffix=f"_{variable.name}", cells=cells, space=own, columns=columns))
            first = cells.stop
        return frame, tuple(found)

    @property
    def fields(self) -> tuple[Field, ...]:
        """The `Field` of each variable, in order. A state with no variables has one too."""
        return self._layout[1]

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
        return frame_of(self).names

    @functools.cached_property
    def places(self) -> Array:
        """The centre of every cell, (cell, coordinate). NaN for an axis that a variable lacks."""
        places = np.full((self.size, len(self.coordinates)), np.nan)
        for field in self.fields:
            places[field.cells, field.columns] = field.space._geometry.places
        return read_only(places)

    @functools.cached_property
    def _columns(self) -> Columns:
        return columns_of(frame_of(self), [(field.space._geometry, field.columns) for field in self.fields])

    @property
    def columns(self) -> Indices:
        """The number of every cell's column, (cell,). Cells of any field that differ only in height share one."""
        return self._columns.of_cells

    @property
    def column_places(self) -> Array:
        """Where every column lies, (column, coordinate), with NaN for the vertical coordinates."""
        return self._columns.places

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
        values = without_one_time(decoded(values)) if hasattr(values, "data_vars") else values  # type: ignore[arg-type]
        for name in named.keys() - set(values):
            raise InputError(f"the state lacks the variable {name!r}")
        parts = [_flattened(values[name], field) for name, field in named.items()]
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
        self._require_places(first)
        self._require_places(second)
        return frame_of(self).ruler.distances(first[:, None], second, frame_of(self).half_widths(1.0))

    def _require_places(self, places: Array) -> None:
        """A place may lack its vertical coordinate, and whatever some field lacks."""
        frame = frame_of(self)
        needed = [
            column for column in frame.horizontal or frame.vertical if all(column in own.columns for own in self.fields)
        ]
        require_places(places[:, needed])

    def tapers(
        self,
        places: Array,
        half_width: Any = None,
        variables: AnyArray | None = None,
        touches: Mapping[str, Collection[str]] | None = None,
        *,
        among: Array | None = None,
        kinds: AnyArray | None = None,
    ) -> Any:
        """Gaspari-Cohn weights between the cells and some places, as a read-only SciPy CSR array (cell, place).

        Args:
            places: (place, coordinate).
            half_width: a distance, or one for each coordinate by name or as "horizontal" and "vertical", or either
                of those for each of the `kinds` or `variables` by name. A coordinate that is left out sets no
                limit. The default is four cells.
            variables: what is observed at each place.
            touches: for an observed kind or variable, the only variables of the state that it may change.
            among: other places to take for the cells.
            kinds: the kind of observation at each place. A setting for its kind goes before one for its variable.
        """
        rows = Localisation.of(places, half_width, variables, kinds, touches)
        self._require_places(rows.places)
        request = Request(self.places, self.slices, rows) if among is None else Request(among, {}, rows)
        return tapers(frame_of(self), request)

    @functools.cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(frame_of(self), self.slices, self._columns)

    def neighbourhoods(
        self,
        places: Array,
        half_width: Any = None,
        variables: AnyArray | None = None,
        touches: Mapping[str, Collection[str]] | None = None,
        *,
        kinds: AnyArray | None = None,
    ) -> Iterable[tuple[Indices, Indices, Any]]:
        """The weights of `tapers`, once for each group of cells that share them, in blocks of bounded size.

        A group is a column, unless `touches` parts its fields or a vertical half-width its levels. Each block is
        (cells, starts, weights): group i has the cells `cells[starts[i]:starts[i + 1]]`, and row i of the sparse
        weights (group, place).
        """
        rows = Localisation.of(places, half_width, variables, kinds, touches)
        self._require_places(rows.places)
        return self._neighbourhoods.blocks(rows, lambda: self.places)

    def reach(
        self, places: Array, half_width: Any = None, variables: AnyArray | None = None, *, kinds: AnyArray | None = None
    ) -> Array:
        """The horizontal distance from each place beyond which `tapers` gives no weight, or infinity: (place,)."""
        return Localisation.of(places, half_width, variables, kinds).ranges(frame_of(self), list(self.slices))

    def explicit_half_width(
        self, places: Array, half_width: Any = None, variables: AnyArray | None = None, *, kinds: AnyArray | None = None
    ) -> Any:
        """The `half_width` with this space's default of four cells written out, so that it means the same on a tile."""
        rows = Localisation.of(places, half_width, variables, kinds)
        return rows.explicit_half_width(frame_of(self), list(self.slices))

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


def geometry_of(space: Space) -> Geometry:
    """That of a space with no variables. It is no attribute, because that would make it public."""
    return space._geometry


def frame_of(space: Space) -> Frame:
    """The coordinates of a space's places, with their roles and units."""
    return space._layout[0]


def _space_of(variable: Variable, whole: Space) -> Space:
    """The space of one variable of the whole."""
    long_name = variable.long_name or variable.name.replace("_", " ")
    if variable.name in whole._read:
        geometry = whole._read[variable.name]
        settings = settings_of(geometry)
        return Space(units=variable.units, long_name=long_name, _grids=Grids({"": geometry}, settings), **settings)
    if whole.mesh is not None and (variable.axes or variable.staggered):
        raise InputError(f"{variable.name} is on a mesh, where every variable lies at all the points")
    names = [axis.name for axis in whole.axes]
    for name in {*variable.axes, *variable.staggered} - set(names):
        raise unknown_name(f"axis of the variable {variable.name}", name, names)
    axes = [axis for axis in whole.axes if not variable.axes or axis.name in variable.axes]
    return Space(
        axes=[staggered(axis) if axis.name in variable.staggered else axis for axis in axes],
        units=variable.units,
        long_name=long_name,
        mask=None if whole.mask is None else masked(variable, whole.axes, whole.mask != 0),
        spherical=whole.spherical,
        mesh=whole.mesh,
    )


def _flattened(given: Any, field: Field) -> Array:
    geometry = field.space._geometry
    axes = geometry.dimensions
    if hasattr(given, "indexes") and set(axes) <= set(given.dims):
        given = increasing(given)
    if hasattr(given, "dims") and set(axes) <= set(given.dims):
        given = given.transpose(..., *axes).values
    values: Array = np.ma.asarray(given, dtype=float).filled(np.nan)
    if not axes:
        return values[..., None]
    if values.shape[-len(axes) :] == geometry.shape:
        return geometry.flat(values)
    if values.shape[-1:] not in ((), (geometry.size,)):
        raise InputError(f"{field.name} must have the shape {geometry.shape}, not {values.shape}")
    return np.asarray(values * np.ones(geometry.size))


def coordinates_in(space: Space, shown: bool = False) -> Labels:
    """The CF coordinates of all its fields. If `shown`, they are in the order and with the labels of its Dataset."""
    return labels_of([space._geometry, *(field.space._geometry for field in space.fields)], shown)
