"""Takes the members' predictions from the user, as an array or a file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from dafw._offline.rows import Rows
from dafw._support import AnyArray, InputError, LibraryLock, opened_apart, pd, xr

_NETCDF = (b"CDF", b"\x89HD")


def _of_dataset(dataset: xr.Dataset) -> xr.DataArray:
    names = ["predictions"] if "predictions" in dataset else [name for name in dataset if dataset[name].ndim == 2]
    if len(names) != 1:
        raise InputError("it needs a variable named predictions, or only one that has two dimensions")
    return dataset[names[0]].load()


def _of_text(path: Path, members: int) -> AnyArray:
    """A line for each row and a column for each member, under a header."""
    with path.open(encoding="utf-8-sig") as file:
        separator = max(",;\t", key=file.readline().count)
    frame = pd.read_csv(path, sep=separator, encoding="utf-8-sig", dtype=str)  # text is converted exactly
    if frame.shape[1] != members:
        raise InputError(f"it has {frame.shape[1]} columns, and needs one for each of the {members} members")
    return np.asarray(frame.to_numpy(float)).T


def _of_file(path: Path, members: int) -> Any:
    try:
        with path.open("rb") as file:
            start = file.read(6)
        if start.startswith(_NETCDF):
            with opened_apart(path, LibraryLock("it cannot be read as netCDF", InputError)) as dataset:
                return _of_dataset(dataset)
        return np.load(path, allow_pickle=False) if start == b"\x93NUMPY" else _of_text(path, members)
    except (InputError, OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read predictions from {path}: {getattr(error, 'strerror', None) or error}") from None


def _members_first(given: xr.DataArray, members: int, member: str) -> AnyArray:
    named = [name for name in (member, "member") if name in given.dims]
    fitting = named or [str(name) for name in given.dims if given.sizes[name] == members]
    return given.transpose(*fitting[:1], ...).values


def predictions_of(given: Any, rows: Rows, members: int, member: str = "member") -> AnyArray:
    """The predictions (member, row) in an array, a DataArray whose members lie along `member`, a Dataset or a file.

    They follow the rows as given, table after table. Rows with a missing value are either all left out or all there.
    """
    if isinstance(given, str | os.PathLike):
        given = _of_file(Path(given).expanduser(), members)
    given = _of_dataset(given) if isinstance(given, xr.Dataset) else given
    given = _members_first(given, members, member) if isinstance(given, xr.DataArray) else given
    values: Any = np.ma.asarray(given)
    if values.dtype.kind not in "fiu":
        raise InputError(f"the predictions must be numbers, not {values.dtype}")
    predicted: AnyArray = (values if values.dtype.kind == "f" else values.astype(float)).filled(np.nan)
    if predicted.shape == (members, len(rows)):
        return predicted
    lengths = np.array([table.row.max(initial=-1) + 1 for table in rows.tables])
    if predicted.shape == (members, lengths.sum()):
        return np.asarray(predicted.take((lengths.cumsum() - lengths)[rows.table] + rows.row, axis=1))
    raise InputError(
        f"the predictions must be {members} members by {len(rows):,} rows that have a value, not {predicted.shape}"
    )
