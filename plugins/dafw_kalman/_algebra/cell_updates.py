"""The square-root update of every group of cells by its own nearby observations, with the solver that suits it.

The choice depends on the group alone, so that its result is the same on any tile and any thread.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import dafw
from dafw import Array, Indices
from dafw_kalman._algebra.lanczos import quadrature, update_apart
from dafw_kalman._algebra.shared_transform import note_signal, update_together
from dafw_kalman._algebra.transform import WELL_CONDITIONED, Transform

_BLOCK_PAIRS = 2**14  # of a group and an observation: some milliseconds of work for a thread
_USUAL_STEPS = 12  # of Lanczos' method


class Groups(NamedTuple):
    """A block of `Space.neighbourhoods`: groups of cells, and their sparse weights (group, observation)."""

    cells: Indices
    starts: Indices
    weights: Any

    @property
    def arrays(self) -> tuple[Any, ...]:
        """The same for compiled code."""
        return self.cells, self.starts, self.weights.indptr, self.weights.indices, self.weights.data

    def of_cells(self, values: Array) -> Array:
        """Each group's value, for each of its `cells`."""
        return values if len(values) == len(self.cells) else values.repeat(np.diff(self.starts))


@dafw.compiled
def _shares_a_matrix(values: int, rows: int, members: int) -> bool:
    """Whether one matrix for so many values is quicker than Lanczos' method for each, by a rough fit to timings."""
    steps = min(rows + 1, members, _USUAL_STEPS)
    apart = values * steps * (rows + steps + 20) * (members + 20)
    together = members**2 * (rows / 6 + 4 * members) + 15000
    return values > 1 and together < apart


@dafw.compiled
def _sorted_by_solver(groups: Any, squares: Array, times: int, members: int) -> tuple[Indices, Indices, Indices]:
    """The groups to solve cell by cell, those to solve by one matrix, and those too stiff for a Gram matrix."""
    _, starts, firsts, rows, weights = groups
    chosen, counts = np.empty((3, len(starts) - 1), np.intp), np.zeros(3, np.intp)
    for group in range(len(starts) - 1):
        load, near = 0.0, firsts[group + 1] - firsts[group]
        if not near:
            continue
        for entry in range(firsts[group], firsts[group + 1]):
            load += weights[entry] * squares[rows[entry]]
        shares = _shares_a_matrix(times * (starts[group + 1] - starts[group]), near, members)
        solver = 2 if load > WELL_CONDITIONED - 1 else 1 if shares else 0
        chosen[solver, counts[solver]] = group
        counts[solver] += 1
    return chosen[0, : counts[0]], chosen[1, : counts[1]], chosen[2, : counts[2]]


def _on_threads(work: Callable[[Indices], None], chosen: Indices, groups: Groups) -> None:
    if not len(chosen):
        return
    blocks = min(groups.weights.nnz // _BLOCK_PAIRS, 16 * dafw.thread_count())
    if blocks > 1 and dafw.thread_count() > 1:
        with ThreadPoolExecutor(dafw.thread_count()) as pool:
            list(pool.map(work, np.array_split(chosen, blocks)))
    else:
        work(chosen)


def _update_stiff(states: Array, stiff: Indices, groups: Groups, rows: tuple[Array, Array], signal: Array) -> None:
    """Solve by singular values, in stacks of groups that have equally many rows and cells."""
    (predictions, innovation), taper = rows, groups.weights
    counts, sizes = np.diff(taper.indptr)[stiff], np.diff(groups.starts)[stiff]
    for count, size in set(zip(counts.tolist(), sizes.tolist(), strict=True)):
        alike = stiff[(counts == count) & (sizes == size)]
        for block in np.array_split(alike, min(len(alike), len(alike) * (count + size) // _BLOCK_PAIRS + 1)):
            entries = taper.indptr[block, None] + np.arange(count)
            near, root = taper.indices[entries], np.sqrt(taper.data[entries])[..., None]
            cells = groups.cells[groups.starts[block, None] + np.arange(size)]
            transform = Transform((predictions[near] * root).mT, stiff=True)
            signal[block] = transform.signal()
            for state in states:
                state.T[cells] = transform.square_root_update(innovation[near, None] * root, state.T[cells].mT).mT


def update_cells(states: Array, groups: Groups, scaled: Array, innovation: Array, with_signal: bool) -> Array:
    """Turn anomalies (time, member, cell) into the analysed members minus the forecast mean, in place.

    `scaled` and `innovation` are those of a `Transform`. Returns each group's degrees of freedom for signal, which
    are complete only `with_signal`.
    """
    predictions, arrays, signal = np.ascontiguousarray(scaled.T), groups.arrays, np.zeros(len(groups.starts) - 1)
    rows = predictions, innovation.ravel()
    apart, together, stiff = _sorted_by_solver(arrays, np.vecdot(predictions, predictions), *states.shape[:2])
    _on_threads(lambda block: update_apart(states, block, arrays, *rows, *quadrature()), apart, groups)
    _on_threads(lambda block: update_together(states, block, arrays, *rows, signal), together, groups)
    if with_signal:
        _on_threads(lambda block: note_signal(block, arrays, *rows, signal), apart, groups)
    if len(stiff):
        _update_stiff(states, stiff, groups, rows, signal)
    return signal
