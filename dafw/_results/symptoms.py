"""The tests behind a diagnosis. Each yields the kind, the first time and a description of what it finds.

A test adds up evidence over time, as Page's cumulative sum does, so it also finds a fault that comes late or passes.
Small departures count as sound: no filter is exact, and a long run would otherwise always be at fault.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dafw._observing import Tracking, misfit
from dafw._observing.tracking import lasting_scale
from dafw._results.innovations import Innovations, moments
from dafw._results.prior_curves import stored_prior
from dafw._support import Array, Mask, pd, xr

Symptom = tuple[str, int, str]

_FALSE_ALARMS = 0.002  # about the chance of one from a test of a sound run
_LARGEST = 4.0  # standard deviations: one outlier proves nothing


def _stretch(evidence: Array, level: float) -> slice | None:
    """The first stretch over which the evidence adds up to more than `level`, up to its peak."""
    total = np.cumsum(np.append(0.0, evidence))
    excess = total - np.minimum.accumulate(total)
    if not excess.max() > level:
        return None
    alarm, zeros = (excess > level).argmax(), np.flatnonzero(excess == 0)
    first, stop = zeros[zeros < alarm][-1], np.append(zeros[zeros > alarm], len(excess))[0]
    return slice(int(first), int(first + excess[first:stop].argmax()))


def _level(chances: float) -> float:
    return math.log(max(chances, 1) / _FALSE_ALARMS)


def _other_variance(table: Innovations, squares: Array, rows: Mask, sound: float, faulty: float) -> slice | None:
    """Where these squares fit a normal of the variance `faulty` much better than one of `sound`."""
    count, worth = table.independent(rows), table.worth(rows)
    total = table.sums(worth * squares.clip(-(_LARGEST**2), _LARGEST**2), rows)
    mean = total / table.sums(worth, rows).clip(1e-300)
    log_odds = count * (mean * (1 / sound - 1 / faulty) + math.log(sound / faulty)) / 2
    return _stretch(log_odds, _level(int(np.count_nonzero(count))))


def _within(table: Innovations, rows: Mask, stretch: slice) -> Mask:
    return np.asarray(rows & (stretch.start <= table.time) & (table.time < stretch.stop))


def lost(table: Innovations) -> Iterator[Symptom]:
    """Analyses that stay far from the data. A run warns by the same rule."""
    scale = lasting_scale(table.scale, table.persistence)
    columns = table.analysis - table.value, table.analysis_variance, scale, table.below_limit, table.rejected
    tracking, (times, firsts) = Tracking(), np.unique(table.own_time, return_index=True)
    for time, (first, stop) in zip(times.tolist(), itertools.pairwise([*firsts, len(table.time)]), strict=True):
        own: list[Any] = [column[first:stop] for column in (*columns, table.withheld, table.degrees)]
        tracking = tracking.after(time, misfit(*own), len(times))
        if tracking.lost_since is not None:
            during = ~table.withheld & (tracking.lost_since <= table.own_time) & (table.own_time <= time)
            distance = abs(columns[0]) / np.hypot(table.scale, table.analysis_variance**0.5)
            row = np.where(during & ~(table.below_limit & (columns[0] < 0)), distance, -1).argmax()
            place = f" at {table.station[row]}" if table.station[row] else ""
            place = f" for {table.variable[row]}{place}" if table.variable[row] else place
            example = f"{table.analysis[row]:.3g} against a measured {table.value[row]:.3g}{place}"
            yield "lost", tracking.lost_since, f"The analyses stay far from the data, such as {example}."
            return


def innovations(table: Innovations) -> Iterator[Symptom]:
    """Forecasts that miss by more, or by less, than their spread and the errors explain."""
    rows, squares = table.measured & ~table.withheld, table.standard**2
    for kind, sound, faulty in (("overconfident", 1.5, 3.0), ("underconfident", 0.6, 0.25)):
        if stretch := _other_variance(table, squares, rows, sound, faulty):
            size = math.sqrt(squares[_within(table, rows, stretch)].mean())
            yield kind, stretch.start, f"The forecasts miss the observations by {size:.2g} times the expected distance."


def desroziers_products(table: Innovations) -> Array:
    """(value - analysis) (value - forecast) over the error's variance. Its mean is 1 if that variance is right."""
    products = (table.value - table.analysis) * (table.value - table.forecast) / table.scale**2
    if (whitened := ~np.isnan(table.whitened_columns[:, 0])).any():
        # A local filter leaves the finest differences unfitted, as its spread shows. Their products are larger.
        unfitted = table.analysis_variance * (1 / table.scale**2 + 1 / table.forecast_variance.clip(1e-300))
        products /= np.where(whitened, unfitted.clip(1), 1)
    if (table.degrees == math.inf).all():
        return np.asarray(products)
    # Heavy tails would dominate the mean, so they are drawn in as the innovation's are.
    plain = (table.value - table.forecast) ** 2 / (table.forecast_variance + table.scale**2)
    return np.asarray(products * table.standard**2 / plain.clip(1e-300))


