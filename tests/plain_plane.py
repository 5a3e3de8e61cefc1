"""The two-dimensional scheme in plain NumPy: an independent answer, and a speed baseline."""

import numpy as np

from plain import koren


def difference(q, courant, axis):
    ahead = np.roll(q, -1, axis) - q
    back = np.roll(ahead, 1, axis)
    right, left = q + koren(back, ahead) / 2, q - koren(ahead, back) / 2
    flux = np.maximum(courant, 0) * right + np.minimum(courant, 0) * np.roll(left, -1, axis)
    return flux - np.roll(flux, 1, axis)


def advance(q, drift, basis, increments):
    """q is (member, y, x). Courant numbers are drift (2, y, x) plus increments (member, step, mode) times basis."""
    for step in range(increments.shape[1]):
        u, v = np.moveaxis(drift + np.tensordot(increments[:, step], basis, 1), 1, 0)

        def euler(k, u=u, v=v):
            return k - difference(k, u, -1) - difference(k, v, -2)

        q = (q + 2 * euler(0.75 * q + 0.25 * euler(euler(q)))) / 3
    return q
