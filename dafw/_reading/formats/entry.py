"""Reads observations as users have them. The modules that need pandas or xarray are imported at the first call."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from dafw._observing.observations import Observations
from dafw._reading.formats.format import Format
from dafw._reading.tables.options import Options
from dafw._support import DafwWarning, PathLike, pd, xr


def read_observations(
    source: PathLike | pd.DataFrame | xr.Dataset,
    *,
    time: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    value: str | Sequence[str] | None = None,
    sigma: str | None = None,
    station: str | None = None,
    places: Mapping[str, float | tuple[float, ...]] | float | tuple[float, ...] | None = None,
    absolute_error: float | None = None,
    relative_error: float | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    date_order: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    z: str | None = None,
    variable: Mapping[str, str] | str | None = None,
    format: Format | type[Format] | str | None = None,
    where: Mapping[str, Any] | None = None,
    drop: Mapping[str, Any] | None = None,
    units: str | None = None,
    kind: str | None = None,
) -> Observations:
    """Read observations from a text, Excel or netCDF file, a file of a registered `Format`, a DataFrame or a Dataset.

    What cannot be read, or could be read in two ways, raises `InputError`. What is assumed or left out
    gives a `DafwWarning`. The limits are 10 million cells, and 200 MB for text and unpacked workbooks.

    Args:
        source: the kind of a file is told by its content.
        time, x, y, z, value, sigma, station: the columns or variables, by default those of the same names.
            A unique part of a name will do, and so will a position such as "#2". Several columns for `time`
            are joined, such as a date and a time of day. Several for `value` are one station each.
            With sigma="none", no column is taken for the errors. With time="none" the table has no times, which
            will do for `analyse`.
        variable: which of the model's variables is measured. It is the column that says so, or the name for all
            rows, or a name for each column of values.
        places: each station's x or (x, y), where stations are columns or are named in a station column.
            A single x or (x, y) is the place of every row.
        absolute_error, relative_error: rows with no sigma get `absolute_error + relative_error * abs(value)`.
        missing: further words or numbers that mean a missing value. Codes such as -9999 are guessed
            unless it holds a number or "none".
        date_order: "dmy", "mdy" or "ymd".
        date_format: a `strptime` pattern, "excel" for serial days, or "unix" for seconds since 1970.
        time_zone: such as "Europe/Berlin" or "UTC-04:00". Times with no offset are in it, and all are shown in it.
        encoding, separator, decimal: for text, if they cannot be told from the file.
        sheet: the name of a workbook's sheet.
        format: a `Format` or its name, in place of the one that is recognised. "general" reads a plain table.
        where: for some columns, the one or several contents that a row must have, as in {"site": ["A", "B"]}.
        drop: the same for rows to leave out, as in {"flag": "e"}. One of several codes in a cell is enough.
        units: those to convert the values to, or to give them if the file states none. "none" ignores the file's.
        kind: the column that gives each row's kind, or one name for all rows, such as "sst". By default it is a
            column of text named "kind", and "none" ignores that.
    """
    keywords = {name: given for name, given in locals().items() if name != "source"}
    return read_with_notes(source, keywords)[0]


def read_with_notes(source: Any, keywords: Mapping[str, Any]) -> tuple[Observations, list[str]]:
    """The observations, and a few lines on what was understood."""
    options = Options(**keywords)
    from dafw._reading.formats.sources import read_source
    from dafw._reading.tables.table import Report

    report = Report()
    try:
        return read_source(source, options, report), report.notes
    finally:  # an assumption often explains the error that follows it
        for message in dict.fromkeys(report.warnings):
            warnings.warn(message, DafwWarning, stacklevel=3)
