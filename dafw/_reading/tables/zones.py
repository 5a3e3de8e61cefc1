"""Time zones: offsets in cells and headers, named zones, and the changes of daylight saving."""

import datetime
import re

import numpy as np
import pandas as pd

from dafw._reading.tables.options import option
from dafw._reading.tables.table import Column, Report, Table, quoted
from dafw._support import AnyArray, Array, InputError

Places = list[AnyArray]

# Hours east of Greenwich. An abbreviation with several meanings has the commonest first.
ABBREVIATIONS: dict[str, tuple[float, ...]] = {
    **{"HST": (-10,), "AKST": (-9,), "AKDT": (-8,), "PST": (-8,), "PDT": (-7,), "MST": (-7,), "MDT": (-6,)},
    **{"CDT": (-5,), "EST": (-5,), "EDT": (-4,), "ADT": (-3,), "NST": (-3.5,), "NDT": (-2.5,), "WET": (0,)},
    **{"WEST": (1,), "CET": (1,), "MEZ": (1,), "CEST": (2,), "MESZ": (2,), "EET": (2,), "EEST": (3,), "SAST": (2,)},
    **{"AWST": (8,), "JST": (9,), "KST": (9,), "ACST": (9.5,), "ACDT": (10.5,), "AEST": (10,), "AEDT": (11,)},
    **{"NZST": (12,), "NZDT": (13,), "CST": (-6, 8), "IST": (5.5, 1, 2), "BST": (1, 6), "AST": (-4, 3)},
}
_NO_TIME = np.datetime64("NaT", "us")
_OFFSET = re.compile(r"(?:UTC|GMT|Z)?\s*(?:([-+−])\s*(\d\d?)(?::?([0-5]\d)(?::([0-5]\d))?)?)?", re.IGNORECASE)
_SHORT = "|".join(name for name in ABBREVIATIONS if name not in ("WET", "WEST"))  # those two are also words
_ZONE = (
    r"(?<![A-Za-z])(?i:UTC|GMT)(?![A-Za-z])(?:\s*[-+−]\s*[\d:.]*\d)?|[-+−]\d\d:\d\d"
    rf"|(?<![A-Za-z])(?:{_SHORT}|(?i:{_SHORT})(?!\.)|(?<=[(\[])WES?T(?=[)\]]))(?:/[A-Z]{{3,4}})?(?![A-Za-z])"
    r"|\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[\w/]+"
)
_DECLARED = re.compile(rf"(?i:time[ _]?zone|\btimes(?: are)?(?: in)?)[\s:=,(]*({_ZONE})")
_HINT = re.compile(rf"\b(?:UTC|GMT|L[SD]T|{_SHORT}|(?i:time[ _]?zone))\b")
_COLUMN = re.compile(r"(?:^|[\W_])tz(?:$|[\W_])|time[\W_]?(?:zone|datum)|(?:utc|gmt)[\W_]?offset", re.IGNORECASE)


def offset_seconds(text: str) -> float:
    """The seconds east of Greenwich in 'Z', '+0100' or 'GMT-04:00', or NaN."""
    found = _OFFSET.fullmatch(text.strip("() ")) if text.strip("() ") else None
    if found is None:
        return np.nan
    hours, minutes, seconds = (int(part or 0) for part in found.groups()[1:])
    return np.nan if hours > 14 else (1.0 if found[1] == "+" else -1.0) * (3600 * hours + 60 * minutes + seconds)


def is_zone_column(column: Column) -> bool:
    """Whether the column holds the zone of each row."""
    if column.spent or not (_COLUMN.search(column.name) or "zone" in column.name.lower()):
        return False
    texts = set(column.sample())
    if not _COLUMN.search(column.name):
        return bool(texts) and texts <= {"UTC", "GMT", *ABBREVIATIONS} - {"WET", "WEST"}
    numbers = [text for text in texts if re.fullmatch(r"[\d.,]+", text)]
    return not numbers or (len(numbers) < 3 and not column.name.startswith("Tz"))  # which is also a wave period


def _in_hours(text: str) -> str:
    """A column's offset such as -3.5 as -3:30. One such as -300 could be minutes, and stays unknown."""
    if found := re.fullmatch(r"([-+]?)(\d\d?)(\.\d+)?", text):
        return f"{found[1] or '+'}{found[2]}:{float(found[3] or 0) * 60:02.0f}"
    return f"{text} (minutes?)" if re.fullmatch(r"[-+]?[1-9]\d\d", text) else text


