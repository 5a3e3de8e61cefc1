"""The kernel for periodic grids of one or two dimensions.

A grid is one flat row with ghost cells. Each direction is a stride in it, and split upwinding lists each twice.
"""

from typing import NamedTuple

from dafw import Array, Indices
from dafw_transport._stages import (
    add_outflow,
    combined_courant,
    face_fluxes,
    keep_stage,
    kernel,
    loop,
    one_way_courant,
    substeps,
)


class Grid(NamedTuple):
    """The padded row, and the flow on it as Courant numbers for a unit of time or of noise."""

    first: int
    span: int
    rows: Indices  # where each row of real cells starts
    ghosts: Indices  # (2, ghost): each ghost cell and the cell that it mirrors
    strides: Indices  # (direction,)
    signs: Array  # (direction,): 0 for combined upwinding, else the sign that the direction takes
    drift: Array  # (direction, padded cell)
    basis: Array  # (direction, mode, padded cell)


class Scheme(NamedTuple):
    """The limiter's flux function, and the stepper."""

    fluxes: int
    alpha: Array
    beta: Array
    most_outflow: float
    most_substeps: float


@loop
def _stage(grid: Grid, scheme: Scheme, stage: int, fraction: float, stages: Array, courant: Array, flux: Array) -> None:
    first, span, cells = grid.first, grid.span, stages[stage]
    for ghost in range(grid.ghosts.shape[1]):
        cells[grid.ghosts[0, ghost]] = cells[grid.ghosts[1, ghost]]
    old, current, new = stages[0, first:], cells[first:], stages[stage + 1, first:]
    # Adding differences to the current stage keeps mass even though the alphas round.
    share, step = scheme.alpha[stage, 0], scheme.beta[stage, stage] * fraction
    for direction in range(len(grid.strides)):
        stride = grid.strides[direction]
        face_fluxes(scheme.fluxes, cells, courant[direction], flux[stage, direction], stride, first, span)
        after, before = flux[stage, direction, first:], flux[stage, direction, first - stride :]
        if direction == 0:
            for i in range(span):
                new[i] = current[i] + share * (old[i] - current[i]) - step * (after[i] - before[i])
        else:
            for i in range(span):
                new[i] -= step * (after[i] - before[i])
    for earlier in range(stage):
        share, step = scheme.alpha[stage, earlier], scheme.beta[stage, earlier] * fraction
        if earlier and share:
            other = stages[earlier, first:]
            for i in range(span):
                new[i] += share * (other[i] - current[i])
        for direction in range(len(grid.strides) if step else 0):
            after, before = flux[earlier, direction, first:], flux[earlier, direction, first - grid.strides[direction] :]
            for i in range(span):
                new[i] -= step * (after[i] - before[i])


@kernel
def advance_members(
    grid_fields: tuple[int, int, Indices, Indices, Indices, Array, Array, Array],
    scheme_fields: tuple[int, Array, Array, float, float],
    state: Array,
    drift_times: Array,
    increments: Array,
    extra_steps: Array,
    work: Array,
) -> None:
    """Advance `state` (member, cell) in place. `extra_steps` gets each member's subcycles, negated if too many."""
    # Plain tuples cross from Python much faster than named ones.
    grid, scheme = Grid(*grid_fields), Scheme(*scheme_fields)
    count, directions, first, span = len(scheme.alpha), len(grid.strides), grid.first, grid.span
    stages, courant, outflow = work[: count + 1], work[count + 1 : count + 1 + directions], work[-1, :span]
    flux = work[count + 1 + directions : -1].reshape((count, directions, work.shape[1]))
    width = state.shape[1] // len(grid.rows)
    for member in range(len(state)):
        for row in range(len(grid.rows)):
            target, source = stages[0, grid.rows[row] :], state[member, row * width :]
            for i in range(width):
                target[i] = source[i]
        extra_steps[member] = 0.0
        for step in range(len(drift_times)):
            noise, time = increments[member, step], drift_times[step]
            for direction in range(directions):
                out, drift, basis = courant[direction], grid.drift[direction], grid.basis[direction]
                if grid.signs[direction]:
                    one_way_courant(out, drift, time, basis, noise, grid.signs[direction])
                else:
                    combined_courant(out, drift, time, basis, noise)
                add_outflow(outflow, out, grid.strides[direction], first, direction == 0)
            parts = substeps(outflow, scheme.most_outflow)
            if parts > scheme.most_substeps:
                extra_steps[member] = -parts
                return
            extra_steps[member] += parts - 1
            for _ in range(int(parts)):
                for stage in range(count):
                    _stage(grid, scheme, stage, 1 / parts, stages, courant, flux)
                keep_stage(stages[0, first : first + span], stages[count, first:])
        for row in range(len(grid.rows)):
            target, source = state[member, row * width :], stages[0, grid.rows[row] :]
            for i in range(width):
                target[i] = source[i]
