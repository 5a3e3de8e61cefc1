"""Localises observations whose errors are correlated."""

from typing import Any, NamedTuple

import numpy as np

import dafw
from dafw import Array, Indices
from dafw_kalman._algebra.anomalies import centred
from dafw_kalman._algebra.cell_updates import Groups, update_cells

_BLOCK_VALUES = 2**21  # that are held at once


class Placed(NamedTuple):
    """The rows at their own places, scaled as for a `Transform`, and the covariance of their errors in that scale."""

    scaled: Array  # (member, observation)
    innovation: Array  # (observation, 1)
    covariance: Any  # sparse; its diagonal is under 1 where earlier analyses have told some of the error
    groups: Indices  # the errors of different groups are independent


def placed(rows: dafw.Unwhitened, members: dafw.Ensemble, scaled: Array, innovation: Array) -> Placed:
    """The whitened `scaled` and `innovation`, with the rows that are correlated put back as they were measured."""
    from scipy.sparse.csgraph import connected_components

    covariance, correlated, sigma = rows.covariance.copy(), rows.correlated, rows.observed.sigma
    owners = np.arange(len(sigma)).repeat(np.diff(covariance.indptr))
    covariance.data = np.where(correlated[owners], covariance.data / sigma[owners] / sigma[covariance.indices], 1.0)
    expected, deviations = centred(rows.predictions(members))
    scale = sigma * np.sqrt(len(members) - 1)
    scaled = np.where(correlated, deviations / scale, scaled)
    innovation = np.where(correlated, (rows.observed.value - expected) / scale, innovation[:, 0])
    return Placed(scaled, innovation[:, None], covariance, connected_components(covariance, directed=False)[1])


def _blocks(covariance: Any, rows: Indices) -> Array:
    """The dense covariance within each set of rows (set, row)."""
    sets, size = rows.shape
    distinct, positions = np.unique(rows, return_inverse=True)
    if len(distinct) ** 2 > sets * size**2:
        return np.asarray(covariance[rows.repeat(size), np.tile(rows, size).ravel()]).reshape(sets, size, size)
    positions = positions.reshape(rows.shape)
    return np.asarray(covariance[distinct][:, distinct].toarray()[positions[:, :, None], positions[:, None]])


def _sets(labels: Indices) -> list[Indices]:
    """The positions that share a label, in arrays (set, position) of sets that are equally large."""
    order = labels.argsort(kind="stable")
    _, firsts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    return [order[firsts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]


def with_correlation(normals: Array, rows: Placed) -> Array:
    """Independent `normals` (member, observation), given the covariance of the errors."""
    mixed = np.empty_like(normals)
    for own in _sets(rows.groups):
        mixed.T[own] = np.linalg.cholesky(_blocks(rows.covariance, own)) @ normals.T[own]
    return mixed


@dafw.compiled(fastmath={"reassoc", "contract"})
def _solved(roots: Array, values: Array) -> Array:
    """Solve a stack of lower triangular systems in place."""
    for index in range(len(roots)):
        for row in range(roots.shape[1]):
            for earlier in range(row):
                factor = roots[index, row, earlier]
                for column in range(values.shape[2]):
                    values[index, row, column] -= factor * values[index, earlier, column]
            values[index, row] /= roots[index, row, row]
    return values


def _whitened(taper: Any, rows: Placed) -> Array:
    """For each entry of the taper, the scaled members and then the innovation, whitened among its group's rows.

    A weight w adds an independent error of 1 / w - 1 times the row's variance. Dividing the covariance by the weights
    would instead change the shape of an error that the rows share, and the filter would take the rest for signal.
    """
    cells = np.arange(taper.shape[0]).repeat(np.diff(taper.indptr))
    values = np.vstack([rows.scaled, rows.innovation.T]).T[taper.indices] * np.sqrt(taper.data)[:, None]
    for entries in _sets(cells * len(rows.groups) + rows.groups[taper.indices]):
        root, diagonal = np.sqrt(taper.data[entries]), np.arange(entries.shape[1])
        blocks = _blocks(rows.covariance, taper.indices[entries]) * root[:, :, None] * root[:, None]
        blocks[:, diagonal, diagonal] += 1 - taper.data[entries]
        values[entries] = _solved(np.linalg.cholesky(blocks), values[entries])
    return np.asarray(values)


def update_correlated_cells(states: Array, groups: Groups, rows: Placed, with_signal: bool) -> Array:
    """As `update_cells`, with each group's own block of the errors' covariance."""
    taper = groups.weights
    counts, signal = np.diff(taper.indptr).astype(np.int64), np.zeros(taper.shape[0])
    work = np.cumsum(counts * (np.minimum(counts, np.bincount(rows.groups).max()) + len(rows.scaled)))
    for chosen in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(work // _BLOCK_VALUES)) + 1):
        first, last = chosen[0], chosen[-1] + 1
        near = taper[first:last]
        if not near.nnz:
            continue
        values = _whitened(near, rows)
        each = type(taper)((np.ones(near.nnz), np.arange(near.nnz), near.indptr), shape=(len(chosen), near.nnz))
        own = Groups(groups.cells, groups.starts[first : last + 1], each)
        signal[first:last] = update_cells(states, own, values[:, :-1].T, values[:, -1:].copy(), with_signal)
    return signal
