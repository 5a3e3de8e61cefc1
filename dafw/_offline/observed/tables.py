"""Reads the tables of one analysis, and joins them in the order in which their rows were given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._observing import Gaussian, Observations
from dafw._observing.converting import in_model_values
from dafw._observing.heights import heights_of
from dafw._observing.observations import kinds_of
from dafw._observing.placing import place_columns, variables_of
from dafw._reading.formats.entry import read_with_notes
from dafw._state import Space
from dafw._support import AnyArray, Array, Indices, InputError, pd


def read_table(source: Any, reading: Mapping[str, Any] | None = None) -> Observations:
    """The table of a file, a DataFrame or a Dataset, with the keywords of `read_observations`. It may lack times."""
    if isinstance(source, Observations):
        return source
    return read_with_notes(source, {**(reading or {}), "for_analysis": True})[0]


class Names(NamedTuple):
    """A column of text, as each row's number among the `distinct` names."""

    codes: Indices
    distinct: AnyArray

    @classmethod
    def joined(cls, columns: Sequence[AnyArray]) -> Names:
        """From the column of each table."""
        codes, names = [], dict[str, int]()
        for column in columns:
            # Names come in runs, and only the first of each run need become a Python string.
            starts = np.flatnonzero(np.append(True, column[1:] != column[:-1])[: len(column)])
            own, distinct = pd.factorize(column[starts].astype(object))
            numbers = np.array([names.setdefault(name, len(names)) for name in distinct], dtype=np.int32)
            codes.append(np.repeat(numbers[own], np.diff(starts, append=len(column))))
        return cls(np.concatenate(codes), np.array(list(names), dtype=str))

    def rows_of(self, name: str) -> Indices:
        """The rows that have this name."""
        return np.flatnonzero((self.distinct == name)[self.codes])

    def texts(self, rows: Indices) -> AnyArray:
        """The names of these rows."""
        return np.asarray(self.distinct[self.codes[rows]])


def _places(table: Observations, space: Space) -> Array:
    """(row, coordinate), with NaN where the table gives none and the axis has several cells."""
    names = place_columns(space, table)
    for name in "xy":
        if getattr(table, name) is not None and names and name not in names:
            raise InputError(f"the observations have {name}, and the fields have only {', '.join(space.coordinates)}")
    single = {axis.name: axis.centres[0] for field in space.fields for axis in field.space.axes if axis.size == 1}
    columns = {"x": table.x, "y": table.y, "z": heights_of(table, space)}
    places = np.full((len(table), len(names)), np.nan)
    for column, (name, coordinate) in enumerate(zip(names, space.coordinates, strict=True)):
        given = columns.get(name)
        places[:, column] = single.get(coordinate, np.nan) if given is None else given
    return places


def _variables(table: Observations, space: Space, supplied: bool) -> AnyArray:
    if supplied and table.variable is None and len(space.fields) > 1:
        return np.full(len(table), "observed")
    found = variables_of(table, space)
    return np.full(len(table), space.fields[0].name) if found is None else found


def columns_as_given(table: Observations, space: Space, supplied: bool) -> dict[str, AnyArray]:
    """A table's columns in the fields' units, or in its own if its predictions are `supplied`.

    "sorted" has each row's position in the table, which is sorted.
    """
    if table.value is None:
        raise InputError("the observations have no values")
    if table.sigma is None and len(table):
        raise InputError(
            "the observations have no errors; give them a column sigma, or --absolute-error (sigma= in Python)"
        )
    variables = _variables(table, space, supplied)
    converted = table if supplied else in_model_values(table, space, Gaussian(), ())
    # Converting sorts again, which can change the order of rows that it makes equal.
    order, own = table.row.argsort(kind="stable"), converted.row.argsort(kind="stable")
    kinds = kinds_of(table, variables)
    assert kinds is not None
    return {
        "sorted": order,
        "row": table.row[order],
        "places": _places(table, space)[order],
        "variable": variables[order],
        "kind": kinds[order],
        "value": converted.value[own],
        "sigma": np.empty(0) if converted.sigma is None else converted.sigma[own],
        "below_limit": np.zeros(len(table), bool) if table.below_limit is None else table.below_limit[order],
    }
