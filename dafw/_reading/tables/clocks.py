"""Finds the time of day in a cell, and joins the columns over which a time is spread."""

import re
from collections.abc import Sequence

import attrs
import numpy as np

from dafw._reading.tables.names import WHOLE_TIMES, stem, time_stem, words
from dafw._reading.tables.numbers import missing_words, to_numbers
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import Column, Report, listed, quoted
from dafw._reading.tables.zones import is_zone_column
from dafw._support import InputError

_CLOCK = re.compile(
    r"(?:(?<=\d)T|(?<![\d:+-])|(?<=\d{8}T)|(?<=[/.]\d\d-)|(?<=[/.]\d{4}-))"
    r"(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\b\.?)?)"
    r"|(?<=\d)T(\d\d(?:\d\d){0,2}(?:\.\d+)?)|(?<=\s)(\d\d?\s*[ap]m\b)",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}([-/. ])\w{1,9}\1\d{2,4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4}|(19|20)\d\d[01]\d[0-3]\d")
_HHMM = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?")
_CLOCK_NAME = re.compile(r"((sampl\w+|collection|start|obs\w*|local) ?)?(time|tm|clock|hhmm)( of day)?|(uhr)?zeit")
_FRACTIONS = {r"(time )?(ms|msecs?|millis\w*)": 1e-3, r"(time )?micros\w*": 1e-6, r"(time )?(frac\w*|sub) ?sec\w*": 1}


def split(text: str) -> tuple[str, str, str]:
    """The date, the time of day and the zone."""
    found = _CLOCK.search(text)
    if found is None:
        return text, "", ""
    before, after = text[: found.start()], text[found.end() :].strip()
    if not before or (len(after) == 4 and after.isdecimal()):  # '09:30 5 Mar 2024' and 'Mar 5 09:30:00 2024'
        before, after = f"{before} {after}", ""
    return before.strip(), found[found.lastindex or 0], after


def _kind(column: Column) -> str:
    """What a column holds: "clock", "date", "both", "hhmm" for numbers that could be clock times, or ""."""
    texts = [text for text in column.sample() if re.search(r"\d", text)]
    parts = [split(text) for text in texts]
    if any(clock and not date for date, clock, _ in parts):
        return "clock"
    if any(_DATE.fullmatch(date) for date, _, _ in parts):  # a spreadsheet's date is a time at midnight
        return "both" if any(clock.strip("0:.") for _, clock, _ in parts) else "date"
    width = _width(texts)
    return "hhmm" if any(text[2:] for text in texts) and all(_HHMM.fullmatch(t.zfill(width)) for t in texts) else ""


def _width(texts: Sequence[str]) -> int:
    """The digits of HHMM or HHMMSS, whose leading zeros a spreadsheet may have dropped."""
    return 6 if any(text[4:] for text in texts) else 4


def _fraction_unit(column: Column) -> float:
    """The seconds in one unit of a column that is named as the fractions of a second, or 0."""
    name = "" if column.name in ("mS", "MS") else words(column.name)  # millisiemens, or initials
    return next((unit for pattern, unit in _FRACTIONS.items() if re.fullmatch(pattern, name)), 0)


def _partners(column: Column, others: list[Column], named: bool, report: Report) -> list[Column]:
    """The date and the time of day, where `column` is only one of them."""
    if (kind := _kind(column)) == "both":
        return [column]
    kinds = {other: _kind(other) for other in others}
    if kind == "date":
        found = [other for other in others if kinds[other] == "clock" or re.fullmatch(r"hour|hr|hh", stem(other.name))]
        clocks = [o for o in others if kinds[o] in ("clock", "hhmm") and _CLOCK_NAME.fullmatch(time_stem(o.name))]
        if len(clocks) == 1 and not named:
            return [column, *clocks]
        found = clocks or found + [other for other in others if kinds[other] == "both"]
    else:
        found = [o for o in others if kinds[o] == "date" and (stem(o.name) == "date" or not o.sample()[0].isdecimal())]
        wholes = [other for other in others if kinds[other] == "both" and time_stem(other.name) in WHOLE_TIMES]
        if kind == "clock" and len(wholes) == 1 and not named:
            return wholes
        dates = [other for other in found if time_stem(other.name) == "date"] or found
        padded = kind == "hhmm" and dates and any(re.fullmatch(r"0\d{3}|0\d{5}", text) for text in column.texts())
        if len(dates) == 1 and (kind == "clock" or padded):
            return [*dates, column]
        unitless = not re.search(r"[(\[](?!hhmm)", column.name.lower())  # a unit such as (s) marks model times
        if len(dates) == 1 and kind == "hhmm" and unitless and not named and min(map(len, column.sample())) > 2:
            report.warnings.append(f"{column.where(0)} is read as HHMM; for model times, give {option('time')}")
            return [*dates, column]
    if found:
        names = listed(quoted(other.name) for other in found)
        report.warnings.append(f"the dates or times in {names} are not used; to join them, repeat {option('time')}")
    return [column]


