"""Finds the table among the rows of a text file or a sheet: its header, units, comments and notes."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from dafw._reading.tables.names import default_matches, folded, header_score, matches
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import MOST_CELLS, Column, Report, Table, as_text, listed, quoted, require_size
from dafw._support import InputError

Row = tuple[int, Sequence[Any]]
"""A row's number in the user's editor, and its cells."""

HEADER_ROWS = 1000
_NUMERIC = re.compile(r"[<>≤(]?\s*[-+−]?[.,]?\d")
_FIELD_WIDTH = re.compile(r"\d+[sdn]")  # the second row of a USGS RDB file
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count):?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%|```)")  # '#N/A' and '#REF!' are cells


def _filled(cells: Sequence[Any]) -> list[str]:
    return [text for text in map(as_text, cells) if text]


def _is_comment(cells: Sequence[Any]) -> bool:
    return isinstance(cells[0], str) and bool(_COMMENT.match(cells[0]))


def is_data(cells: Sequence[Any]) -> bool:
    """Whether any cell starts like a number."""
    texts = _filled(cells)
    return any(map(_NUMERIC.match, texts)) and not all(map(_FIELD_WIDTH.fullmatch, texts))


def _is_note(cells: Sequence[Any]) -> bool:
    return not is_data(cells) or bool(_SUMMARY.fullmatch(_filled(cells)[0]))


def _is_numbers(cells: Sequence[Any]) -> bool:
    texts = _filled(cells)
    return len(texts) > 1 and sum(bool(_NUMERIC.match(text)) for text in texts) > len(texts) / 2


def find_header(rows: Sequence[Row], options: Options) -> tuple[int, int]:
    """The position of the likeliest header among `rows`, and the number of wanted columns that it names."""
    best, found = (0, False, 0), 0
    widths = []
    data_rows = 0
    for position, (_, cells) in enumerate(rows[:HEADER_ROWS]):
        texts = _filled(cells)
        widths.append(len(texts))
        score = header_score(texts, options) if len(texts) > 1 else 0
        rank = (score, not _is_comment(cells), len(texts))
        if best[0] >= max(score, 2) and best[1] and data_rows:  # a wider header of a later table must not win
            break
        if score and rank > best:
            best, found = rank, position
        data_rows = data_rows + 1 if _is_numbers(cells) else 0
        if data_rows > 20:
            break
    if best[0]:
        return found, best[0]
    usual = max(Counter(width for width in widths if width > 1).items(), key=lambda item: item[::-1], default=(0, 0))
    fitting = (position for position, width in enumerate(widths) if width >= usual[0])
    return next((position for position in fitting if not _is_comment(rows[position][1])), 0), 0


def collect(rows: Iterable[Row]) -> list[Row]:
    """The rows that hold anything, within the size limit."""
    kept: list[Row] = []
    count = 0
    for number, cells in rows:
        count += len(cells)
        require_size(count, MOST_CELLS, "cells")
        if any(map(as_text, cells)):
            kept.append((number, tuple(cells)))  # the garbage collector stops following tuples of text
    return kept


def _described(rows: Sequence[Row]) -> str:
    return listed((f"row {number} ({quoted(' '.join(_filled(cells)))})" for number, cells in rows), 3)


def _without_comments(body: list[Row], report: Report) -> list[Row]:
    comments = [row for row in body if _is_comment(row[1])]
    if len(comments) == len(body):  # then '#1' is a name or a record number
        return body
    if like_data := [row for row in comments if len(row[1]) > 1 and is_data(row[1][1:])]:
        report.warnings.append(f"left out as comments: {_described(like_data)}")
    elif comments:
        report.notes.append(f"comment lines: {len(comments):,}")
    return [row for row in body if not _is_comment(row[1])] if comments else body


def _without_notes(body: list[Row], report: Report) -> tuple[list[Row], list[Row]]:
    """The rows of units, and the rows of data."""
    first = next((position for position, (_, cells) in enumerate(body) if is_data(cells)), None)
    if first is None:
        return [], body
    last = len(body)
    while last > first + 1 and _is_note(body[last - 1][1]):
        last -= 1
    if first:
        report.warnings.append(f"left out as units, for want of any number: {_described(body[:first])}")
    if last < len(body):
        report.warnings.append(f"left out as notes below the table: {_described(body[last:])}")
    return body[:first], body[first:last]


def _check_lengths(body: list[Row], names: list[str], separator: str, report: Report) -> None:
    named = max((position + 1 for position, name in enumerate(names) if name), default=0)
    for number, cells in body:
        # Between spaces an empty cell leaves no trace, so nobody can tell which one a short row lacks.
        if (len(cells) > len(names) and _filled(cells[len(names) :])) or (separator == " " and len(cells) < named):
            advice = f"Put quotes around a cell that holds {separator!r}, or give another {option('separator')}"
            if separator == " " and len({len(cells) for _, cells in body}) == 1:
                advice = f"If the names hold spaces, name every column by position, as in '#2' for {option('time')}"
            raise InputError(
                f"row {number} has {len(cells)} cells and the header has {len(names)}: "
                f"{quoted(separator.join(cells))}. {advice}"
            )
    if short := [row for row in body if len(row[1]) < named]:
        report.warnings.append(f"shorter than the header, so the last cells count as empty: {_described(short)}")


@attrs.define
class Grid:
    """A table that is still in rows. `time` is the position of its times, or 0 if that is unknown."""

    names: list[str]
    units: list[str]
    body: list[Row]
    time: int = 0
    preamble: str = ""


def _names(header: Sequence[Any], separator: str | None) -> list[str]:
    names = [as_text(cell) for cell in header]
    names[0] = names[0].lstrip("#% ") or names[0]
    return names[1:] if separator == " " and names[0] in "#%" else names


def _time_position(names: list[str], options: Options) -> int | None:
    return next(iter(matches(options.time[0], names) if options.time else default_matches("time", names)), None)


def _part(names: list[str], rows: list[Row], separator: str | None, report: Report) -> Grid:
    """The rows below one header."""
    units, body = _without_notes(_without_comments(rows, report), report)
    if separator is not None:  # a sheet's cells cannot slip into another column
        _check_lengths(body, names, separator, report)
    stated = [" ".join(_filled([cells[at] for _, cells in units if at < len(cells)])) for at in range(len(names))]
    return Grid(names, stated, body)


def _append(grid: Grid, part: Grid, report: Report) -> None:
    """Add a later table. Only columns of the same name and units are joined."""
    if part.names == grid.names and (part.units == grid.units or not any(part.units)):
        grid.body += part.body
        return
    report.warnings.append(f"row {part.body[0][0]} starts another table, whose columns are matched by name and units")
    sources: dict[int, int] = {}
    for source, (name, unit) in enumerate(zip(part.names, part.units, strict=True)):
        same = (at for at, own in enumerate(grid.names) if folded(own) == folded(name) and unit in ("", grid.units[at]))
        target = next((at for at in same if at not in sources), len(grid.names))
        sources[target] = source
        if target == len(grid.names):
            grid.names, grid.units = [*grid.names, name], [*grid.units, unit]
    for number, cells in part.body:
        padded = [*cells, *[""] * len(grid.names)]
        grid.body.append((number, [padded[sources.get(at, -1)] for at in range(len(grid.names))]))


def _later_headers(rows: list[Row], header: Sequence[Any], time: int, options: Options) -> list[int]:
    """The positions of the rows that repeat the header, or that name the time where others hold one."""

    def is_header(cells: Sequence[Any]) -> bool:
        if time < len(cells) and _NUMERIC.match(str(cells[time])):
            return False
        texts = _filled(cells)
        if _is_comment(cells):
            alike = len(cells) == len(header) > 1 and cells[0] == header[0]
            return alike and header_score(texts, options) > 0
        # A note such as 'Time,09:30' has numbers where the header has none.
        named = _time_position(texts, options) is not None or (bool(header) and as_text(header[time]) in texts)
        return named and len(texts) > 1 and is_data(texts) <= is_data(header)

    return [position for position, (_, cells) in enumerate(rows) if cells == header or is_header(cells)]


def _without_titles(below: list[Row], above: list[Row], options: Options) -> list[Row]:
    """The rows `below` the header without copies of those `above` it, which files that were joined end to end have."""
    titles = {cells for _, cells in above if not _is_numbers(cells)}
    return [row for row in below if row[1] not in titles or _time_position(_filled(row[1]), options) is not None]


def _split_at_header(rows: list[Row], options: Options, report: Report) -> tuple[list[Row], Row, list[Row]]:
    """The rows above the header, the header, and the rows below. A header that is not there has no cells."""
    position, score = find_header(rows, options)
    number, header = rows[position]
    above, below = rows[:position], rows[position + 1 :]
    if not score and _is_numbers(header) and _NUMERIC.match(_filled(header)[0]):
        header, below = (), rows[position:]
    report.notes.append(f"header: row {number}" if header else "header: none")
    if like_data := [row for row in above if _is_numbers(row[1]) and not _is_comment(row[1])]:
        report.warnings.append(f"left out above the header in row {number}: {_described(like_data)}")
    return above, (number, header), below


def _parts(
    names: list[str], rows: list[Row], *, starts: list[int], separator: str | None, report: Report
) -> list[Grid]:
    """The tables that have any data. The first has these `names`, and the others have their headers at `starts`."""
    parts = [
        _part(_names(rows[start][1], separator) if start >= 0 else names, rows[start + 1 : end], separator, report)
        for start, end in itertools.pairwise([-1, *starts, len(rows)])
    ]
    return [part for part in parts if part.body]


def find_table(rows: list[Row], options: Options, report: Report, separator: str | None = None) -> Grid:
    """The table that `rows` hold."""
    if not rows:
        raise InputError("it is empty")
    above, (number, header), below = _split_at_header(rows, options, report)
    names = _names(header, separator) if header else [f"#{at + 1}" for at in range(len(below[0][1]))]
    numbered = (at for at in range(len(names)) if options.time[:1] == (f"#{at + 1}",))
    time = next(numbered, _time_position(names, options) or 0)
    starts = _later_headers(below, header, time, options)
    if starts:
        below = _without_titles(below, above, options)
        starts = _later_headers(below, header, time, options)
    parts = _parts(names, below, starts=starts, separator=separator, report=report)
    if not parts:
        raise InputError(f"there are no rows below the header in row {number}")
    grid = attrs.evolve(parts[0], time=time, preamble="\n".join(" ".join(_filled(cells)) for _, cells in above))
    for part in parts[1:]:
        _append(grid, part, report)
        require_size(len(grid.body) * len(grid.names), MOST_CELLS, "cells")
    return grid


def to_table(rows: list[Row], options: Options, report: Report, separator: str | None = None) -> Table:
    """The table that `rows` hold, in columns."""
    grid = find_table(rows, options, report, separator)
    require_size(len(grid.body) * len(grid.names), MOST_CELLS, "cells")
    numbers = np.array([number for number, _ in grid.body])

    def column(place: int, name: str) -> Column:
        cells = np.array([cells[place] if place < len(cells) else "" for _, cells in grid.body], dtype=object)
        return Column(name, cells, lambda index: f"row {numbers[index]}", grid.units[place])

    return Table([column(place, name) for place, name in enumerate(grid.names)], grid.preamble, separator)
