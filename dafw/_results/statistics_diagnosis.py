"""Judges the statistics of one analysis, with no truth.

The forecast's errors are shared by many rows, so a test counts only as many of them as the ensemble says are
independent. A departure from what is expected must be both unlikely and large enough to matter.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dafw._results.statistics_file import RowStatus, by_kind, root_mean_square
from dafw._support import Array, pd, special, xr

Symptom = tuple[str, str]

ADVICE = {
    "unused": "Check that x and y are not swapped, the units and sense of z, the window, and the variables' names.",
    "units": "Check the units of the values and of the field, the code for missing values, and the variable's name.",
    "bias": "Check the calibration, the reference level and the depths. If several kinds are off, suspect the model.",
    "overconfident": "Inflate the ensemble or perturb the model more, or state larger observation errors.",
    "underconfident": "Use less inflation or smaller perturbations, or state smaller observation errors.",
    "observation-error": "Mend the other findings first, as it takes up their errors. Then try the estimate as sigma.",
    "worse": "Use a shorter half-width or more members, and look for kinds that contradict each other.",
}
_CHANCE = 0.001  # of a false alarm, for each test and kind
_LARGEST = 4.0  # standard deviations: one outlier proves nothing
_MISPLACED = (RowStatus.NO_PLACE, RowStatus.OFF_THE_GRID, RowStatus.TOO_DEEP, RowStatus.TOO_HIGH)
_FAULTY = [
    status.text for status in (*_MISPLACED, RowStatus.DEPTHS_UNKNOWN, RowStatus.NO_ERROR, RowStatus.NO_PREDICTION)
]


class _Kind(NamedTuple):
    """The rows of one kind that met the forecast, those that the background check rejected among them."""

    value: Array
    sigma: Array
    used_sigma: Array
    departure_before: Array
    departure_after: Array
    spread_before: Array
    spread_after: Array
    members: float
    independent_in_mean: float
    independent_in_square: float

    @property
    def forecast_variance(self) -> Array:
        """That of the error of the members' mean."""
        return np.nan_to_num(self.spread_before) ** 2 * (1 + 1 / self.members)

    @property
    def standard(self) -> Array:
        """The departures over their expected size."""
        return np.asarray(self.departure_before / np.sqrt(self.sigma**2 + self.forecast_variance))

    @property
    def forecast_share(self) -> float:
        """The part of their variance that the forecast accounts for."""
        return float(np.mean(self.forecast_variance / (self.sigma**2 + self.forecast_variance)))


def _mean_square(count: float, exceeded: float) -> float:
    """The mean square of so many standard normals that is `exceeded` with this chance."""
    return float(special.chdtri(count, exceeded) / count)


def _units(kind: _Kind) -> Iterator[Symptom]:
    size = float(np.median(abs(kind.standard)))
    if size > 8 and len(kind.value) >= 3:
        observed, predicted = np.median(kind.value), np.median(kind.value - kind.departure_before)
        medians = f"The median value is {observed:.4g}, and the median prediction {predicted:.4g}."
        yield "units", f"most departures are over {size:.3g} times their expected size. {medians}"


def _bias(kind: _Kind) -> Iterator[Symptom]:
    standard, share = kind.standard, kind.forecast_share
    centre = np.median(standard)
    standard = standard.clip(centre - _LARGEST, centre + _LARGEST)
    variance = (share / kind.independent_in_mean + (1 - share) / len(standard)) * max(standard.var(), 1)
    limit = special.stdtrit(max(kind.members - 1, 2), 1 - _CHANCE / 2) * np.sqrt(variance)
    if len(standard) >= 3 and abs(standard.mean()) > max(limit, 0.25):
        side = "above" if standard.mean() > 0 else "below"
        yield "bias", f"the values lie {abs(kind.departure_before.mean()):.3g} {side} the forecast on average."


def _size(kind: _Kind, biased: bool) -> Iterator[Symptom]:
    standard = kind.standard - (np.median(kind.standard) if biased else 0)
    square, share = float(np.mean(standard.clip(-_LARGEST, _LARGEST) ** 2)), kind.forecast_share
    shared, count = max(kind.independent_in_square / 2, 1), len(standard)  # halved, as it is itself an estimate
    widened = (kind.members - 1) / max(kind.members - 3, 1)  # dividing by a sample's spread gives Student's t
    upper = widened * share * _mean_square(shared, _CHANCE) + (1 - share) * _mean_square(count, _CHANCE)
    lower = share * _mean_square(shared, 1 - _CHANCE) + (1 - share) * _mean_square(count, 1 - _CHANCE)
    too_large, too_small = square > max(upper, 1.4), square < min(lower, 0.6) and not biased
    if count >= 3 and (too_large or too_small):
        parts = (
            f"a spread of {root_mean_square(kind.spread_before):.3g} and errors of {root_mean_square(kind.sigma):.3g}"
        )
        text = f"the departures are {root_mean_square(standard):.2g} times the size to expect from {parts}."
        yield "overconfident" if too_large else "underconfident", text


