"""Makes a Dataset ready for reading its grid: unpacked, at one time, and with every dimension increasing."""

from __future__ import annotations

from typing import Any

import numpy as np

from dafw._grids.cf.attributes import is_time, role_of
from dafw._support import xr


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """With packed values unpacked and fill values missing, if it was opened without that."""
    packed = any(
        {"scale_factor", "add_offset", "_FillValue"} & item.attrs.keys() for item in dataset.variables.values()
    )
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False) if packed else dataset


def _decreases(data: xr.Dataset | xr.DataArray, name: str) -> bool:
    index = data.indexes[name]
    if index.is_monotonic_decreasing or index.dtype.kind not in "fiu" or len(index) < 4:
        return bool(index.is_monotonic_decreasing) and len(index) > 1
    rises = np.diff(index.values.astype(float))
    rises = rises[rises >= 0]
    return len(rises) == 1 and rises[0] > 180 and role_of(data[name]) == "lon"  # westward, across the date line


def backward(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions whose labels decrease, as latitudes often do."""
    return [str(name) for name in data.indexes if name in data.dims and _decreases(data, str(name))]


def increasing(data: Any) -> Any:
    """A Dataset or a DataArray with each dimension that runs backward turned round."""
    turned = backward(data)
    return data.isel(dict.fromkeys(turned, slice(None, None, -1))) if turned else data


def without_one_time(dataset: xr.Dataset) -> xr.Dataset:
    """With each dimension of time that has the length 1 passed over."""
    return dataset.isel({name: 0 for name, size in dataset.sizes.items() if size == 1 and is_time(dataset, str(name))})
