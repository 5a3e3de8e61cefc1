"""The form that every source takes before its cells are interpreted."""

import datetime
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dafw._support import AnyArray, Indices, InputError, Mask

MOST_BYTES = 200_000_000
MOST_CELLS = 10_000_000


def require_size(count: int, limit: int, unit: str) -> None:
    """Refuse a source above the size limit."""
    if count > limit:
        raise InputError(f"it holds more than the limit of {limit:,} {unit}; keep only the period and columns you need")


def quoted(text: object) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(items: Iterable[str], most: int = 30) -> str:
    """The first few of `items`."""
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def as_text(cell: Any) -> str:
    """A cell of any type as it would stand in a text file."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace").strip("\0 ")
    if cell is None or pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat()
    return str(cell).removesuffix(".0")


@attrs.define
class Report:
    """What was understood (`notes`), and what was assumed or left out (`warnings`)."""

    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)

    def warn_of(self, column: "Column", doubtful: Mask, doubt: str) -> None:
        """Name the first of the `doubtful` cells, if there is one."""
        if doubtful.any():
            self.warnings.append(f"{column.where(int(doubtful.argmax()))} ({doubtful.sum():,} in all) {doubt}")


@attrs.frozen(eq=False)
class Column:
    """One column, whose cells are text, numbers, calendar times or a mix."""

    name: str
    cells: AnyArray
    row: Callable[[int], str]
    """Names a row as the user knows it."""
    unit: str = ""
    time_zone: str | None = None
    """If given, the cells are calendar times in UTC that came in this zone."""
    flags: str | None = None
    """The name of the column that has its quality flags."""
    spent: bool = False
    """True where a format has already taken from the column whatever it says of the time."""
    spelling: Callable[[], AnyArray] | None = None
    """Fetches the text of cells that were read as numbers or bytes, for the few uses that need it."""
    positive: str = ""
    """The sense, up or down, of a vertical coordinate whose file says so."""

    def written(self) -> AnyArray:
        """The cells as the source has them."""
        return self.cells if self.spelling is None else self.spelling()

    def texts(self) -> AnyArray:
        """The cells as text without padding."""
        cells = self.written()
        cells = cells.astype("datetime64[us]") if cells.dtype.kind == "M" else cells  # nanoseconds become integers
        return np.fromiter(map(str.strip if self.plain() else as_text, cells.astype(object)), object)

    def plain(self) -> bool:
        """Whether every cell is text."""
        return bool(pd.api.types.infer_dtype(self.cells, skipna=False) == "string")

    def sample(self) -> list[str]:
        """The text of a few hundred cells from all over the column, without the empty ones."""
        cells = np.concatenate([self.cells[:100], self.cells[100 :: len(self.cells) // 100 + 1]])
        return [text for text in map(as_text, cells) if text]

    def where(self, index: int) -> str:
        """The row, the column and the content of one cell."""
        return f"{self.row(index)}, column {quoted(self.name)}: {quoted(as_text(self.written()[index]))}"

    def select(self, rows: Indices) -> "Column":
        """The column of these rows, which keep their numbers."""
        spelling = None if self.spelling is None else lambda: self.written()[rows]
        return attrs.evolve(self, cells=self.cells[rows], row=lambda at: self.row(int(rows[at])), spelling=spelling)

    def refuse(self, wrong: Mask, problem: str) -> None:
        """Raise an error that names the first of the `wrong` cells, if there is one."""
        if wrong.any():
            others = int(wrong.sum()) - 1
            more = f" (and {others:,} more like it)" if others else ""
            raise InputError(f"{self.where(int(wrong.argmax()))}{more} {problem}")


@attrs.frozen(eq=False)
class Table:
    """Columns of one length."""

    columns: list[Column]
    preamble: str = ""
    """The text above the header."""
    separator: str | None = None

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [column.name for column in self.columns]

    def select(self, kept: Mask) -> "Table":
        """The table of these rows, which keep their numbers."""
        rows = np.flatnonzero(kept)
        return attrs.evolve(self, columns=[column.select(rows) for column in self.columns])
