"""Writes observations as CSV that reads back to the same table."""

import functools
from collections.abc import Iterator

import numpy as np

from dafw._observing.observations import Observations
from dafw._support import pd

_ROWS_AT_ONCE = 50_000


def _times(table: Observations, rows: slice) -> list[str]:
    times = table.time[rows]
    if times.dtype.kind != "M":
        return list(map(repr, times.tolist()))

    codes, distinct = pd.factorize(pd.DatetimeIndex(times))
    if table.time_zone is not None:
        distinct = distinct.tz_localize("UTC").tz_convert(table.time_zone)
    texts = [time.isoformat() for time in distinct.to_pydatetime()]
    return [texts[code] for code in codes]


@functools.lru_cache(1024)
def _as_cell(text: str) -> str:
    """A name as a cell that stays text: a spreadsheet would take one that begins with a sign for a formula."""
    text = f" {text}" if text.startswith(tuple("=+-@")) else text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\t\r\n ') else text


def csv_blocks(table: Observations) -> Iterator[str]:
    """The header, and then the rows in blocks."""
    names = ["x", *(name for name in "yz" if getattr(table, name) is not None), "value", "sigma"]
    labels = [name for name in ("variable", "kind") if getattr(table, name) is not None]
    yield ",".join([*["time"] * (table.time is not None), *names, *labels]) + "\n"
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        cells = {} if table.time is None else {"time": _times(table, rows)}
        for name in names:
            column = getattr(table, name)
            numbers = np.full(len(table.row[rows]), np.nan) if column is None else column[rows]
            cells[name] = ["" if text == "nan" else text for text in map(repr, numbers.tolist())]
        if table.below_limit is not None:
            for index in np.flatnonzero(table.below_limit[rows]):
                cells["value"][index] = "<" + cells["value"][index]
        for name in labels:
            cells[name] = list(map(_as_cell, getattr(table, name)[rows].tolist()))
        yield "".join(",".join(row) + "\n" for row in zip(*cells.values(), strict=True))
