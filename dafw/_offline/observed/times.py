"""Sets the times of a table against the window, and against the members' records."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from dafw._observing import Observations
from dafw._support import AnyArray, Array, InputError, Mask, netCDF4, pd


def _is_calendar(times: AnyArray) -> bool:
    return times.dtype.kind in "MO"


def _bound(given: Any, table: Observations) -> Any:
    """One end of the window, as the table counts time."""
    if isinstance(given, numbers.Real) == _is_calendar(table.time):
        own = "calendar times" if _is_calendar(table.time) else "numbers for times"
        raise InputError(f"the observations have {own}, so the window cannot start or stop at {given!r}")
    if not _is_calendar(table.time):
        return float(given)
    try:
        time = pd.Timestamp(pd.to_datetime(given, format="ISO8601"))
        time = time.tz_localize(table.time_zone) if time.tz is None else time
    except (ValueError, TypeError):
        raise InputError(f"the window needs times such as 2024-05-24T15:00, not {given!r}") from None
    return (time if time.tz is None else time.tz_convert(None)).as_unit("us").to_datetime64()


def in_window(table: Observations, window: Any) -> Mask:
    """The rows after the window's start and up to its stop. Rows with no time are in every window."""
    if window is None or table.time is None or not len(table):
        return np.ones(len(table), dtype=bool)
    start, stop = (_bound(end, table) for end in window)
    if not start < stop:
        raise InputError(f"the window must stop after it starts, and not run from {window[0]} to {window[1]}")
    return np.asarray((start < table.time) & (table.time <= stop))


def _as_dates(times: Any) -> AnyArray:
    """Dates of any calendar by their year, month and day, as observations know them."""
    try:
        return np.array([time.isoformat() for time in times], dtype="datetime64[us]")
    except ValueError as error:
        raise InputError(f"the members have a time that no observation can have: {error}") from None


def _comparable(records: Any, calendar: bool) -> AnyArray:
    """The records' times as dates, or as numbers. A DataArray's CF units turn the one into the other."""
    stated = {**getattr(records, "encoding", {}), **getattr(records, "attrs", {})}
    units, own_calendar = str(stated.get("units", "")), str(stated.get("calendar", "standard"))
    times: Any = np.asarray(records)
    if times.dtype.kind == "m":
        raise InputError("the members' times are durations; give them as dates, or as numbers like the observations'")
    if _is_calendar(times) != calendar and " since " not in units:
        own, other = ("calendar times", "numbers") if calendar else ("numbers for times", "calendar times")
        raise InputError(f"the observations have {own}, and the members' records have {other}; give both alike")
    if calendar:
        times = times if _is_calendar(times) else netCDF4.num2date(times, units, own_calendar)
        return np.asarray(times, "datetime64[us]") if times.dtype.kind == "M" else _as_dates(times)
    if _is_calendar(times):
        dates = times.astype("datetime64[us]") if times.dtype.kind == "M" else times
        times = netCDF4.date2num(dates.tolist(), units, own_calendar)
    return np.asarray(times, dtype=float)


def among_records(table: Observations, records: Any) -> tuple[Array, Mask, AnyArray]:
    """Where each row lies among the records in order of time, whether it is within their span, and that order.

    The position 1.25 is a quarter of the way from the second record to the third.
    """
    if table.time is None:
        raise InputError("the members have several times, so each row needs one; or choose a record with --at")
    calendar = _is_calendar(table.time)
    times = _comparable(records, calendar)
    order = times.argsort(kind="stable")
    unit = np.timedelta64(1, "s") if calendar else 1.0
    known, wanted = ((own - times[order[0]]) / unit for own in (times[order], table.time))
    if not np.isfinite(known).all() or not (np.diff(known) > 0).all():
        raise InputError("the members' records must each have a time of their own")
    margin = 1e-6 * known[-1] / len(known)  # stored times are rounded
    position = np.interp(wanted, known, np.arange(len(known), dtype=float))
    position = np.where(abs(position - np.rint(position)) < 1e-6, np.rint(position), position)
    return position, (-margin <= wanted) & (wanted <= known[-1] + margin), order
