"""The values that the loop works on: a run's setup and its state."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dafw._interfaces import Filter, ForwardModel, Metric
from dafw._observing import Batch, Likelihood, Observer, Operator, Tracking
from dafw._results import Description
from dafw._state import Ensemble, Watch
from dafw._support import Array, Mask


class Setup(NamedTuple):
    """A scenario's components, ready for use. `truth` is a model or None, and each likelihood is safe to call."""

    description: Description
    model: ForwardModel
    truth: ForwardModel | None
    true_likelihood: Likelihood
    seen: Any
    likelihood: Likelihood
    operator: Operator
    filter: Filter
    outlier_threshold: float | None
    metrics: tuple[Metric, ...]
    long_names: Mapping[str, str]
    keeps: frozenset[str]
    window: float | None
    correlated: bool
    whole_record: bool
    max_failures: float

    def observer(self, batch: Batch, used: Mask | None = None) -> Observer:
        """What compares states with this batch, or with some of its rows."""
        return Observer(self.likelihood, self.operator, self.description.space, batch, used)


def setup_of(scenario: Any) -> Setup:
    """That of a `Scenario`, which works it out once. It is no attribute, because that would make it public."""
    return scenario._setup  # type: ignore[no-any-return]


NOTHING: Array = np.empty(0)


class Departure(NamedTuple):
    """The members after the last analysis, before the window with the number `first`."""

    first: int
    state: Array
    ledger: Array


class RunState(NamedTuple):
    """All that a run needs to go on. Random streams are not in it: they derive from the seed and the window."""

    completed: int
    time: float
    ensemble: Ensemble
    log_evidence: float
    watch: Watch
    departure: Departure | None = None  # if the run has only recorded since its last analysis
    # Each of the rest belongs to one part.
    truth: Ensemble | None = None
    budget: Mapping[str, float] = MappingProxyType({})
    past_truths: Array = NOTHING
    assimilated: Array = NOTHING
    tracking: Tracking = Tracking()
