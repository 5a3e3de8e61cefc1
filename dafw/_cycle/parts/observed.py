"""The parts that judge a run by its observations."""

import functools
from collections.abc import Iterator

import numpy as np

from dafw._cycle.notes import Measured
from dafw._cycle.parts.part import Note, Part, RunState, Step
from dafw._observing import degrees_of, measurements
from dafw._observing.tracking import lasting_scale, misfit
from dafw._results.description import PERSISTENCE, observed_units
from dafw._state import MeasuredSample, Sample
from dafw._support import Array, Mask


class MeasuredScores(Part):
    """Scores against observations that the members have not seen: the analysis would be flattered by its own."""

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        if step.comparison is not None and self.setup.truth is None:
            notes += self._samples("forecast", step, step.comparison.forecast(), ~step.comparison.rejected)
        if step.comparison is not None and self.description.schedule.any_withheld:
            notes += self._samples("withheld", step, step.comparison.analysis(), step.comparison.withheld)
        return state

    @functools.cached_property
    def _suffixes(self) -> list[str]:
        return list(observed_units(self.description))

    def _samples(self, kind: str, step: Step, whole: Sample, chosen: Mask) -> Iterator[Measured]:
        observed, chosen = step.observed, chosen & ~step.observed.below_limit

        def measure(rows: Mask, members: Array, rng: np.random.Generator) -> Array:
            exact = np.tile(whole.mean, (len(members), 1))  # the likelihood gets all rows, as it does elsewhere
            exact[:, rows] = members
            drawn = measurements(self.setup.likelihood, observed, exact, rng)[:, rows]
            return drawn if step.error_scale == 1 else members + step.error_scale * (drawn - members)

        for suffix in self._suffixes:
            rows = chosen & (observed.variable == suffix[1:]) if suffix else chosen
            if rows.any():
                values, errors = (whole.members[:, rows], observed.value[rows]), functools.partial(measure, rows)
                sample = MeasuredSample(*values, whole.weights, measure=errors, seed=(self.seed, step.index))
                yield Measured(kind, step.index, suffix, sample)


class Tracker(Part):
    """Notices when the filter has lost the data."""

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        comparison, observed = step.comparison, step.observed
        if comparison is None or state.tracking.lost_since is not None:
            return state
        analysis, scale = comparison.analysis(), comparison.scale
        size = misfit(
            miss=analysis.mean + comparison.bias - observed.value,
            variance=analysis.variance,
            scale=lasting_scale(scale, comparison.correlation[PERSISTENCE]) if comparison.correlation else scale,
            below_limit=observed.below_limit,
            rejected=comparison.rejected,
            withheld=comparison.withheld,
            degrees=degrees_of(self.description.configuration["likelihood"], observed.variable, len(scale)),
        )
        tracking = state.tracking.after(step.index, size, self.description.schedule.observed_times)
        return state if tracking is state.tracking else state._replace(tracking=tracking)
