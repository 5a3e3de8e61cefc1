"""What crosses the ends of shallow water, where they are open or have a given discharge or level.

Side 0 is the end at lower x, and side 1 the other. Velocities and discharges here are positive into the channel.
"""

import math
from typing import NamedTuple

from dafw import Array
from dafw_transport._kernels.law_rows import Law, minmod
from dafw_transport._kernels.water_friction import resistance
from dafw_transport._kernels.water_rows import (
    CONCENTRATION,
    DEPTH,
    LEFT_PUSH,
    MASS,
    RIGHT_PUSH,
    SPEED,
    SURFACE,
    VELOCITY,
)
from dafw_transport._machinery.decorators import loop, shared

FREE, DRY, DISCHARGE, LEVEL = range(4)  # DRY is a free end with no water beyond it


class End(NamedTuple):
    """The settings of one end. The kernel gets them as a row of `Law.ends`."""

    kind: float = FREE
    rise: float = 0.0  # how much the surface rises inward over the last cell, if the end is free; else the bed
    froude: float = 1.0  # water may always enter at up to this Froude number
    concentration: float = 0.0  # of the water that a given end lets in


_KIND, _RISE, _FROUDE, _CONCENTRATION = range(4)


class Forcing(NamedTuple):
    """What acts on one member in one step."""

    time: float
    courant: Array  # how many cells the noise moves each face by
    bed: Array
    friction: float
    given: Array  # the discharge or the level of either end


@loop
def _inward(side: int) -> int:
    return 1 - 2 * side


@loop
def _last_cell(law: Law, side: int) -> int:
    return side * (law.cells - 1)


@loop
def _velocity(law: Law, state: Array, cell: int) -> float:
    return state[law.cells + cell] / state[cell] if state[cell] > law.dry else 0.0


@loop
def _set_faces(rows: Array, field: int, side: int, cell: int, value: float, rise: float) -> None:
    rows[field + side, cell + 1] = value - rise / 2
    rows[field + 1 - side, cell + 1] = value + rise / 2


@shared
def shape_last_cell(law: Law, side: int, state: Array, bed: Array, rows: Array) -> None:
    """Set the values at the faces of an end's cell. Where the end is given, it has the slopes of the next cells."""
    cell, kind = _last_cell(law, side), law.ends[side, _KIND]
    near, far = cell + _inward(side), cell + _inward(side) * min(2, law.cells - 1)
    depth, velocity = max(state[cell], 0.0), _velocity(law, state, cell)
    deepening = rise = quickening = 0.0
    if kind < DISCHARGE:
        rise = law.ends[side, _RISE]
    elif min(depth, state[near], state[far]) > law.dry:
        before = far - _inward(side)  # the same as `near`, unless there are only two cells
        deepening = minmod(state[near] - depth, state[far] - state[before])
        rise = deepening + minmod(bed[near] - bed[cell], bed[far] - bed[before])
        deepening = min(max(deepening, -depth), depth)
        quickening = minmod(
            _velocity(law, state, near) - velocity, _velocity(law, state, far) - _velocity(law, state, before)
        )
    _set_faces(rows, DEPTH, side, cell, depth, deepening)
    _set_faces(rows, SURFACE, side, cell, depth + bed[cell], rise)
    _set_faces(rows, VELOCITY, side, cell, velocity, quickening)
    if kind >= DISCHARGE:
        rows[CONCENTRATION + 1 - side, cell + 1 - _inward(side)] = law.ends[side, _CONCENTRATION]


@loop
def _overfall(gravity: float, depth: float, velocity: float) -> tuple[float, float]:
    """The depth and velocity at an end that holds nothing back. It passes the most that can leave."""
    wave = math.sqrt(gravity * depth)
    if velocity <= -wave:
        return depth, velocity
    critical = max(2 * wave - velocity, 0.0) / 3
    return critical**2 / gravity, -critical


@loop
def _at_discharge(gravity: float, depth: float, velocity: float, discharge: float) -> tuple[float, float]:
    """The depth and velocity at an end with this discharge, which keep the invariant of the outgoing wave."""
    least_depth, fastest = _overfall(gravity, depth, velocity)
    if discharge <= least_depth * fastest:
        return least_depth, fastest
    invariant = velocity - 2 * math.sqrt(gravity * depth)
    wave = max(-invariant / 2, 0.0) + (gravity * max(discharge, 0.0) / 2) ** (1 / 3)
    for _ in range(60):  # Newton's method comes down to the greatest root
        step = (wave**2 * (2 * wave + invariant) - gravity * discharge) / (wave * (6 * wave + 2 * invariant))
        if not 1e-15 * wave < step < wave:
            break
        wave -= step
    depth = max(wave**2 / gravity, 1e-290)
    return depth, discharge / depth


@loop
def _at_level(gravity: float, depth: float, velocity: float, given: float) -> tuple[float, float]:
    """The depth and velocity at an end with this `given` depth, which one wave joins to the water inside."""
    if given > depth:
        behind = velocity + (given - depth) * math.sqrt(gravity / 2 * (1 / given + 1 / max(depth, 1e-100)))
        swept_out = given * behind < depth * velocity
        return (depth, velocity) if swept_out else (given, behind)
    least_depth, fastest = _overfall(gravity, depth, velocity)
    if given <= least_depth:
        return least_depth, fastest
    return given, velocity + 2 * (math.sqrt(gravity * given) - math.sqrt(gravity * depth))


