"""Turns calendar times into model times, and back."""

from typing import Any, NamedTuple

import numpy as np

from dafw._observing.observations import Observations
from dafw._support import AnyArray, Array, InputError, pd

SECONDS = {"s": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
SECONDS |= {f"{name}s": value for name, value in SECONDS.items() if len(name) > 2}


class Clock(NamedTuple):
    """The model time of the start, its calendar time or None, and the model's unit."""

    start: float
    epoch: Any
    units: str

    def _microseconds(self) -> float:
        if self.units not in SECONDS:
            raise InputError(
                f"calendar times need a model whose time unit is s, min, h or d, and this one's is "
                f"{self.units!r}; set model.time_units, or give the times as numbers"
            )
        return SECONDS[self.units] * 1e6

    def model_times(self, times: AnyArray) -> Array:
        """Those of calendar times."""
        return np.asarray(self.start + (times - self.epoch) / np.timedelta64(1, "us") / self._microseconds())

    def labels(self, times: Array) -> AnyArray:
        """Model times as the result shows them: numbers, or calendar times."""
        if self.epoch is None:
            return times
        return np.asarray(self.epoch + np.rint((times - self.start) * self._microseconds()).astype("timedelta64[us]"))


def epoch_of(table: Observations, given: Any) -> Any:
    """The calendar time of the start in UTC, from a user's `given` one or from the table, or None."""
    calendar = table.time.dtype.kind == "M"
    if given is None:
        return table.time[0] if calendar and len(table) else None

    try:
        epoch = pd.Timestamp(pd.to_datetime(given, format="ISO8601"))
        if epoch.tz is None and table.time_zone is not None:
            epoch = epoch.tz_localize(table.time_zone)
    except ValueError:
        raise InputError(f"epoch must be a time such as 2024-05-24T15:00-04:00, not {given!r}") from None
    if epoch.tz is not None and calendar and table.time_zone is None:
        raise InputError("the epoch has a time zone and the observations have none; give both one, or neither")
    return (epoch if epoch.tz is None else epoch.tz_convert("UTC").tz_localize(None)).as_unit("us").to_datetime64()
