"""Reads the sheet of a workbook that holds the observations."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator

import pandas as pd

from dafw._reading.tables.grid import HEADER_ROWS, Row, collect, find_header, to_table
from dafw._reading.tables.names import matches
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import MOST_BYTES, Report, Table, listed, quoted, require_size
from dafw._support import InputError

_NO_RESULT = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def _check_archive(content: bytes, report: Report) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("it is an archive but no Excel workbook; unpack it, or save it as .xlsx or CSV")
        require_size(sum(part.file_size for part in archive.infolist()), MOST_BYTES, "bytes once unpacked")
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if any(_NO_RESULT.search(archive.read(name)) for name in sheets):
            report.warnings.append("some formulas have no stored result and count as empty; save the file from Excel")


def _rows(workbook: pd.ExcelFile, name: str) -> Iterator[Row]:
    if workbook.engine == "openpyxl":
        # Row by row, since `parse` would turn '#DIV/0!' into a missing value and could not stop at the size limit.
        sheet = workbook.book[name]
        sheet.reset_dimensions()
        return enumerate(sheet.iter_rows(values_only=True), 1)
    frame = workbook.parse(name, header=None, dtype=object, na_filter=False)
    return enumerate(frame.itertuples(index=False, name=None), 1)


def _sheet(workbook: pd.ExcelFile, options: Options) -> str:
    names = [str(name) for name in workbook.sheet_names]
    if options.sheet is not None:
        found = [names[position] for position in matches(options.sheet, names)]
    else:
        starts = {name: collect(itertools.islice(_rows(workbook, name), HEADER_ROWS)) for name in names}
        scores = {name: min(2, find_header(rows, options)[1]) for name, rows in starts.items() if rows}
        found = [name for name, score in scores.items() if score == max(scores.values())] or names[:1]
    if len(found) != 1:
        problem = "several sheets could be meant" if found else f"there is no sheet {quoted(options.sheet)}"
        raise InputError(f"{problem}; choose one of {listed(map(quoted, found or names))} with {option('sheet')}")
    return found[0]


def read_workbook(content: bytes, options: Options, report: Report) -> Table:
    """The table in an .xlsx or .xls file."""
    zipped = content.startswith(b"PK")
    try:
        if zipped:
            _check_archive(content, report)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it does not keep
            warnings.filterwarnings("ignore", "The xlrd engine")
            with pd.ExcelFile(io.BytesIO(content), engine="openpyxl" if zipped else None) as workbook:
                name = _sheet(workbook, options)
                rows = collect(_rows(workbook, name))
    except (InputError, MemoryError):
        raise
    except ImportError:
        raise InputError("an old .xls workbook needs `pip install xlrd`; or save it as .xlsx") from None
    except Exception as error:  # the zip, XML and workbook layers each have errors of their own
        raise InputError(f"the workbook is damaged or has a password ({error})") from None
    report.notes.append(f"sheet: {quoted(name)}")
    return to_table(rows, options, report)
