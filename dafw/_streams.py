"""Random streams that depend on the seed, the purpose and the window, and on nothing else."""

import hashlib
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence


class _Key(ISeedSequence):
    # A hash seeds a generator in a fifth of SeedSequence's time, and a run makes several for each window.
    def __init__(self, text: str) -> None:
        self._text = text.encode()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        word = np.dtype(dtype).newbyteorder("<")
        return np.frombuffer(hashlib.shake_128(self._text).digest(n_words * word.itemsize), word).astype(dtype)


def stream(seed: int, purpose: str, window: int) -> np.random.Generator:
    """The generator for one purpose in one window. Stored checkpoints rely on this mapping."""
    return np.random.Generator(np.random.SFC64(_Key(f"{seed}/{purpose}/{window}")))  # type: ignore[arg-type]