def observation_error(table: Innovations) -> Iterator[Symptom]:
    """Desroziers' estimate of the observation error, where it is far from the stated one."""
    rows, products = table.assimilated, desroziers_products(table)
    # Where the forecast is far less certain than the observation, a product is mostly the analysis's sampling noise.
    rows = rows & (table.shared < 0.99)
    for sound, faulty in ((1.5, 3.0), (0.6, 0.25)):
        if (stretch := _other_variance(table, products, rows, sound, faulty)) is None:
            continue
        during = _within(table, rows, stretch)
        by_time = table.means(products, during)[table.sums(1.0, during) > 0]
        ratio = products[during].mean()
        if ratio > 0 and abs(by_time.mean() - 1) * math.sqrt(len(by_time)) > 4 * by_time.std():
            stated = math.sqrt(np.mean(table.scale[during] ** 2))
            sizes = f"{stated * ratio**0.5:.3g}, which is {ratio**0.5:.2g} times the stated {stated:.3g}"
            yield "observation-error", stretch.start, f"Desroziers' estimate of the observation error is {sizes}."


def bias(table: Innovations) -> Iterator[Symptom]:
    """Stations that keep reading above or below the forecast."""
    rows, news, found = np.flatnonzero(table.measured), table.news, []
    # A withheld station never corrects the forecast, so that part of its innovations may stay as it is.
    allowed = 0.6 + 2 * np.sqrt(table.shared) * table.withheld
    standard, level = table.standard.clip(-_LARGEST, _LARGEST), _level(2 * len(rows))
    for station, own in pd.Series(rows).groupby(table.station[rows]).indices.items():
        own = rows[own]
        # Values of one time share their forecast's error.
        _, index, repeats = np.unique(table.time[own], return_inverse=True, return_counts=True)
        worth = news[own] / (1 + (repeats[index] - 1) * table.shared[own])
        for sign, word in ((1, "above"), (-1, "below")) if len(own) * _LARGEST > level else ():
            if stretch := _stretch(worth * (sign * standard[own] - allowed[own]), level):
                during = own[stretch]
                size = abs(np.mean(table.value[during] - table.forecast[during]))
                text = f"{station or 'the station'} reads {size:.2g} {word} the forecast"
                found.append((-abs(standard[during].sum()), table.time[during[0]], text))
                break
    if found:
        more = f"; and {len(found) - 3} more stations" if len(found) > 3 else ""
        listed = "; ".join(text for _, _, text in sorted(found)[:3])
        yield "bias", int(min(time for _, time, _ in found)), f"On average, {listed}{more}."


def collapse(table: Innovations) -> Iterator[Symptom]:
    """Analyses with far less spread than the observations could leave, or with none."""
    rows = ~table.withheld & np.isfinite(table.scale)
    count, variance = table.sums(1.0, rows), table.scale**2
    # The least that a Kalman update leaves: that of all the time's values measuring the same thing.
    least = table.forecast_variance / (1 + table.sums(table.forecast_variance / variance, rows)[table.time])
    squeezed = table.sums(table.analysis_variance / variance, rows) < 0.1 * table.sums(least / variance, rows)
    squeezed &= table.sums(table.shared, rows) > 0.1
    size = table.sums(table.analysis**2 / variance, rows)
    alike = (table.sums(table.analysis_variance / variance, rows) <= 1e-20 * size) & (size > 1e-6)
    times = np.flatnonzero(count)
    if table.settings["members"] > 1 and (stretch := _stretch(np.where((squeezed | alike)[times], 1, -0.25), 2.9)):
        during = times[stretch]
        share = f"{np.count_nonzero((squeezed | alike)[during])} of {len(during)} analyses"
        yield "collapse", int(during[0]), f"The ensemble collapsed onto about one member in {share}."


def _last_stretch(holds: Mask) -> int | None:
    return None if not holds[-1] else int(np.flatnonzero(np.append(True, ~holds))[-1])


def parameters(table: Innovations, run: xr.Dataset) -> Iterator[Symptom]:
    """Parameters that end piled against a bound, or with no spread."""
    reached = np.flatnonzero(run.log_evidence.notnull())
    for name, prior in table.settings["parameters"].items():
        if f"parameter_{name}" not in run and f"parameter_{name}_mean" not in run:
            continue
        found = moments(run, f"parameter_{name}", "weight", np.arange(len(table.labels)))
        mean, variance = (values[reached].reshape(len(reached), -1) for values in found)
        spread = np.sqrt(variance)
        frozen = (spread <= 1e-9 * abs(mean)).any(axis=1) & (table.settings["members"] > 1)
        if (first := _last_stretch(frozen)) is not None:
            yield "collapse", int(reached[first]), f"All members have the same {name}."
        curve = stored_prior(run, name)
        for side, bound, room in curve.bounds() if curve else ():
            gap = abs(mean - bound)
            # A pile falls off from the bound like an exponential, whose mean is one standard deviation away.
            piled = ((gap < 2 * spread) & (gap + 2 * spread < 0.3 * room)) | (gap < 0.01 * room)
            if (first := _last_stretch(piled.any(axis=1))) is not None:
                entry = piled[-1].argmax()
                which = f"{name}[{entry}]" if prior["size"] else name
                value = bound[entry % len(bound)]
                yield "bound", int(reached[first]), f"{which} is piled against its {side} bound, {value:g}."
