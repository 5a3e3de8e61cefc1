"""Random streams that depend on the seed, the purpose and the window, and on nothing else."""

import functools
import hashlib
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from dafw._support.arrays import Array
from dafw._support.normals import standard_normals

_BLOCK = 32  # windows
_WORD = np.dtype("<u8")


@functools.lru_cache(maxsize=16)
def _block_of_words(seed: int, purpose: str, last: int) -> Any:
    """The words of the windows up to the `last`, newest first. They are made faster together."""
    # A hash is several times as fast as SeedSequence, and a run makes several streams for each window.
    shared, digests = hashlib.blake2b(f"{seed}/{purpose}/".encode(), digest_size=24), b""
    for window in range(last, max(last - _BLOCK, -1), -1):
        own = shared.copy()
        own.update(b"%d" % window)
        digests += own.digest()
    return np.frombuffer(digests, _WORD).reshape(-1, 3)


def _words(seed: int, purpose: str, window: int) -> Any:
    behind = -window % _BLOCK  # window 0 is alone in its block, as some purposes have no other
    return _block_of_words(seed, purpose, window + behind)[behind]


class _Key(ISeedSequence):
    def __init__(self, words: Any) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Any:
        return self._words  # SFC64 asks for just these three


def stream(seed: int, purpose: str, window: int) -> np.random.Generator:
    """The generator for one purpose in one window. Stored checkpoints rely on this mapping."""
    return np.random.Generator(np.random.SFC64(_Key(_words(seed, purpose, window))))  # type: ignore[arg-type]


def normals(seed: int, purpose: str, window: int, shape: tuple[int, ...]) -> Array:
    """The model noise for one purpose in one window."""
    return np.empty(shape) if 0 in shape else standard_normals(_words(seed, purpose, window), shape)