def _stated_zones(time: Column, table: Table) -> list[tuple[str, AnyArray]]:
    """The places outside the time's own cells that state its zone, each with its text for every row or for all."""
    found = []
    for column in filter(is_zone_column, table.columns):
        if column.name != time.name:
            codes, texts = pd.factorize(column.texts())
            found.append((f"column {quoted(column.name)}", np.array(list(map(_in_hours, texts)), dtype=object)[codes]))
    if own := re.search(_ZONE, f"{time.name} {time.unit}"):
        if re.search(r"\d$", own[0]) and np.isnan(offset_seconds(own[0])):
            raise InputError(f"the offset {own[0]!r} in the header is not understood; write it as in UTC+05:30")
        found.append(("the header", np.array([own[0]], dtype=object)))
    if declared := _DECLARED.search(table.preamble):
        found.append(("the text above the header", np.array([declared[1]], dtype=object)))
    return found


def fixed_zone(seconds: float) -> str:
    """The name of the zone with this offset."""
    return "UTC" if seconds % 60 else str(datetime.timezone(datetime.timedelta(seconds=seconds)))


def is_known(name: str) -> bool:
    """Whether pandas accepts this name of a zone."""
    try:
        pd.Timestamp(0, tz="UTC").tz_convert(name)
    except (ValueError, KeyError, OSError, TypeError, IndexError):
        return False
    return True


def given_zone(text: str) -> str:
    """The zone that the user named."""
    seconds = offset_seconds(text)
    if not np.isnan(seconds):
        return fixed_zone(seconds)
    if len(ABBREVIATIONS.get(text, ())) == 1 and not is_known(text):
        return fixed_zone(3600 * ABBREVIATIONS[text][0])
    if not re.match(r"[A-Za-z]", text) or re.match(r"UTC.", text) or not is_known(text):
        raise InputError(f"{option('time_zone')} must be a zone such as Europe/Berlin, UTC or UTC-04:00, not {text!r}")
    return text


def _abbreviated(text: str, year: int, zone: str | None, report: Report) -> float:
    """The offset of an abbreviation, or NaN. 'CST' is Chicago or Shanghai, so the user's zone is asked first."""
    meanings = [3600.0 * hours for hours in ABBREVIATIONS.get(text, ())]
    for month in (1, 7) if zone else ():
        season = pd.Timestamp(year=year, month=month, day=15, tz=zone)
        if season.tzname() == text or season.utcoffset().total_seconds() in meanings:
            return float(season.utcoffset().total_seconds())
    if len(meanings) > 1:
        report.warnings.append(f"{text} is read as {fixed_zone(meanings[0])}; to be sure, give {option('time_zone')}")
    return meanings[0] if meanings else np.nan


def stated_offsets(texts: AnyArray, local: AnyArray, *, zone: str | None, column: Column, report: Report) -> Array:
    """The offset that each of `texts` gives to its wall-clock time, and NaN where it gives none."""
    codes, distinct = pd.factorize(texts)
    codes, offsets = np.broadcast_to(codes, len(local)), np.full(len(local), np.nan)
    for code, text in enumerate(distinct):
        rows = np.flatnonzero((codes == code) & ~np.isnat(local))
        if not text or not len(rows):
            continue
        seconds = offset_seconds(text)
        if not np.isnan(seconds):
            offsets[rows] = seconds
        elif re.fullmatch(r"\w+/[\w/]+", text) and is_known(text):
            utc = _localise(local[rows], text, column.select(rows), [])
            offsets[rows] = (local[rows] - utc) / np.timedelta64(1, "s")
        else:
            offsets[rows] = _abbreviated(text.strip("() ").upper(), pd.Timestamp(local[rows[0]]).year, zone, report)
    return offsets


def _conflicts(local: AnyArray, offsets: Array, *, zone: str, source: str, column: Column) -> list[str]:
    """A warning if the `offsets` that the file states are not those of the user's zone."""
    rows = np.flatnonzero(~np.isnan(offsets) & ~np.isnat(local))
    utc = pd.DatetimeIndex(local[rows] - offsets[rows].astype("timedelta64[s]"), tz="UTC")
    rows = rows[utc.tz_convert(zone).tz_localize(None) != local[rows]]
    if not len(rows):
        return []
    return [
        f"{column.where(int(rows[0]))} ({len(rows):,} in all) is read in {fixed_zone(offsets[rows[0]])}, "
        f"as {source} says, and only shown in {zone}, which {option('time_zone')} gives"
    ]


