"""Decodes one netCDF variable: packing, fill values, valid ranges, characters and times."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from dafw._reading.tables.table import Report, quoted
from dafw._support import AnyArray, InputError, Mask

# What netCDF leaves in cells that were never written. Bytes have no such value, and floats are handled for any source.
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -(2**63) + 2, "u8": 2**64 - 2}
_SINCE = re.compile(r"\s*(\w+)\s+(?:since\s+(?=\d)|(?:after|from|ref)\s+(?=\d+-\d))(.*)", re.IGNORECASE)
_SHORT_UNITS = {"d": "days", "h": "hours", "hr": "hours", "min": "minutes", "s": "seconds", "sec": "seconds"}
_SHORT_UNITS |= {"hrs": "hours", "mins": "minutes", "secs": "seconds", "ms": "milliseconds", "msec": "milliseconds"}
_DURATIONS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "milliseconds": "ms"}


def calendar_units(units: object) -> str | None:
    """The units of a calendar time in CF's usual spelling, or None if they are other units."""
    found = _SINCE.fullmatch(str(units).strip())
    if not found:
        return None
    return f"{_SHORT_UNITS.get(found[1].lower(), found[1].lower())} since {found[2].upper()}"


def _decode(variable: xr.Variable, **choices: Any) -> xr.Variable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # about several fill values, which are all masked
        dataset = xr.decode_cf(
            xr.Dataset({"decoded": variable}), decode_timedelta=False, decode_coords=False, **choices
        )
        return dataset["decoded"].variable.load()


def _invalid(values: AnyArray, stored: AnyArray, variable: xr.Variable) -> Mask:
    attributes = variable.attrs
    try:
        low, high = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
        # CF states the range in packed units, but a range of floats on packed integers can only be unpacked.
        compared = values if np.asarray(high if low is None else low).dtype.kind == "f" else stored
        return np.asarray(
            (compared < (-np.inf if low is None else float(low)))
            | (compared > (np.inf if high is None else float(high)))
        )
    except (TypeError, ValueError):
        return np.zeros(values.shape, dtype=bool)


def _masked(name: str, variable: xr.Variable, report: Report, measured: bool) -> AnyArray:
    values = variable.values.astype(float)
    encoding = variable.encoding
    kind = np.dtype(encoding.get("dtype", variable.dtype))
    stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    stored = np.rint(stored) if kind.kind in "iu" else stored
    values[abs(stored - 9.97e36) < 1e34] = np.nan
    if encoding.get("_FillValue") is None and kind.str[1:] in _INTEGER_FILLS:
        values[stored == float(_INTEGER_FILLS[kind.str[1:]])] = np.nan
    if not measured:
        return values
    invalid = _invalid(values, stored, variable) & ~np.isnan(values)
    if invalid.any():
        report.warnings.append(f"left out as outside the valid range of {quoted(name)}: {invalid.sum():,} values")
        values[invalid] = np.nan
    return values


def _calendar(name: str, variable: xr.Variable, values: AnyArray) -> AnyArray:
    units = str(calendar_units(variable.attrs["units"]))
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    known = ~np.isnan(values)
    times = np.full(values.shape, np.datetime64("NaT", "ns"))
    # CF allows an offset such as '-6:00', which the decoder reads rightly only with two digits.
    attributes = {"units": re.sub(r"(?<=\s[-+])(?=\d(:\d\d)?$)", "0", units.strip()), "calendar": calendar}
    try:
        # The stored numbers, since nanoseconds in 64 bits do not survive as floats.
        numbers = variable.values[known] if variable.dtype.kind in "iu" else values[known]
        found = _decode(xr.Variable("row", numbers, attributes)).values if known.any() else times[known]
    except (ValueError, OverflowError, TypeError):
        found = values
    if found.dtype.kind != "M":
        raise InputError(
            f"variable {quoted(name)}, in {quoted(units)} and the calendar {quoted(calendar)}, holds no ordinary "
            "dates between 1678 and 2261; give the times as numbers, with a unit such as 'days'"
        )
    times[known] = found
    return times


def decoded(name: str, variable: xr.Variable, report: Report, *, measured: bool) -> tuple[xr.Variable, str | None]:
    """The variable's true values, and 'UTC' if they are CF times. It may have been decoded before."""
    variable = variable.to_base_variable()
    if variable.dtype == "S1" and variable.ndim:
        characters = np.ascontiguousarray(variable.values)
        return xr.Variable(variable.dims[:-1], characters.view(f"S{variable.shape[-1]}")[..., 0]), None
    units = str(variable.attrs.get("units", variable.encoding.get("units", "")))
    if variable.dtype.kind == "m" and units in _DURATIONS:
        return xr.Variable(variable.dims, variable.values / np.timedelta64(1, _DURATIONS[units])), None  # type: ignore[call-overload]
    if variable.dtype.kind == "O" and hasattr(next(iter(variable.values.flat), None), "calendar"):
        raise InputError(f"variable {quoted(name)} is in a model calendar; give the times as numbers")
    if variable.dtype.kind not in "fiu":
        return variable, "UTC" if variable.dtype.kind == "M" and calendar_units(units) else None
    if variable.attrs.keys() & {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}:
        variable = _decode(variable, decode_times=False)
    values = _masked(name, variable, report, measured)
    if calendar_units(units) and not measured:
        return xr.Variable(variable.dims, _calendar(name, variable, values)), "UTC"
    return xr.Variable(variable.dims, values), None
