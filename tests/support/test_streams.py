"""The keys of random streams, on which stored checkpoints rely."""

import hashlib

import numpy as np
import pytest

from dafw._support import normals, stream
from dafw._support.normals import standard_normals


@pytest.mark.parametrize("window", [0, 1, 31, 32, 33, 64, 1000, np.int64(65), 2**40])
def test_a_stream_is_keyed_by_the_hash_of_its_own_name(window):
    key = np.frombuffer(hashlib.blake2b(f"7/noise/{window}".encode(), digest_size=24).digest(), "<u8")
    np.testing.assert_array_equal(normals(7, "noise", window, (3, 200)), standard_normals(key, (3, 200)))
    bits = np.random.SFC64()
    bits.state = bits.state | {"state": {"state": np.append(key, np.uint64(1))}}
    bits.random_raw(12)  # SFC64 discards these when it is seeded
    np.testing.assert_array_equal(stream(7, "noise", window).random(4), np.random.Generator(bits).random(4))
