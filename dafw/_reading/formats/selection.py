"""Keeps the rows that the user asked for."""

import re
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from dafw._reading.tables.names import find, folded
from dafw._reading.tables.numbers import number
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import Column, Report, Table, listed, quoted
from dafw._support import InputError, Mask


def _holding(column: Column, wanted: Sequence[str], codes: bool = False) -> Mask:
    """The cells that equal one of `wanted`, as text or as numbers. With `codes`, a cell such as 'P:e' holds several."""
    positions, texts = pd.factorize(column.texts())
    # Flags differ by case: for the USGS, 'e' is an estimate and 'E' is not the same.
    form = str.strip if codes else folded
    words, numbers = set(map(form, wanted)), {number(text, ".") for text in wanted if not re.match(r"0\d", text)}
    numbers = {value for value in numbers if np.isfinite(value)}
    parts = [[text, *re.split(r"[\s,:;|]+", text) * codes] for text in texts]
    found = [any(form(part) in words or number(part, ".") in numbers for part in own) for own in parts]
    return np.asarray(np.array(found, dtype=bool)[positions])


def column_named(table: Table, keyword: str, name: str) -> Column:
    """The column that the user means by `name` in the option `keyword`."""
    return table.columns[find(keyword, name, table.names) or 0]


def _without_flagged(table: Table, flags: Sequence[str], report: Report) -> Table:
    """Each value whose own flag is among `flags` becomes missing."""
    by_name, columns, count = {column.name: column for column in table.columns}, [], 0
    for column in table.columns:
        if column.flags is not None:
            flagged = _holding(by_name[column.flags], flags, codes=True)
            column, count = attrs.evolve(column, cells=np.where(flagged, "", column.texts())), count + flagged.sum()
        columns.append(column)
    report.notes.append(f"cells dropped by their flags, in all columns: {count:,}")
    return attrs.evolve(table, columns=columns)


def selected_rows(table: Table, options: Options, report: Report) -> Table:
    """The rows that `where` keeps and `drop` leaves."""
    for name, wanted in options.where.items():
        column = column_named(table, "where", name)
        for text in wanted:
            if not _holding(column, [text]).any():
                found = listed(map(quoted, pd.unique(column.texts())), 60)
                raise InputError(f"no row has {quoted(text)} in {quoted(column.name)} for {option('where')}: {found}")
        kept = _holding(column, wanted)
        table = table.select(kept)
        report.notes.append(f"kept by {quoted(column.name)}: {kept.sum():,} of {len(kept):,} rows")
    for name, unwanted in options.drop.items():
        if name == "flag" and any(column.flags for column in table.columns) and "flag" not in table.names:
            table = _without_flagged(table, unwanted, report)
            continue
        column = column_named(table, "drop", name)
        dropped = _holding(column, unwanted, codes=True)
        if dropped.all():
            raise InputError(f"{option('drop')} leaves no row, as all have that in {quoted(column.name)}")
        table = table.select(~dropped)
        report.notes.append(f"dropped by {quoted(column.name)}: {dropped.sum():,} of {len(dropped):,} rows")
    return table
