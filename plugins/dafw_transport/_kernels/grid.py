"""Lays a periodic grid out for the grid kernel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import dafw
from dafw import Array
from dafw_transport._kernels.grid_kernel import Grid, advance_grid, work_length
from dafw_transport._machinery.buffers import Scratch, in_vectors, padded_length
from dafw_transport._machinery.team import team_for
from dafw_transport._machinery.vectors import LANES


def padded_grid(axes: Sequence[dafw.Axis], drift: Array, basis: Array, split: bool) -> Grid:
    """Lay out `drift` (axis, *shape) and `basis` (axis, mode, *shape), given on the face after each cell."""
    shape = tuple(axis.size for axis in axes)
    padded = tuple(size + 4 for size in shape)
    strides = [math.prod(padded[number + 1 :]) for number in range(len(shape))]
    offset = LANES + -2 * sum(strides) % LANES  # room for whole vectors, and the first real cell on a cache line
    positions = offset + np.arange(math.prod(padded)).reshape(padded)
    real = positions[(slice(2, -2),) * len(shape)]
    mirrored = np.pad(real, 2, mode="wrap")
    first, span = int(real.flat[0]), int(real.flat[-1] - real.flat[0] + 1)
    directions = np.repeat(np.arange(len(shape))[::-1], 1 + split)
    flow = np.zeros((len(directions), 1 + basis.shape[1], span))
    seams = np.empty((len(directions), 2, max(real.size // size for size in shape)), dtype=np.intp)
    for direction, number in enumerate(directions.tolist()):
        flow[direction][:, real - first] = np.concatenate([drift[number][None], basis[number]]) / axes[number].width
        pairs = real.take(0, number) - strides[number], real.take(-1, number)
        seams[direction] = [np.resize(faces, seams.shape[2]) for faces in pairs]
    return Grid(
        length=padded_length(offset + positions.size),
        first=first,
        span=span,
        rows=real[..., 0].flatten(),
        ghosts=np.stack([positions[positions != mirrored], mirrored[positions != mirrored]]),
        strides=np.array(strides)[directions],
        seams=seams,
        signs=np.tile([1.0, -1.0] if split else [0.0], len(shape)),
        flow=in_vectors(flow),
    )


class GridSolver:
    """Advances members on a padded grid. `scheme` holds the fields of a `Scheme`."""

    def __init__(self, grid: Grid, scheme: tuple[Any, ...]) -> None:
        self._grid, self._scheme, stages = tuple(grid), scheme, len(scheme[1])
        self._passes, self._scratch = stages * len(grid.strides), Scratch(work_length(grid, stages))

    def advance(self, start: Array, times: Array, increments: Array) -> tuple[Array, Array]:
        """The new state, and each member's subcycles, negated if they were too many."""
        team = team_for(len(start), start.size * len(times) * self._passes)
        state, extra_steps, works = np.empty(start.shape), np.zeros(len(start)), self._scratch.rows(team[1] + 1)
        advance_grid(
            team,
            grid=self._grid,
            scheme=self._scheme,
            start=start,
            drift_times=times,
            increments=increments,
            state=state,
            extra_steps=extra_steps,
            works=works,
        )
        return state, extra_steps
