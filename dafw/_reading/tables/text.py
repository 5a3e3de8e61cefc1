"""Reads delimited text: its encoding, its separator and its rows."""

import codecs
import contextlib
import csv
import functools
import itertools
import json
import re
from collections.abc import Iterator

import attrs

from dafw._reading.tables.bulk import count, read_columns
from dafw._reading.tables.grid import HEADER_ROWS, Row, collect, find_header, find_table, is_data, to_table
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import MOST_CELLS, Report, Table, require_size
from dafw._support import InputError

_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_SINGLE_QUOTES = re.compile(r"(?m)(?:^|[,;\t|]) *'[^'\n]+' *(?:$|[,;\t|])")
_SEPARATORS = "\t;|, "  # the rarer a mark is inside cells, the more it means, so ties go to the first


def _marked_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return json.detect_encoding(content)
    start = content[:2000]
    for half, other, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if half.count(0) > len(half) / 2 and 0 not in other:
            return encoding
    return None


def _decode(content: bytes, options: Options, report: Report) -> tuple[str, str]:
    encoding = options.encoding or _marked_encoding(content)
    if encoding is None and len(re.findall(rb"[\x00-\x08\x0e-\x19]", content[:2000])) > len(content[:2000]) / 20:
        raise InputError("it is not text, an Excel workbook or netCDF")
    try:
        return content.decode(encoding or "utf-8"), encoding or "utf-8"
    except LookupError:
        raise InputError(f"{option('encoding')} must be a name such as cp1252, not {encoding!r}") from None
    except UnicodeError as error:
        row = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding is not None:
            raise InputError(f"row {row} is not {encoding} text; give the right {option('encoding')}") from None
    report.warnings.append(
        f"row {row} is not UTF-8, so the code page cp1252 is assumed; if names look wrong, give {option('encoding')}"
    )
    # Byte by byte, so that a UTF-8 file with one pasted letter keeps its other letters.
    return content.decode("utf-8", "surrogateescape").translate(_WINDOWS), "cp1252"


def _rows(lines: list[str], separator: str, quote: str, start: int = 1) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    parse = functools.partial(csv.reader, delimiter=separator, quotechar=quote, skipinitialspace=True)
    reader, done = parse(lines), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:  # a stray quote would swallow the rows that follow it
                list(parse(lines[done : reader.line_num], strict=True))
            yield done + start, cells
            done = reader.line_num
    except csv.Error:
        problem = "has a quote that is never closed, or a cell too long to be data"
        raise InputError(f"row {done + start} {problem}") from None


def _separator(lines: list[str], quote: str, options: Options) -> tuple[str, float]:
    """The separator, and the share of its marks and of the line ends that end a cell."""
    ranks, shares, firm = {}, {}, False
    sample = "".join(lines)
    for separator in [options.separator] if options.separator else filter(sample.count, _SEPARATORS):
        rows: list[Row] = []
        with contextlib.suppress(InputError):  # reported when the file is read, if this separator wins all the same
            rows.extend(row for row in _rows(lines, separator, quote) if any(row[1]))
        position, score = find_header(rows, options)
        widths = [len(cells) for _, cells in rows[position:]] or [0]
        even = widths.count(widths[0]) > len(widths) / 2
        ranks[separator] = (score if score > 1 else 0, even, separator != " ", score) if widths[0] > 1 else (0, 0, 0, 0)
        shares[separator] = sum(widths) / (sample.count(separator) + len(lines) + 1)
        if even and widths[0] > 1 and separator != " " and (score or not is_data(rows[position][1])):
            firm |= len(widths) > max(1, sum(is_data(cells) for _, cells in rows[:position]))
    if firm:  # names and times hold spaces, so these never win over a mark that gives even rows below a header
        ranks.pop(" ", None)
    best = max(ranks, key=ranks.__getitem__, default=",")
    return best, shares.get(best, 1)


def decoded_text(content: bytes, options: Options, report: Report) -> tuple[str, str]:
    """The text with plain line ends, and its encoding."""
    text, encoding = _decode(content, options, report)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for mark in filter(text.__contains__, "\ufeff\0"):
        text = text.replace(mark, "")
    require_size(count(text.encode(errors="replace"), "\n"), MOST_CELLS, "lines")
    return text.rstrip("\x1a"), encoding


def read_text(content: bytes, options: Options, report: Report) -> Table:
    """The table in a CSV file or its like."""
    text, encoding = decoded_text(content, options, report)
    if declared := re.match(r'"?sep=([^\w"\n])"?[^\S\n]*(?=\n|$)', text, re.IGNORECASE):
        options, text = attrs.evolve(options, separator=options.separator or declared[1]), text[declared.end() :]
    head = [found[0] for found in itertools.islice(_LINE.finditer(text), HEADER_ROWS)]
    sample = [line[:10_000] for line in head if line.strip()]
    start = "".join(sample)
    quote = "'" if '"' not in start and "'" in start and _SINGLE_QUOTES.search(start) else '"'
    separator, share = _separator(sample, quote, options)
    report.notes.append(f"text: {encoding}, separated by {separator!r}")
    content = text.encode(errors="replace")
    lines, marks = count(content, "\n") + (not text.endswith("\n")), count(content, separator)
    require_size(int(share * (lines + marks)), MOST_CELLS, "cells")  # so that an oversized file is never parsed
    tail = _LINE.findall(text[-2000:])[1:]
    skipped = lines - len(head) - len(tail)
    if skipped > 0 and tail and separator != " " and separator.isascii():
        ends = itertools.chain(_rows(head, separator, quote), _rows(tail, separator, quote, lines - len(tail) + 1))
        with contextlib.suppress(InputError):  # the careful way says what is wrong
            trial = Report()
            grid = find_table(collect(ends), options, trial, separator)
            first, last = grid.body[0][0], grid.body[-1][0]
            unbroken = last - first + 1 == len(grid.body) + skipped and first <= len(head) - 50
            around = head[: first - 1], tail[last - len(head) - skipped :]
            above, below = (len("".join(part).encode(errors="replace")) for part in around)
            columns = read_columns(content[above : len(content) - below], grid, separator, quote) if unbroken else None
            if columns:
                report.notes += trial.notes
                report.warnings += trial.warnings
                return Table(columns, grid.preamble, separator)
    return to_table(collect(_rows(_LINE.findall(text), separator, quote)), options, report, separator)
