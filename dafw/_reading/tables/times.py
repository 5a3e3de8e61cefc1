"""Reads a time column as model times or as calendar times."""

import contextlib
import re

import attrs
import numpy as np
import pandas as pd

from dafw._reading.tables import zones
from dafw._reading.tables.clocks import split
from dafw._reading.tables.dates import read_dates
from dafw._reading.tables.numbers import checked, filled_texts, to_numbers
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import Column, Report, Table, as_text, quoted
from dafw._support import AnyArray, Array, InputError

_CLOCK_PARTS = re.compile(r"(\d\d?)(?::?([0-5]\d))?(?::?([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_ISO_SHAPE = re.compile(rb"(0000-00-00(?:[T ]00:00(?::00(?:\.0{1,6})?)?)?)((?<=:00)Z|(?<=:00)[-+]00:00|(?<=\.000)Z|)")
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_ORIGINS = {"excel": ("1899-12-30", 86_400_000), "unix": ("1970-01-01", 1000)}


def _plain_iso(cells: AnyArray) -> tuple[AnyArray, Array] | None:
    """The commonest form, which NumPy reads far faster. Any doubt is left to the general way, which names the row."""
    with contextlib.suppress(ValueError, TypeError):
        first = as_text(cells[0]).encode().translate(_ZEROS)
        found = _ISO_SHAPE.fullmatch(first)
        if not found:
            return None
        written = cells.astype(f"S{len(first) + 1}")  # one more, so that a longer cell differs
        if written.tobytes().translate(_ZEROS) != (first + b"\0") * len(cells):
            return None
        parts = written.view([("local", f"S{found.end(1)}"), ("zone", f"S{len(found[2]) + 1}")])
        changes = np.flatnonzero(np.append(True, parts["zone"][1:] != parts["zone"][:-1]))
        offsets = np.array([zones.offset_seconds(text.decode()) for text in parts["zone"][changes]])
        local = parts["local"].astype("datetime64[us]")
        if local.min() >= np.datetime64("0001") and not (found[2] and np.isnan(offsets).any()):
            return local, np.repeat(offsets, np.diff(changes, append=len(cells)))
    return None


def _microseconds(clock: str) -> int:
    """The time since midnight, or -1 if there is no such time of day."""
    found = _CLOCK_PARTS.fullmatch(clock or "0")
    if found is None or (found[4] and not 1 <= int(found[1]) <= 12):
        return -1
    hours = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    seconds = 3600 * hours + 60 * int(found[2] or 0) + float((found[3] or "0").replace(",", "."))
    return round(seconds * 1e6) if seconds <= 86400 else -1


def _spelled(column: Column, options: Options, zone: str | None, report: Report) -> tuple[AnyArray, Array]:
    """The wall-clock times and offsets in a column of text without gaps."""
    codes, distinct = pd.factorize(column.cells)
    dates, clocks, ends = np.array([split(text) for text in distinct], dtype=object).T[:, codes]
    advice = f"Give both the date's and the time's column with {option('time')}, or write times as numbers"
    column.refuse(dates == "", f"has no date. {advice}")
    codes, distinct = pd.factorize(clocks)
    elapsed = np.array([_microseconds(clock) for clock in distinct])[codes]
    column.refuse(elapsed < 0, "has an impossible time of day")
    local = read_dates(dates, column, options, report) + elapsed.astype("timedelta64[us]")
    offsets = zones.stated_offsets(ends, local, zone=zone, column=column, report=report)
    advice = f"name its zone with {option('time_zone')}; for another form, give {option('date_format')}"
    column.refuse(np.isnan(offsets) & (ends != ""), f"ends in no known offset. For an abbreviation, {advice}")
    return local, offsets


def _formatted(column: Column, pattern: str, zone: str | None) -> tuple[AnyArray, Array]:
    try:
        times = pd.to_datetime(column.cells, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"{option('date_format')} cannot be used: {error}") from None
    column.refuse(np.asarray(times.isna()), f"does not fit {pattern!r}, given as {option('date_format')}")
    if zone and pattern.endswith("%z"):  # the offsets are needed, to be compared with the zone
        local = pd.to_datetime(column.cells, format=pattern[:-2], exact=False).as_unit("us")
        return local.to_numpy(), np.array((local - times.tz_convert(None)).total_seconds())
    offset = 0.0 if re.search("%[zZ]", pattern) else np.nan
    return times.tz_convert(None).as_unit("us").to_numpy(), np.full(len(times), offset)


def _from_text(column: Column, options: Options, zone: str | None, report: Report) -> tuple[AnyArray, Array]:
    pattern = options.date_format
    found = None if pattern else _plain_iso(column.cells)
    if found:
        return found
    texts = np.array(filled_texts(column, options), dtype=object)
    rows = np.flatnonzero(texts != "")
    local, offsets = np.full(len(texts), np.datetime64("NaT", "us")), np.full(len(texts), np.nan)
    if len(rows):
        filled = attrs.evolve(column, cells=texts, spelling=None).select(rows)
        found = _formatted(filled, pattern, zone) if pattern else _plain_iso(filled.cells)
        local[rows], offsets[rows] = found or _spelled(filled, options, zone, report)
    return local, offsets


def _from_count(column: Column, options: Options) -> tuple[AnyArray, Array]:
    origin, milliseconds = _ORIGINS[str(options.date_format)]
    elapsed = checked(column, to_numbers(column, options)) * milliseconds
    column.refuse(abs(elapsed) > 3e13, f"is out of range for {options.date_format} times")
    # A spreadsheet keeps times to the millisecond, and the digits beyond that are rounding error.
    elapsed = np.rint(elapsed) * 1000 if options.date_format == "excel" else np.rint(elapsed * 1000)
    offset = 0.0 if options.date_format == "unix" else np.nan
    return np.datetime64(origin, "us") + elapsed.astype("timedelta64[us]"), np.full(len(elapsed), offset)


def _model_times(column: Column, options: Options, report: Report) -> Array | None:
    """The column as numbers, unless most of its cells are something else."""
    sample = column.select(np.arange(0, len(column.cells), len(column.cells) // 200 + 1))
    for part in (sample, column):  # the sample spares a pass over calendar times
        found = to_numbers(part, options)
        if found.unreadable.sum() > np.isfinite(found.values).sum():
            return None
    times = checked(column, found)
    for keyword in ("time_zone", "date_order"):
        if getattr(options, keyword):
            raise InputError(
                f"{option(keyword)} needs calendar times, and column {quoted(column.name)} holds numbers; "
                f"if they stand for dates, give {option('date_format')}"
            )
    known = times[~np.isnan(times)]
    for low, high, kind, pattern in (
        (25_000, 60_000, "a spreadsheet's serial dates", "excel"),
        (19_000_101, 21_001_231, "dates", "%Y%m%d"),
        (190_001_010_000, 210_012_312_400, "dates", "%Y%m%d%H%M"),
        (5e8, 4e9, "Unix times", "unix"),
    ):
        if len(known) and low <= known.min() and known.max() <= high:
            report.warnings.append(
                f"column {quoted(column.name)} is read as model times, but its numbers could be {kind}; "
                f"if they are, give {pattern} as {option('date_format')}"
            )
    return times


def read_times(
    column: Column, options: Options, report: Report, *, table: Table, places: list[AnyArray]
) -> tuple[AnyArray, str | None]:
    """The times and their zone. Times with a zone are in UTC, and missing ones are NaN or NaT."""
    zone = None if options.time_zone is None else zones.given_zone(options.time_zone)
    if column.cells.dtype.kind == "m":
        raise InputError(
            f"column {quoted(column.name)} holds durations, which have no model unit; "
            "divide them by one, such as np.timedelta64(1, 'h')"
        )
    if column.cells.dtype.kind == "M":
        local = pd.DatetimeIndex(column.cells).round("us").as_unit("us").to_numpy()
        if column.time_zone is not None:
            return local, zone or column.time_zone
        offsets = np.full(len(local), np.nan)
    elif options.date_format in _ORIGINS:
        local, offsets = _from_count(column, options)
    else:
        times = None if options.date_format else _model_times(column, options, report)
        if times is not None:
            return times, None
        local, offsets = _from_text(column, options, zone, report)
    return zones.in_zone(local, offsets, zone=zone, column=column, table=table, places=places, report=report)
