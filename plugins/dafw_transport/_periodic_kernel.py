"""The kernel for periodic grids of one or two dimensions.

A grid is one flat row with ghost cells. Each direction is a stride in it, and split upwinding lists each twice.
The work array holds a row for each stage, then the outflow, the Courant numbers of four steps, and the fluxes.
"""

from typing import Any, NamedTuple

import numpy as np

from dafw import Array, Indices
from dafw_transport._stages import (
    NEGLIGIBLE,
    Scheme,
    blended,
    combined_courant,
    face_fluxes,
    kernel,
    leaving,
    loop,
    one_way_courant,
    substeps,
)
from dafw_transport._team import Seat, next_member
from dafw_transport._vectors import LANES, exceeds, flushed, larger, load, shifted, smaller, store

_AHEAD = 4  # steps whose Courant numbers share one pass over the basis, which on long rows exceeds the cache


class Grid(NamedTuple):
    """The padded row, and the flow on it as Courant numbers for a unit of time or of noise."""

    length: int
    first: int  # the first real cell
    span: int  # from there to the last
    rows: Indices  # where each line of real cells starts
    ghosts: Indices  # (2, ghost): each ghost cell, and the cell that it mirrors
    strides: Indices  # (direction,), starting with 1, or just LANES where members are interleaved
    seams: Indices  # (direction, 2, face): each face before a first cell, and the face that it mirrors
    signs: Array  # (direction,): 0 for combined upwinding, else the sign that the direction takes
    flow: Array  # (direction, vector, drift then modes, lane), from the first real cell


def work_length(grid: Grid, stages: int) -> int:
    """The size of the work array."""
    return (stages + 1 + (_AHEAD + stages) * len(grid.strides)) * grid.length


@loop
def _mirror(work: Array, row: int, pairs: Indices) -> None:
    for pair in range(pairs.shape[1]):
        work[np.uintp(row + pairs[0, pair])] = work[np.uintp(row + pairs[1, pair])]  # unsigned skips a sign test


@loop
def _difference(work: Array, face: int, stride: int) -> Any:
    return load(work, face) - load(work, face - stride)


@loop
def stage_row(scheme: Scheme, stage: int) -> int:
    """The row that holds a stage. Where none is read again they share one, which spares the cache."""
    return stage if scheme.keeps_fluxes else min(stage, 1)


@loop
def _along_line(
    work: Array, rows: tuple[int, ...], span: int, adjacent: bool, share: float, step: Any, blend: bool, flush: bool
) -> None:
    old, current, flux, target = rows
    earlier = load(work, flux - LANES)
    for i in range(0, span, LANES):
        later = load(work, flux + i)
        start = blended(work, current + i, old + i, share) if blend else load(work, current + i)
        new = start - (later - (shifted(earlier, later) if adjacent else earlier)) * step
        store(work, target + i, flushed(new, NEGLIGIBLE) if flush else new)
        earlier = later


@loop
def take_stage(grid: Grid, scheme: Scheme, stage: int, courant: int, fraction: Any, work: Array) -> None:
    """Make the next stage from this one, whose ghosts are filled. `fraction` of the step may differ by lane."""
    length, span, strides, count = grid.length, grid.span, grid.strides, len(scheme.alpha)
    directions, old = len(strides), grid.first
    current, fluxes = old + stage_row(scheme, stage) * length, old + (count + 1 + _AHEAD * directions) * length
    flux = fluxes + stage * directions * length * scheme.keeps_fluxes
    for direction in range(directions):
        shift = direction * length
        face_fluxes(scheme.fluxes, work, current, courant + shift, flux + shift, strides[direction], span)
    share, step = scheme.alpha[stage, 0], fraction * scheme.beta[stage, stage]
    target, least = (old, NEGLIGIBLE) if stage == count - 1 else (old + stage_row(scheme, stage + 1) * length, 0.0)
    # The two usual schemes have loops of their own, which run faster without the general one's tests.
    if directions == 1 and not scheme.keeps_fluxes:
        rows, adjacent = (old, current, flux, target), strides[0] == 1
        # Constant flags give each kind of stage a loop with only the arithmetic that it needs.
        if least:
            _along_line(work, rows, span, adjacent, share, step, True, True)
        elif stage:
            _along_line(work, rows, span, adjacent, share, step, True, False)
        else:
            _along_line(work, rows, span, adjacent, share, step, False, False)
    elif directions == 2 and not scheme.keeps_fluxes:
        across, stride, earlier = flux + length, strides[1], load(work, flux - LANES)
        for i in range(0, span, LANES):
            later = load(work, flux + i)
            change = later - shifted(earlier, later) + _difference(work, across + i, stride)
            store(work, target + i, flushed(blended(work, current + i, old + i, share) - change * step, least))
            earlier = later
    else:
        for i in range(0, span, LANES):
            new = here = load(work, current + i)
            for source in range(stage + 1):
                if source < stage and scheme.alpha[stage, source]:
                    new = new + (load(work, old + source * length + i) - here) * scheme.alpha[stage, source]
                for direction in range(directions if scheme.beta[stage, source] else 0):
                    at = fluxes + (source * directions * scheme.keeps_fluxes + direction) * length + i
                    new = new - _difference(work, at, strides[direction]) * (fraction * scheme.beta[stage, source])
            store(work, target + i, flushed(new, least))


