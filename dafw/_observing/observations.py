"""The table of observations, and the part of it that belongs to one time."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from dafw._state import Space
from dafw._support import DafwWarning, InputError, pd, require_memory
from dafw._support.arrays import AnyArray, Array, Indices, Mask, read_only, unmasked

COLUMNS = ("time", "x", "y", "z", "variable", "value", "sigma", "below_limit", "station", "kind")
_TYPES = {"below_limit": bool, "station": str, "variable": str, "kind": str}


def _calendar(values: Any) -> tuple[AnyArray, str | None]:
    times = pd.DatetimeIndex(np.atleast_1d(np.asarray(values)))
    zone = None if times.tz is None else str(times.tz)
    naive = times if zone is None else times.tz_convert("UTC").tz_localize(None)
    return naive.as_unit("us").to_numpy(), zone


def _order(keys: list[AnyArray]) -> Indices:
    """The order by the first key, then the second and so on. Most tables need only one or two of them."""
    order = np.argsort(keys[0], kind="stable")
    tied = np.ones(len(order[1:]), dtype=bool)
    for count, key in enumerate(keys, 1):
        ranked = key[order]
        if count > 1 and (tied & ~(ranked[:-1] <= ranked[1:])).any():
            order = np.lexsort(keys[:count][::-1])
            ranked = key[order]
        tied &= (ranked[:-1] == ranked[1:]) | (ranked[:-1] != ranked[:-1])  # NaN comes last, and ties with NaN
        if not tied.any():
            break
    return order


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Observations:
    """A table with one row for each observed value. A single number stands for a whole column.

    Rows are sorted by time and place, and rows whose value is NaN or masked are left out. The columns are read-only.
    A table may have no rows, but one whose values are all missing is refused.

    Attributes:
        time: model times, or calendar times. Calendar times with a zone are held in UTC.
            A run needs them, and an analysis of members that have one time does not.
        x, y, z: the place. On a sphere, x is the longitude and y the latitude. A model with one cell needs none.
            A row may have NaN for a coordinate that its variable lacks, such as the z of a surface.
        variable: which of the model's variables is measured, if it has several.
        value: None in a twin experiment, whose values are simulated from the truth.
        sigma: each value's own error. Where it is None or NaN, the scenario's likelihood gives the error.
        below_limit: true where `value` is a detection limit that the measurement stayed under.
        station: names, by which stations can be withheld.
        time_zone: the zone that calendar times came in.
        row: each row's number, by default its position as it was given. A scenario's own operator or likelihood
            meets the rows of one time in this order.
        units: of the values, or of each variable by name. A scenario converts them to those of its model.
        kind: names such as "sst" and "argo", by which half-widths and statistics go. Where it is None or empty,
            a row's kind is its variable.
        z_units, z_positive: the units of z, such as "m" or "dbar", and whether it grows "up" or "down". Where they
            are given, z is converted to the vertical of the field that a row observes.
    """

    time: Any = None
    x: Any = None
    y: Any = None
    value: Any = None
    sigma: Any = None
    below_limit: Any = None
    station: Any = None
    time_zone: str | None = None
    row: Any = attrs.field(default=None, metadata={"described": False})
    z: Any = None
    variable: Any = None
    units: Any = attrs.field(default=None, metadata={"described": False})
    kind: Any = None
    z_units: str | None = attrs.field(default=None, metadata={"described": False})
    z_positive: str | None = attrs.field(default=None, metadata={"described": False})

    def __attrs_post_init__(self) -> None:
        if self.z_positive not in (None, "up", "down") or not isinstance(self.z_units, str | None):
            raise InputError("Observations.z_units must be a text, and z_positive 'up' or 'down'")
        stated = self.units.values() if isinstance(self.units, Mapping) else [self.units or ""]
        if not all(isinstance(text, str) for text in stated):
            raise InputError(f"Observations.units must be a text, or one for each variable, not {self.units!r:.60}")
        columns = {name: self._convert(name) for name in columns_of(self)}
        rows = max((len(column) for column in columns.values() if len(column) != 1), default=1)
        columns = {name: _of_length(rows, name, column) for name, column in columns.items()}
        present = ~np.isnan(columns["value"]) if "value" in columns else np.ones(rows, dtype=bool)
        if not columns.keys() & {"time", "value"} or (rows and not present.any()):
            raise InputError("the observations hold no value")
        for name in columns.keys() - _TYPES.keys():
            may_lack = name in ("sigma", "z") or (name in ("x", "y") and "variable" in columns)
            _require_valid(name, columns[name], present & ~np.isnan(columns[name]) if may_lack else present)
        # Sorting on every column makes a result independent of the order of a file's rows.
        order = _order(list(columns.values()))
        order = order[present[order]]
        for name, column in (columns | {"row": self._numbers(rows)}).items():
            object.__setattr__(self, name, read_only(column[order]))

    def _numbers(self, rows: int) -> Indices:
        given = np.arange(rows) if self.row is None else np.asarray(self.row)
        if given.shape != (rows,) and not given.flags.writeable:  # a table's own, in a copy with all its columns new
            return np.arange(rows)
        if given.shape != (rows,) or given.dtype.kind not in "iu":
            raise InputError(f"Observations.row must be {rows} whole numbers, not {self.row!r:.60}")
        return given

    def _convert(self, name: str) -> AnyArray:
        given = _filled(getattr(self, name), name)
        try:
            if name == "time" and np.asarray(given).dtype.kind in "MOU" and not _all_numbers(given):
                times, zone = _calendar(given)
                object.__setattr__(self, "time_zone", self.time_zone or zone)
                return times
            if np.asarray(given).dtype.kind == "m":
                raise TypeError("durations have no model unit; divide them by one, such as np.timedelta64(1, 'h')")
            if name == "time":
                _warn_if_coarse(np.asarray(given))
            return np.atleast_1d(np.asarray(given, dtype=_TYPES.get(name, float)))
        except (TypeError, ValueError) as error:
            raise InputError(f"Observations.{name} cannot be read: {error}") from None

    @classmethod
    def regular(cls, times: Any, x: Any = None, y: Any = None, z: Any = None, variable: Any = None) -> Observations:
        """The plan of a twin experiment: each place is observed at each of `times`, for its `variable`."""
        times, *columns = (unmasked(item, "Observations.regular") for item in (times, x, y, z, variable))
        given = {name: np.ravel(item) for name, item in zip(COLUMNS[1:], columns, strict=False) if item is not None}
        count = max(map(len, given.values()), default=1)
        require_memory(12 * count * np.size(times), "the table of observations", "observe less often")
        if any(len(column) not in (1, count) for column in given.values()):
            raise InputError(f"{' and '.join(given)} must list the same number of places")
        tiled = {name: np.tile(np.resize(column, count), np.size(times)) for name, column in given.items()}
        return cls(time=np.repeat(times, count), **tiled)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.row)

    def __repr__(self) -> str:
        if not len(self):
            return "<no observations>"
        if self.time is None:
            return f"<{len(self)} observations measured, with no time>"
        kind = "to simulate" if self.value is None else "measured"
        return f"<{len(self)} observations {kind}, from time {self.time[0]} to {self.time[-1]}>"

    def select(self, rows: Any) -> Observations:
        """The table with only these rows, given as a mask or as indices."""
        return attrs.evolve(
            self, row=self.row[rows], **{name: column[rows] for name, column in columns_of(self).items()}
        )

    def to_dataframe(self) -> pd.DataFrame:
        """The columns that the table has, with calendar times in their own zone."""
        frame = pd.DataFrame(columns_of(self))
        if self.time_zone is not None:
            frame["time"] = frame["time"].dt.tz_localize("UTC").dt.tz_convert(self.time_zone)
        return frame


def columns_of(table: Observations) -> dict[str, AnyArray]:
    """The columns that a table has."""
    return {name: getattr(table, name) for name in COLUMNS if getattr(table, name) is not None}


def kinds_of(table: Observations, variables: AnyArray | None) -> AnyArray | None:
    """The kind of each row, which is its entry in `variables` where the table gives none."""
    if table.kind is None or variables is None:
        return variables if table.kind is None else table.kind
    return np.where(table.kind == "", variables, table.kind)


def _of_length(rows: int, name: str, column: AnyArray) -> AnyArray:
    if column.ndim != 1 or len(column) not in (1, rows):
        raise InputError(f"Observations.{name} must be one value or {rows}, but has shape {column.shape}")
    return np.broadcast_to(column, rows)


def _require_valid(name: str, column: AnyArray, present: Mask) -> None:
    wrong = present & ((column <= 0) | np.isinf(column) if name == "sigma" else ~np.isfinite(column))
    if wrong.any():
        wanted = "positive" if name == "sigma" else "finite"
        raise InputError(f"Observations.{name} must be {wanted}, but row {wrong.argmax()} is {column[wrong][0]}")


def _filled(given: Any, name: str) -> Any:
    if not np.ma.is_masked(given):
        return given
    if name == "below_limit":
        return unmasked(given, "Observations.below_limit")
    if name in ("station", "variable", "kind"):
        return given.astype(str).filled("")
    if given.dtype.kind in "MOU" and name == "time":
        return np.where(given.mask, np.datetime64("NaT") if given.dtype.kind == "M" else None, given.data)
    return given.astype(float).filled(np.nan) if given.dtype.kind in "iubO" else given.filled(np.nan)


def _warn_if_coarse(times: AnyArray) -> None:
    if times.dtype.kind == "f" and times.dtype.itemsize < 8 and len(distinct := np.unique(times)) > 1:
        resolution = np.spacing(np.fmax.reduce(abs(distinct)))
        if np.fmin.reduce(np.diff(distinct)) <= 16 * resolution:
            warnings.warn(
                f"the times are {times.dtype}, which holds them only to {resolution:.2g}, so close ones may have moved "
                "or merged; give them as float64, or count them from a nearer origin",
                DafwWarning,
                stacklevel=5,
            )


def _all_numbers(values: Any) -> bool:
    given = np.asarray(values)
    return given.dtype.kind == "O" and all(isinstance(value, int | float) for value in given.flat)


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Batch:
    """The observations of one time. Each array has one row for each of them."""

    time: float
    places: Array
    """(observation, axis), in the order of the model's axes. NaN where the table gives no place."""
    value: Array
    sigma: Array
    """NaN where an observation has no error of its own."""
    below_limit: Mask
    station: AnyArray | None = None
    """The names, or None if the table has none."""
    row: Indices = attrs.field(default=attrs.Factory(lambda self: np.arange(len(self.value)), takes_self=True))
    """`Observations.row`: the position of each in the table as it was given, counting missing values too."""
    variable: AnyArray | None = None
    """What each measures, or None if the model has no variables and the table names none."""
    times: Array | None = None
    """Each row's own time, in a batch that a window has gathered from several. `time` is then the last."""
    kind: AnyArray | None = None
    """The kind of each, such as "sst". By default it is the variable."""

    def __attrs_post_init__(self) -> None:
        # A program that knows nothing of kinds may copy a batch with fewer rows in its other columns.
        if self.kind is None or len(self.kind) != len(self.value):
            self.kind = self.variable

    def __len__(self) -> int:
        return len(self.value)


BATCH_COLUMNS = tuple(field.name for field in attrs.fields(Batch) if field.name != "time")


def selected(batch: Batch, rows: Mask | Indices | slice | None = None) -> Batch:
    """A copy of these rows, or of all. A slice gives views instead."""
    rows = np.arange(len(batch)) if rows is None else rows
    columns = {name: getattr(batch, name) for name in BATCH_COLUMNS}
    return Batch(batch.time, **{name: column[rows] for name, column in columns.items() if column is not None})


def interpolate(state: Array, observed: Batch, space: Space) -> Array:
    """The default observation operator: each member's value at the observed places, (member, observation)."""
    return space.interpolate(state, observed.places, observed.variable)
