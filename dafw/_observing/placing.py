"""Matches a table's places and variables to a model's space."""

import warnings
from collections.abc import Collection

import numpy as np

from dafw._grids import Frame
from dafw._observing.observations import Observations
from dafw._state import OffGrid, Space, frame_of, geometry_of
from dafw._support import AnyArray, Array, DafwWarning, Indices, InputError, unknown_name

_BLOCK = 2**15  # rows checked at once


def place_columns(space: Space, table: Observations) -> list[str]:
    """Which of x, y and z each coordinate is. One that no observation can give has no name."""
    frame, given = frame_of(space), {name for name in "xyz" if getattr(table, name) is not None}
    if frame.stated and (given - {"z"} <= set(frame.roles) or space.mesh is not None):
        return list(frame.roles)
    return _by_order(frame, table)


def _by_order(frame: Frame, table: Observations) -> list[str]:
    """For axes that do not say which is which: by their names, and else with the last as x."""
    names = list(frame.names)
    has_z = table.z is not None and (table.y is None or "z" in names)
    if len(names) > 3:
        raise InputError("observations have the places x, y and z, so a model has at most three axes")
    known = dict(zip(frame.ruler.sphere, "xy", strict=False))
    if not known and (has_z or len(names) == 3 or names == ["x", "y"]):
        known = {number: name for number, name in enumerate(names) if name in ("x", "y", "z")}
    rest = [name for name in ("xz" if has_z and len(names) < 3 else "xyz") if name not in known.values()]
    rest = ["z"] if has_z and len(names) == 1 else rest
    return [known.get(number) or rest.pop(0) for number in reversed(range(len(names)))][::-1]  # the last axis is x


def places_of(table: Observations, space: Space) -> Array:
    """The place of each row, (row, coordinate).

    It is NaN where the row's field lacks that coordinate, or none is given for an axis of several cells.
    """
    names = place_columns(space, table)
    for name in sorted({name for name in "xyz" if getattr(table, name) is not None} - set(names)):
        if name == "z" and len(names) == 2:
            warnings.warn("the model has two dimensions, so the observations' z is not used", DafwWarning, stacklevel=2)
        elif names:
            known = ", ".join(space.coordinates)
            raise InputError(f"the observations have a {name} column, and the model's places have only {known}")
    places = np.full((len(table), len(names)), np.nan)
    single = {axis.name: axis.centres[0] for field in space.fields for axis in field.space.axes if axis.size == 1}
    for column, (name, coordinate) in enumerate(zip(names, space.coordinates, strict=True)):
        given = getattr(table, name) if name else None
        places[:, column] = single.get(coordinate, np.nan) if given is None else given
    variables = variables_of(table, space)
    for field in space.fields if space.variables else ():
        lacking = [column for column in range(len(names)) if column not in field.columns]
        places[np.ix_(np.flatnonzero(variables == field.name), np.array(lacking, np.intp))] = np.nan
    return places


def variables_of(table: Observations, space: Space) -> AnyArray | None:
    """The variable of each row, or None if neither the table nor the space has any."""
    if table.variable is not None or not space.variables:
        return table.variable  # type: ignore[no-any-return]
    if not len(table):
        return np.array([], dtype=str)
    if len(names := [variable.name for variable in space.variables if variable.observable]) != 1:
        raise InputError(
            f"the model has the variables {', '.join(space.slices)}, so the observations must name theirs: "
            "give variable= in Python, or --variable"
        )
    return np.full(len(table), names[0])


def require_on_grid(table: Observations, places: Array, space: Space, own_operators: Collection[str]) -> None:
    """Refuse rows that the default operator cannot interpolate. The variables with `own_operators` are not its."""
    if not len(table):
        return
    variables, fields = variables_of(table, space), {field.name: field for field in space.fields if field.suffix}
    names = (
        [None] if variables is None else [name for name in np.unique(variables).tolist() if name not in own_operators]
    )
    if not fields and len(names) > 1:
        raise InputError(f"the observations measure {', '.join(map(str, names))}, and the model has only one variable")
    for name in names:
        rows = np.arange(len(table)) if name is None else np.flatnonzero(variables == name)
        if fields and name not in fields:
            raise InputError(
                f"row {table.row[rows].min()} of the observations: {unknown_name('variable', name, fields)}"
            )
        field = fields.get(name or "", space.fields[0])
        for column in field.columns:
            _require_column(table, rows[np.isnan(places[rows, column])], space, column)
        for block in np.array_split(rows, len(rows) // _BLOCK + 1):
            try:
                geometry_of(field.space).require_covered(places[block][:, field.columns])
            except OffGrid as error:
                station = "" if table.station is None else f" ({table.station[block[error.index]]})"
                raise InputError(f"row {table.row[block[error.index]]} of the observations{station}: {error}") from None


def _require_column(table: Observations, lacking: Indices, space: Space, column: int) -> None:
    """Refuse the rows that are `lacking` this coordinate."""
    name = place_columns(space, table)[column]
    if len(lacking) and not name:
        raise InputError(
            f"no column of the observations gives {space.coordinates[column]}; give those rows an operator"
        )
    if len(lacking) and getattr(table, name) is not None:
        raise InputError(f"row {table.row[lacking].min()} of the observations has no {name}, which its variable needs")
    if len(lacking):
        raise InputError(
            f"the observations need a place in {name}, as the model has several cells there: name its column, "
            "or give the stations' places with --place (places= in Python)"
        )
