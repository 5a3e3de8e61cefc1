"""The periodic kernel's stages for short rows, on eight members at a time.

With one member in each lane, every load is aligned and no stage waits for the one before to reach memory. On
64 cells that saves a third of the time. The arithmetic is the same, so a member gets the same bits either way.
"""

import numpy as np

from dafw import Array, Indices
from dafw_transport._periodic_kernel import Grid, stage_row, take_stage
from dafw_transport._stages import Scheme, kernel, leaving, loop, substeps
from dafw_transport._team import Seat, next_member
from dafw_transport._vectors import LANES, exceeds, larger, load, store

_MOST_CELLS = 96  # eight longer rows would leave the first-level cache


def interleaved(grid: Grid) -> Grid | None:
    """The layout for eight members, if it suits this grid."""
    if len(grid.strides) > 1 or not max(2, grid.flow.shape[2]) <= grid.span <= _MOST_CELLS:
        return None
    length = (grid.span + 2 * LANES + 3) // 2 * 2 * LANES + LANES  # an odd number of cache lines spreads the rows
    return grid._replace(length=length, first=3 * LANES, span=grid.span * LANES, strides=np.array([LANES]))


@loop
def _courant(grid: Grid, courant: int, time: float, noise: int, work: Array) -> None:
    flow, terms = grid.flow[0], grid.flow.shape[2]
    for vector in range(-(-grid.span // LANES**2)):
        row, zero = flow[vector, 0], load(work, 0)
        a, b, c, d = zero + row[0] * time, zero + row[1] * time, zero + row[2] * time, zero + row[3] * time
        e, f, g, h = zero + row[4] * time, zero + row[5] * time, zero + row[6] * time, zero + row[7] * time
        for term in range(1, terms):
            row, size = flow[vector, term], load(work, noise + (term - 1) * LANES)
            a, b, c, d = a + size * row[0], b + size * row[1], c + size * row[2], d + size * row[3]
            e, f, g, h = e + size * row[4], f + size * row[5], g + size * row[6], h + size * row[7]
        for cell, total in enumerate((a, b, c, d, e, f, g, h)):
            store(work, courant + (vector * LANES + cell) * LANES, total)
    store(work, courant - LANES, load(work, courant + grid.span - LANES))


@loop
def _parts(grid: Grid, scheme: Scheme, courant: int, parts: int, work: Array) -> float:
    """Store each lane's number of substeps, and return the largest."""
    outflow = total = leaving(work, courant, LANES)
    for i in range(LANES, grid.span, LANES):
        lost = leaving(work, courant + i, LANES)
        outflow, total = larger(lost, outflow), total + lost
    store(work, parts, outflow + total * 0.0)  # the sum carries any NaN
    if not exceeds(load(work, parts), scheme.most_outflow):
        return 1.0
    most = 1.0
    for lane in range(parts, parts + LANES):
        work[lane] = substeps(work, lane, 1, scheme.most_outflow)
        most = max(most, work[lane])
    return most


@loop
def _substep(grid: Grid, scheme: Scheme, courant: int, fractions: int, work: Array) -> None:
    for stage in range(len(scheme.alpha)):
        first = stage_row(scheme, stage) * grid.length + grid.first
        for ghost in (0, LANES):
            store(work, first - LANES - ghost, load(work, first + grid.span - LANES - ghost))
            store(work, first + grid.span + ghost, load(work, first + ghost))
        take_stage(grid, scheme, stage, courant, load(work, fractions), work)


@kernel
def advance_groups(
    seat: Seat,
    grid_fields: tuple[int, int, int, Indices, Indices, Indices, Indices, Array, Array],
    scheme_fields: tuple[int, Array, Array, bool, float, float],
    states: tuple[Array, Array],
    drift_times: Array,
    increments: Array,
    extra_steps: Array,
    work: Array,
) -> None:
    """`advance_members`, for threads that claim eight members at a time."""
    grid, scheme, (start, state) = Grid(*grid_fields), Scheme(*scheme_fields), states
    parts = len(scheme.alpha) * grid.length  # the row of the outflow is free for small things
    fractions, noise, courant = parts + LANES, parts + 2 * LANES, parts + grid.length + grid.first
    group = next_member(seat, False)
    while group >= 0:
        first, used = group * LANES, min(LANES, len(state) - group * LANES)
        for lane in range(used):
            target, source = work[grid.first + lane :], start[first + lane]
            for cell in range(len(source)):
                target[cell * LANES] = source[cell]
        for step in range(len(drift_times)):
            for lane in range(LANES):
                target, source = work[noise + lane :], increments[first + min(lane, used - 1), step]
                for mode in range(len(source)):
                    target[mode * LANES] = source[mode]
            _courant(grid, courant, drift_times[step], noise, work)
            most = _parts(grid, scheme, courant, parts, work)
            for lane in range(used if most > 1 else 0):
                own = work[parts + lane]
                extra_steps[first + lane] = -own if own > scheme.most_substeps else extra_steps[first + lane] + own - 1
            if most > scheme.most_substeps:
                break
            for number in range(int(most)):
                store(work, fractions, load(work, 0) + 1.0)
                for lane in range(LANES if most > 1 else 0):  # a member that has finished stands still
                    work[fractions + lane] = 1 / work[parts + lane] if number < work[parts + lane] else 0.0
                _substep(grid, scheme, courant, fractions, work)
        for lane in range(used):
            target, source = state[first + lane], work[grid.first + lane :]
            for cell in range(len(target)):
                target[cell] = source[cell * LANES]
        group = next_member(seat, True)
