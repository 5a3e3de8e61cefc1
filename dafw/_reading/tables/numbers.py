"""Turns cells into numbers: decimal marks, missing values and detection limits."""

import math
import re
import unicodedata
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import Column, Report, as_text
from dafw._support import AnyArray, Array, InputError, Mask

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing", "no data"}
_MISSING |= {"nodata", "-", "--", "---", "–", "—", "?", "."}
_NOT_DETECTED = re.compile(r"n\.?d\.?|bdl|<\s*[a-z]+|not detected|non-?detect", re.IGNORECASE)
_NINES = [float("9" * digits + tail) for digits in range(2, 11) for tail in ("", ".9", ".99", ".999")]
_RUNS = [sign * float(digit * digits) for digit in "78" for digits in range(4, 11) for sign in (-1, 1)[: digits - 3]]
_LIMITS = [-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1]
_CODES = np.array([*(-code for code in _NINES), *_NINES[4:], *_RUNS, *_LIMITS, -7999, -6999, -9998, -9990, -999.25])
_HUGE_CODES = np.array([1e20, 1e30, 1e31, 1e34, 1e35, 1e36, 1e37, 1e38, np.finfo(np.float32).max])


def _grouped(mark: str) -> str:
    other = re.escape("," if mark == "." else ".")
    return rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+"


_NUMBER = {
    mark: re.compile(rf"[-+]?(?:{_grouped(mark)}|\d*)(?:{re.escape(mark)}\d*)?(?:[eEdD][-+]?\d+)?") for mark in ".,"
}
# Each pattern finds whole cells in a column that is joined by line ends.
_START = r"(?m)^[<≤=( ]*[-+−]?"
_EITHER = r"[1-9]\d{0,2}[.,]\d{3}[-) ]*$"
_WITH_THOUSANDS = {mark: re.compile(rf"{_START}{_grouped(mark)}{re.escape(mark)}\d*[-) ]*$") for mark in ".,"}
_CLEAR = {
    mark: re.compile(rf"{_START}(?!{_EITHER})(?:\d[\d \xa0\u202f'’]*)?{re.escape(mark)}\d+(?:[eE][-+]?\d+)?[-) ]*$")
    for mark in ".,"
}
_UNCLEAR = {mark: re.compile(rf"{_START}[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}[-) ]*$") for mark in ".,"}
_MARK_ADVICE = f"give the decimal mark, '.' or ',', with {option('decimal')}"


def _missing_words(options: Options) -> set[str]:
    """The spellings of a missing cell, in lower case."""
    return _MISSING | {word.strip().casefold() for word in options.missing if math.isnan(number(word, "."))}


def filled_texts(column: Column, options: Options) -> list[str]:
    """The cells as text, which is empty for a missing one."""
    missing = _missing_words(options)
    return ["" if text.casefold() in missing else text for text in column.texts()]


def number(text: str, mark: str) -> float:
    """The finite number that `text` spells with this decimal mark, or NaN."""
    # Not every compatibility form: '10²' is not 102.
    if not text.isascii() and not any(unicodedata.category(character) == "No" for character in text):
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    text = text.strip()
    if not _NUMBER[mark].fullmatch(text):  # nor is '(1.5)', negative to an accountant but uncertain to a field worker
        return math.nan
    digits = re.sub(r"[^-+\deE]", lambda found: {mark: ".", "d": "e", "D": "e"}.get(found[0], ""), text)
    try:
        return float(digits) if math.isfinite(float(digits)) else math.nan
    except ValueError:
        return math.nan


def _as_lines(column: Column) -> str:
    return "\n".join(cell.strip() for cell in column.written() if isinstance(cell, str))


def _example(texts: dict[Column, str], pattern: re.Pattern[str]) -> str | None:
    """Where the first cell of this pattern is."""
    for column, text in texts.items():
        if found := pattern.search(text):
            return column.where(int((column.texts() == found[0].strip()).argmax()))
    return None


def _evident_mark(texts: dict[Column, str]) -> str | None:
    """The decimal mark that some cell proves, as 1.5 or 1.234,5 does and 1.234 does not."""
    point, comma = (_example(texts, _WITH_THOUSANDS[mark]) or _example(texts, _CLEAR[mark]) for mark in ".,")
    if point and comma:
        raise InputError(f"{comma} has a decimal comma, but {point} has a decimal point; use one of them")
    return "." if point else "," if comma else None


def _mark_among_commas(texts: dict[Column, str], separator: str | None, report: Report) -> str:
    """The decimal mark of columns in which some cell has a comma."""
    evident = _evident_mark(texts)
    if separator == ";" and not evident and not _example(texts, _UNCLEAR["."]):
        # Semicolons are chosen where the comma is the decimal mark.
        if cell := _example(texts, _UNCLEAR[","]):
            report.warnings.append(f"{cell} is read with a decimal comma; if the comma marks thousands, {_MARK_ADVICE}")
        return ","
    mark, other = ",." if evident == "," else ".,"
    cell = _example(texts, _UNCLEAR[other])
    if cell and not _example(texts, _WITH_THOUSANDS[mark]):
        raise InputError(f"{cell} is ambiguous, as {other!r} could mark decimals or thousands; {_MARK_ADVICE}")
    if mark == ",":
        report.notes.append("decimal mark: ','")
    return mark


