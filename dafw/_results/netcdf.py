"""Saves and opens results as CF netCDF."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dafw._components import describe
from dafw._results.description import FORMAT_VERSION
from dafw._results.grid_variables import OF_GRID, PLACES
from dafw._support import (
    LIBRARY_ERRORS,
    InputError,
    LibraryLock,
    PathLike,
    check_writable,
    name_fault,
    opened_apart,
    opened_to_keep,
    pd,
    reason_of,
    replacing,
    write_netcdf,
    xr,
)

COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
STATISTICS_ATTRIBUTE, STATISTICS_VERSION = "dafw_statistics_version", 1  # those of one analysis


def _storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, str):
            return value
        items = value if isinstance(value, list | tuple) else value if getattr(value, "ndim", 0) == 1 else [value]
        if all(isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items):
            return value
        return json.dumps(describe(value))

    for name in attributes:
        if fault := name_fault(str(name)):
            raise InputError(f"netCDF cannot hold an attribute named {name!r}, as {fault}")
    return {str(name): convert(value) for name, value in attributes.items()}


def upgraded(result: xr.Dataset) -> xr.Dataset:
    """A shallow copy, whose model time has its true units. Format 1 gave it a nominal date."""
    result = result.copy()
    for variable in result.variables.values():
        attributes = dict(variable.attrs)
        if " SINCE " in str(attributes.get("units")) and "model_units" in attributes:
            attributes = {"long_name": attributes["long_name"], "units": attributes["model_units"]}
        if attributes.get("units_metadata") == "leap_seconds: none":
            del attributes["units_metadata"]
        variable.attrs = attributes
    if result.attrs.get("dafw_format_version") == 1:
        result.attrs["dafw_format_version"] = FORMAT_VERSION
    return result


def _require_storable_names(result: xr.Dataset) -> None:
    for name in (*result.variables, *result.dims):
        if fault := name_fault(name):
            raise InputError(f"netCDF cannot hold the name {name!r}, as {fault}; change it with the result's rename()")


def _load(variable: xr.Variable, source: object) -> None:
    """Read a lazy variable now, since the lock that it takes may not be free during the writing."""
    if variable.chunks is not None and variable.dtype.kind == "f":  # it may not fit in memory
        return
    try:
        variable.load()
    except LIBRARY_ERRORS as error:
        raise InputError(f"cannot read {variable.encoding.get('source', source)}: {reason_of(error)}") from error


def _grid_encoding(variable: xr.Variable, result: xr.Dataset) -> dict[str, Any]:
    encoding: dict[str, Any] = {}
    # Fields on the same dimensions may lie at different places, so each keeps its own list.
    listed = variable.encoding.get("coordinates") if {PLACES, OF_GRID} & variable.attrs.keys() else None
    if listed is not None:
        encoding["coordinates"] = " ".join(own for own in listed.split() if own in result.coords) or None
    if OF_GRID in variable.attrs and "start_index" in variable.attrs and variable.dtype.kind == "f":
        encoding |= {"dtype": "i4", "_FillValue": -1}  # UGRID numbers a face's corners by integers
    return encoding


def write_dataset(result: xr.Dataset, path: Path, compress: bool = False, unlimited: str | None = None) -> None:
    """Write straight to `path`. Call it within `replacing`, which names the user's file if the writing fails."""
    _require_storable_names(result)
    result = upgraded(result)
    result.attrs = _storable(result.attrs)
    # xarray names the dimension of a text's characters by their number, as in "string7".
    usual_names_free = not any(str(name).startswith("string") for name in result.dims)
    for name, variable in result.variables.items():
        _load(variable, result.encoding.get("source", f"the variable {name}"))
        variable.attrs = _storable(variable.attrs)
        kept = {key: value for key, value in variable.encoding.items() if key in COMPRESSION}
        variable.encoding = kept | _grid_encoding(variable, result)
        if name in result.coords:
            variable.encoding["_FillValue"] = None  # CF allows no missing coordinate
        if variable.dtype.kind in "OU" and all(isinstance(item, str) for item in variable.values.flat):
            # Many tools cannot read netCDF's own strings, and HDF5 can crash on them.
            variable.encoding = {"dtype": "S1"} | ({} if usual_names_free else {"char_dim_name": f"{name}_characters"})
        elif compress and variable.dtype.kind == "f" and variable.ndim:
            variable.encoding |= COMPRESSION
    write_netcdf(result, path, LibraryLock(), [unlimited] if unlimited else [])


def save(result: xr.Dataset, path: PathLike, *, compress: bool = False) -> None:
    """Write a result as netCDF. An existing file is replaced only once the new one is whole.

    Attributes that netCDF cannot hold, such as True, None or nested values, are stored as JSON. A name that it cannot
    hold, such as one with a slash, is refused.
    """
    with replacing(check_writable(path)) as temporary:
        write_dataset(result, temporary, compress)


def _reading(source: PathLike) -> LibraryLock:
    return LibraryLock(f"{source} is not a readable netCDF file", InputError)


def open_result(path: Path) -> xr.Dataset:
    """A result that was just written, for the user to keep."""
    return opened_to_keep(path, _reading(path), decode_timedelta=False)


def require_result(result: xr.Dataset, what: str) -> xr.Dataset:
    """Refuse a dataset that lacks what every run records."""
    if "log_evidence" not in result or "time" not in result.dims:
        raise InputError(f"{what} needs a dafw result with its time dimension and its variables")
    return result


@contextmanager
def opened_result(source: xr.Dataset | PathLike, what: str = "this") -> Iterator[xr.Dataset]:
    """A result of any released format, from a file or as it is. Other files are refused."""
    if isinstance(source, xr.Dataset):
        yield upgraded(source)
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{what} needs a result or the name of its file, not {type(source).__name__}")
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"there is no file {source}")
    with ExitStack() as stack:
        try:
            result = stack.enter_context(opened_apart(path, _reading(source), decode_timedelta=False))
        except InputError:
            raise
        except (ValueError, LookupError, OverflowError) as error:  # xarray cannot make sense of it
            raise InputError(f"{source} is not a readable netCDF file: {error}") from None
        version, newest = result.attrs.get("dafw_format_version"), FORMAT_VERSION
        if STATISTICS_ATTRIBUTE in result.attrs:
            version, newest = result.attrs[STATISTICS_ATTRIBUTE], STATISTICS_VERSION
        if version is None:
            raise InputError(f"{source} is not a dafw result: it has no dafw_format_version attribute")
        if version > newest:
            raise InputError(f"{source} has format version {version}, and this dafw reads up to {newest}")
        try:
            yield upgraded(result)
        except UnicodeDecodeError as error:  # text is decoded after the library has read it
            raise InputError(f"{source} is not a readable netCDF file: some of its text is damaged") from error
        except pd.errors.InvalidIndexError as error:
            repeated = [str(name) for name, index in result.indexes.items() if not index.is_unique]
            if not repeated:
                raise
            raise InputError(f"{source} is damaged: its {repeated[0]} has the same label twice") from error