def _observation_error(kind: _Kind) -> Iterator[Symptom]:
    """Desroziers' estimate: the mean product of the departures before and after is the errors' variance."""
    products = kind.departure_before * kind.departure_after / kind.used_sigma**2
    known = np.isfinite(products)
    count = int(known.sum())
    if count < 20:
        return
    ratio = float(products[known].clip(-(_LARGEST**2), _LARGEST**2).mean())
    noise = -special.ndtri(_CHANCE) * products[known].clip(-(_LARGEST**2), _LARGEST**2).std() / np.sqrt(count)
    # The error that the analysis leaves is in the estimate too, and many rows share it.
    left = float(np.mean(np.nan_to_num(kind.spread_after / kind.used_sigma)[known] ** 2))
    shared = max(kind.independent_in_square / 2, 1)
    upper = 1 + noise + left * (_mean_square(shared, _CHANCE) - 1)
    lower = 1 - noise - left * (1 - _mean_square(shared, 1 - _CHANCE))
    # A forecast that is far from Gaussian raises the estimate too, so an analysis that fits gets more room.
    fits = root_mean_square(kind.departure_after / kind.used_sigma) < 1.25
    if ratio > max(upper, 3 if fits else 2) or ratio < min(lower, 0.5):
        stated = root_mean_square(kind.used_sigma)
        estimate = stated * np.sqrt(max(products[known].mean(), 0))
        yield "observation-error", f"Desroziers' estimate of the error is {estimate:.3g}, and {stated:.3g} was stated."


def _worse(kind: _Kind) -> Iterator[Symptom]:
    before, after = (root_mean_square(own / kind.used_sigma) for own in (kind.departure_before, kind.departure_after))
    if np.isfinite(kind.used_sigma).sum() >= 30 and after > 1.2 * max(before, 1):
        yield "worse", f"the analysis lies {after / before:.2g} times as far from the values as the forecast did."


def _of_kind(kind: _Kind) -> list[Symptom]:
    wrong_units = list(_units(kind))
    if wrong_units:  # every other test would fail for the same reason
        return wrong_units
    bias = list(_bias(kind))
    return [*bias, *_size(kind, bool(bias)), *_observation_error(kind), *_worse(kind)]


def _independent(statistics: xr.Dataset, name: str, count: int) -> dict[str, Any]:
    """How many independent errors the forecast has in a kind's rows. If rows were taken out since, it may be one."""
    names = ("independent_in_mean", "independent_in_square")
    if "group" in statistics.indexes and name in statistics.indexes["group"]:
        group = statistics.sel(group=name)
        if group["compared"].item() == count:
            return {own: float(group[own]) for own in names}
    return dict.fromkeys(names, 1.0)


def symptoms_of(statistics: xr.Dataset) -> Iterator[Symptom]:
    """The kind and the description of everything that looks wrong."""
    columns = {name: statistics[name].values for name in _Kind._fields[:7]}
    status = pd.Series(statistics["status"].values, dtype=object)
    compared = status.isin([RowStatus.USED.text, RowStatus.REJECTED.text]).to_numpy()
    measured = compared & ~statistics["below_limit"].values.astype(bool)
    if not len(status):
        yield "unused", "There were no observations."
    for name, rows in by_kind(statistics):
        if not compared[rows].any():
            reason = status[rows].mode()[0]
            if reason in _FAULTY or not compared.any():
                yield (
                    "unused",
                    f"For {name}: no row was used, and most have the status {reason!r}.",
                )
        rows = rows[measured[rows]]
        if len(rows):
            own: dict[str, Any] = {label: column[rows] for label, column in columns.items()}
            members = float(statistics.attrs.get("members", 30))
            kind = _Kind(**own, members=members, **_independent(statistics, name, len(rows)))
            yield from ((label, f"For {name}: {text}") for label, text in _of_kind(kind))
