"""What every run records."""

from typing import Any

from dafw._cycle.notes import Diagnostics, Estimates, Note, Observed, Snapshot, Values
from dafw._cycle.parts.part import Part, RunState, Step


class Members(Part):
    """Notes the analysed members, their parameters, how they met the observations, and what that cost."""

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        members, weights, row = state.ensemble, state.ensemble.weights.values, step.index
        seed, masses = (self.seed, row), (step.mass, step.ledger)
        notes.append(Snapshot("state", row, members.state, weights, truth=step.true_state, seed=seed, masses=masses))
        notes.append(Diagnostics(row, step.reported, step.diagnostics))
        if step.comparison is not None:
            notes.append(Observed(row, step.observed.value, step.rows, step.comparison))
        if self.physics.priors:
            notes.append(Estimates(row, self.physics.parameters(members), weights))
        values: dict[str, Any] = {"log_evidence": state.log_evidence, "model_runs": step.model_runs}
        if self.description.keep == "members":
            values["forecast_weight"] = step.forecast.weights.values
        if self.setup.max_failures:
            values["failed_members"] = step.failures
        notes.append(Values(row, values))
        return state
