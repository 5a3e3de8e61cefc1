"""The historical and realtime text files of NOAA's National Data Buoy Center."""

from __future__ import annotations

import re

import dafw
from dafw_formats._late import pd
from dafw_formats._tables import Row, column, fitting, joined, rows_of, sections, separator_in, table

_HEADER = re.compile(r'^[ "]*(?:#STN\W+LAT\W+LON\W+)?#? ?(?:YY){1,2}\W+MM\W+DD\W+hh\b.*', re.MULTILINE)
_YEARS = ("#YY", "YY", "YYYY", "#YYYY")
_CLOCK = ("MM", "DD", "hh", "mm", "ss")
# A gap is filled with nines. These are the fewest that cannot be a measurement, and the units of old files.
_COLUMNS = {
    **dict.fromkeys(["WDIR", "WD", "MWD", "DIR", "GDR"], (3, "degT")),
    **dict.fromkeys(["WSPD", "GST", "SPD", "GSP"], (2, "m/s")),
    **dict.fromkeys(["WVHT", "SwH", "WWH"], (2, "m")),
    **dict.fromkeys(["DPD", "APD", "SwP", "WWP"], (2, "sec")),
    **dict.fromkeys(["ATMP", "WTMP", "DEWP", "OTMP"], (2, "degC")),
    **dict.fromkeys(["PRES", "BAR"], (4, "hPa")),
    **dict.fromkeys(["SAL", "O2PPM", "PH", "GMN"], (2, "")),
    **dict.fromkeys(["COND", "O2%", "CLCON", "TURB", "EH"], (3, "")),
    "PTDY": (2, "hPa"),
    "VIS": (2, "nmi"),
    "TIDE": (2, "ft"),
}
_RENAMED = {"WD": "WDIR", "BAR": "PRES"}


def _nines(name: str) -> int:
    if re.fullmatch(r"(DIR|SPD)\d\d|\d*\.\d+", name):  # the bins of a current profiler or of a spectrum
        return 3
    return _COLUMNS.get(name, (4, ""))[0]


def _times(frame: pd.DataFrame) -> pd.Series:
    parts = {"year": column(frame, *_YEARS)}
    for unit, name in zip(("month", "day", "hour", "minute", "second"), _CLOCK, strict=True):
        parts[unit] = frame.get(name, "0")
    numbers = pd.DataFrame(parts).apply(pd.to_numeric, errors="coerce")
    numbers["year"] += 1900 * (numbers["year"] < 100)  # years have had four digits since 1999
    sound = (
        (numbers % 1 == 0).all(axis=1)
        & (numbers >= 0).all(axis=1)
        & (numbers <= [2200, 12, 31, 24, 59, 59]).all(axis=1)
    )
    times = pd.to_datetime(numbers[sound].astype(int), errors="coerce", utc=True).reindex(frame.index)
    if times.isna().any():
        raise dafw.InputError(f"row {times.isna().idxmax()} does not start with a date and a time")
    return times


def _part(rows: list[Row], file: dafw.DataFile, spaced: bool) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table below one header, and its units."""
    header, *body = rows
    units = {name: _COLUMNS.get(name, (0, ""))[1] for name in header.cells}
    if body and body[0].cells[0].lstrip("#") in ("yr", "text"):
        stated = body.pop(0).cells
        units |= dict(zip(header.cells, stated, strict=True)) if len(stated) == len(header.cells) else {}
    # Between spaces a lost cell shifts the others. The tide alone was added in the middle of a year.
    least = len(header.cells) - (header.cells[-1] == "TIDE")
    frame = table(header, body, file, may_be_short=spaced)
    short = [row for row in body if len(row.cells) < least and row.number in frame.index]
    if spaced and short:
        raise dafw.InputError(f"row {short[0].number} has fewer cells than the {len(header.cells)} of its header")
    return frame.assign(time=_times(frame)), {name: text for name, text in units.items() if text != "-"}


class NDBC(dafw.Format):
    """NOAA buoy files, historical or realtime."""

    def recognises(self, file: dafw.DataFile) -> bool:
        """Whether the header has NDBC's columns of the time, and one of its measurements or its row of units."""
        found = _HEADER.search(file.head)
        return bool(found and ("#YY" in found[0] or len(_COLUMNS.keys() & re.split(r"\W+", found[0])) > 1))

    def read(self, file: dafw.DataFile) -> pd.DataFrame:
        """The file's columns without their fill values, and the time in UTC."""
        found = _HEADER.search(file.text)
        separator = separator_in(found[0].strip()) if found else " "
        rows = rows_of(re.sub(r"(?m)^# (?=YY|yr)", "#", file.text), separator)
        headed = sections(rows, lambda cells: cells[0] in (*_YEARS, "#STN"))
        parts = [_part(part, file, separator == " ") for part in headed]
        frame = joined([part for part, _ in parts])
        units = {name: text for _, own in parts for name, text in own.items()}
        for name in frame.columns.difference([*_YEARS, *_CLOCK, "#STN", "time"]):
            frame[name] = frame[name].mask(fitting(frame[name], rf"MM|9{{{_nines(name)},}}([.,](0*|9+))?"), "")
        for old, new in _RENAMED.items():
            if old in frame:
                frame[old] = frame[new] = column(frame, old, new)
                units[new] = units[old]
        if "#STN" in frame:
            frame["station"] = frame["#STN"]
        frame.attrs = {"units": units, "sources": {"time": [*_YEARS, *_CLOCK]}, "separator": separator}
        return frame
