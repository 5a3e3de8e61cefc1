"""Cuts delimited text into tables of text, also after a spreadsheet has saved it with another separator."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import dafw
from dafw_formats._late import pd


class Row(NamedTuple):
    """The cells of a line, and its number in the file."""

    number: int
    cells: list[str]


def separator_in(line: str) -> str:
    """The separator of a header."""
    return max(" \t;|,", key=lambda mark: line.count(mark) if mark != " " else 0.5)


def rows_of(text: str, separator: str, *, quotes: bool = True) -> list[Row]:
    """The rows that are not blank."""
    lines = io.StringIO(text)
    if separator == " " or not quotes:
        mark = separator.strip(" ") or None
        split = ([cell.strip(' \n"') for cell in line.split(mark)] for line in lines)
        return [Row(number, cells) for number, cells in enumerate(split, 1) if any(cells)]
    reader, rows, done = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            rows.append(Row(done + 1, [cell.strip() for cell in cells]))
            done = reader.line_num
    except csv.Error as error:
        raise dafw.InputError(f"row {done + 1} cannot be split ({error})") from None
    if rows and "\n" in "".join(rows[-1].cells) and text.count('"') % 2:
        raise dafw.InputError(f"row {rows[-1].number} opens a quote that is never closed")
    return [row for row in rows if any(row.cells)]


def sections(rows: Sequence[Row], starts: Callable[[list[str]], object]) -> list[list[Row]]:
    """The rows from each one that `starts` a table up to the next."""
    found = [position for position, row in enumerate(rows) if starts(row.cells)]
    if not found:
        raise dafw.InputError("its header is not there")
    for row in rows[: found[0]]:
        if sum(bool(re.fullmatch(r"[-+]?\d[-\d.,:/ T]*", cell)) for cell in row.cells) > 1:
            raise dafw.InputError(f"row {row.number} holds data, and has no header above it")
    return [list(rows[start:end]) for start, end in zip(found, [*found[1:], len(rows)], strict=True)]


def _width(header: Row) -> int:
    """The number of columns up to the last one that has a name. No name may stand twice."""
    width = max(position for position, name in enumerate(header.cells, 1) if name)
    if twice := [name for name, count in Counter(header.cells).items() if name and count > 1]:
        raise dafw.InputError(f"row {header.number} has two columns named {twice[0]!r}")
    return width


def _data_rows(rows: Iterable[Row], width: int, file: dafw.DataFile) -> list[Row]:
    """The rows without comments, and without a last one that was cut off. None may be wider than its header."""
    rows = [row for row in rows if not row.cells[0].startswith("#")]
    for row in rows:
        if any(row.cells[width:]):
            raise dafw.InputError(f"row {row.number} has more cells than the {width} of its header")
    if rows and len(rows[-1].cells) < width and rows[-1].number > file.text.count("\n"):
        file.warn(f"the file ends within row {rows[-1].number}, which is left out")
        return rows[:-1]
    return rows


def table(header: Row, rows: Iterable[Row], file: dafw.DataFile, *, may_be_short: bool = False) -> pd.DataFrame:
    """The rows below a header, without comments. Columns with no name and no content are left out."""
    width = _width(header)
    rows = _data_rows(rows, width, file)
    short = [row for row in rows if len(row.cells) < width]
    if short and not may_be_short:
        file.warn(f"row {short[0].number} ({len(short):,} in all) is shorter than its header; the rest is missing")
    cells = [row.cells[:width] + [""] * (width - len(row.cells)) for row in rows]
    frame = pd.DataFrame(cells, index=[row.number for row in rows], columns=header.cells[:width], dtype=object)
    return frame.loc[:, frame.columns != ""]


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables one below the other, matched by the names of their columns."""
    return frames[0].copy() if len(frames) == 1 else pd.concat(frames).fillna("")


def column(frame: pd.DataFrame, *names: str) -> pd.Series:
    """In each row, the first of these columns that is there and is filled."""
    found = pd.Series("", index=frame.index, dtype=object)
    for name in names:
        if name in frame:
            found = found.where(found != "", frame[name])
    return found


def fitting(cells: pd.Series, pattern: str) -> pd.Series:
    """Which cells are wholly of this pattern, in any letter case."""
    fits = re.compile(pattern, re.IGNORECASE).fullmatch
    return cells.isin([text for text in cells.unique() if fits(" ".join(text.split()))])


def sentences(*cases: tuple[pd.Series, str]) -> pd.Series:
    """For each row, the sentence of the first case that holds there."""
    found = pd.Series("", index=cases[0][0].index, dtype=object)
    for holds, sentence in reversed(cases):
        found = found.mask(holds, sentence)
    return found
