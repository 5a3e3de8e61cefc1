"""Matches a table's places and variables to a model's space."""

import warnings
from collections.abc import Collection

import numpy as np

from dafw._observing.observations import Observations
from dafw._state import OffGrid, Space, geometry_of, ruler_of
from dafw._support import AnyArray, Array, DafwWarning, InputError, unknown_name

_BLOCK = 2**15  # rows checked at once


def _columns(space: Space, table: Observations) -> list[str]:
    """Which of x, y and z each coordinate is."""
    names = list(space.coordinates)
    has_z = table.z is not None and (table.y is None or "z" in names)
    if len(names) > 3:
        raise InputError("observations have the places x, y and z, so a model has at most three axes")
    known = dict(zip(ruler_of(space).sphere, "xy", strict=False))
    if space.mesh is not None:
        return list("xyz"[: len(names)])
    if not known and (has_z or len(names) == 3 or names == ["x", "y"]):
        known = {number: name for number, name in enumerate(names) if name in ("x", "y", "z")}
    rest = [name for name in ("xz" if has_z and len(names) < 3 else "xyz") if name not in known.values()]
    rest = ["z"] if has_z and len(names) == 1 else rest
    return [known.get(number) or rest.pop(0) for number in reversed(range(len(names)))][::-1]  # the last axis is x


def places_of(table: Observations, space: Space) -> Array:
    """The place of each row, (row, coordinate). NaN where none is given, unless there is only one cell to be in."""
    names, columns = _columns(space, table), []
    for name in sorted({name for name in "xyz" if getattr(table, name) is not None} - set(names)):
        if name == "z" and len(names) == 2:
            warnings.warn("the model has two dimensions, so the observations' z is not used", DafwWarning, stacklevel=2)
            continue
        dimensions = ("one dimension", "two dimensions")[len(names) - 1]
        raise InputError(f"the observations have a {name} column, and the model has {dimensions}")
    for number, name in enumerate(names):
        only = space.axes[number].centres[0] if space.mesh is None and space.axes[number].size == 1 else np.nan
        columns.append(np.full(len(table), only) if getattr(table, name) is None else getattr(table, name))
    return np.stack(columns, axis=1)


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
            if np.isnan(places[rows[0], column]):
                raise InputError(
                    f"the observations need a place in {_columns(space, table)[column]}, as the model "
                    "has several cells there: name its column, or give the stations' places with --place "
                    "(places= in Python)"
                )
        for block in np.array_split(rows, len(rows) // _BLOCK + 1):
            try:
                geometry_of(field.space).stencil(places[block][:, field.columns])
            except OffGrid as error:
                station = "" if table.station is None else f" ({table.station[block[error.index]]})"
                raise InputError(f"row {table.row[block[error.index]]} of the observations{station}: {error}") from None
