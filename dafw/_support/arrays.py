"""The types of arrays, and guards for those that cross between dafw and a user's code."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dafw._support.errors import InputError, NumericalError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
AnyArray = NDArray[Any]
SomeArray = TypeVar("SomeArray", bound=AnyArray)


def unmasked(values: Any, source: str) -> Any:
    """`values` with no mask. NumPy would drop one in silence, and use the data under it."""
    if type(values) is np.ndarray or type(values) is float:
        return values
    if isinstance(values, (list, tuple)):
        return [unmasked(item, source) for item in values]
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if np.ma.is_masked(values):
        where = f" at index {np.argwhere(values.mask)[0].tolist()}" if values.ndim else ""
        raise InputError(f"{source} has a masked value{where}, and dafw needs a number there; fill it, or leave it out")
    return values.data


def read_only(values: SomeArray) -> SomeArray:
    """The same array, locked, for one that is shared or that something else was derived from."""
    values.flags.writeable = False
    return values


def require_finite(values: Array, source: str, column: str = "cell") -> None:
    """Raise an error that names the first member with a NaN or an infinity."""
    if not math.isfinite(np.vdot(values, values)) and not np.isfinite(values).all():
        member, cell = np.argwhere(~np.isfinite(values))[0]
        raise NumericalError(f"{source} returned {values[member, cell]} for member {member}, {column} {cell}")
