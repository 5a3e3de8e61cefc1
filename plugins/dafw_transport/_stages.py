"""The compiled loops that the periodic and the channel kernel share.

Rows are padded, and loops run over slices from zero: that lets numba vectorise them.
"""

import dafw
from dafw import Array
from dafw_transport._flux import call_fluxes

MOST_OUTFLOW = 0.5  # of a cell in one Euler step; beyond it a limited scheme can go negative
NEGLIGIBLE = 1e-150  # thin tails are cut here, before they or their squares turn into slow denormals

# Without reference counts a slice costs nothing; the kernels allocate nothing, so they need none.
kernel = dafw.compiled(fastmath={"contract"}, _nrt=False)
loop = dafw.compiled(fastmath={"contract"}, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@loop
def face_fluxes(address: int, cells: Array, courant: Array, flux: Array, stride: int, first: int, count: int) -> None:
    """Fluxes through both faces of `count` cells from `first`. Entry i is the face after cell i."""
    face = first - stride
    call_fluxes(
        address,
        cells.ctypes.data + 8 * (face - stride),
        stride,
        courant.ctypes.data + 8 * face,
        flux.ctypes.data + 8 * face,
        count + stride,
    )


@loop
def combined_courant(out: Array, drift: Array, time: float, basis: Array, increments: Array) -> None:
    """drift * time + the sum of basis * increments, four modes to a pass."""
    for i in range(len(out)):
        out[i] = drift[i] * time
    whole = len(increments) // 4 * 4
    for mode in range(0, whole, 4):
        first, second, third, fourth = basis[mode], basis[mode + 1], basis[mode + 2], basis[mode + 3]
        a, b, c, d = increments[mode], increments[mode + 1], increments[mode + 2], increments[mode + 3]
        for i in range(len(out)):
            out[i] = out[i] + first[i] * a + second[i] * b + third[i] * c + fourth[i] * d
    for mode in range(whole, len(increments)):
        first, a = basis[mode], increments[mode]
        for i in range(len(out)):
            out[i] += first[i] * a


@loop
def one_way_courant(out: Array, drift: Array, time: float, basis: Array, increments: Array, sign: float) -> None:
    """The sum of those terms that have this sign, for split upwinding."""
    for i in range(len(out)):
        out[i] = sign * max(sign * drift[i] * time, 0.0)
    for mode in range(len(increments)):
        shape, size = basis[mode], sign * increments[mode]
        for i in range(len(out)):
            out[i] += sign * max(shape[i] * size, 0.0)


@loop
def add_outflow(outflow: Array, courant: Array, stride: int, first: int, start_afresh: bool) -> None:
    """Add what each cell loses through its two faces."""
    after, before = courant[first:], courant[first - stride :]
    for i in range(len(outflow)):
        outflow[i] = (0.0 if start_afresh else outflow[i]) + max(after[i], 0.0) - min(before[i], 0.0)


@loop
def substeps(outflow: Array, limit: float) -> float:
    """How many equal parts a step needs for no cell to lose more than `limit`. Infinite if that is unknown."""
    over = 0
    for i in range(len(outflow)):  # counting vectorises, and a running maximum does not
        over += not outflow[i] <= limit
    if not over:
        return 1.0
    largest = 0.0
    for i in range(len(outflow)):
        largest = max(largest, outflow[i] if outflow[i] < 1e300 else 1e300)
    return -(-largest / limit // 1.0)


@loop
def keep_stage(target: Array, source: Array) -> None:
    """Copy the last stage back, without its negligible tails."""
    for i in range(len(target)):
        target[i] = 0.0 if abs(source[i]) < NEGLIGIBLE else source[i]
