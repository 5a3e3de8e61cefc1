"""Notes how an analysis fits the whitened rows. A diagnosis could not work that out from a result."""

from collections.abc import Sequence

import numpy as np

from dafw._cycle.state import Setup
from dafw._cycle.step import Step
from dafw._observing import Gathered, sensors
from dafw._observing.persistence import correlation_of, persistence
from dafw._results.description import PERSISTENCE, WHITENED
from dafw._state import Sample
from dafw._support import Array


class WhitenedRows:
    """Fills in `Comparison.correlation`, in a run whose errors are correlated."""

    def __init__(self, setup: Setup) -> None:
        schedule, likelihood = setup.description.schedule, setup.description.configuration["likelihood"]
        time_scales = correlation_of(likelihood, schedule.variables, len(schedule.table))[1]
        self._persistence = np.zeros(len(schedule.table))
        if time_scales.any():
            self._persistence = persistence(sensors(schedule.whole), schedule.row_times, time_scales)

    def blank(self, step: Step) -> dict[str, Array]:
        """The columns of a step, before any of its rows is whitened."""
        columns = {name: np.full(len(step.observed), np.nan) for name in WHITENED}
        return columns | {PERSISTENCE: self._persistence[step.rows]}

    def fill(self, steps: Sequence[Step], view: Gathered, forecast: Sample, analysis: Sample) -> None:
        """Those of the assimilated rows, from the members' whitened predictions of them."""
        assert view.whitening is not None
        values, first = view.joint.observed.value, 0
        sizes = values - forecast.mean, np.sqrt(forecast.variance), values - analysis.mean, np.sqrt(analysis.variance)
        standard = np.array(sizes) / view.whitening.sigma
        for step in steps:
            if step.comparison is not None:
                used = np.flatnonzero(~(step.comparison.withheld | step.comparison.rejected))
                for name, column in zip(WHITENED, standard[:, first : first + len(used)], strict=True):
                    step.comparison.correlation[name][used] = column / step.error_scale
                first += len(used)
