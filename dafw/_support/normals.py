"""Standard normals for the models' noise.

NumPy's generator would take a quarter of a whole run. This is Marsaglia and Tsang's ziggurat on a keyed SplitMix64,
whose words depend on their position alone and can therefore be made a vector at a time.
"""

import math
from typing import Any

import numpy as np

from dafw._support.arrays import Array
from dafw._support.compiling import compiled, lean

_LAYERS = 1024  # more than the usual 256, so that fewer draws leave the fast path
_TAIL = 4.038849846109504  # where the base layer's tail starts, for the layers to close at the top
_UNIT = 2.0**-52


def _edges() -> Array:
    density = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * density + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / density, _TAIL]
    for _ in range(_LAYERS - 2):
        density += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(density)))
    return np.array([*edges, 0.0])


_EDGES = _edges()
_DENSITIES = np.array([math.exp(-0.5 * edge**2) for edge in _EDGES.tolist()])


@compiled(inline="always")
def _word(first: Any, second: Any, position: int) -> Any:
    word = first + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    # The second key keeps streams from being shifted copies of one another.
    word = ((word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)) ^ second
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@compiled(inline="always")
def _signed(word: Any) -> Any:
    """A uniform number in (-1, 1), from the bits that do not choose the layer."""
    return ((np.int64(word) >> 11) + 0.5) * _UNIT


@lean
def _beyond_the_core(word: Any, key: Any, edges: Array) -> float:
    """The normal for a word that fell outside its layer's core. Further words come from a stream of its own."""
    own, used = word, 0
    while True:
        layer = word & np.uint64(_LAYERS - 1)
        outer, inner = edges[layer], edges[layer + np.uint64(1)]
        value: float = _signed(word) * outer
        if abs(value) < inner:
            return value
        while not layer:
            excess = -math.log(abs(_signed(_word(own, key, used)))) / _TAIL
            if excess**2 < -2 * math.log(abs(_signed(_word(own, key, used + 1)))):
                return math.copysign(_TAIL + excess, value)
            used += 2
        low, high = _DENSITIES[layer], _DENSITIES[layer + np.uint64(1)]
        if low + abs(_signed(_word(own, key, used))) * (high - low) < math.exp(-0.5 * value**2):
            return value
        word, used = _word(own, key, used + 1), used + 2


@compiled
def _fill(key: Any, edges: Array, out: Array) -> None:
    # `out` is written in the slower loop alone, which hides the wait for memory that another core last read.
    first, second, uniform, layers = key[0], key[1], np.empty(512), np.empty(512, np.uint16)
    for start in range(0, len(out), 512):
        block = out[start : start + 512]
        for i in range(len(block)):
            word = _word(first, second, start + i)
            uniform[i], layers[i] = _signed(word), word & np.uint64(_LAYERS - 1)
        for i in range(len(block)):
            layer = layers[i]
            block[i] = value = uniform[i] * edges[layer]
            if abs(value) >= edges[layer + np.uint16(1)]:
                block[i] = _beyond_the_core(_word(first, second, start + i), key[2], edges)


def standard_normals(key: Any, shape: tuple[int, ...]) -> Array:
    """Normals from a key of three well-mixed 64-bit words."""
    out = np.empty(shape)
    if out.size:
        _fill(key, _EDGES, out.reshape(-1))
    return out
