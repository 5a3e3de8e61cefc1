"""Inflation that goes only as far as the observations reach, since nothing else would take it back."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

import dafw
from dafw import Array, Indices
from dafw_kalman._algebra.anomalies import centred, gathered, of_cells
from dafw_kalman._algebra.cell_updates import Groups
from dafw_kalman._non_detects import error_variance, innovation_terms

_FORGETTING = 0.95  # adaptive inflation looks back about 20 analyses
_MOST_INFLATION = 10.0
_MANY_CELLS = 8  # in a group, from which on one product of matrices finds their correlations sooner


@functools.lru_cache(maxsize=256)
def _chance(predictors: int, members: int) -> float:
    from scipy.special import betaincinv

    share = float(betaincinv(predictors / 2, max(members - 1 - predictors, 1) / 2, 0.999))
    # With few predictors, a clear relation must count even in a tiny ensemble. With many, chance itself nears 1.
    return min(max(share, 0.1), 0.8 if 2 * predictors < members - 1 or predictors == 1 else 1 - 1e-6)


def _thresholds(predictors: int, members: int) -> tuple[float, float]:
    """The share from which a relation begins to count, and how much more makes it count fully."""
    chance = _chance(predictors, members)
    return chance, min(0.1, (1 - chance) / 2)


def relatedness(share: Array, predictors: int, members: int) -> Array:
    """From 0 to 1: whether the `share` of a variance that some predictions explain is sizeable, and beyond chance."""
    chance, ramp = _thresholds(predictors, members)
    return np.asarray(np.minimum(np.maximum((share - chance) / ramp, 0.0), 1.0))


@dafw.compiled(fastmath={"reassoc", "contract"}, inline="always")
def _reach_of_one(own: Array, predictions: Array, rows: Indices, weights: Array, thresholds: Any) -> float:
    best, (chance, ramp) = 0.0, thresholds
    for near, row in enumerate(rows):
        if weights[near] > best:  # no other row could do better
            correlation = 0.0
            for member in range(len(own)):
                correlation += own[member] * predictions[row, member]
            best = max(best, weights[near] * min((correlation**2 - chance) / ramp, 1.0))
    return best


@dafw.compiled(fastmath={"nnan", "nsz", "arcp"})
def _reach_of_many(correlations: Array, weights: Array, thresholds: Any) -> Array:
    best, (chance, ramp) = np.zeros(correlations.shape[1]), thresholds
    for near, weight in enumerate(weights):
        for cell in range(len(best)):
            best[cell] = max(best[cell], weight * min((correlations[near, cell] ** 2 - chance) / ramp, 1.0))
    return best


@dafw.compiled(fastmath={"reassoc", "contract"})
def _fill_local_reach(groups: Any, anomalies: Array, predictions: Array, thresholds: Any, reach: Array) -> None:
    cells, starts, firsts, all_rows, all_weights = groups
    values = np.empty(len(anomalies))
    for group in range(len(starts) - 1):
        own, entries = cells[starts[group] : starts[group + 1]], slice(firsts[group], firsts[group + 1])
        rows, weights = all_rows[entries], all_weights[entries]
        if len(own) >= _MANY_CELLS and len(rows):
            reach[own] = _reach_of_many(gathered(predictions, rows) @ of_cells(anomalies, own), weights, thresholds)
            continue
        for cell in own:
            for member in range(len(values)):
                values[member] = anomalies[member, cell]
            reach[cell] = _reach_of_one(values, predictions, rows, weights, thresholds)


def local_reach(blocks: Iterable[Groups], anomalies: Array, predictions: Array) -> Array:
    """For each cell, the greatest weight times `relatedness` of any one row. Both arrays have `unit` columns."""
    reach, thresholds = np.zeros(anomalies.shape[1]), _thresholds(1, len(anomalies))
    by_row = np.ascontiguousarray(predictions.T)
    for groups in blocks:
        _fill_local_reach(groups.arrays, anomalies, by_row, thresholds, reach)
    return reach


@dafw.compiled
def _lengths(anomalies: Array, columns: int) -> Array:
    """Those of the first columns. Their squares alone could underflow."""
    largest, squares = np.full(columns, 1e-300), np.zeros(columns)
    for member in range(len(anomalies)):
        for column in range(columns):
            largest[column] = max(largest[column], abs(anomalies[member, column]))
    for member in range(len(anomalies)):
        for column in range(columns):
            squares[column] += (anomalies[member, column] / largest[column]) ** 2
    for column in range(columns):
        largest[column] *= math.sqrt(squares[column])
    return largest


def unit(anomalies: Array, columns: int) -> Array:
    """The first columns of (member, column), each at length one, or zero."""
    return np.asarray(anomalies[:, :columns] / np.maximum(_lengths(anomalies, columns), 1e-300))


@dafw.compiled
def restrain(analysed: Array, prior: Array, cells: int, prior_factor: float, factor: float, reach: Array) -> None:
    """Shrink anomalies that were inflated by `factor` in all, of which `prior_factor` is in the `prior` ones too.

    Inflation may always give back what the analysis took. Beyond that, a column gets only what data of its `reach`
    take back in the long run. A parameter, which follows the cells, never gets more spread than its prior's.
    """
    before, after = _lengths(prior, len(reach)), _lengths(analysed, len(reach))
    for column in range(len(reach)):
        earned = after[column] / factor * math.sqrt(1 + reach[column] * (factor**2 - 1)) if reach[column] else 0.0
        ceiling = math.inf if column < cells else math.sqrt(len(analysed) - 1)
        allowed = max(before[column] / prior_factor, min(earned, ceiling))
        if allowed < (1 - 1e-12) * after[column]:
            for member in range(len(analysed)):
                analysed[member, column] *= allowed / after[column]


def relax(updated: Array, prior: Array, columns: int, share: float) -> None:
    """Give the first columns back this share of the spread that they have lost since their `prior` anomalies."""
    _, anomalies = centred(updated[:, :columns])
    before, after = _lengths(prior, columns), _lengths(anomalies, columns)
    # Members that differ only by the rounding of their mean have no direction in which to spread.
    growth = np.divide(before - after, after, out=np.zeros(columns), where=after > 1e-14 * before)
    anomalies *= share * growth
    updated[:, :columns] += anomalies


def adapted(forecast: dafw.Ensemble, problem: dafw.Problem, fixed: float) -> tuple[dafw.Ensemble, float]:
    """The forecast with new memory, and the factor beyond `fixed` that makes its spread explain recent innovations."""
    memory, predicted = forecast.memory, problem.predictions(forecast)
    excess, spread = memory.get("inflation_excess", 0.0), memory.get("inflation_spread", 0.0)
    expected, below = predicted.mean(axis=0), problem.observed.below_limit
    variance = error_variance(problem, expected)
    innovations = (problem.observed.value - expected) / np.sqrt(variance)
    # The squared innovations should match the forecast's variance plus the errors'.
    excesses, spreads = innovations**2 - 1, predicted.var(axis=0, ddof=1) / variance
    if below.any():
        believed = (fixed * _further(excess, spread, fixed)) ** 2 * spreads[below]
        excesses[below], weights = innovation_terms(innovations[below], believed)
        spreads[below] *= weights
    excess, spread = float(_FORGETTING * excess + excesses.sum()), float(_FORGETTING * spread + spreads.sum())
    memory = {"inflation_excess": excess, "inflation_spread": spread}
    return forecast.replace(memory=memory), _further(excess, spread, fixed)


def _further(excess: float, spread: float, fixed: float) -> float:
    return min(math.sqrt(excess / spread) / fixed, _MOST_INFLATION) if excess > spread * fixed**2 > 0 else 1.0
