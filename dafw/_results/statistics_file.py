"""The format of statistics.nc, which says what one analysis made of its observations."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dafw._results.netcdf import STATISTICS_ATTRIBUTE, write_dataset
from dafw._support import Array, Indices, InputError, pd, xr

ROW = "observation"
_NEEDED: tuple[str, ...] = ("status", "kind", "variable", "value", "sigma", "used_sigma", "below_limit")
_NEEDED += ("departure_before", "departure_after", "spread_before", "spread_after")


class RowStatus(enum.IntEnum):
    """Whether an analysis has used a row, or else why not."""

    USED = 0
    OUTSIDE_THE_WINDOW = enum.auto()
    NOT_ANALYSED = enum.auto()
    NO_ERROR = enum.auto()
    NO_PLACE = enum.auto()
    OFF_THE_GRID = enum.auto()
    ON_LAND = enum.auto()
    TOO_DEEP = enum.auto()
    TOO_HIGH = enum.auto()
    DEPTHS_UNKNOWN = enum.auto()
    NO_PREDICTION = enum.auto()
    REJECTED = enum.auto()

    @property
    def text(self) -> str:
        """As the statistics spell it."""
        return self.name.lower().replace("_", " ")


def is_statistics(dataset: xr.Dataset) -> bool:
    """Whether these are the statistics of one analysis. Those that have lost a column are refused."""
    if STATISTICS_ATTRIBUTE not in dataset.attrs:
        return False
    for name in _NEEDED:
        if name not in dataset.variables or dataset[name].dims != (ROW,):
            raise InputError(f"the statistics lack {name} along the dimension {ROW}")
    return True


def write_statistics(statistics: xr.Dataset, path: Path) -> None:
    """Write straight to `path`, which should be a temporary name until the analysis is whole."""
    encoded = statistics.copy()
    for name, column in statistics.data_vars.items():
        if column.dtype.kind in "OU" and column.dims == (ROW,):  # xarray would encode the rows one by one
            codes, names = pd.factorize(column.values)
            texts = np.array([text.encode(errors="replace") for text in names], dtype=bytes)
            encoded[name] = ROW, texts[codes], column.attrs | {"_Encoding": "utf-8"}
    write_dataset(encoded, path)


def by_kind(statistics: xr.Dataset) -> Iterator[tuple[str, Indices]]:
    """The rows of each kind, in the order of the names. A kind that measures several variables is split by them."""
    (kinds, kind_names), (variables, names) = (pd.factorize(statistics[own].values) for own in ("kind", "variable"))
    groups = pd.Series(kinds).groupby(kinds * len(names) + variables).indices
    counts = np.bincount([key // len(names) for key in groups], minlength=1)
    found = {}
    for key, rows in groups.items():
        kind, variable = divmod(key, len(names))
        found[f"{kind_names[kind]} ({names[variable]})" if counts[kind] > 1 else str(kind_names[kind])] = rows
    yield from sorted(found.items())


def root_mean_square(values: Array) -> float:
    """That of the values that are known, or NaN if none is."""
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan
