"""Finds the time of day in a cell, and joins the columns over which a time is spread."""

import re
from collections.abc import Sequence

import attrs
import numpy as np

from dafw._reading.tables.names import WHOLE_TIMES, stem, time_stem, words
from dafw._reading.tables.numbers import filled_texts, to_numbers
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


def _of_kind(kinds: dict[Column, str], *wanted: str) -> list[Column]:
    return [column for column, kind in kinds.items() if kind in wanted]


def _left_alone(column: Column, candidates: list[Column], report: Report) -> list[Column]:
    if candidates:
        names = listed(quoted(other.name) for other in candidates)
        report.warnings.append(f"the dates or times in {names} are not used; to join them, repeat {option('time')}")
    return [column]


def _with_clock(date: Column, kinds: dict[Column, str], report: Report, *, named: bool) -> list[Column]:
    """A column of dates and its time of day, if only one of the columns in `kinds` is named as that."""
    clocks = [other for other in _of_kind(kinds, "clock", "hhmm") if _CLOCK_NAME.fullmatch(time_stem(other.name))]
    if len(clocks) == 1 and not named:
        return [date, *clocks]
    unnamed = [other for other in kinds if kinds[other] == "clock" or stem(other.name) in ("hour", "hr", "hh")]
    return _left_alone(date, clocks or unnamed + _of_kind(kinds, "both"), report)


def _is_hhmm(column: Column, report: Report, *, named: bool) -> bool:
    """Whether numbers that could be times of day or model times are taken as times of day."""
    if any(re.fullmatch(r"0\d{3}|0\d{5}", text) for text in column.texts()):
        return True
    has_unit = re.search(r"[(\[](?!hhmm)", column.name.lower())  # a unit such as (s) marks model times
    if has_unit or named or min(map(len, column.sample())) <= 2:
        return False
    report.warnings.append(f"{column.where(0)} is read as HHMM; for model times, give {option('time')}")
    return True


def _with_date(clock: Column, kind: str, kinds: dict[Column, str], report: Report, *, named: bool) -> list[Column]:
    """A column without dates and the one among `kinds` that has them, if it holds times of day."""
    found = [day for day in _of_kind(kinds, "date") if stem(day.name) == "date" or not day.sample()[0].isdecimal()]
    dates = [other for other in found if time_stem(other.name) == "date"] or found
    if len(dates) == 1 and (kind == "clock" or (kind == "hhmm" and _is_hhmm(clock, report, named=named))):
        return [*dates, clock]
    return _left_alone(clock, found, report)


def _partners(column: Column, others: list[Column], report: Report, *, named: bool) -> list[Column]:
    """The date and the time of day, where `column` is only one of them. A `named` column was the user's choice."""
    kind = _kind(column)
    if kind == "both":
        return [column]
    kinds = {other: _kind(other) for other in others}
    if kind == "date":
        return _with_clock(column, kinds, report, named=named)
    wholes = [other for other in _of_kind(kinds, "both") if time_stem(other.name) in WHOLE_TIMES]
    if kind == "clock" and len(wholes) == 1 and not named:
        return wholes
    return _with_date(column, kind, kinds, report, named=named)


def _half_of_day(clock: Column, others: list[Column]) -> list[Column]:
    """The column of AM and PM among `others`, if there is one and `clock` needs it."""
    halves = [other for other in others if other.plain() and {*map(str.upper, other.sample() or [""])} <= {"AM", "PM"}]
    if not halves or any(re.search("(?i)[ap]m$", text) for text in clock.sample()):
        return []
    return halves[:1] if _kind(clock) in ("clock", "both") else []


def _clock_texts(column: Column, texts: list[str], dates: list[str], report: Report) -> list[str]:
    """The `texts` of a column with colons, and with midnight in the gaps, if it holds times of day."""
    kind = _kind(column)
    if kind not in ("clock", "hhmm"):
        return texts
    if kind == "hhmm":
        width = _width(texts)
        texts = [text and re.sub(r"(\d\d)(?=\d)", r"\1:", text.zfill(width)) for text in texts]
    blank = np.array([bool(date) and not clock for date, clock in zip(dates, texts, strict=True)])
    report.warn_of(column, blank, "is read as midnight")
    return [text or "00:00" for text in texts]


def _require_year(names: str) -> None:
    if {"month", "day"} <= set(words(names).split()) and not re.search(r"\by|year", words(names)):
        raise InputError(f"the columns {quoted(names)} have no year; add a column of years to {option('time')}")


def _joined(columns: Sequence[Column], options: Options, report: Report) -> Column:
    """One column with the text of all `columns`, which is empty where any of them is."""
    names = " + ".join(column.name for column in columns)
    if not options.date_format:
        _require_year(names)
    pieces = [filled_texts(column, options) for column in columns]
    if any(text[:1].isdecimal() for text in pieces[1]):  # a spreadsheet's date is a time at midnight
        pieces[0] = [re.sub(r"(?<=\d)[T ]00:00(:00)?$", "", text) for text in pieces[0]]
    if len(columns) == 2 and not options.date_format:
        pieces[1] = _clock_texts(columns[1], texts=pieces[1], dates=pieces[0], report=report)
    cells = [" ".join(row) if all(row) else "" for row in zip(*pieces, strict=True)]
    return Column(names, np.array(cells, dtype=object), columns[0].row, " + ".join(column.unit for column in columns))


def _with_fraction(time: Column, column: Column, options: Options, report: Report) -> Column | None:
    counts, unit = np.nan_to_num(to_numbers(column, options).values), _fraction_unit(column)
    seconds = counts * unit
    fitting = (seconds >= 0) & (seconds < 1) & ((unit == 1) | (counts % 1 == 0))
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


def _stands_apart(column: Column) -> bool:
    """Whether a part of the time is of a kind that is not joined as text."""
    return bool(_fraction_unit(column)) or is_zone_column(column)


def whole_time(
    columns: list[Column], others: list[Column], options: Options, report: Report
) -> tuple[Column, list[Column]]:
    """One column of times from the chosen `columns` and the `others` that complete them, and all that went into it."""
    others = [other for other in others if not other.spent]
    if not options.date_format:
        apart = list(filter(_stands_apart, columns[1:]))
        columns, others = [column for column in columns if column not in apart], apart + others
    if len(columns) == 1:
        columns = _partners(columns[0], others, report, named=bool(options.time or columns[0].time_zone))
    if not options.date_format:
        columns = columns + _half_of_day(columns[-1], others)
    time = columns[0] if len(columns) == 1 else _joined(columns, options, report)
    fractions = list(filter(_fraction_unit, others))
    exact = _with_fraction(time, fractions[0], options, report) if fractions else None
    return (exact, [*columns, fractions[0]]) if exact else (time, columns)
