"""Proposals for members that lie in several groups, such as a narrow peak of the likelihood and the plain around it."""

import numpy as np

from dafw import Array
from dafw_particle._correlated import fit_beside_prior

LAYERS = 4


class Layers:
    """An even mixture of Gaussians, each fitted to those of the `others` that have a like likelihood.

    One Gaussian for all would be far too wide for the members on a narrow peak, and seldom bring another one there.
    """

    def __init__(self, others: Array, log_likelihood: Array) -> None:
        layers = np.array_split(log_likelihood.argsort(), LAYERS)
        fits = [fit_beside_prior(others[rows]) for rows in layers]
        self._means = np.array([mean for mean, _ in fits])[:, None]
        self._roots = np.array([root.T for _, root in fits])
        self._inverses = np.linalg.inv(self._roots)
        self._log_volumes = np.linalg.slogdet(self._roots)[1][:, None]

    def _seen(self, points: Array) -> tuple[Array, Array]:
        """The points as each layer's standard normals (layer, member, normal), and their log density in it."""
        standard = (points - self._means) @ self._inverses
        return standard, -np.vecdot(standard, standard) / 2 - self._log_volumes

    def propose(self, own: Array, step: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """A move that keeps the mixture, and the log odds that turn the mixture into the prior.

        Each member makes a pCN step in a layer that is drawn by its density there. Half then leap to the same place
        in a layer that is drawn evenly.
        """
        members = np.arange(len(own))
        standard, before = self._seen(own)
        layer = (before + rng.gumbel(size=before.shape)).argmax(axis=0)
        moved = np.sqrt(1 - step**2) * standard[layer, members] + step * rng.standard_normal(own.shape)
        layer = np.where(rng.random(len(own)) < 0.5, layer, rng.integers(LAYERS, size=len(own)))
        proposed = (self._means + moved @ self._roots)[layer, members]
        mixture = np.logaddexp.reduce(before) - np.logaddexp.reduce(self._seen(proposed)[1])
        return proposed, mixture + (own**2 - proposed**2).sum(axis=1) / 2
