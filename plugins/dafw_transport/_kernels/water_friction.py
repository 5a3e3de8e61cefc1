"""Manning's friction, solved together with the other forces so that their balance does not depend on the step."""

import math

import numpy as np

from dafw import Array
from dafw_transport._kernels.law_rows import Law
from dafw_transport._machinery.decorators import loop, shared

_CUBE_ROOT_BITS = 0x553EF0FF289DD796  # less a third of a number's bits, those of its inverse cube root to 4%


@loop
def resistance(depth: float) -> float:
    """depth ** (-7 / 3), by Newton's method. The library's power would take longer than all the fluxes."""
    bits = np.float64(depth).view(np.int64)
    root = np.int64(_CUBE_ROOT_BITS - (bits >> 32) * 0x55555555).view(np.float64)
    for _ in range(4):
        root += root * (1 - depth * root * root * root) * (1 / 3)
    square = root * root
    return square * square * square * root


@loop
def _balanced(start: float, gain: float, drag: float) -> float:
    """q after a time of 1 under dq/dt = gain - drag q |q|.

    It is exact with no gain, with no drag and in balance. Otherwise it is of second order, and never overshoots.
    """
    stiffness = drag * abs(gain)
    opposed = start * gain < 0
    to_rest = gain * gain + stiffness * start * start
    if opposed and start * start < to_rest:  # the flow stops, and sets off the other way for the rest of the time
        rest = 1 - abs(start) / math.sqrt(to_rest)
        return gain * rest / math.sqrt(1 + stiffness * rest * rest)
    root = math.sqrt(max(1 - stiffness, 0.0) if opposed else 1 + stiffness)
    return (start * root + gain) / (root + drag * abs(start))


@shared
def slow_down(law: Law, stages: Array, stage: int, drag: float, spare: Array, slowed: Array) -> None:
    """Copy a stage that has felt no friction to `slowed`, with the friction since the first of the `stages`.

    `drag` is g n ** 2 times the step. The other forces count as constant, at their mean up to this stage.
    """
    cells, weights, new = law.cells, law.weights[stage], stages[stage]
    elapsed = weights.sum()
    for i in range(len(new)):
        slowed[i] = new[i]
    if not elapsed:
        return
    for i in range(cells):  # the mean of the depths at which those forces were found
        spare[i] = 0.0
    for term in range(stage):
        share, earlier = weights[term] / elapsed, stages[term]
        for i in range(cells):
            spare[i] += share * earlier[i]
    start, free, discharge = stages[0, cells:], new[cells:], slowed[cells:]
    for i in range(cells):
        depth = max(new[i], law.dry)
        mean = min(max(spare[i], depth / 2), 2 * depth)
        gain, own_drag = free[i] - start[i], elapsed * drag * resistance(mean)
        # Where friction acts faster than the step, the flow follows the present depth, as its 5/3 power. One that
        # lagged behind would sharpen a flood's peak.
        stiffness = own_drag * abs(gain)
        growth = 5 / 3 * stiffness * (depth - mean) / ((3 + stiffness) * max(depth, mean))
        discharge[i] = _balanced(start[i], gain, own_drag) * (1 + growth)


@loop
def stop_dry_cells(law: Law, state: Array) -> None:
    """Water no deeper than the dry depth has no velocity."""
    depth, discharge = state[: law.cells], state[law.cells :]
    for i in range(law.cells):
        discharge[i] = discharge[i] if depth[i] > law.dry else 0.0
