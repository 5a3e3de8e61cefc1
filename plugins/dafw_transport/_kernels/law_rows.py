"""What the conservation laws share: their settings, and loops over one row of cells or faces.

A row of cells has two ghosts at either end. Face j lies before cell j, so there is one more face than cells.
"""

from typing import Any, NamedTuple

import numba

import dafw
from dafw import Array
from dafw_transport._machinery.binding import POINTER, bound_address, caller
from dafw_transport._machinery.decorators import loop
from dafw_transport._machinery.vectors import LANES, larger, load, store

PERIODIC, WALL, OPEN = range(3)
_SIGNATURE = numba.void(POINTER, POINTER, POINTER, numba.intp)

half_slope: Any = None  # a stand-in for the limiter


class Law(NamedTuple):
    """All that is the same for every member."""

    cells: int
    variables: int
    width: float
    first_end: int
    last_end: int
    faces: int  # the address of the limiter's loop
    positive: bool  # whether the limiter keeps values from going negative
    alpha: Array
    beta: Array
    weights: Array  # (stage, earlier stage): how much of each Euler step has gone into a stage
    most_outflow: float
    most_substeps: float
    basis: Array  # over the width, and laid out for `combined_courant`
    ends: Array  # for shallow water, an `End` in each row
    # For a scalar law.
    flux: int = 0  # the address of its loop
    upper: float = 0.0
    # For shallow water.
    gravity: float = 0.0
    dry: float = 0.0


def _face_values(values: Any, before: Any, after: Any, count: int) -> None:
    for i in range(count):
        here = values[i + 1]
        back, ahead = here - values[i], values[i + 2] - here
        before[i], after[i] = here - half_slope(ahead, back), here + half_slope(back, ahead)


def faces_address(limiter: dafw.Limiter) -> int:
    """The address of the loop that reconstructs a row with this limiter."""
    return bound_address(limiter, _SIGNATURE, _face_values)


_call_faces = caller(_SIGNATURE)


@loop
def minmod(first: float, second: float) -> float:
    """Whichever is nearer to zero, or zero if their signs differ."""
    return max(min(first, second), min(0.0, max(first, second)))


@loop
def reconstruct(law: Law, row: Array, mirror: float, before: Array, after: Array) -> None:
    """Fill a row's ghosts, and find its values at each face: `after[j]` from the one side, `before[j + 1]` the other.

    Beyond a wall, the values are those inside times `mirror`.
    """
    last = law.cells + 1
    if law.first_end == PERIODIC:
        row[0], row[1], row[last + 1], row[last + 2] = row[last - 1], row[last], row[2], row[3]
    else:
        row[0], row[1] = (mirror * row[3], mirror * row[2]) if law.first_end == WALL else (row[2], row[2])
        row[last + 1] = mirror * row[last] if law.last_end == WALL else row[last]
        row[last + 2] = mirror * row[last - 1] if law.last_end == WALL else row[last]
    _call_faces(law.faces, (row.ctypes.data, before.ctypes.data, after.ctypes.data, law.cells + 2))


@loop
def take_differences(law: Law, flux: Array, variable: int, change: Array) -> None:
    """What a variable's cells gain from these fluxes. The gains through the two ends follow all the cells."""
    cells, own = law.cells, change[variable * law.cells :]
    if law.first_end == PERIODIC:
        flux[0] = flux[cells]
    if law.first_end == WALL:
        flux[0] = 0.0
    if law.last_end == WALL:
        flux[cells] = 0.0
    for i in range(cells):
        own[i] = flux[i] - flux[i + 1]
    ends = law.variables * cells + 2 * variable
    change[ends], change[ends + 1] = flux[0], -flux[cells]


@loop
def largest(row: Array, count: int, sign: float, spare: Array) -> float:
    """The largest of the first values times a sign. The compiler would not take a maximum a vector at a time."""
    found, whole = sign * row[0], count - count % LANES
    if whole:
        vector = load(row, 0) * sign
        for i in range(LANES, whole, LANES):
            vector = larger(vector, load(row, i) * sign)
        store(spare, 0, vector)
        for i in range(LANES):
            found = max(found, spare[i])
    for i in range(whole, count):
        found = max(found, sign * row[i])
    return found  # type: ignore[no-any-return]


@loop
def all_finite(row: Array, count: int) -> bool:
    """Whether the first values are."""
    wrong = 0
    for i in range(count):
        wrong += not abs(row[i]) < 1e300
    return wrong == 0
