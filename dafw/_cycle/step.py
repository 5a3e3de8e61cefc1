"""What the loop has worked out so far about each of its times."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType

import attrs

from dafw._cycle.state import NOTHING, Setup
from dafw._interfaces import Stop
from dafw._observing import Observer
from dafw._state import Ensemble, Sample, Window
from dafw._state.sample import checked_sample
from dafw._support import Array, Mask


@attrs.define(eq=False, kw_only=True, on_setattr=attrs.setters.NO_OP)
class Comparison:
    """The members at the observed places, before and after an analysis, and what became of each row."""

    before: Array  # (member, row)
    weights_before: Array
    after: Array
    weights_after: Array
    scale: Array
    bias: Array  # the mean measurement minus the exact value
    rejected: Mask
    withheld: Mask
    correlation: Mapping[str, Array] = MappingProxyType({})  # for correlated errors, more columns of the result

    def forecast(self) -> Sample:
        """The weighted members before."""
        return checked_sample(self.before, self.weights_before)

    def analysis(self) -> Sample:
        """The weighted members after."""
        return checked_sample(self.after, self.weights_after)


class Step:
    """One time of the loop. A part may add to it before the forecast, and reads the rest after the analysis."""

    true_state: Array = NOTHING  # on the members' grid
    earlier: Callable[[], Iterable[Stop]] | None = None
    remembered: Sequence[int] = ()  # the times before the analysis's first whose states the members carry, newest first
    passed: Sequence[Window] = ()  # those between the last analysis and this one's first, which were only recorded
    context: Sequence[Observer] = ()  # the observations of those, where they bear on the present errors
    observer: Observer | None = None  # of the rows that are assimilated
    error_scale: float = 1.0
    start: Ensemble
    forecast: Ensemble
    reported: Mapping[str, Array]  # by the model
    diagnostics: Mapping[str, float] = MappingProxyType({})  # of the filter
    comparison: Comparison | None = None  # None at a time with no observation
    mass: Array
    ledger: Array  # what that should be
    model_runs: int = 0
    failures: int = 0

    def __init__(self, setup: Setup, index: int, age: int) -> None:
        schedule = setup.description.schedule
        self.index = index
        self.age = age  # how many more times its analysis takes
        self.window, self.observed = schedule.window(index), schedule.batch(index)
        self.rows = schedule.batch_rows(index)  # of the table, for each row of `observed`
        self.whole = setup.observer(self.observed)  # of all those rows, whether used or not
