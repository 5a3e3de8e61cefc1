"""The fluxes of shallow water: Audusse's hydrostatic reconstruction, with the HLL flux and upwinded noise."""

import math

from dafw import Array
from dafw_transport._kernels.law_rows import OPEN, Law, largest, take_differences
from dafw_transport._kernels.water_ends import Forcing, end_fluxes, let_waves_out, shape_last_cell
from dafw_transport._kernels.water_rows import (
    CONCENTRATION,
    DEPTH,
    LEFT_PUSH,
    MASS,
    PADDED,
    RIGHT_PUSH,
    SPEED,
    SURFACE,
    VELOCITY,
    reconstruct_water,
)
from dafw_transport._machinery.decorators import in_place, loop


@in_place
def _face_fluxes(law: Law, ratio: float, courant: Array, rows: Array) -> None:
    """The water through each face, the momentum that either side feels beyond its own pressure, and the wave speed."""
    depths, surfaces, velocities = rows[DEPTH + 1], rows[SURFACE + 1], rows[VELOCITY + 1]
    next_depths, next_surfaces, next_velocities = rows[DEPTH, 1:], rows[SURFACE, 1:], rows[VELOCITY, 1:]
    left_push, right_push = rows[LEFT_PUSH], rows[RIGHT_PUSH]
    mass, speed, gravity = rows[MASS], rows[SPEED], law.gravity
    for j in range(law.cells + 1):
        # Only the water above the higher of the two beds can cross. Depths are not taken from the surfaces, which
        # would round a thin film away, or up.
        step = (next_surfaces[j] - next_depths[j]) - (surfaces[j] - depths[j])
        left, right = max(depths[j] - max(step, 0.0), 0.0), max(next_depths[j] + min(step, 0.0), 0.0)
        left_velocity, right_velocity = velocities[j], next_velocities[j]
        left_wave, right_wave = math.sqrt(gravity * left), math.sqrt(gravity * right)
        forward = max(max(left_velocity + left_wave, right_velocity + right_wave), 0.0)
        backward = min(min(left_velocity - left_wave, right_velocity - right_wave), 0.0)
        scale = ratio / max(forward - backward, 1e-100)
        from_left = left * (scale * forward * (left_velocity - backward) + max(courant[j], 0.0))
        from_right = right * (scale * backward * (forward - right_velocity) + min(courant[j], 0.0))
        carried = from_left * left_velocity + from_right * right_velocity
        pressure = scale * gravity / 2 * (left - right) * (left + right)
        mass[j], speed[j] = from_left + from_right, max(forward, -backward)
        left_push[j], right_push[j] = carried + backward * pressure, carried + forward * pressure


@loop
def _drain(law: Law, amounts: Array, change: Array, shares: Array) -> float:
    """The largest share of its content that a cell would lose."""
    for i in range(law.cells):
        shares[i] = -change[i] / amounts[i] if amounts[i] > 1e-290 else 0.0
    return largest(shares, law.cells, 1.0, shares)


@in_place
def water_change(law: Law, state: Array, forcing: Forcing, rows: Array, change: Array) -> float:
    """Fill in what one Euler step would add to the state, and return its waves' Courant number.

    That is raised where needed, so that no cell is emptied by a step that keeps it under one half.
    """
    cells, ratio, mass, spare = law.cells, forcing.time / law.width, rows[MASS], rows[PADDED]
    open_sides = range(0 if law.first_end == OPEN else 1, 2 if law.last_end == OPEN else 1)
    reconstruct_water(law, state, forcing.bed, forcing.friction, rows)
    for side in open_sides:
        shape_last_cell(law, side, state, forcing.bed, rows)
    _face_fluxes(law, ratio, forcing.courant, rows)
    for side in open_sides:
        end_fluxes(law, side, forcing, rows)

    left_push, right_push, momentum = rows[LEFT_PUSH, 1:], rows[RIGHT_PUSH], change[cells:]
    depths, next_depths = rows[DEPTH, 1:], rows[DEPTH + 1, 1:]
    surfaces, next_surfaces = rows[SURFACE, 1:], rows[SURFACE + 1, 1:]
    for i in range(cells):  # a level surface gives no force, whatever the bed
        force = law.gravity / 2 * (depths[i] + next_depths[i]) * (surfaces[i] - next_surfaces[i])
        momentum[i] = right_push[i] - left_push[i] + ratio * force

    for side in open_sides:
        let_waves_out(law, side, forcing, state, momentum, mass)
    take_differences(law, mass, 0, change)
    drained = _drain(law, state, change, spare)
    if law.variables == 3:
        left, right = rows[CONCENTRATION + 1], rows[CONCENTRATION, 1:]
        for j in range(cells + 1):
            spare[j] = max(mass[j], 0.0) * left[j] + min(mass[j], 0.0) * right[j]
        take_differences(law, spare, 2, change)
        drained = max(drained, _drain(law, state[2 * cells :], change[2 * cells :], spare))
    return max(ratio * largest(rows[SPEED], cells + 1, 1.0, spare), 0.51 * drained if law.positive else 0.0)
