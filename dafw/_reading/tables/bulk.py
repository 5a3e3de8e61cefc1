"""Lets pandas read the rows of a long text file, where they are all ordinary."""

import functools
import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from dafw._reading.tables.grid import Grid
from dafw._reading.tables.table import Column
from dafw._support import AnyArray

# Old versions of pandas round correctly only when asked to, and new ones drop the option.
_EXACT = {"float_precision": "round_trip"} if int(pd.__version__.split(".")[0]) < 4 else {}
_LONGEST_TIME = 36
_BLANKS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "null", "NULL", "None", "-"]


def count(content: bytes, mark: str) -> int:
    """How often `mark` occurs in `content`, counted several times as fast as by `bytes.count`."""
    if not mark.isascii():
        return content.count(mark.encode())
    codes = np.frombuffer(content, np.uint8)
    return sum(int(np.count_nonzero(codes[at : at + 2**18] == ord(mark))) for at in range(0, len(codes), 2**18))


def _kinds(grid: Grid) -> dict[int, Any]:
    """The type to read each column as, for those whose first cells are not all numbers."""
    sample = pd.DataFrame([cells for _, cells in grid.body[:50]], dtype=object).replace(_BLANKS, "0")
    places = range(len(grid.names))
    kinds: dict[int, Any] = {at: object for at in places if pd.to_numeric(sample[at], errors="coerce").isna().any()}
    if re.match(r"\d{4}-\d\d-\d\d", grid.body[0][1][grid.time]):  # as bytes, which saves an object for each cell
        kinds[grid.time] = f"S{_LONGEST_TIME}"
    return kinds


def _has_every_cell(body: bytes, columns: list[Column], separator: str) -> bool:
    """Whether `body` has as many separators as full rows need. pandas pads a short row without a word."""
    extra = count(body, separator) - len(columns[0].cells) * (len(columns) - 1)
    if extra > 0:  # within quotes
        extra -= sum("".join(item.cells).count(separator) for item in columns if item.spelling is None)
    return extra == 0


def _is_all_data(columns: list[Column], time: int) -> bool:
    """Whether no row is a comment, which shows in the first cell, or a note or a header, which show in the time."""
    first_cells, times = columns[0].cells, columns[time].cells
    initials = times.astype("S1" if times.dtype.kind == "S" else "U1") if times.dtype.kind in "OS" else None
    ordinary = np.isfinite(times) if initials is None else np.strings.isdigit(initials)
    if time and first_cells.dtype == object:
        ordinary &= ~np.isin(first_cells.astype("U1"), list("#%/`"))
    return bool(ordinary.all())


def read_columns(body: bytes, grid: Grid, separator: str, quote: str) -> list[Column] | None:
    """The columns of all rows of data, given the `grid` of their two ends. None if any row is not an ordinary one."""
    (first, cells), last = grid.body[0], grid.body[-1][0]
    rows, places = last - first + 1, range(len(cells))
    if len(cells) != len(grid.names):
        return None

    def read(**choices: Any) -> pd.DataFrame:
        choices |= {"sep": separator, "quotechar": quote, "skipinitialspace": True} | _EXACT
        with warnings.catch_warnings(action="ignore"):  # about columns of mixed types, which are read again as text
            return pd.read_csv(io.BytesIO(body), names=places, engine="c", keep_default_na=False, **choices)

    @functools.cache
    def spelling(place: int) -> AnyArray:
        return np.asarray(read(usecols=[place], dtype=object)[place])

    def column(place: int) -> Column:
        values, spelled = frame[place].to_numpy(), None
        if values.dtype.kind in "fi" or (values.dtype.kind == "S" and np.strings.str_len(values).max() < _LONGEST_TIME):
            spelled = functools.partial(spelling, place)
        elif kinds.get(place) is not object:
            values = spelling(place)
        return Column(grid.names[place], values, lambda at: f"row {first + at}", grid.units[place], spelling=spelled)

    kinds = _kinds(grid)
    try:
        frame = read(dtype=kinds, na_values={place: _BLANKS for place in places if place not in kinds})
    except ValueError:  # a row that is too long, or an open quote
        return None
    columns = [column(place) for place in places]
    whole = len(frame) == rows and _has_every_cell(body, columns, separator)
    return columns if whole and _is_all_data(columns, grid.time) else None
