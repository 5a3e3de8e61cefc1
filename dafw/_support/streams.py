"""Random streams that depend on the seed, the purpose and the window, and on nothing else."""

import hashlib
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from dafw._support.arrays import Array
from dafw._support.normals import standard_normals


def _words(seed: int, purpose: str, window: int) -> Any:
    # A hash is several times as fast as SeedSequence, and a run makes several streams for each window.
    return np.frombuffer(hashlib.blake2b(f"{seed}/{purpose}/{window}".encode(), digest_size=24).digest(), "<u8")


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
    return standard_normals(_words(seed, purpose, window), shape)
