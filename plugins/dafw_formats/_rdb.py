"""The tab-delimited files of the USGS National Water Information System."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import dafw
from dafw_formats._late import pd
from dafw_formats._tables import Row, column, fitting, joined, rows_of, sentences, separator_in, table
from dafw_formats._times import times
from dafw_formats._usgs_units import parameter_units

# The row below each header gives the widths and types of the columns, as in '5s 15s 20d'.
_TYPE, _GAP = r"\d+[sdn]\b", r'[ "]*[\t,;|][ "]*'
_TYPES = re.compile(rf'^[ "]*{_TYPE}{_GAP}{_TYPE}(?:{_GAP}{_TYPE}.*|[ "\t,;|]*)$', re.MULTILINE | re.IGNORECASE)
_SERIES = re.compile(r"\d+_(\d{5})(_\d{5})?")  # the sensor, the parameter and any statistic
_NO_VALUE = r"_?(Ice|Eqp|Ssn|Dis|Rat|Mnt|Bkw|Fld|Dry|Pr|Pmp|Tst|Zfl|Nd|\*+)|-999999([.,]0*)?"
_ZONES = ("tz_cd", "sample_start_time_datum_cd", "lev_tz_cd")
_NAMED_FLAGS = {
    "peak_va": "peak_cd", "gage_ht": "gage_ht_cd", "ag_gage_ht": "ag_gage_ht_cd", "result_va": "remark_cd",
    "lev_va": "lev_status_cd", "sl_lev_va": "lev_status_cd", "discharge_va": "measured_rating_diff",
}  # fmt: skip


def _tables(file: dafw.DataFile) -> list[pd.DataFrame]:
    types = _TYPES.search(file.text)
    if not types:
        raise dafw.InputError("there is no row of column types, such as '5s 15s 20d'")
    separator = separator_in(types[0])
    text = re.sub(r'(?m)^[ "]*#.*', "", file.text)  # a comment may hold a lone quote
    rows: list[Row] = rows_of(text, separator, quotes=separator != "\t")
    starts = [
        position - 1
        for position, row in enumerate(rows)
        if position and row.cells[0][-1:] in "sdnSDN" and _TYPES.fullmatch("\t".join(row.cells))
    ]
    if not starts:
        raise dafw.InputError("there is no header above the row of column types")
    for start in starts:
        rows[start].cells[:] = ["_".join(name.lower().split()) for name in rows[start].cells]
    return [
        table(
            rows[start],
            (row for row in rows[start + 2 : end] if row.cells != rows[start].cells),
            file,
            may_be_short=True,
        )
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=True)
    ]


def _has_code(flags: pd.Series, code: str) -> pd.Series:
    return fitting(flags, rf"(.*[\s,:])?{code}([\s,:].*)?")


def _clean(frame: pd.DataFrame, name: str, flags: str) -> dict[str, pd.Series]:
    """A column of values with its remarks applied, its flags, and its warnings."""
    cells, codes = frame[name], column(frame, flags)
    if re.fullmatch(r"p\d{5}", name):  # samples may have the remark before the number, as in 'E 0.03'
        parts = cells.str.extract(r"^([<>]|[AEMNRSUV](?![A-Za-z/]))?\s*(.*)$").fillna("")
        cells, codes = parts[1], codes.where(codes != "", parts[0])
    cells = cells.mask(fitting(cells, _NO_VALUE), "")
    filled, peaks = cells != "", name == "peak_va"
    below = _has_code(codes, "4" if peaks else "<") & filled & ~cells.str.startswith("<")
    above, blank = _has_code(codes, ">") & filled, fitting(column(frame, "medium_cd"), "OAQ|Q") & filled
    warning = sentences(
        (blank, "is a blank for quality control, and is left out"),
        (above, "is above a limit, and is left out"),
        (_has_code(codes, "8") & peaks & filled, "is less than the true peak, and is kept; its flag is 8"),
        (fitting(codes, "[MNU]") & ~filled & ("medium_cd" in frame), "has a remark and no number, and is left out"),
    )
    return {name: cells.mask(below, "<" + cells).mask(above | blank, ""), flags: codes, f"{name} warning": warning}


def _groups(frame: pd.DataFrame, series: list[str], wanted: tuple[str, ...]) -> dict[str, list[str]]:
    """The columns that each parameter code stands for, where it is one statistic, of one sensor at each gauge."""
    groups = defaultdict(list)
    for name in series:
        code = name.partition("_")[2] or name[1:]
        for key in {code, code[:5]}:
            groups[key].append(name)
    groups |= {name: name.split("+") for name in wanted if "+" in name and set(name.split("+")) <= set(series)}
    sites, clear = column(frame, "site_no"), {}
    for key, names in groups.items():
        gauges = [site for name in names for site in sites[frame[name] != ""].unique()]
        if len({name.partition("_")[2] for name in names}) == 1 and len(gauges) == len(set(gauges)):
            clear[key] = names
        elif key in wanted:
            raise dafw.InputError(
                f"{key!r} stands for several statistics or sensors: {', '.join(names[:30])}. Name one, or one code "
                "with its statistic as in 00060_00003, or one sensor for each gauge as in 501_00060+612_00060"
            )
    return clear


def _time(frame: pd.DataFrame, wanted: tuple[str, ...]) -> tuple[dict[str, pd.Series], list[str]]:
    """The time and its warnings, and the names of the columns that they are made of."""
    dates = [name for name in frame if name == "datetime" or name.endswith("_dt")]
    if not dates:
        return {}, []
    date = "ag_dt" if wanted == ("ag_gage_ht",) and "ag_dt" in dates else dates[0]
    clock = date.removesuffix("_dt") + "_tm"
    found = times(frame[date], frame.get(clock), column(frame, *_ZONES), column(frame, "site_no"))
    return found, [date, clock, *_ZONES]


def _flag_columns(frame: pd.DataFrame, series: list[str]) -> dict[str, str]:
    """The name of the column of flags for each column of values."""
    flags = {name: f"r{name[1:]}" if name[0] == "p" else f"{name}_cd" for name in series}
    return flags | {name: codes for name, codes in _NAMED_FLAGS.items() if name in frame}


def _merged(key: str, names: list[str], columns: dict[str, Any], flags: dict[str, str]) -> dict[str, pd.Series]:
    """One column of values, one of flags and one of warnings, from those of the series in `names`."""
    sources = {
        key: names,
        f"{key}_cd": [flags[name] for name in names],
        f"{key} warning": [f"{name} warning" for name in names],
    }
    own = pd.DataFrame({name: columns[name] for parts in sources.values() for name in parts})
    return {target: column(own, *parts) for target, parts in sources.items()}


def _parameter(series: str) -> str:
    """The parameter code in a name such as p00060 or 501_00060_00003."""
    return series[1:] if series[0] == "p" else series.split("_")[1]


def _units(frame: pd.DataFrame, series: dict[str, list[str]], known: dict[str, str]) -> dict[str, str]:
    """The units of the file's columns, and of those that stand for these `series`."""
    units = {name: known.get(name, "") for name in frame}
    return units | {key: known.get(_parameter(names[0]), "") for key, names in series.items()}