def _joined(columns: Sequence[Column], options: Options, report: Report) -> Column:
    names, units = (" + ".join(getattr(column, field) for column in columns) for field in ("name", "unit"))
    yearless = {"month", "day"} <= set(words(names).split()) and not re.search(r"\by|year", words(names))
    if yearless and not options.date_format:
        raise InputError(f"the columns {quoted(names)} have no year; add a column of years to {option('time')}")
    missing = missing_words(options)
    pieces = [["" if text.casefold() in missing else text for text in column.texts()] for column in columns]
    if any(text[:1].isdecimal() for text in pieces[1]):  # a spreadsheet's date is a time at midnight
        pieces[0] = [re.sub(r"(?<=\d)[T ]00:00(:00)?$", "", text) for text in pieces[0]]
    if len(columns) == 2 and not options.date_format and (kind := _kind(columns[1])) in ("clock", "hhmm"):
        if kind == "hhmm":
            width = _width(pieces[1])
            pieces[1] = [text and re.sub(r"(\d\d)(?=\d)", r"\1:", text.zfill(width)) for text in pieces[1]]
        blank = np.array([bool(date) and not clock for date, clock in zip(*pieces, strict=True)])
        report.warn_of(columns[1], blank, "is read as midnight")
        pieces[1] = [text or "00:00" for text in pieces[1]]
    cells = [" ".join(row) if all(row) else "" for row in zip(*pieces, strict=True)]
    return Column(names, np.array(cells, dtype=object), columns[0].row, units)


def _with_fraction(time: Column, column: Column, options: Options, report: Report) -> Column | None:
    counts, unit = np.nan_to_num(to_numbers(column, options).values), _fraction_unit(column)
    fitting = ((seconds := counts * unit) >= 0) & (seconds < 1) & ((unit == 1) | (counts % 1 == 0))
    if options.date_format or time.time_zone or _kind(time) == "" or not fitting.all():
        report.warnings.append(f"column {quoted(column.name)} is not added to the times as fractions of a second")
        return None
    whole = re.compile(r"(?<![\d:+-])(\d\d?:\d\d)(:\d\d)?(?![.,:\d])")
    digits = [f"{part:.6f}"[1:] for part in np.minimum(seconds, 0.999999)]  # rounding up would lose the second
    cells = [
        whole.sub(lambda found, end=end: f"{found[1]}{found[2] or ':00'}{end}", text, 1)  # type: ignore[misc]
        for text, end in zip(time.texts(), digits, strict=True)
    ]
    return attrs.evolve(time, cells=np.array(cells, dtype=object), spelling=None)


def whole_time(
    columns: list[Column], others: list[Column], options: Options, report: Report
) -> tuple[Column, list[Column]]:
    """One column of times from the chosen `columns` and the `others` that complete them, and all that went into it."""
    others = [other for other in others if not other.spent]
    if not options.date_format:  # these two kinds are not joined as text
        apart = [column for column in columns[1:] if _fraction_unit(column) or is_zone_column(column)]
        columns, others = [column for column in columns if column not in apart], apart + others
    if len(columns) == 1:
        columns = _partners(columns[0], others, bool(options.time or columns[0].time_zone), report)
    halves = [other for other in others if other.plain() and {*map(str.upper, other.sample() or [""])} <= {"AM", "PM"}]
    if halves and not options.date_format and not any(re.search("(?i)[ap]m$", t) for t in columns[-1].sample()):
        columns = [*columns, halves[0]] if _kind(columns[-1]) in ("clock", "both") else columns
    time = columns[0] if len(columns) == 1 else _joined(columns, options, report)
    fraction = next(filter(_fraction_unit, others), None)
    exact = None if fraction is None else _with_fraction(time, fraction, options, report)
    return (time, columns) if fraction is None or exact is None else (exact, [*columns, fraction])
