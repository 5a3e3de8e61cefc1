"""The observations of several times as one batch, whose errors are independent."""

from collections.abc import Sequence

import numpy as np

from dafw._observing.combined import ByVariable
from dafw._observing.correlated import correlated_parts
from dafw._observing.likelihoods import Gaussian, Likelihood
from dafw._observing.observations import BATCH_COLUMNS, Batch, interpolate
from dafw._observing.observer import Observer
from dafw._observing.whitening import Whitening
from dafw._support import Array


def _joined(batches: Sequence[Batch]) -> Batch:
    present = [name for name in BATCH_COLUMNS if name != "times" and getattr(batches[0], name) is not None]
    columns = {name: np.concatenate([getattr(batch, name) for batch in batches]) for name in present}
    times = np.repeat([batch.time for batch in batches], list(map(len, batches)))
    return Batch(batches[-1].time, times=times if len(batches) > 1 else None, **columns)


def _independent(likelihood: Likelihood) -> Likelihood:
    """The likelihood of the decorrelated rows, which have their own sigma."""
    if not isinstance(likelihood, ByVariable):
        return Gaussian()
    return ByVariable({**likelihood.parts, **{str(name): Gaussian() for name in correlated_parts(likelihood)}})


class Gathered:
    """The `observers` of some times, oldest first. The first `known` were assimilated before, and only set the scene.

    `joint` is the observer of the one batch. With correlated errors its values are what the earlier rows leave
    unexplained, and `combined` treats predictions alike.
    """

    def __init__(self, observers: Sequence[Observer], known: int = 0, correlated: bool = False) -> None:
        self.observers, self.joint, self.known = observers, observers[-1], known
        self.whitening: Whitening | None = None
        if len(observers) == 1 and not correlated:
            return
        observed, likelihood = self.as_measured(), self.joint.likelihood
        if correlated:
            self.whitening = Whitening(observers, known)
            sigma = self.whitening.sigma
            observed.value = self.whitening.matrix @ np.concatenate([item.observed.value for item in observers])
            observed.sigma, likelihood = np.where(np.isnan(sigma), observed.sigma, sigma), _independent(likelihood)
        self.joint = Observer(likelihood, interpolate, self.joint.space, observed, None)

    def as_measured(self) -> Batch:
        """A copy of the one batch, with its values and errors as they were given."""
        return _joined([item.observed for item in self.observers[self.known :]])

    def combined(self, predictions: Sequence[Array]) -> Array:
        """The members' predictions of the one batch, from theirs for each observer."""
        joined = predictions[0] if len(predictions) == 1 else np.hstack(predictions)
        return joined if self.whitening is None else np.ascontiguousarray((self.whitening.matrix @ joined.T).T)