@loop
def _four_steps(work: Array, courant: int, apart: int, flow: Array, times: Array, increments: Array) -> None:
    size = flow.shape[1] * LANES
    for vector in range(0, len(flow), 2):
        at = vector * size
        left, right = load(flow, at), load(flow, at + size)
        a, b, c, d = left * times[0], left * times[1], left * times[2], left * times[3]
        e, f, g, h = right * times[0], right * times[1], right * times[2], right * times[3]
        for mode in range(increments.shape[1]):
            at += LANES
            left, right = load(flow, at), load(flow, at + size)
            p, q, r, s = increments[0, mode], increments[1, mode], increments[2, mode], increments[3, mode]
            a, b, c, d = a + left * p, b + left * q, c + left * r, d + left * s
            e, f, g, h = e + right * p, f + right * q, g + right * r, h + right * s
        for number, total in enumerate((a, b, c, d, e, f, g, h)):
            store(work, courant + number % _AHEAD * apart + (vector + number // _AHEAD) * LANES, total)


@loop
def _courant(grid: Grid, scheme: Scheme, step: int, times: Array, increments: Array, work: Array) -> int:
    """Make this step's Courant numbers, unless an earlier step has, and return where they start."""
    apart, slot = len(grid.strides) * grid.length, step % _AHEAD
    start = grid.first + (len(scheme.alpha) + 1) * grid.length + slot * apart
    for direction in range(len(grid.strides)):
        courant, flow = start + direction * grid.length, grid.flow[direction]
        if grid.signs[direction]:
            one_way_courant(work, courant, flow, times[step], increments[step], grid.signs[direction])
        elif step - slot + _AHEAD > len(times):
            combined_courant(work, courant, flow, times[step], increments[step])
        elif not slot:
            _four_steps(work, courant, apart, flow, times[step:], increments[step:])
        _mirror(work, courant - grid.first, grid.seams[direction])
    return start


@loop
def _parts(grid: Grid, scheme: Scheme, courant: int, work: Array) -> float:
    if len(grid.strides) == 1:  # the usual answer needs no row of outflows
        earlier, over = load(work, courant - LANES), False
        for i in range(0, grid.span, LANES):
            later = load(work, courant + i)
            over |= exceeds(larger(0.0, later) - smaller(0.0, shifted(earlier, later)), scheme.most_outflow)
            earlier = later
        if not over:
            return 1.0
    outflow = grid.first + len(scheme.alpha) * grid.length
    for direction, stride in enumerate(grid.strides):
        for i in range(0, grid.span, LANES):
            lost = leaving(work, courant + direction * grid.length + i, stride)
            store(work, outflow + i, lost + load(work, outflow + i) if direction else lost)
    return substeps(work, outflow, grid.span, scheme.most_outflow)


@kernel
def advance_members(
    seat: Seat,
    grid_fields: tuple[int, int, int, Indices, Indices, Indices, Indices, Array, Array],
    scheme_fields: tuple[int, Array, Array, bool, float, float],
    states: tuple[Array, Array],
    drift_times: Array,
    increments: Array,
    extra_steps: Array,
    work: Array,
) -> None:
    """Advance the first of `states` into the second. `extra_steps` gets the subcycles, negated if too many."""
    # Plain tuples cross from Python much faster than named ones.
    grid, scheme, (start, state) = Grid(*grid_fields), Scheme(*scheme_fields), states
    width = state.shape[1] // len(grid.rows)
    member = next_member(seat, False)
    while member >= 0:
        for row in range(len(grid.rows)):
            target, source = work[grid.rows[row] :], start[member, row * width :]
            for i in range(width):
                target[i] = source[i]
        for step in range(len(drift_times)):
            courant = _courant(grid, scheme, step, drift_times, increments[member], work)
            parts = _parts(grid, scheme, courant, work)
            if parts > scheme.most_substeps:
                extra_steps[member] = -parts
                break
            extra_steps[member] += parts - 1
            for _ in range(int(parts)):
                for stage in range(len(scheme.alpha)):
                    _mirror(work, stage_row(scheme, stage) * grid.length, grid.ghosts)
                    take_stage(grid, scheme, stage, courant, 1 / parts, work)
        for row in range(len(grid.rows)):
            target, source = state[member, row * width :], work[grid.rows[row] :]
            for i in range(width):
                target[i] = source[i]
        member = next_member(seat, True)
