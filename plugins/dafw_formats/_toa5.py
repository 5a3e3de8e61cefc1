"""The text tables of Campbell Scientific's loggers."""

from __future__ import annotations

import re
from collections import defaultdict

import dafw
from dafw_formats._late import pd
from dafw_formats._tables import Row, fitting, joined, rows_of, sections, sentences, separator_in, table

_START = re.compile(r'^[ "]*TOA5[ "]*[,;\t|].*', re.MULTILINE)
# What a logger stores for a failed measurement depends on the column's type.
_NO_VALUE = r"[-+]?(NAN|INF)|-(7999|6999|2147483648)([.,]0*)?"


def _part(rows: list[Row], file: dafw.DataFile) -> tuple[pd.DataFrame, dict[str, str]]:
    """One download, and its units."""
    if len(rows) < 2:
        raise dafw.InputError(f"there are no names of columns below row {rows[0].number}")
    logger, header, *body = rows
    # The units and the kinds of processing come next, unless they are blank.
    described = [row for row in body[:2] if not re.match(r"[-+\d]|NAN|[A-Za-z]+\.? \d", row.cells[0])]
    units = dict(zip(header.cells, described[0].cells, strict=False)) if described else {}
    units = {} if "Smp" in units.values() else units
    frame = table(header, body[len(described) :], file)
    return (frame if "station" in frame else frame.assign(station=(logger.cells + [""])[1])), units


def _by_units(parts: list[tuple[pd.DataFrame, dict[str, str]]]) -> tuple[pd.DataFrame, dict[str, str]]:
    """The downloads as one table, and its units. A column whose units change becomes one for each."""
    spellings: dict[str, set[str]] = defaultdict(set)
    for _, own in parts:
        for name, text in own.items():
            spellings[name] |= {text.replace(" ", "").lower()} - {""}
    frames, units = [], dict[str, str]()
    for part, own in parts:
        names = {name: f"{name} ({text})" if len(spellings[name]) > 1 else name for name, text in own.items()}
        frames.append(part.rename(columns=names))
        units |= {names[name]: text for name, text in own.items() if text}
    return joined(frames), units


def _without_overlap(frame: pd.DataFrame, file: dafw.DataFile) -> pd.DataFrame:
    again = frame.duplicated()
    if again.any():
        file.warn(f"the downloads overlap from row {again.idxmax()}; {again.sum():,} copies of records are left out")
    return frame[~again]


class TOA5(dafw.Format):
    """Campbell Scientific logger tables, also several downloads joined into one file."""

    def recognises(self, file: dafw.DataFile) -> bool:
        """Whether a line starts with TOA5."""
        return bool(_START.search(file.head))

    def read(self, file: dafw.DataFile) -> pd.DataFrame:
        """The logger's columns. One whose units change becomes a column for each, as in 'Stage (ft)'."""
        start = _START.search(file.text)
        separator = separator_in(start[0]) if start else ","
        rows = rows_of(file.text, separator)
        parts = [
            _part(part, file) for part in sections(rows, lambda cells: cells[0].lstrip("\ufeff").strip('"') == "TOA5")
        ]
        frame, units = _by_units(parts)
        if len(parts) > 1 and "RECORD" in frame:
            frame = _without_overlap(frame, file)
        columns = {name: cells.mask(fitting(cells, _NO_VALUE), "") for name, cells in frame.items()}
        warnings = {}
        for name in frame.columns.difference(["RECORD"]):
            full = frame[name] == "7999"
            if full.any():
                warnings[name] = f"{name} warning"
                columns[warnings[name]] = sentences((full, "is kept, though 7999 may mean that the logger overflowed"))
        stamps = [name for name in frame if name.upper() in ("TIMESTAMP", "TMSTAMP")]
        frame = pd.DataFrame(columns | ({"time": frame[stamps[0]]} if stamps else {}))
        frame.attrs = {"units": units, "sources": {"time": stamps}, "warnings": warnings, "separator": separator}
        return frame
