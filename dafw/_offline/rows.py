"""The observations of one analysis: where each lies, what the members predict for it, and whether it is used."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from dafw._observing import Batch, Observations
from dafw._offline.observed.options import RowOptions
from dafw._offline.observed.places import Levels, Placed, place
from dafw._offline.observed.superobservations import Averages, boxes_of, groups_of
from dafw._offline.observed.tables import Names, columns_as_given
from dafw._offline.observed.times import among_records, in_window
from dafw._results.statistics_file import RowStatus
from dafw._state import Space, frame_of, geometry_of
from dafw._state.space import Field
from dafw._support import AnyArray, Array, DafwWarning, Indices, InputError, Mask

__all__ = ["Moments", "RowOptions", "Rows"]

_BLOCK = 2**14  # rows placed at once
Need = tuple[str, int | None]


class Moments(NamedTuple):
    """The members' mean prediction for each row, and their standard deviation."""

    mean: Array
    spread: Array

    @classmethod
    def of(cls, members: Iterable[AnyArray]) -> Moments:
        """From (member, row), or from one member after another. One member has no spread."""
        count, mean, squares = 0, np.zeros(()), np.zeros(())
        with np.errstate(invalid="ignore", over="ignore"):
            for count, member in enumerate(members, 1):
                step = np.asarray(member, dtype=float) - mean
                mean = mean + step / count
                squares = squares + step**2 * (1 - 1 / count)
        return cls(mean, np.sqrt(squares / (count - 1)) if count > 1 else np.full(mean.shape, np.nan))


class _Reading(NamedTuple):
    """What some `rows` take from one field at one time. The cells and shares of each row begin at its start."""

    rows: Indices
    starts: Indices
    cells: Indices
    shares: Array

    @classmethod
    def of(cls, rows: Indices, cells: Indices, shares: Array) -> _Reading:
        counts = (shares != 0).sum(axis=0)
        read = shares.T != 0  # a cell with no share may be land, which holds anything
        small = np.int32 if cells.max(initial=0) < 2**31 else np.intp
        return cls(rows, counts.cumsum() - counts, cells.T[read].astype(small), shares.T[read])


