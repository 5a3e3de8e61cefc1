"""The way from correlated errors to independent ones, and the covariance that it undoes."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dafw._observing.correlated import correlated_rows, correlation_root, sensors
from dafw._observing.observer import Observer
from dafw._support import Array, Indices, require_memory


def _sparse(diagonal: Array, entries: Sequence[tuple[Array, Indices, Indices]]) -> Any:
    """A square matrix from its diagonal, and from further values with their rows and columns."""
    from scipy.sparse import csr_array

    every = np.arange(len(diagonal))
    values, *positions = map(np.concatenate, zip((diagonal, every, every), *entries, strict=True))
    return csr_array((values, tuple(positions)), shape=(len(every), len(every)))


class Whitening:
    """Takes from each error what the rows before it foretell: first in time at each sensor, then between places.

    The first `known` observers were assimilated before. They have columns in `matrix`, and no rows.

    Attributes:
        matrix: sparse, and triangular with ones on its diagonal, so it changes no density.
        sigma: of the errors that are left. It is NaN for rows whose likelihood has no correlation.
        whole_sigma: that of the same errors before.
        first: the number of known rows.
    """

    def __init__(self, observers: Sequence[Observer], known: int) -> None:
        from scipy.linalg import solve_triangular

        starts = np.cumsum([0, *(len(observer.observed) for observer in observers)])
        sigma, in_time, in_space = np.full(starts[-1], np.nan), [], []
        whole_sigma = sigma.copy()
        latest: dict[Hashable, tuple[float, int, float]] = {}  # each sensor's time, row and sigma
        self.first = int(starts[known])
        self._roots: list[tuple[Indices, Array]] = []  # of the covariance that each time adds, with its rows
        for number, observer in enumerate(observers):
            used = np.ones(len(observer.whole), dtype=bool) if observer.used is None else observer.used
            for errors, rows, own in correlated_rows(observer.likelihood, observer.whole):
                chosen = np.flatnonzero(used[rows])
                if not len(chosen):
                    continue
                here = starts[number] + used.cumsum()[rows[chosen]] - 1
                whole_sigma[here] = sigma[here] = sizes = errors.scale(own, own.value)[chosen]
                if errors.time_scale:
                    keys = [key for key, is_used in zip(sensors(own), used[rows], strict=True) if is_used]
                    times, before, sizes_before = np.array([latest.get(key, (-np.inf, 0, 1.0)) for key in keys]).T
                    gaps = (times - own.time) / errors.time_scale
                    in_time.append((-np.exp(gaps) * sizes / sizes_before, here, before.astype(np.intp)))
                    latest |= {key: (own.time, *entry) for key, *entry in zip(keys, here, sizes, strict=True)}  # type: ignore[misc]
                    sigma[here] *= np.sqrt(-np.expm1(2 * gaps))
                if number >= known and (root := correlation_root(errors, own, chosen, observer.space)) is not None:
                    root, (below, beside) = root * sigma[here, None], np.tril_indices(len(here), -1)
                    inverse = solve_triangular(root / root.diagonal(), np.eye(len(here)), lower=True)
                    in_space.append((inverse[below, beside], here[below], here[beside]))
                    self._roots.append((here - self.first, root))
                    sigma[here] = root.diagonal()
        self._in_time = _sparse(np.ones(len(sigma)), in_time)
        self.matrix = _sparse(np.ones(len(sigma)), in_space)[self.first :] @ self._in_time
        self.sigma, self.whole_sigma = sigma[self.first :], whole_sigma[self.first :]

    @functools.cached_property
    def _lasting(self) -> Any:
        """How much of what each row adds to its sensor's error is left in each later row."""
        total = _sparse(np.ones(len(self.sigma)), [])
        power = total - self._in_time[self.first :, self.first :]
        while power.count_nonzero():  # a geometric series, whose length doubles at each turn
            _require_room(2 * total.nnz)
            total, power = total + power @ total, power @ power
        return total

    def carried_over(self, known_errors: Array) -> Array:
        """What the errors (member, known row) foretell of those of the other rows, (member, row)."""
        return -np.asarray(self._lasting @ (self._in_time[self.first :, : self.first] @ known_errors.T)).T

    def covariance(self, variance: Array) -> Any:
        """That of the errors, given those of the known rows. `variance` serves the rows that have no `sigma`."""
        diagonal, blocks = np.where(np.isnan(self.sigma), variance, self.sigma**2), []
        for rows, root in self._roots:
            diagonal[rows] = 0.0
            blocks.append(((root @ root.T).ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows))))
        added = _sparse(diagonal, blocks)
        if self._lasting.nnz > len(diagonal):
            _require_room(2 * self._lasting.nnz * added.nnz / len(diagonal))
            added = (self._lasting @ added @ self._lasting.T).tocsr()
        added.eliminate_zeros()
        added.sort_indices()
        return added


def _require_room(entries: float) -> None:
    require_memory(int(6 * entries), "the covariance of the window's errors", "use a shorter window")
