"""Reads the date part of calendar times, and settles the order of day, month and year."""

import datetime
import re

import numpy as np
import pandas as pd

from dafw._reading.tables.options import DATE_ORDERS, Options, option
from dafw._reading.tables.table import Column, Report, quoted
from dafw._support import AnyArray, InputError

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: count for count, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_FILLER = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|at)\b|[年月日]")
_STATED = re.compile(r"(?<![a-z])([dmy])\1*[-/._ ]?(?!\1)([dm])\2*[-/._ ]?(?!\1|\2)([dmy])\3*(?![a-z])")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def _parts(text: str) -> list[str]:
    text = _FILLER.sub(" ", text.lower()).strip(" ,_")
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return list(compact.groups())
    if re.fullmatch(r"\d{4}[-/]\d\d", text):  # monthly data
        return [text[:4], text[5:], "1"]
    return re.findall(r"\d+|[a-z]+|[^-/.,\s]", text)


def _starts_with_year(parts: list[str]) -> bool:
    return bool(parts) and len(parts[0]) == 4 and parts[0].isdecimal()


def _date(parts: list[str], order: str) -> datetime.date | None:
    if len(parts) != 3:
        return None
    if _starts_with_year(parts):
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS and (len(parts[2]) == 4 or order == "mdy"):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
        return datetime.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None


def _only_sensible(readings: dict[str, AnyArray]) -> str | None:
    """The order, if any, whose dates run forwards while the others jump back and span ten times as long."""
    forwards = [order for order, days in readings.items() if (days[1:] >= days[:-1]).all()]
    if len(forwards) != 1 or len(readings[forwards[0]]) < 5:
        return None
    spans = {order: days.max() - days.min() for order, days in readings.items()}
    span = spans.pop(forwards[0])
    return forwards[0] if all(other > 10 * span for other in spans.values()) else None


class _Dates:
    """The distinct dates of a column, and their `readings`: the days that they mean in each order, or NaT."""

    def __init__(self, texts: AnyArray, column: Column, given_order: str | None) -> None:
        self.column, self.given_order = column, given_order
        self.codes, distinct = pd.factorize(texts)
        self.parts = [_parts(text) for text in distinct]
        self.year_first = np.array([_starts_with_year(parts) for parts in self.parts])
        self.numeric = np.array([all(map(str.isdecimal, parts)) for parts in self.parts])
        possible = ("ymd",) if self.year_first.all() else DATE_ORDERS
        self.readings = {
            order: np.array([_date(parts, order) for parts in self.parts], "datetime64[D]")
            for order in ([given_order] if given_order else possible)
        }

    def require_one_form(self) -> None:
        """Refuse the dates unless one order fits them all."""
        unfit = {order: np.isnat(days)[self.codes] for order, days in self.readings.items()}
        if not self.given_order:
            advice = f"Correct it, or give its form with {option('date_format')}"
            self.column.refuse(np.logical_and.reduce(list(unfit.values())), f"is not a time. {advice}")
        closest = min(unfit, key=lambda order: int(unfit[order].sum()))
        advice = f"Correct it, or give the right {option('date_order')}"
        self.column.refuse(unfit[closest], f"is no date with the {_ORDER_NAMES[closest]}. {advice}")
        if self.year_first.any() and not self.given_order:
            # A spreadsheet in the wrong locale converts the dates up to the 12th, wrongly, and leaves the rest as text.
            unlike = self.numeric & ~self.year_first
            advice = f"Check both kinds, then give {option('date_order')}"
            self.column.refuse(unlike[self.codes], f"is unlike the dates that start with their year. {advice}")

    def fitting(self, report: Report) -> dict[str, AnyArray]:
        """The reading that the header states if it fits, or else each different one that fits."""
        stated = _STATED.search(f"{self.column.name} {self.column.unit}".lower())
        order = "".join(stated.groups()) if stated else ""
        if stated and order in self.readings:
            if not np.isnat(self.readings[order]).any():
                return {order: self.readings[order]}
            report.warnings.append(f"the dates do not fit {stated[0]!r} in the header {quoted(self.column.name)}")
        found: dict[str, AnyArray] = {}
        for order, days in self.readings.items():
            if not np.isnat(days).any() and not any(np.array_equal(days, other) for other in found.values()):
                found[order] = days
        return found

    def guess_order(self, readings: dict[str, AnyArray], report: Report) -> str:
        """The only sensible one of several `readings`, with a warning. If there is none, the user must choose."""
        chosen = _only_sensible(readings)
        if chosen is None:
            first, *rest = readings.values()
            row = int(np.logical_or.reduce([first != days for days in rest])[self.codes].argmax())
            code = self.codes[row]
            choices = " or ".join(f"{days[code]} ({_ORDER_NAMES[order]}: {order})" for order, days in readings.items())
            raise InputError(f"{self.column.where(row)} is ambiguous: {choices}. Choose with {option('date_order')}")
        report.warnings.append(
            f"dates are read with the {_ORDER_NAMES[chosen]}, the only order in which they run forwards, so "
            f"{self.column.where(0)} is on {readings[chosen][0]}; to be sure, give {chosen} as {option('date_order')}"
        )
        return chosen

    def warn_of_century(self, days: AnyArray, report: Report) -> None:
        """Warn where a year of two digits is read as one far in the future."""
        short = np.array([all(len(part) < 4 or part.isalpha() for part in parts) for parts in self.parts])
        late = short & (days >= np.datetime64("2050"))
        if late.any():
            where = self.column.where(int(late[self.codes].argmax()))
            report.warnings.append(f"{where} is read as {days[late][0]}; write years before 1969 with four digits")


def read_dates(texts: AnyArray, column: Column, options: Options, report: Report) -> AnyArray:
    """The day of each of `texts`, which are the date parts of the cells of `column`."""
    dates = _Dates(texts, column, options.date_order)
    dates.require_one_form()
    readings = dates.fitting(report)
    order = next(iter(readings)) if len(readings) == 1 else dates.guess_order(readings, report)
    if not dates.year_first.all() and dates.numeric[dates.year_first.argmin()]:
        report.notes.append(f"date order: {_ORDER_NAMES[order]} ({order})")
    dates.warn_of_century(readings[order], report)
    return np.asarray(readings[order][dates.codes])