@loop
def _given_state(law: Law, side: int, forcing: Forcing, rows: Array) -> tuple[float, float]:
    """The depth and velocity at an end with a given discharge or level."""
    at, gravity, given = _last_cell(law, side) + 1, law.gravity, forcing.given[side]
    depth, velocity = rows[DEPTH + side, at], _inward(side) * rows[VELOCITY + side, at]
    # One value does not fix a supercritical inflow. It is critical, or on a steep bed as fast as uniform flow.
    froude, slope = law.ends[side, _FROUDE], -law.ends[side, _RISE] / law.width
    conveyance = math.sqrt(slope) / forcing.friction if slope > 0 and forcing.friction else 0.0
    if law.ends[side, _KIND] == LEVEL:
        given = max(depth + (given - rows[SURFACE + side, at]), 0.0)
        depth, velocity = _at_level(gravity, depth, velocity, given)
        return depth, min(velocity, max(froude * math.sqrt(gravity * depth), conveyance * depth ** (2 / 3)))
    discharge = _inward(side) * given
    depth, velocity = _at_discharge(gravity, depth, velocity, discharge)
    if discharge <= 0 or velocity**2 <= gravity * depth:
        return depth, velocity
    least = (discharge / froude) ** (2 / 3) / gravity ** (1 / 3)
    if conveyance:
        least = min(least, (discharge / conveyance) ** 0.6)
    depth = max(depth, least)
    return depth, discharge / depth


@loop
def _free_fluxes(law: Law, side: int, forcing: Forcing, rows: Array) -> tuple[float, float]:
    """The water and the momentum that enter a free end: those that leave its cell inward if the next is like it.

    So the cell feels only the waves from inside. With its full depth, and not just what stands above the bed at its
    inner face, a step in the bed would drive a current that feeds itself.
    """
    at, inner, inward = _last_cell(law, side) + 1, 1 - side, _inward(side)
    near = at + inward
    depth, near_depth = rows[DEPTH + inner, at], rows[DEPTH + side, near]
    step = (rows[SURFACE + side, near] - near_depth) - (rows[SURFACE + inner, at] - depth)
    depth, velocity = max(depth - max(step, 0.0), 0.0), inward * rows[VELOCITY + side, at]
    flowing = forcing.time / law.width * depth * velocity
    # The noise passes through the cell. If it stirred it, the water beyond would seem to change too.
    courant, carried = inward * forcing.courant[side * law.cells], velocity
    if courant < 0:
        depth, carried = min(max(near_depth + min(step, 0.0), 0.0), 2 * depth), inward * rows[VELOCITY + side, near]
    if law.ends[side, _KIND] == DRY and flowing + courant * depth > 0:
        return 0.0, 0.0
    return flowing + courant * depth, flowing * velocity + courant * depth * carried


@shared
def end_fluxes(law: Law, side: int, forcing: Forcing, rows: Array) -> None:
    """Replace the fluxes through an end's face."""
    face, at, ratio = side * law.cells, _last_cell(law, side) + 1, forcing.time / law.width
    depth, velocity = rows[DEPTH + side, at], rows[VELOCITY + side, at]
    if law.ends[side, _KIND] < DISCHARGE:
        entering, push = _free_fluxes(law, side, forcing, rows)
    else:
        own = depth
        depth, velocity = _given_state(law, side, forcing, rows)
        entering = ratio * depth * velocity
        push = entering * velocity + ratio * law.gravity / 2 * (depth - own) * (depth + own)
    rows[MASS, face] = _inward(side) * entering
    rows[LEFT_PUSH, face] = rows[RIGHT_PUSH, face] = push
    rows[SPEED, face] = max(rows[SPEED, face], abs(velocity) + math.sqrt(law.gravity * depth))


@shared
def let_waves_out(law: Law, side: int, forcing: Forcing, state: Array, momentum: Array, mass: Array) -> None:
    """Let the cell at a free, subcritical end change only as an outgoing wave would, and by its slope and friction.

    It so keeps the invariant of the incoming wave, which is all that a member knows of the water beyond. A river
    that runs out downhill is left alone, since the slope beyond the end draws it to its normal depth.
    """
    cell, face, inward = _last_cell(law, side), side * law.cells, _inward(side)
    depth, velocity, rise = state[cell], _velocity(law, state, cell), law.ends[side, _RISE]
    if law.ends[side, _KIND] >= DISCHARGE or rise > 0:
        return
    if depth <= law.dry or velocity**2 >= law.gravity * depth:
        return
    passed_on = inward * mass[face + inward]
    deepening, speed = inward * mass[face] - passed_on, velocity - inward * math.sqrt(law.gravity * depth)
    weight = forcing.time * law.gravity * depth
    momentum[cell] = speed * deepening - weight * inward * rise / law.width
    # The slope of a steady surface is no wave. If it counted as one, the level would creep for ever.
    friction = weight * forcing.friction**2 * velocity * abs(velocity) * depth * resistance(depth)
    entering = passed_on + minmod(deepening, (momentum[cell] - friction) / speed)
    mass[face] = inward * (min(entering, 0.0) if law.ends[side, _KIND] == DRY else entering)