class RDB(dafw.Format):
    """USGS RDB files of time series, daily values, peaks, samples and groundwater levels."""

    def recognises(self, file: dafw.DataFile) -> bool:
        """Whether a header has its row of column types, which the list of many gauges may push far down."""
        only_comments = file.head.startswith("#") and not re.search(r"\n[^#\n]", file.head)
        return bool(_TYPES.search(file.text if only_comments and "USGS" in file.head else file.head))

    def read(self, file: dafw.DataFile) -> pd.DataFrame:
        """The file's columns, and one for each parameter code that joins the gauges."""
        frame, known_units = joined(_tables(file)), parameter_units(file.text)
        series = [name for name in frame if _SERIES.fullmatch(name) or re.fullmatch(r"p\d{5}", name)]
        flags, groups = _flag_columns(frame, series), _groups(frame, series, file.values)
        columns: dict[str, Any] = dict(frame.items())
        for name, codes in flags.items():
            columns |= _clean(frame, name, codes)
        for key, names in groups.items():
            columns |= _merged(key, names, columns, flags)
            flags[key] = f"{key}_cd"
        units = _units(frame, {name: [name] for name in series} | groups, known_units)
        time, time_sources = _time(frame, file.values)
        columns |= time | ({"station": frame["site_no"]} if "site_no" in frame else {})
        warnings = {name: f"{name} warning" for name in [*flags, *time.keys() & {"time"}]}
        if "parm_cd" in frame and "result_va" in frame:
            codes = frame["parm_cd"].str.zfill(5)
            columns |= {"substance": codes, "value": columns["result_va"], "units": codes.map(known_units).fillna("")}
            flags["value"], warnings["value"] = flags["result_va"], warnings["result_va"]
        alike = {name: ["medium_cd"] for name in flags} | {"sl_lev_va": ["sl_datum_cd"]}
        frame = pd.DataFrame(columns)
        frame.attrs = {"units": units, "flags": flags, "warnings": warnings, "alike": alike}
        frame.attrs["sources"] = {"time": time_sources, "value": ["result_va"]}
        return frame
