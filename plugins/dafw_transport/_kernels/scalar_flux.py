"""Godunov's flux for any scalar law, with the transport noise upwinded beside it.

Godunov's flux is the least or the greatest f between two values. That is at one of the two or at a turning point of f,
so a table of f over each member's own range gives the turning points, and the wave speeds too.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

from dafw import Array
from dafw_transport._kernels.law_rows import PERIODIC, Law, all_finite, largest, reconstruct, take_differences
from dafw_transport._machinery.binding import POINTER, Scalar, address_with, caller
from dafw_transport._machinery.capture import frozen_copy
from dafw_transport._machinery.decorators import in_place, loop
from dafw_transport._machinery.half_slope import inlined

TABLE = 33
_SPACING = (1 - np.cos(np.linspace(0, np.pi, TABLE))) / 2  # close at the ends, where the speeds are usually greatest
_INVERSE_GAPS = 1 / np.diff(_SPACING)
_NARROWEST = 1e-5  # of the values; over a narrower range, rounding would pass for a slope
_SOFTENED = 6  # cells on either side, which cover a shock and the start of its fan
ROOM = 4.0  # noise may bring a cell up to this many times what it lacks of the upper bound
_PADDED, _AFTER, _BEFORE, _FLUX, _POINTS, _VALUES, _SLOPES, _SPARE = range(8)  # and one more spare row
_SIGNATURE = numba.void(POINTER, POINTER, POINTER, numba.intp, numba.float64, numba.float64)

users_flux: Any = None  # a stand-in


def _guarded_flux(value: float) -> Any:
    try:  # no exception can leave a kernel
        return users_flux(value)
    except Exception:
        return math.nan


def _flux_values(left: Any, right: Any, fluxes: Any, count: int, low: float, high: float) -> None:
    """The lesser f of each rising pair, and the greater of each falling one. It is NaN if either is not finite."""
    for i in range(count):
        # Rounding must not take a value to where f may not exist.
        first, second = _guarded_flux(min(max(left[i], low), high)), _guarded_flux(min(max(right[i], low), high))
        fluxes[i] = (min(first, second) if left[i] <= right[i] else max(first, second)) + 0 * (first + second)


def law_address(function: Any, title: str) -> int:
    """The address of the loop that applies a user's flux to two rows."""
    compile_it = functools.partial(frozen_copy, function, compile_one=inlined)
    scalar = Scalar(title=title, kind="flux", function=function, called_as="users_flux", compiled=compile_it)
    return address_with(scalar, _SIGNATURE, (_guarded_flux, _flux_values))


_call_flux = caller(_SIGNATURE)


@loop
def _evaluate(law: Law, values: Array, fluxes: Array, count: int, fault: Array) -> None:
    _call_flux(law.flux, (values.ctypes.data, values.ctypes.data, fluxes.ctypes.data, count, -math.inf, math.inf))
    for i in range(0 if all_finite(fluxes, count) else count):
        if not abs(fluxes[i]) < 1e300 and not fault[0]:
            fault[0], fault[1] = 1.0, values[i]


@in_place
def _tabulate(law: Law, state: Array, rows: Array, fault: Array) -> tuple[float, float]:
    """Fill in points across the state's range, f there, and the slopes between. Returns the fastest speed each way."""
    points, table, slopes, spare = rows[_POINTS], rows[_VALUES], rows[_SLOPES], rows[_SPARE]
    low, high = -largest(state, law.cells, -1.0, spare), largest(state, law.cells, 1.0, spare)
    if high - low < _NARROWEST * max(high, -low):  # widened toward zero, as f may not exist on the other side
        low, high = (high * (1 - _NARROWEST), high) if high > 0 else (low, low * (1 - _NARROWEST))
    for i in range(TABLE):
        points[i] = min(low + (high - low) * _SPACING[i], high)
    _evaluate(law, points, table, TABLE, fault)
    if not high - low > 1e-290:
        return 0.0, 0.0
    inverse = 1 / (high - low)
    for i in range(TABLE - 1):
        slopes[i] = (table[i + 1] - table[i]) * inverse * _INVERSE_GAPS[i]
    return max(largest(slopes, TABLE - 1, 1.0, spare), 0.0), max(largest(slopes, TABLE - 1, -1.0, spare), 0.0)


@loop
def _bends_both_ways(slopes: Array, least: float) -> bool:
    rises = falls = 0
    for i in range(TABLE - 2):
        rises, falls = rises + (slopes[i + 1] - slopes[i] > least), falls + (slopes[i] - slopes[i + 1] > least)
    return rises > 0 and falls > 0


