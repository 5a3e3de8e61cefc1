"""Adds to a Dataset the variables of a second one that describes its grid."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from dafw._grids.cf.attributes import is_time, role_of
from dafw._grids.cf.preparing import backward, decoded
from dafw._support import InputError, LibraryLock, opened_apart, xr

_MARKS = {"lon": {"standard_name": "longitude"}, "lat": {"standard_name": "latitude"}}


def _opened(grid: Any) -> xr.Dataset:
    if isinstance(grid, xr.Dataset):
        return decoded(grid)
    if not isinstance(grid, str | os.PathLike) or not Path(grid).expanduser().is_file():
        raise InputError(f"a grid must be a Dataset or the path of a netCDF file, unlike {grid!r:.80}")
    lock = LibraryLock(f"the grid {grid} is not a readable netCDF file", InputError)
    with opened_apart(Path(grid).expanduser(), lock, decode_times=False) as opened:
        return opened.load()


def _direction(name: Any) -> str:
    """The same for a model's names of one axis, such as lonh and xh in MOM6, or ni and nx in CICE."""
    along_x = re.sub(r"^(lon|n?[xi])(?=[hq]?$)", "x", str(name))
    return re.sub(r"^(lat|n?[yj])(?=[hq]?$)", "y", along_x)


def _matched_dimensions(grid: xr.Dataset, dataset: xr.Dataset, title: str) -> dict[Any, Any]:
    """The dataset's name for each dimension of the grid: the same, a model's other name, or the one of that length."""
    matched = {}
    for name, size in grid.sizes.items():
        alike = [own for own, length in dataset.sizes.items() if length == size and own not in grid.dims]
        namesakes = [own for own in dataset.dims if own not in grid.dims and _direction(own) == _direction(name)]
        own = name if name in dataset.dims else namesakes[0] if len(namesakes) == 1 else None
        if own is not None and dataset.sizes[own] != size:
            raise InputError(f"{title} has {size} cells along {name}, and the fields have {dataset.sizes[own]}")
        if own is not None:
            matched[name] = own
        elif len(alike) == 1 and list(grid.sizes.values()).count(size) == 1:
            matched[name] = alike[0]
    if not matched:
        raise InputError(
            f"{title} has the dimensions {dict(grid.sizes)}, and the fields have {dict(dataset.sizes)}; "
            "where their lengths do not tell which is which, give them the same names"
        )
    return matched


def _in_order_of(dataset: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """The grid, turned as the dataset is. Labels that run backward and that it lacks must not turn its fields."""
    turned = set(backward(grid))
    for name in map(str, grid.indexes):
        if name in dataset.indexes and (name in turned) != (name in backward(dataset)):
            grid = grid.isel({name: slice(None, None, -1)})
        elif name in turned and name not in dataset.indexes:
            role = role_of(grid[name])
            marks = _MARKS.get(role, {"axis": role.upper()})
            labels = xr.Variable(name, grid[name].values, marks | grid[name].attrs)
            grid = grid.drop_vars(name).assign_coords({f"{name}_of_grid": labels})
    return grid


def with_grid(dataset: xr.Dataset, given: Any) -> xr.Dataset:
    """The dataset with the variables and attributes that only this grid, or netCDF file, has."""
    grid = _opened(given)
    title = "the grid" if isinstance(given, xr.Dataset) else f"the grid {given}"
    single = [name for name, size in grid.sizes.items() if size == 1 and name not in dataset.dims]
    grid = grid.isel({name: 0 for name in grid.dims if name in single or is_time(grid, str(name))}, drop=True)
    matched = _matched_dimensions(grid, dataset, title)
    grid = _in_order_of(dataset, grid)
    added = {
        name: xr.Variable([matched.get(own, own) for own in item.dims], item.data, item.attrs, item.encoding)
        for name, item in grid.variables.items()
        if name not in dataset.variables
    }
    joined = dataset.assign(added).set_coords([name for name in added if name in grid.coords])
    return joined.assign_attrs({**grid.attrs, **dataset.attrs})