def decimal_mark(columns: Sequence[Column], separator: str | None, report: Report) -> str:
    """The one decimal mark that fits all of `columns`."""
    written = [column for column in columns if column.cells.dtype.kind in "OU"]
    if separator != ";" and not any("," in "".join(map(str, column.cells)) for column in written):
        return "."
    texts = {column: _as_lines(column) for column in columns if column in written or column.spelling}
    if "," in "".join(texts.values()):
        return _mark_among_commas(texts, separator, report)
    cell = None if _example(texts, _CLEAR["."]) else _example(texts, _UNCLEAR["."])
    if cell:
        report.warnings.append(f"{cell} is read with a decimal point; if the point marks thousands, {_MARK_ADVICE}")
    return "."


@attrs.frozen(eq=False)
class Numbers:
    """A column as numbers. Cells that are missing or `unreadable` are NaN."""

    values: Array
    below_limit: Mask
    unreadable: Mask


def _from_text(cells: AnyArray, mark: str, missing: set[str]) -> Numbers:
    codes, texts = pd.factorize(cells)
    values = np.full(len(texts), np.nan)
    below, unreadable = np.zeros((2, len(texts)), dtype=bool)
    for position, text in enumerate(texts):
        # Python's own conversion is correctly rounded, which pandas' fast one is not.
        if "_" not in text and (mark == "." or "." not in text):
            try:
                values[position] = float(text.replace(mark, "."))
                continue
            except ValueError:
                pass
        text = text.strip()
        if text.casefold() not in missing:
            limit = re.match(r"<=?|≤|＜", text)
            below[position] = bool(limit)
            values[position] = number(text[limit.end() :] if limit else text, mark)
            unreadable[position] = math.isnan(values[position])
    return Numbers(values[codes], below[codes], unreadable[codes])


def to_numbers(column: Column, options: Options) -> Numbers:
    """Every cell that is a number. netCDF's default fill value is missing in any source."""
    mark = options.decimal or "."
    cells = column.cells if mark == "." else column.written()
    if cells.dtype.kind in "fiu":
        found = Numbers(cells.astype(float), np.zeros(len(cells), dtype=bool), np.zeros(len(cells), dtype=bool))
    elif pd.api.types.infer_dtype(cells, skipna=False) == "string":
        found = _from_text(cells.astype(object), mark, _missing_words(options))
    else:
        # Cells that are numbers already have no decimal mark to interpret.
        real = [isinstance(cell, int | float | np.floating) and not isinstance(cell, bool) for cell in cells]
        texts = np.array(["" if is_real else as_text(cell) for is_real, cell in zip(real, cells, strict=True)], object)
        found = _from_text(texts, mark, _missing_words(options))
        found.values[real] = cells[real].astype(float)
    huge = np.flatnonzero(abs(found.values) > 9.96e36)
    found.values[huge[abs(found.values[huge]) < 9.98e36]] = np.nan
    return found


def checked(column: Column, found: Numbers, *, limits: bool = False) -> Array:
    """The numbers, unless a cell is neither a number nor missing."""
    if found.unreadable.any():
        text = as_text(column.cells[found.unreadable.argmax()])
        advice = f"Correct it, or declare it with {option('missing')}"
        if limits and _NOT_DETECTED.fullmatch(text):
            advice = f"Write the detection limit, as in <0.05, or declare it with {option('missing')}"
        elif text.startswith((">", "≥")):
            advice = f"Only values below a limit are supported; to leave it out, declare it with {option('missing')}"
        elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
            advice = "If it is negative, write a minus sign before it"
        elif re.fullmatch(r"[-+\d.,]+", text):
            advice = f"Correct it, or give the decimal mark with {option('decimal')}"
        column.refuse(found.unreadable, f"is not a number. {advice}")
    advice = f". Correct it, or declare it with {option('missing')}" if limits else ""
    column.refuse(np.isinf(found.values), f"is not finite{advice}")
    if not limits:
        column.refuse(found.below_limit, "is a detection limit, which only a value can be")
    return found.values


def _among(values: Array, codes: Sequence[float] | Array) -> Mask:
    # In single precision too, as -999.9 widens to -999.9000244.
    with np.errstate(over="ignore"):
        codes = np.concatenate([codes, np.asarray(codes, dtype=np.float32)])
    codes = codes[(codes >= np.fmin.reduce(values)) & (codes <= np.fmax.reduce(values))]
    return np.asarray(pd.Series(values).isin(codes)) if len(codes) else np.zeros(len(values), dtype=bool)


def measurements(column: Column, options: Options, report: Report, *, limits: bool) -> Numbers:
    """A column of values or errors, where numbers such as -9999 can stand for a missing one."""
    found = to_numbers(column, options)
    values = found.values
    declared = [number(word, "," if "," in word else ".") for word in options.missing]
    declared += [math.inf, -math.inf] if any("inf" in word.lower() for word in options.missing) else []
    values[_among(values, declared) & ~found.below_limit] = np.nan
    checked(column, found, limits=limits)
    huge = _among(abs(values), _HUGE_CODES)
    suspect = (huge | _among(values, _CODES)) & ~found.below_limit
    if not suspect.any():
        return found
    others = values[~suspect & ~np.isnan(values)]
    low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
    suspect &= (values < low) | (values > high)
    # A peak can well be 999, so a positive number is dropped only if it is absurd.
    far = (values < 2 * min(low, 0)) | (huge & (values > 1e6 * abs(high)))
    guessing = not np.isfinite(declared).any() and "none" not in map(str.casefold, options.missing)
    dropped = suspect & far & guessing
    doubt, keyword = "looks like a code for a missing value, and is", option("missing")
    advice = f"to keep it, give the file's real codes, or 'none', with {keyword}"
    report.warn_of(column, dropped, f"{doubt} left out; {advice}")
    report.warn_of(column, suspect & ~dropped, f"{doubt} kept; to leave it out, declare it with {keyword}")
    values[dropped] = np.nan
    return found
