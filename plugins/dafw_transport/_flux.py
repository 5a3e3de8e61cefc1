"""The limited flux through a row of faces, compiled for each limiter."""

from typing import Any

import numba

import dafw
from dafw_transport._binding import POINTER, bound_address, caller

_SIGNATURE = numba.void(POINTER, numba.intp, POINTER, POINTER, numba.intp)

half_slope: Any = None  # a stand-in for the limiter


def _fluxes(cells: Any, stride: int, courant: Any, flux: Any, count: int) -> None:
    # Face i lies between cells[i + stride] and cells[i + 2 * stride].
    for i in range(count):
        first, second, third, fourth = cells[i], cells[i + stride], cells[i + 2 * stride], cells[i + 3 * stride]
        number = courant[i]
        forward = number >= 0
        behind = first if forward else fourth
        upwind = second if forward else third
        downwind = third if forward else second
        flux[i] = number * (upwind + half_slope(upwind - behind, downwind - upwind))


def flux_address(limiter: dafw.Limiter) -> int:
    """The address of the flux function for this limiter."""
    return bound_address(limiter, _SIGNATURE, _fluxes)


call_fluxes = caller(_SIGNATURE)
