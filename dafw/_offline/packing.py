"""How a file stores a variable's numbers: their type, scale, offset and marks of missing values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from dafw._state import Variable
from dafw._support import AnyArray, netCDF4


def default_fill(dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> Any:
    """What the library leaves in cells that were never written, if the variable names no mark of its own."""
    if {"_FillValue", "missing_value"} & attributes.keys() or dtype.kind not in "fiu" or dtype.itemsize == 1:
        return None
    is_packed = {"scale_factor", "add_offset", "_Unsigned"} & attributes.keys()  # such data use their whole range
    return None if is_packed else dtype.type(netCDF4.default_fillvals[dtype.str[1:]])


@attrs.frozen(eq=False, kw_only=True)
class Packing:
    """A stored number times `scale`, plus `offset`, is the value, unless it is one of the `missing` marks."""

    dtype: np.dtype[Any]  # as the numbers are meant, which is unsigned where an attribute says so
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[Any, ...] = ()

    @staticmethod
    def of(stored: np.dtype[Any], attributes: Mapping[str, Any]) -> Packing:
        """That of a variable with this type and these attributes."""
        stored = stored.newbyteorder("=")
        is_unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored
        given: list[Any] = [
            attributes.get("_FillValue"),
            attributes.get("missing_value"),
            default_fill(stored, attributes),
        ]
        marks = [mark for item in given for mark in np.ravel(item) if np.asarray(mark).dtype.kind in "fiu"]
        return Packing(
            dtype=dtype,
            scale=float(np.ravel(attributes.get("scale_factor", 1))[0]),
            offset=float(np.ravel(attributes.get("add_offset", 0))[0]),
            missing=tuple({np.asarray(mark).astype(dtype)[()] for mark in marks if not np.isnan(mark)}),
        )

    @property
    def _is_plain(self) -> bool:
        return self.dtype.kind == "f" and self.scale == 1 and self.offset == 0

    def numbers(self, stored: AnyArray) -> AnyArray:
        """An array from the file, in C order and in the type that is meant. It is a view where it can be."""
        return np.asarray(stored, dtype=stored.dtype.newbyteorder("="), order="C").view(self.dtype)

    def unpacked(self, numbers: AnyArray) -> AnyArray:
        """The values, with NaN where they are missing. Plain floats keep their precision."""
        values = np.array(numbers if self._is_plain else numbers.astype(float) * self.scale + self.offset)
        for mark in self.missing:
            np.copyto(values, np.nan, where=numbers == mark)
        return values

    def packed(self, values: AnyArray, variable: Variable | None = None) -> tuple[AnyArray, int]:
        """The nearest numbers that are no marks, and how many values lay beyond their range.

        Rounding takes no value across a bound of the `variable`.
        """
        scaled = values if self._is_plain else (values.astype(float) - self.offset) / self.scale
        scaled = scaled if self.dtype.kind == "f" else np.rint(scaled)
        least, most = self._range()
        beyond = 0
        if scaled.size and (scaled.min() < least or scaled.max() > most):
            beyond = int(np.count_nonzero((scaled < least) | (scaled > most)))
            scaled = scaled.clip(least, most)
        numbers = scaled.astype(self.dtype)
        if variable is not None:
            self._keep_within(numbers, variable)
        self._avoid_marks(numbers)
        return numbers, beyond

    def within_range(self, values: AnyArray) -> tuple[AnyArray, int]:
        """Values clipped to what can be stored but not rounded to it, and how many were clipped."""
        least, most = sorted(end * self.scale + self.offset for end in self._range())
        margin = abs(self.scale) / 2
        return values.clip(least, most), int(np.count_nonzero((values < least - margin) | (values > most + margin)))

    def _range(self) -> tuple[float, float]:
        if self.dtype.kind == "f":
            return float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
        least, most = int(np.iinfo(self.dtype).min), int(np.iinfo(self.dtype).max)
        marks = {int(mark) for mark in self.missing}
        least = least + 1 if least + 1 in marks else least  # the usual mark is the last number but one
        while least in marks:
            least += 1
        while most in marks:
            most -= 1
        return float(least), float(most) if float(most) <= most else float(np.nextafter(float(most), 0))

    def _next(self, numbers: AnyArray, upward: bool) -> AnyArray:
        if self.dtype.kind == "f":
            return np.asarray(np.nextafter(numbers, self.dtype.type(np.inf if upward else -np.inf)))
        least, most = self._range()
        return numbers + (numbers < most) if upward else numbers - (numbers > least)

    def _keep_within(self, numbers: AnyArray, variable: Variable) -> None:
        for bound, sign in ((variable.lower, 1), (variable.upper, -1)):
            if bound is None or (self._is_plain and float(self.dtype.type(bound)) == bound):
                continue
            crossed = sign * (numbers.astype(float) * self.scale + self.offset - bound) < 0
            numbers[crossed] = self._next(numbers[crossed], upward=sign * self.scale > 0)

    def _avoid_marks(self, numbers: AnyArray) -> None:
        """A value that equals a mark would turn into land."""
        for mark in sorted(self.missing):
            marked = numbers == mark
            if marked.any():
                numbers[marked] = self._next(numbers[marked], upward=True)