def _localise(local: AnyArray, zone: str, column: Column, places: Places) -> AnyArray:
    """Wall-clock times in `zone` as UTC. The columns in `places` tell the sensors apart."""
    index = pd.DatetimeIndex(local)
    summer, winter = (
        index.tz_localize(zone, ambiguous=np.full(len(index), flag), nonexistent="NaT").tz_convert(None).to_numpy()
        for flag in (True, False)
    )
    advice = f"Write offsets in the file, or give a fixed one such as UTC+01:00 with {option('time_zone')}"
    column.refuse(
        np.isnat(summer) & ~np.isnat(local), f"does not exist in {zone}, as the clocks went forward. {advice}"
    )
    early, late = np.minimum(summer, winter), np.maximum(summer, winter)
    twice = early < late
    if twice.any():
        keys = pd.DataFrame(dict(enumerate([*places, local.astype("datetime64[D]")])))
        days = keys.groupby(list(keys), dropna=False, sort=False, observed=True).ngroup()
        for rows in days.groupby(days).indices.values():
            if not twice[rows].any():
                continue
            # Rows in time order step back exactly once, which shows where the hour starts again.
            back = np.flatnonzero(local[rows][1:] <= local[rows][:-1])
            if len(back) == 1 and twice[rows[back[0] : back[0] + 2]].all():
                again = rows[back[0] + 1 :]
                early[again] = late[again]
                twice[rows] = False
        column.refuse(twice, f"is ambiguous in {zone}, as the clocks went back. {advice}")
    return np.asarray(early)


def _add_stated(
    local: AnyArray, offsets: Array, *, zone: str | None, column: Column, table: Table, report: Report
) -> None:
    """Fill the `offsets` that the cells leave open from a column of zones, and then from the header."""
    if zone is not None:  # a time in UTC says nothing about the local zone
        stated = np.where(offsets == 0, np.nan, offsets)
        report.warnings += _conflicts(local, stated, zone=zone, source="the cell", column=column)
    for source, texts in _stated_zones(column, table):
        unsettled = np.isnan(offsets) & ~np.isnat(local)
        if not unsettled.any():
            return
        stated = stated_offsets(texts, np.where(unsettled, local, _NO_TIME), zone=zone, column=column, report=report)
        unknown = np.resize(texts, len(local))[unsettled & np.isnan(stated) & (texts != "")]
        if len(unknown) and (zone is None or "/" not in unknown[0]):  # 'PST/PDT' leaves it to the user's zone
            outcome = f"{zone} is assumed" if zone else f"give {option('time_zone')}"
            report.warnings.append(f"{quoted(unknown[0])} in {source} is no known zone; {outcome}")
        if zone is not None:
            report.warnings += _conflicts(local, stated, zone=zone, source=source, column=column)
        offsets[unsettled] = stated[unsettled]


def in_zone(
    local: AnyArray, offsets: Array, *, zone: str | None, column: Column, table: Table, places: Places, report: Report
) -> tuple[AnyArray, str | None]:
    """Wall-clock times as UTC, and the zone to show them in. Where nothing gives a zone, they stay as they are."""
    known = ~np.isnat(local)
    _add_stated(local, offsets, zone=zone, column=column, table=table, report=report)
    plain = known & np.isnan(offsets)
    if zone is None and np.array_equal(plain, known):
        mentions = (column.unit, table.preamble, *(other.name for other in table.columns if not other.spent))
        if hint := next(filter(None, map(_HINT.search, mentions)), None):
            report.warnings.append(
                f"the times are read without a zone, though the file mentions {hint[0]!r}; give {option('time_zone')}"
            )
        return local, None
    utc = local - np.nan_to_num(offsets).astype("timedelta64[s]")
    if zone is None:
        column.refuse(
            plain, f"has no offset from UTC, and other rows have one; give its zone with {option('time_zone')}"
        )
        distinct = pd.unique(offsets[known])
        return utc, fixed_zone(distinct[0]) if len(distinct) == 1 else "UTC"
    if plain.any():
        utc[plain] = _localise(np.where(plain, local, _NO_TIME), zone, column, places)[plain]
    return utc, zone
