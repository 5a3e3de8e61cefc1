"""Tells what kind of source it is, and reads it."""

import contextlib
import functools
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from dafw._components import catalogue, registered, resolve
from dafw._observing.observations import Observations
from dafw._reading.formats.defined import chosen_rows, defined_table
from dafw._reading.formats.format import DataFile, Format
from dafw._reading.formats.selection import selected_rows
from dafw._reading.tables.assembly import assemble
from dafw._reading.tables.excel import read_workbook
from dafw._reading.tables.frames import read_frame
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import MOST_BYTES, Report, Table, require_size
from dafw._reading.tables.text import decoded_text, read_text
from dafw._support import DafwWarning, InputError

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_START = 2**16


def _content(path: Path) -> bytes:
    """The whole of a file, or the start of a netCDF file."""
    try:
        with path.open("rb") as file:
            content = file.read(_START)
            if not content.startswith(_NETCDF):
                require_size(os.fstat(file.fileno()).st_size, MOST_BYTES, "bytes")
                if file.seekable():  # reading the start again saves a copy of the whole
                    file.seek(0)
                    content = b""
                content += file.read(MOST_BYTES + 1)  # a pipe has no size to ask for
    except OSError as error:
        raise InputError("it is a folder" if path.is_dir() else f"cannot open it: {error.strerror}") from None
    require_size(len(content), MOST_BYTES, "bytes")
    return content


def _text(content: bytes, options: Options, report: Report, whole: bool) -> str:
    if whole:
        return decoded_text(content, options, report)[0]
    for end in range(_START, _START - 4, -1):  # the cut may fall within a character
        try:
            return "" if content.startswith(_NETCDF + _WORKBOOKS) else decoded_text(content[:end], options, Report())[0]
        except InputError:
            continue
    return ""


def _format(file: DataFile, options: Options) -> Format | None:
    if options.format is not None:
        return None if options.format == "general" else resolve(Format, options.format, option("format"))
    found: dict[str, Format] = {}
    for name, kind in registered(Format.kind).items() if Format.kind in catalogue() else ():
        try:
            candidate = kind()
            if candidate.recognises(file):
                found[name] = candidate
        except InputError:  # the file itself is at fault, as its reader will say
            continue
        except Exception as error:  # one faulty plugin must not stop every file
            warnings.warn(f"the format {name!r} failed to look at the file: {error!r}", DafwWarning, stacklevel=2)
    if len(found) > 1:
        raise InputError(f"it could have the format {' or '.join(found)}; choose with {option('format')}")
    return next(iter(found.values()), None)


def _read_format(chosen: Format, file: DataFile, options: Options, report: Report) -> Observations:
    name = type(chosen).__name__
    report.notes.append(f"format: {name}")
    try:
        frame = chosen.read(file)
    except (ValueError, LookupError, OSError, StopIteration) as error:
        reason = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        advice = f". For a plain table, give general as {option('format')}" if file.head else ""
        raise InputError(f"as {name}, {reason}{advice}") from error
    if not isinstance(frame, pd.DataFrame):
        return _read_object(frame, options, report)
    if frame.empty:
        raise InputError("there are no rows below the header")
    table, options = defined_table(frame, options)
    table, options = chosen_rows(selected_rows(table, options, report), frame, options, report)
    observations = assemble(table, options, report)
    if options.time == ("time",) and "time" in frame and frame["time"].dtype.kind in "fiu":
        # The format knows that these numbers are no dates.
        report.warnings[:] = [text for text in report.warnings if "is read as model times" not in text]
    return observations


def _opened(path: Path, content: bytes, stack: contextlib.ExitStack) -> Any:
    if not content.startswith(_NETCDF):
        raise InputError("it is not netCDF")
    from dafw._reading.formats.datasets import opened_netcdf

    return stack.enter_context(opened_netcdf(path))


def _read_file(path: Path, options: Options, report: Report) -> Observations:
    content = _content(path)
    decode = functools.partial(_text, content, options, report)
    with contextlib.ExitStack() as stack:
        opener = functools.partial(_opened, path, content, stack)
        file = DataFile(
            path, content[:_START], options.value, decode=decode, open_dataset=opener, warnings=report.warnings
        )
        if chosen := _format(file, options):
            return _read_format(chosen, file, options, report)
        if content.startswith(_NETCDF):
            return _read_object(file.dataset, options, report)
    if content.startswith(_PACKED):
        raise InputError("it is compressed; unpack it first")
    table = (read_workbook if content.startswith(_WORKBOOKS) else read_text)(content, options, report)
    return _assembled(table, options, report)


def _read_object(source: Any, options: Options, report: Report) -> Observations:
    if isinstance(source, pd.Series):
        source = source.to_frame(options.value[0] if options.value and source.name is not None else "value")
    if isinstance(source, pd.DataFrame):
        return _assembled(read_frame(source), options, report)
    xarray = sys.modules.get("xarray")  # whoever has a Dataset has imported it
    if xarray is not None and isinstance(source, xarray.DataArray):
        source = source.to_dataset(name=source.name or "value")
    if xarray is None or not isinstance(source, xarray.Dataset):
        raise InputError(f"observations come from a path, a DataFrame or a Dataset, not {type(source).__name__}")
    from dafw._reading.formats.datasets import read_dataset

    table, options = read_dataset(source, options, report)
    return _assembled(table, options, report)


def _assembled(table: Table, options: Options, report: Report) -> Observations:
    return assemble(selected_rows(table, options, report), options, report)


def read_source(source: Any, options: Options, report: Report) -> Observations:
    """The observations in a file, a DataFrame or a Dataset. An error names the file."""
    if not isinstance(source, str | os.PathLike):
        if options.format not in (None, "general"):
            raise InputError(f"{option('format')} is for files")
        return _read_object(source, options, report)
    try:
        return _read_file(Path(os.path.expanduser(source)), options, report)  # noqa: PTH111
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
