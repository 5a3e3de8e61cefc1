"""The words on a picture. Calendar times are held in UTC, and shown in the zone that they came in."""

from __future__ import annotations

from typing import Any

from dafw._support import pd, xr


def label(variable: xr.DataArray, name: str) -> str:
    """An axis label with its unit."""
    units = variable.attrs.get("time_zone", variable.attrs.get("units", "1"))
    return name if units == "1" else f"{name} ({units})"


def label_times(axis: Any, times: xr.DataArray) -> None:
    """Label an axis that has had these times drawn on it."""
    from matplotlib import dates

    axis.set_label_text(label(times, "time"))
    if times.dtype.kind == "M":
        zone = pd.Timestamp(0, tz="UTC").tz_convert(times.attrs.get("time_zone", "UTC")).tzinfo
        ticks = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=7)
        axis.set_major_locator(ticks)
        axis.set_major_formatter(dates.ConciseDateFormatter(ticks, tz=zone))


def when(last: xr.Dataset) -> str:
    """The one time of a part of a result."""
    if last.time.dtype.kind != "M":
        return f"time {float(last.time):.4g}"
    time, zone = pd.Timestamp(last.time.values[()]), last.time.attrs.get("time_zone")
    return f"{time.tz_localize('UTC').tz_convert(zone) if zone else time:%Y-%m-%d %H:%M:%S %Z}".strip()


def titled(view: xr.Dataset, *words: str) -> str:
    """A title that starts with the variable's name, if there is one."""
    return ": ".join(filter(None, [view.attrs["dafw_variable"], ", ".join(filter(None, words))]))
