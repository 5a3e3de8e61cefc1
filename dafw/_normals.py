"""Standard normals for the models' noise.

NumPy's generator would take a quarter of a whole run, mostly in calls through a pointer and a mispredicted sign.
This is the same pair of algorithms, SFC64 and Marsaglia and Tsang's ziggurat, compiled into one loop.
"""

import math
from typing import Any

import numpy as np

from dafw._compiling import compiled
from dafw._types import Array

_LAYERS = 1024  # more than the usual 256, so that fewer draws leave the fast path
_TAIL = 4.038849846109504  # where the base layer's tail starts, for the layers to close at the top
_UNIT = 2.0**-53


def _edges() -> Array:
    density = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * density + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / density, _TAIL]
    for _ in range(_LAYERS - 2):
        density += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(density)))
    return np.array([*edges, 0.0])


_EDGES = _edges()


@compiled(inline="always")
def _next(state: Any) -> Any:
    a, b, c, counter = state
    word = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return word, (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + word, counter + np.uint64(1))


@compiled(inline="always")
def _uniform(state: Any) -> Any:
    word, state = _next(state)
    return (np.int64(word >> np.uint64(11)) + 1) * _UNIT, state


@compiled
def _fill(key: Any, edges: Array, out: Array) -> None:
    state = key[0], key[1], key[2], np.uint64(1)
    for i in range(len(out)):
        while True:
            word, state = _next(state)
            layer = word & np.uint64(_LAYERS - 1)
            value = ((np.int64(word) >> 10) + 0.5) * _UNIT * edges[layer]
            inner = edges[layer + np.uint64(1)]
            if abs(value) < inner:
                break
            height, state = _uniform(state)
            if layer:
                low, high = math.exp(-0.5 * edges[layer] ** 2), math.exp(-0.5 * inner**2)
                if low + height * (high - low) < math.exp(-0.5 * value**2):
                    break
                continue
            while True:
                draw, state = _uniform(state)
                excess = -math.log(draw) / _TAIL
                if excess**2 < -2 * math.log(height):
                    break
                height, state = _uniform(state)
            value = math.copysign(_TAIL + excess, value)
            break
        out[i] = value


def standard_normals(key: Any, shape: tuple[int, ...]) -> Array:
    """Normals from a key of three well-mixed 64-bit words."""
    out = np.empty(shape)
    if out.size:
        _fill(key, _EDGES, out.reshape(-1))
    return out
