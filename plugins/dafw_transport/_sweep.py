"""One Euler step along a row of vectors, compiled for each limiter.

Neighbouring cells lie in the same lane of neighbouring vectors. So the stencil slides through registers, and the
slope, the flux and the update take one load of each cell and one store.
"""

from typing import Any

import numba

import dafw
from dafw_transport._binding import POINTER, bound_address, caller
from dafw_transport._flux import either_way, unseen_one, upwind_flux
from dafw_transport._vectors import LANES, fused, load, store

_SIGNATURE = numba.void(*[POINTER] * 5, numba.intp, numba.intp, *[numba.float64] * 3)


def _downstream(rows: Any, first: int, stop: int, stride: int, numbers: Any, blend: bool, flush: bool) -> None:
    """The sweep where all the flow goes one way: it follows the flow, and chooses no side."""
    (source, other, target, courant), (share, step, coarse, one) = rows, numbers
    face = min(stride, 0)  # entry i of a row of faces is the face after cell i
    before, here = load(source, first - stride), load(source, first)
    back = here - before
    entering = upwind_flux(
        load(courant, first + face - stride), before, before - load(source, first - 2 * stride), back, one
    )
    i = first
    while i != stop:
        after = load(source, i + stride)
        ahead = after - here
        leaving = upwind_flux(load(courant, i + face), here, back, ahead, one)
        start = fused(fused(here, -one, load(other, i)), share, here) if blend else here
        new = fused(fused(leaving, -one, entering), step, start)
        store(target, i, new + coarse - coarse if flush else new)
        here, back, entering, i = after, ahead, leaving, i + stride


def _sweep(
    source: Any,
    other: Any,
    target: Any,
    courant: Any,
    fractions: Any,
    span: int,
    way: int,
    share: float,
    size: float,
    coarse: float,
) -> None:
    """Put source + share * (other - source) - size * fractions * (the flux difference) in the target.

    The source needs two ghosts at either end, and may be the target. `way` is the sign of all the Courant numbers,
    or 0 if they differ. Adding and subtracting `coarse` rounds negligible values to zero.
    """
    step, one = load(fractions, 0) * size, unseen_one(span)
    if way:
        rows, stride = (source, other, target, courant), way * LANES
        first, stop, step = (0, span, step) if way > 0 else (span - LANES, -LANES, step * -1.0)
        # Constant flags give each kind of stage a loop with only the arithmetic that it needs.
        if coarse:
            _downstream(rows, first, stop, stride, (share, step, coarse, one), True, True)
        elif share:
            _downstream(rows, first, stop, stride, (share, step, coarse, one), True, False)
        else:
            _downstream(rows, first, stop, stride, (share, step, coarse, one), False, False)
        return
    before, here, after = load(source, -LANES), load(source, 0), load(source, LANES)
    entering = either_way(load(courant, -LANES), load(source, -2 * LANES), before, here, after, one)
    for i in range(0, span, LANES):
        beyond = load(source, i + 2 * LANES)
        leaving = either_way(load(courant, i), before, here, after, beyond, one)
        store(target, i, fused(entering - leaving, step, fused(load(other, i) - here, share, here)) + coarse - coarse)
        before, here, after, entering = here, after, beyond, leaving


def sweep_address(limiter: dafw.Limiter) -> int:
    """The address of the sweep for this limiter."""
    return bound_address(limiter, _SIGNATURE, unseen_one, upwind_flux, either_way, _downstream, _sweep)


call_sweep = caller(_SIGNATURE)
