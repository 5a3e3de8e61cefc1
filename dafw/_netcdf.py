"""Saves and opens results as CF netCDF."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafw._configuration import describe
from dafw._errors import InputError
from dafw._files import PathLike, check_writable, replacing
from dafw._schedule import SECONDS
from dafw._variables import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr

COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}


def _storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, str):
            return value
        items = value if isinstance(value, list | tuple) else value if getattr(value, "ndim", 0) == 1 else [value]
        if all(isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items):
            return value
        return json.dumps(describe(value))

    return {str(name): convert(value) for name, value in attributes.items()}


def _with_nominal_date(attributes: dict[Any, Any]) -> dict[Any, Any]:
    # CF checkers want a reference date on any axis named time. UDUNITS reads "SINCE" in any case, and xarray
    # only in lower case, so there the model's times stay numbers.
    units = attributes.get("units")
    if units not in (*SECONDS, "1"):
        return attributes
    return attributes | {
        "standard_name": "time",
        "units": f"{'s' if units == '1' else units} SINCE 1970-01-01",
        "calendar": "proleptic_gregorian",
        "units_metadata": "leap_seconds: none",
        "model_units": units,
        "comment": "Model time, in model_units. The reference date is nominal.",
    }


def write_dataset(result: xr.Dataset, path: Path, compress: bool = False) -> None:
    """Write straight to `path`."""
    result = result.copy()
    result.attrs = _storable(result.attrs)
    for name, variable in result.variables.items():
        variable.attrs = _storable(variable.attrs)
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in COMPRESSION}
        if name in result.coords:
            variable.encoding["_FillValue"] = None  # CF allows no missing coordinate
        if name == "time" and variable.dtype.kind == "f":
            variable.attrs = _with_nominal_date(variable.attrs)
        if variable.dtype.kind == "M":
            variable.attrs["units_metadata"] = "leap_seconds: none"
        elif compress and variable.dtype.kind == "f" and variable.ndim:
            variable.encoding |= COMPRESSION
    result.to_netcdf(path, engine="netcdf4")


def save(result: xr.Dataset, path: PathLike, *, compress: bool = False) -> None:
    """Write a result as netCDF. An existing file is replaced only once the new one is whole.

    Attributes that netCDF cannot hold, such as True, None or nested values, are stored as JSON.
    """
    with replacing(check_writable(path)) as temporary:
        write_dataset(result, temporary, compress)


def open_result(path: PathLike) -> xr.Dataset:
    """Open a result lazily, refusing other files."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"there is no file {path}")
    try:
        result = xr.open_dataset(Path(path).resolve(), engine="netcdf4", decode_timedelta=False, cache=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable netCDF file: {getattr(error, 'strerror', error)}") from None
    version = result.attrs.get("dafw_format_version")
    if version is None or version > FORMAT_VERSION:
        result.close()
        if version is None:
            raise InputError(f"{path} is not a dafw result: it has no dafw_format_version attribute")
        raise InputError(f"{path} has format version {version}, and this dafw reads up to {FORMAT_VERSION}; upgrade")
    return result