@attrs.define(eq=False, kw_only=True)
class Rows:
    """The rows of all tables, table after table, each in the order in which it was given."""

    space: Space
    options: RowOptions
    supplied: bool  # whether the user gives the predictions
    tables: Sequence[Observations]
    table: Indices
    row: Indices
    places: Array
    variable: Names
    kind: Names
    value: Array
    sigma: Array
    below_limit: Mask
    status: AnyArray
    record: Array  # the position among the records, in order of time
    cell: Indices  # the one with the largest share, on the field's axes, or -1
    used_sigma: Array  # after the background check
    group: Indices  # the row of the filter's batch, or -1
    _readings: dict[Need, list[_Reading]] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(
        cls,
        tables: Observations | Sequence[Observations],
        space: Space,
        record_times: Any = None,
        options: RowOptions | None = None,
        *,
        supplied: bool = False,
    ) -> Rows:
        """Join the tables, convert their units, place each row and give it a status.

        Args:
            record_times: None for members of one time. A DataArray with CF's units also serves tables that
                count time in the other way, by numbers or by dates.
            supplied: whether the user gives the predictions. A row then needs only a place, and keeps its units.
        """
        tables, options = [tables] if isinstance(tables, Observations) else list(tables), options or RowOptions()
        if not tables:
            raise InputError("an analysis needs a table of observations")
        parts: list[dict[str, Any]] = []
        order = None
        for number, table in enumerate(tables):
            try:
                part = columns_as_given(table, space, supplied)
                timely, record = in_window(table, options.window), np.zeros(len(table))
                if record_times is not None and len(table) and not supplied:
                    record, spanned, order = among_records(table, record_times)
                    timely &= spanned | (options.window is not None)
            except InputError as error:
                raise InputError(f"table {number + 1}: {error}" if tables[1:] else str(error)) from None
            given = part.pop("sorted")
            status = np.where(timely[given], RowStatus.USED, RowStatus.OUTSIDE_THE_WINDOW).astype(np.int8)
            parts.append(
                part | {"table": np.full(len(table), number, np.int32), "status": status, "record": record[given]}
            )
        columns: dict[str, Any] = {
            name: (Names.joined if name in ("variable", "kind") else np.concatenate)([part.pop(name) for part in parts])
            for name in list(parts[0])
        }
        unset = np.full(len(columns["row"]), -1)
        columns |= {"cell": unset, "group": unset.copy(), "used_sigma": np.full(len(unset), np.nan)}
        rows = cls(space=space, options=options, supplied=supplied, tables=tables, **columns)
        rows._place(order)
        return rows

    def __len__(self) -> int:
        return len(self.value)

    def _set_aside(self, rows: Mask | Indices, status: Any) -> None:
        """Give a status to those of these rows that have had no other reason against them."""
        self.status[rows] = np.where(self.status[rows] == RowStatus.USED, status, self.status[rows])

    def _place(self, order: Indices | None) -> None:
        if not self.supplied:
            analysed = np.isin(self.variable.distinct, [field.name for field in self.space.fields])
            self._set_aside(~analysed[self.variable.codes], RowStatus.NOT_ANALYSED)
        self._set_aside(np.isnan(self.sigma), RowStatus.NO_ERROR)
        for field in self.space.fields:
            self._place_in(field, order)
            geometry_of(field.space).forget_cells()
        if self.supplied:  # with no places at all, a global filter can still work
            lacking = np.isnan(self.places[:, frame_of(self.space).horizontal])
            self._set_aside(np.flatnonzero(lacking[:, ~lacking.all(axis=0)].any(axis=1)), RowStatus.NO_PLACE)

    def _place_in(self, field: Field, order: Indices | None) -> None:
        geometry, rows = geometry_of(field.space), self.variable.rows_of(field.name)
        lacking = [column for column in range(self.places.shape[1]) if column not in field.columns]
        self.places[np.ix_(rows, np.array(lacking, np.intp))] = np.nan
        rows = rows[self.status[rows] == RowStatus.USED]
        levels = None if geometry.vertical is None or not len(rows) else Levels(geometry)
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            places = self.places[block][:, field.columns]
            found = place(geometry, levels, places)
            self.places[np.ix_(block, field.columns)] = places
            inside = found.status == RowStatus.USED
            self.cell[block] = np.where(inside, found.cells[found.shares.argmax(axis=0), np.arange(len(block))], -1)
            if not self.supplied:
                self._set_aside(block, found.status)
                self._add_readings(field.name, block, found, order)
        if levels is not None and not self.supplied:
            self._warn_of_the_sense(field, levels, rows[self.status[rows] == RowStatus.USED])

    def _warn_of_the_sense(self, field: Field, levels: Levels, rows: Indices) -> None:
        """Depths with the wrong sign would all be taken for the surface."""
        vertical = levels.geometry.vertical
        if vertical is None or not levels.known or levels.too_far != RowStatus.TOO_DEEP:
            return
        beyond = -levels.away * self.places[rows, field.columns[levels.column]]
        limit = max(np.nanmax(-levels.away * vertical.centres[levels.top]), 0) + vertical.coordinate.spacing / 2
        count, sign = int((beyond > limit).sum()), "positive" if levels.away > 0 else "negative"
        if count:
            warnings.warn(
                f"{count:,} rows of {field.name} lie far above the surface, and are compared with the top level. "
                f"Check the sign of z: under the surface, that of the field is {sign}",
                DafwWarning,
                stacklevel=2,
            )

    def _add_readings(self, name: str, rows: Indices, found: Placed, order: Indices | None) -> None:
        inside, position = found.status == RowStatus.USED, self.record[rows]
        for rank in np.unique([np.floor(position[inside]), np.ceil(position[inside])]).astype(int):
            weights = 1 - abs(position - rank)
            own = inside & (weights > 0)
            reading = _Reading.of(rows[own], found.cells[:, own], found.shares[:, own] * weights[own])
            self._readings.setdefault((name, None if order is None else int(order[rank])), []).append(reading)

    @property
    def needs(self) -> list[Need]:
        """The fields that `predict` reads, each by its name and record."""
        return list(self._readings)

    def predict(self, read: Callable[[str, int | None], AnyArray]) -> Array:
        """One member's predictions (row,), linear in space and time. They are NaN for rows that read no cell.

        `read(name, record)` gives a field on its geometry's axes. One field is held at a time.
        """
        predicted, reached = np.zeros(len(self)), np.zeros(len(self), dtype=bool)
        for (name, record), readings in self._readings.items():
            values = np.ravel(read(name, record))
            for reading in readings:
                taken = np.ma.filled(values.take(reading.cells).astype(float), np.nan)
                with np.errstate(invalid="ignore"):
                    predicted[reading.rows] += np.add.reduceat(taken * reading.shares, reading.starts)
                reached[reading.rows] = True
            del values
        predicted[~reached] = np.nan
        return predicted

    def screened(self, predicted: AnyArray) -> tuple[Batch, Array]:
        """The batch for the filter and its predictions (member, observation), from those of all rows (member, row).

        It settles each row's `status`, `used_sigma` and `group`.
        """
        if predicted.ndim != 2 or predicted.shape[1] != len(self):
            raise InputError(f"the predictions must be (member, {len(self):,} rows), not {predicted.shape}")
        before = Moments.of(predicted)
        self._set_aside(~np.isfinite(before.mean), RowStatus.NO_PREDICTION)
        sigma = self._checked(before)
        used = np.flatnonzero(self.status == RowStatus.USED)
        self.used_sigma[used] = sigma[used]
        if self.options.superobservations is None or not len(used):
            self.group[used] = np.arange(len(used))
            own = predicted if len(used) == len(self) else predicted.take(used, axis=1)
            return self._batch(used), np.asarray(own, dtype=float)
        self.group[used] = groups_of(self._keys(used))
        averages = Averages(self.group[used], sigma[used])
        batch = self._batch(used[averages.first])
        batch.value, batch.sigma = averages.of(self.value[used]), averages.sigma
        batch.places = averages.places(self.places[used], frame_of(self.space))
        return batch, np.array([averages.of(member[used]) for member in predicted])

    def _checked(self, before: Moments) -> Array:
        """The errors after the background check. A value under a detection limit can only be too low."""
        limit = self.options.background_check
        if limit is None:
            return self.sigma
        departure = self.value - before.mean
        departure = np.where(self.below_limit, np.minimum(departure, 0), departure)
        with np.errstate(invalid="ignore", over="ignore"):
            needed = (departure / limit) ** 2 - np.nan_to_num(before.spread) ** 2
        failed = needed > self.sigma**2
        if self.options.outliers == "widen":
            self._set_aside(np.isinf(needed), RowStatus.REJECTED)
            return np.where(failed, np.sqrt(abs(needed)), self.sigma)
        self._set_aside(failed, RowStatus.REJECTED)
        return self.sigma

    def _keys(self, used: Indices) -> Iterable[AnyArray]:
        """What the rows of one superobservation have in common. A detection limit is no value, and stays alone."""
        frame, width, cells = frame_of(self.space), self.options.superobservations, self.cell[used]
        yield from (self.kind.codes[used], self.variable.codes[used], np.rint(self.record[used]))
        if width == "cell":
            yield np.where(self.below_limit[used] | (cells < 0), -1 - used, cells)
            return
        placeless = np.isnan(self.places[used][:, frame.horizontal]).any(axis=1)
        yield np.where(self.below_limit[used] | placeless, used, -1)
        yield from boxes_of(self.places[used], frame, float(width or 0))
        levels = np.full(len(self), -1)
        for field in self.space.fields:
            geometry, rows = geometry_of(field.space), self.variable.rows_of(field.name)
            rows = rows[self.cell[rows] >= 0]
            if geometry.vertical is not None:
                levels[rows] = np.unravel_index(self.cell[rows], geometry.shape)[geometry.level_axis]
        yield levels[used]
        for column in frame.vertical:  # a row that lies in no level joins only those at its own depth
            yield np.where(levels[used] < 0, self.places[used, column], 0)

    def _batch(self, rows: Indices) -> Batch:
        return Batch(
            time=0.0,
            places=self.places[rows],
            value=self.value[rows],
            sigma=self.used_sigma[rows],
            below_limit=self.below_limit[rows],
            row=rows,
            variable=self.variable.texts(rows),
            kind=self.kind.texts(rows),
        )
