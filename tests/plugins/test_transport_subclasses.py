"""An empty subclass takes its parent's path, and one with methods of its own is obeyed."""

import attrs
import numpy as np
import pytest

import dafw
from dafw_transport import BoundedNoise, Burgers, GaussianNoise, ScalarLaw, Traffic, Transport
from dafw_transport._noise import bound_and_scale


def advanced(model):
    window = dafw.Window(0, 0.2)
    normals = 2 * np.random.default_rng(0).standard_normal((3, *model.noise_shape(window)))
    return model.advance(np.tile(model.initial(None, {}), (3, 1)), window, normals, {})[0]


@pytest.mark.parametrize("parent", [GaussianNoise, BoundedNoise])
def test_noise(parent):
    class Empty(parent):
        pass

    @attrs.frozen
    class Decorated(parent):
        pass

    class Silent(parent):
        def increments(self, normals, time_step):
            return 0 * normals

    def with_noise(noise):
        return advanced(attrs.evolve(Transport.example(), noise=noise))

    for kind in (Empty, Decorated):
        assert bound_and_scale(kind(), 0.02) == bound_and_scale(parent(), 0.02) is not None
        np.testing.assert_array_equal(with_noise(kind()), with_noise(parent()))
    assert bound_and_scale(Silent(), 0.02) is None
    np.testing.assert_array_equal(with_noise(Silent()), with_noise(parent(amplitude=0)))


@pytest.mark.parametrize("parent", [ScalarLaw, Burgers, Traffic])
def test_the_example_of_a_law(parent):
    class Empty(parent):
        pass

    np.testing.assert_array_equal(advanced(Empty.example()), advanced(parent.example()))
