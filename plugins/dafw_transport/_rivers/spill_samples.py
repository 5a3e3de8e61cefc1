"""What the samples of a spill show without any fit: how high the plume is, and how much has passed."""

from collections.abc import Iterator

import numpy as np

import dafw
from dafw import Array, Indices

_FEWEST = 4  # positive samples that can show a peak
_BEFORE_PEAK = 0.4  # the share of a plume that has passed when its peak does


def times_and_values(scenario: dafw.Scenario) -> tuple[Array, Array]:
    """The samples' model times, and their values with 0 for those under a detection limit."""
    table = scenario.observations
    values = table.value if table.below_limit is None else np.where(table.below_limit, 0, table.value)
    if table.time.dtype.kind != "M":
        return table.time, values.clip(0)
    import pandas as pd

    epoch = pd.Timestamp(scenario.epoch)
    since = table.to_dataframe().time - (epoch if epoch.tz else epoch.tz_localize(table.time_zone))
    since = dafw.convert_units(since.dt.total_seconds().to_numpy(), "s", scenario.model.time_units)
    return scenario.start + since, values.clip(0)


def highest(values: Array) -> float:
    """The highest value, as far as the next one bears it out. One alone may be a misprint."""
    two = np.sort(values)[-2:]
    return float(min(two[-1], 2 * two[0]))


def shows_peak(series: Array) -> bool:
    """Whether a station's values rise and fall again, more smoothly than noise does."""
    series = series[series <= highest(series)]
    if len(np.unique(series[series > 0])) < _FEWEST:
        return False
    top, ends = series.max(), series[[0, -1]]
    smooth = abs(np.diff(series)).sum() < 1.5 * (2 * top - ends.sum())
    return bool(smooth and ends.min() < top / 2 and ends.max() < 0.9 * top)


def passed(times: Array, series: Array) -> float:
    """The least integral over time that a station's samples allow, if the plume has one peak."""
    return float(np.diff(times) @ np.minimum(series[1:], series[:-1]))


def whole(times: Array, series: Array) -> float:
    """The integral over time of a curve that shows its peak, with an allowance for the ends that were missed."""
    series = series.clip(None, highest(series))
    first, last = (series[[0, -1]] / series.max()) ** 1.5
    return float(np.trapezoid(series, times) / (1 - _BEFORE_PEAK * first - (1 - _BEFORE_PEAK) * last))


def stations(places: Array) -> Iterator[tuple[float, Indices]]:
    """Each place, with the numbers of its rows."""
    for place in np.unique(places):
        yield float(place), np.flatnonzero(places == place)
