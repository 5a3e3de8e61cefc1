"""Puts observations on the model's clock and grid, and cuts time into windows."""

import contextlib
from typing import Any

import numpy as np

from dafw._observing.clock import Clock
from dafw._observing.observations import Batch, Observations, kinds_of, selected
from dafw._observing.placing import places_of, variables_of
from dafw._state import Space, Window
from dafw._support import Array, Indices, InputError, Mask, unknown_name


class Schedule:
    """When a run analyses, and which rows of its table belong to each analysis."""

    def __init__(
        self, table: Observations, clock: Clock, space: Space, output_times: Array, withheld: Any, given_order: bool
    ) -> None:
        """With `given_order`, a batch keeps the order in which its rows were given. `withheld` names stations."""
        self.table, self.clock, self.keeps_given_order = table, clock, given_order
        self.row_times: Array = clock.model_times(table.time) if table.time.dtype.kind == "M" else table.time
        every = np.unique(np.concatenate([self.row_times, output_times.ravel()]))
        if not every.size:  # nothing is asked for, so the run records its start
            every = np.array([clock.start], dtype=float)
        # 0.1 + 0.2 and 0.3 are one time.
        rounding = 4 * np.spacing(abs(every))
        if every[0] < clock.start - rounding[0]:
            raise InputError(
                f"the time {clock.labels(every[:1])[0]} lies before the start of the run, "
                f"{clock.labels(np.array([clock.start]))[0]}; set {'start' if clock.epoch is None else 'epoch'}"
            )
        self.times: Array = every[np.diff(every, prepend=-np.inf) > rounding]
        self._first_rows = np.append(np.searchsorted(self.row_times, self.times), len(table)).tolist()
        self._edges: list[float] = [clock.start, *self.times.tolist()]
        self.longest_window = self.window(int(np.diff(self._edges).argmax()))
        counts = np.diff(self._first_rows)
        self.observed_times, self.most_rows = int(np.count_nonzero(counts)), int(counts.max())
        self.places, self.variables = places_of(table, space), variables_of(table, space)
        self.values: Array = np.full(len(table), np.nan) if table.value is None else table.value
        columns: dict[str, Any] = {
            "places": self.places,
            "value": self.values,
            "sigma": np.full(len(table), np.nan) if table.sigma is None else table.sigma,
            "below_limit": np.zeros(len(table), dtype=bool) if table.below_limit is None else table.below_limit,
            "kind": kinds_of(table, self.variables),
        }
        self.whole = Batch(0.0, station=table.station, row=table.row, variable=self.variables, **columns)
        self.withheld = _withheld(table, withheld)
        self.any_withheld = bool(self.withheld.any())

    def __len__(self) -> int:
        return len(self.times)

    def window(self, index: int) -> Window:
        """The window that ends at this analysis."""
        return Window(self._edges[index], self._edges[index + 1])

    def gathered(self, duration: float | None) -> list[int]:
        """For each time, the index of that of its analysis, in windows of this `duration` from the start."""
        if duration is None:
            return list(range(len(self)))
        own, observed = np.arange(len(self)), np.flatnonzero(np.diff(self._first_rows))
        if not observed.size:
            return list(range(len(self)))
        windows = np.ceil((self.times[observed] - self.clock.start) / duration - 1e-6).clip(1)
        ends = observed[np.append(np.diff(windows) > 0, True)]
        return np.where(own > ends[-1], own, ends[ends.searchsorted(own).clip(0, len(ends) - 1)]).tolist()  # type: ignore[no-any-return]

    def rows(self, index: int) -> slice:
        """The rows observed at this analysis."""
        return slice(self._first_rows[index], self._first_rows[index + 1])

    def batch_rows(self, index: int) -> Indices:
        """The rows observed at this analysis, in the order of their batch."""
        rows = self.rows(index)
        if self.keeps_given_order:
            return np.asarray(rows.start + self.table.row[rows].argsort(kind="stable"))
        return np.arange(rows.start, rows.stop)

    def batch(self, index: int) -> Batch:
        """Those rows. In a twin experiment their values are still to be filled in."""
        batch = selected(self.whole, self.batch_rows(index) if self.keeps_given_order else self.rows(index))
        batch.time = self._edges[index + 1]
        return batch

    def label(self, index: int) -> Any:
        """The time of an analysis as the result shows it."""
        return self.clock.labels(self.times[index : index + 1])[0]


def _withheld(table: Observations, names: Any) -> Mask:
    withheld = np.zeros(len(table), dtype=bool)
    for name in names:
        rows = np.zeros(len(table), dtype=bool) if table.station is None else table.station == str(name)
        if not rows.any() and table.x is not None:
            with contextlib.suppress(ValueError):  # a name, and no number
                rows = np.isclose(table.x, float(name), rtol=1e-9, atol=0)
        if not rows.any():
            known = table.station if table.station is not None else table.x if table.x is not None else []
            raise unknown_name("station to withhold", name, map(str, np.unique(known)))
        withheld |= rows
    return withheld
