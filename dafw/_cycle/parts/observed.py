"""The parts that judge a run by its observations."""

import functools

import numpy as np

from dafw._cycle.parts.part import Part, Recorder, RunState, Step
from dafw._observing import degrees_of, measurements
from dafw._observing.tracking import is_near, lasting_scale, misfit_of_members
from dafw._results.description import PERSISTENCE
from dafw._state import MeasuredSample, Sample
from dafw._support import Array, Mask


class MeasuredScores(Part):
    """Scores against observations that the members have not seen: the analysis would be flattered by its own."""

    def record(self, state: RunState, step: Step, recorder: Recorder) -> RunState:
        if step.comparison is not None and self.setup.truth is None:
            self._score("forecast", step, step.comparison.forecast(), ~step.comparison.rejected, recorder)
        if step.comparison is not None and self.description.schedule.any_withheld:
            self._score("withheld", step, step.comparison.analysis(), step.comparison.withheld, recorder)
        return state

    def _score(self, kind: str, step: Step, whole: Sample, chosen: Mask, recorder: Recorder) -> None:
        observed, chosen = step.observed, chosen & ~step.observed.below_limit

        def measure(rows: Mask, members: Array, rng: np.random.Generator) -> Array:
            exact = np.tile(whole.mean, (len(members), 1))  # the likelihood gets all rows, as it does elsewhere
            exact[:, rows] = members
            drawn = measurements(self.setup.likelihood, observed, exact, rng)[:, rows]
            return drawn if step.error_scale == 1 else members + step.error_scale * (drawn - members)

        for subject in recorder.observed_subjects:
            if (rows := chosen & (observed.variable == subject.suffix[1:]) if subject.suffix else chosen).any():
                values, errors = (whole.members[:, rows], observed.value[rows]), functools.partial(measure, rows)
                sample = MeasuredSample(*values, whole.weights, measure=errors, seed=(self.seed, step.index))
                recorder.score(kind, [step.index], sample, subject)


class Tracker(Part):
    """Notices when the filter has lost the data."""

    _degrees: Array = np.empty(0)  # of the latest rows; without variables, they depend on the number of rows alone

    def record(self, state: RunState, step: Step, recorder: Recorder) -> RunState:
        if (comparison := step.comparison) is None or state.tracking.lost_since is not None:
            return state
        members, weights, scale, observed = comparison.after, comparison.weights_after, comparison.scale, step.observed
        usual = step.observer is step.whole and step.whole.sigma is not None and not state.tracking.evidence
        if usual and is_near(members, weights, observed.value, scale):
            return state
        if observed.variable is not None or len(self._degrees) != len(scale):
            self._degrees = degrees_of(self.description.configuration["likelihood"], observed.variable, len(scale))
        if comparison.correlation:
            scale = lasting_scale(scale, comparison.correlation[PERSISTENCE])
        rows = scale, observed.below_limit, comparison.rejected, comparison.withheld, self._degrees
        size = misfit_of_members(members, weights, observed.value, comparison.bias, *rows)
        tracking = state.tracking.after(step.index, size, self.description.schedule.observed_times)
        return state if tracking is state.tracking else state._replace(tracking=tracking)