@in_place
def _soften_at_inflections(law: Law, least: float, rows: Array) -> None:
    """Allow only minmod's slope in cells about an inflection of f.

    With a sharper one, a shock that is attached to a fan converges to the wrong speed (Kurganov, Petrova and Popov).
    """
    padded, after, before, points, slopes = rows[_PADDED], rows[_AFTER], rows[_BEFORE], rows[_POINTS], rows[_SLOPES]
    bend, since = 0.0, 0
    for point in range(1, TABLE - 1):
        change = slopes[point] - slopes[point - 1]
        if abs(change) <= least:
            continue
        for cell in range(1, law.cells + 1 if change * bend < 0 else 0):
            if (
                min(padded[cell], padded[cell + 2]) <= points[point]
                and max(padded[cell], padded[cell + 2]) >= points[since]
            ):
                for near in range(cell - _SOFTENED, cell + _SOFTENED + 1):
                    i = (near - 1) % law.cells + 1 if law.first_end == PERIODIC else min(max(near, 1), law.cells)
                    here = padded[i + 1]
                    most = min(abs(here - padded[i]), abs(padded[i + 2] - here)) / 2
                    before[i] = min(max(before[i], here - most), here + most)
                    after[i] = min(max(after[i], here - most), here + most)
        bend, since = change, point
    if law.first_end == PERIODIC:
        after[0], before[law.cells + 1] = after[law.cells], before[1]


@in_place
def _turning_point(law: Law, low: float, high: float, sign: float, rows: Array, fault: Array) -> tuple[float, float]:
    """Where `sign` times f is greatest between two values, and f there. Zooming in also finds a kink."""
    points, values, best = rows[_SPARE], rows[_SPARE + 1], 0
    for _ in range(8):
        for i in range(9):
            points[i] = low + (high - low) * (i / 8)
        _evaluate(law, points, values, 9, fault)
        for i in range(9):
            best = i if sign * values[i] > sign * values[best] else best
        low, high = points[max(best - 1, 0)], points[min(best + 1, 8)]
    return points[best], values[best]


@in_place
def _add_noise(law: Law, courant: Array, uniform: float, left: Array, right: Array, ratio: float, flux: Array) -> None:
    """Turn fluxes into what crosses each face in the step."""
    if law.upper == math.inf:
        for j in range(law.cells + 1):
            flux[j] = ratio * flux[j] + max(courant[j], 0.0) * left[j] + min(courant[j], 0.0) * right[j]
        return
    # Noise that varies in x compresses, so a cell that is nearly full must refuse that part of it.
    for j in range(law.cells + 1):
        forward, backward = min(left[j], ROOM * (law.upper - right[j])), min(right[j], ROOM * (law.upper - left[j]))
        flux[j] = ratio * flux[j] + max(courant[j], 0.0) * forward + min(courant[j], 0.0) * backward
        flux[j] += max(uniform, 0.0) * left[j] + min(uniform, 0.0) * right[j]


@in_place
def scalar_change(
    law: Law, state: Array, time: float, courant: Array, uniform: float, rows: Array, change: Array, fault: Array
) -> float:
    """Fill in what one Euler step of this `time` would add to the state, and return its waves' Courant number.

    The noise moves each face by `courant` plus `uniform` cells. `fault` gets a value whose flux is not finite.
    """
    faces, ratio = law.cells + 1, time / law.width
    padded, left, right, flux = rows[_PADDED], rows[_AFTER], rows[_BEFORE, 1:], rows[_FLUX]
    points, table = rows[_POINTS], rows[_VALUES]
    for i in range(law.cells):
        padded[i + 2] = state[i]
    reconstruct(law, padded, 1.0, rows[_BEFORE], left)
    forward, backward = _tabulate(law, state, rows, fault)
    if (forward or backward) and _bends_both_ways(rows[_SLOPES], 1e-5 * (forward + backward)):
        _soften_at_inflections(law, 1e-5 * (forward + backward), rows)
    low, high = (points[0], points[TABLE - 1]) if law.positive else (-math.inf, math.inf)
    _call_flux(law.flux, (left.ctypes.data, right.ctypes.data, flux.ctypes.data, faces, low, high))
    for i in range(1, TABLE - 1 if forward and backward else 0):
        rise, fall = table[i] - table[i - 1], table[i] - table[i + 1]
        if (rise > 0 and fall >= 0) or (rise < 0 and fall <= 0):
            turn, value = _turning_point(law, points[i - 1], points[i + 1], math.copysign(1.0, rise), rows, fault)
            for j in range(faces):
                own = min(flux[j], value) if (left[j] < turn) & (turn < right[j]) else flux[j]
                flux[j] = max(own, value) if (right[j] < turn) & (turn < left[j]) else own
    _add_noise(law, courant, uniform, left, right, ratio, flux)
    take_differences(law, flux, 0, change)
    if fault[0] or not all_finite(change, law.cells):
        _evaluate(law, left, rows[_SPARE], faces, fault)
        _evaluate(law, right, rows[_SPARE], faces, fault)
        return math.nan
    return 1.02 * (forward + backward) * ratio  # the steepest slope may lie between two points
