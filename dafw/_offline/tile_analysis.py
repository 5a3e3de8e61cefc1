"""Analyses one tile, here or on a worker, and spreads many over threads."""

from __future__ import annotations

import contextvars
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from dafw._components import needs_no_copies
from dafw._cycle.analysing import check_analysis
from dafw._interfaces import Filter
from dafw._observing import Batch
from dafw._offline.stand_ins import Predict, problem_of, with_masses
from dafw._state import Ensemble, Space, own_copy
from dafw._support import AnyArray, Array, InputError, serial_blas, stream, task_threads, thread_count


class Tile(NamedTuple):
    """All that the analysis of some columns needs, but for the filter."""

    number: int
    space: Space
    values: list[AnyArray]  # of each field, (member, cell)
    observed: Batch
    predicted: Array
    memory: dict[str, float]
    seed: int
    static_scale: float | None  # if the last member is a background, the factor on the others' anomalies
    predict: Predict | None = None


class Analysed(NamedTuple):
    """A tile's values after the analysis, in the form that they came in."""

    number: int
    values: list[AnyArray]
    signal: Array | None
    memory: dict[str, float]
    diagnostics: dict[str, float]


Spread = Callable[[Filter, Iterable[Tile]], Generator[Analysed, None, None]]
"""Analyses tiles in any order, and takes only a few of them ahead."""


def around_the_background(values: Array, scale: float) -> Array:
    """The anomalies of all members but the last, scaled and added to the last."""
    return np.asarray(values[-1] + scale * (values[:-1] - values[:-1].mean(axis=0)))


def analyse_tile(filter: Filter, tile: Tile) -> Analysed:
    """A pure function of its arguments."""
    state = np.concatenate(tile.values, axis=1, dtype=float)
    state = state if tile.static_scale is None else around_the_background(state, tile.static_scale)
    forecast = Ensemble(state).replace(memory=tile.memory)
    with serial_blas():
        if filter.keeps or tile.predict is not None:
            forecast = with_masses(forecast, tile.space)
        problem = problem_of(tile.space, tile.observed, forecast, tile.predicted, tile.predict)
        given = problem.forecast if needs_no_copies(filter) else own_copy(problem.forecast)
        analysis = filter.analyse(given, problem, stream(tile.seed, "filter", tile.number))
        check_analysis(filter, analysis, forecast)
        signal = analysis.signal
    if signal is not None and np.shape(signal) != (len(tile.space.column_places),):
        raise InputError(f"the filter {type(filter).__name__} must give one signal for each of the space's columns")
    members = analysis.ensemble
    if tile.static_scale is None:
        analysed = _equally_weighted(members, tile.seed)
    else:
        analysed = np.vstack([_equally_weighted(members, tile.seed), members.weights.values @ members.state])
    fields = zip(tile.space.fields, tile.values, strict=True)
    values = [_like(analysed[:, field.cells], before) for field, before in fields]
    return Analysed(tile.number, values, signal, dict(members.memory), dict(analysis.diagnostics))


def _equally_weighted(members: Ensemble, seed: int) -> Array:
    """Files hold no weights, so unequal ones are resampled, systematically and with one offset for all tiles."""
    weights = members.weights.values
    if np.ptp(weights) <= 1e-12 * weights.max():
        return members.state
    points = (np.arange(len(weights)) + stream(seed, "resampling", 0).random()) / len(weights)
    sums = weights.cumsum()
    return members.state[np.searchsorted(sums / sums[-1], points, side="right")]


def _like(analysed: Array, forecast: AnyArray) -> AnyArray:
    """In the forecast's type. A cell that only rounding has moved, as where no row reaches, gets its bits back."""
    # One member picks the few cells that are worth a closer look.
    cells = np.flatnonzero(abs(analysed[-1] - forecast[-1]) <= 1e-9 * (abs(forecast[0]) + abs(forecast[-1])))
    before = forecast[:, cells]
    moves = abs(analysed[:, cells] - before).max(axis=0)
    unmoved = cells[moves <= 2e-15 * abs(before).max(axis=0)]
    values = analysed.astype(forecast.dtype)
    values[:, unmoved] = forecast[:, unmoved]
    return values


def _on_one_thread(filter: Filter, tile: Tile) -> Analysed:
    with task_threads(1):
        return analyse_tile(filter, tile)


def on_threads(filter: Filter, tiles: Iterable[Tile]) -> Generator[Analysed, None, None]:
    """Analyse the tiles on this process's threads. The calling thread reads and writes them."""
    threads = thread_count()
    if threads == 1:
        yield from (analyse_tile(filter, tile) for tile in tiles)
        return
    running: deque[Future[Analysed]] = deque()
    pool = ThreadPoolExecutor(threads, "dafw-tile")
    try:
        for tile in tiles:
            running.append(pool.submit(contextvars.copy_context().run, _on_one_thread, filter, tile))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
