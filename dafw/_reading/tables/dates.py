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


def _date(parts: list[str], order: str) -> datetime.date | None:
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdecimal():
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


def read_dates(texts: AnyArray, column: Column, options: Options, report: Report) -> AnyArray:
    """The day of each of `texts`, which are the date parts of the cells of `column`."""
    codes, distinct = pd.factorize(texts)
    parts = [_parts(text) for text in distinct]
    year_first = np.array([bool(part) and len(part[0]) == 4 and part[0].isdecimal() for part in parts])
    orders = (options.date_order,) if options.date_order else ("ymd",) if year_first.all() else DATE_ORDERS
    readings = {order: np.array([_date(part, order) for part in parts], "datetime64[D]") for order in orders}
    closest = min(readings, key=lambda order: int(np.isnat(readings[order][codes]).sum()))
    if not options.date_order:
        unreadable = np.logical_and.reduce([np.isnat(days) for days in readings.values()])
        column.refuse(unreadable[codes], f"is not a time. Correct it, or give its form with {option('date_format')}")
    advice = f"Correct it, or give the right {option('date_order')}"
    column.refuse(np.isnat(readings[closest])[codes], f"is no date with the {_ORDER_NAMES[closest]}. {advice}")
    if year_first.any() and not options.date_order:
        # A spreadsheet in the wrong locale converts the dates up to the 12th, wrongly, and leaves the rest as text.
        numeric = np.array([all(map(str.isdecimal, part)) for part in parts])
        advice = f"Check both kinds, then give {option('date_order')}"
        column.refuse((numeric & ~year_first)[codes], f"is unlike the dates that start with their year. {advice}")
    valid: dict[str, AnyArray] = {}
    for order, days in readings.items():
        if not np.isnat(days).any() and not any(np.array_equal(days, other) for other in valid.values()):
            valid[order] = days
    stated = _STATED.search(f"{column.name} {column.unit}".lower())
    if stated and (order := "".join(stated.groups())) in readings and not np.isnat(readings[order]).any():
        closest, valid = order, {order: readings[order]}
    elif stated and order in readings:
        report.warnings.append(f"the dates do not fit {stated[0]!r} in the header {quoted(column.name)}")
    chosen = closest if len(valid) == 1 else _only_sensible(valid)
    if chosen is None:
        first, *rest = valid.values()
        index = int(np.logical_or.reduce([first != days for days in rest])[codes].argmax())
        choices = " or ".join(f"{days[codes[index]]} ({_ORDER_NAMES[order]}: {order})" for order, days in valid.items())
        raise InputError(f"{column.where(index)} is ambiguous: {choices}. Choose with {option('date_order')}")
    if len(valid) > 1:
        report.warnings.append(
            f"dates are read with the {_ORDER_NAMES[chosen]}, the only order in which they run forwards, "
            f"so {column.where(0)} is on {valid[chosen][0]}; to be sure, give {chosen} as {option('date_order')}"
        )
    if not year_first.all() and all(map(str.isdecimal, parts[int(year_first.argmin())])):
        report.notes.append(f"date order: {_ORDER_NAMES[chosen]} ({chosen})")
    short = np.array([all(len(piece) < 4 or piece.isalpha() for piece in part) for part in parts])
    if (late := short & (valid[chosen] >= np.datetime64("2050"))).any():
        report.warnings.append(
            f"{column.where(int(late[codes].argmax()))} is read as {valid[chosen][late][0]}; "
            "write years before 1969 with four digits"
        )
    return np.asarray(valid[chosen][codes])
