"""The ensemble's mass budget: stored = initial + in - out - decayed + exchanged + added."""

from dafw._cycle.notes import Values
from dafw._cycle.parts.part import Note, Part, RunState, Step


class Budget(Part):
    """For a model that has `mass_units`, or from the first window in which it reports a flow."""

    def record(self, state: RunState, step: Step, notes: list[Note]) -> RunState:
        if not (state.budget or self.description.mass_units or step.reported.keys() & self.physics.flows):
            return state
        weights, budget = step.forecast.weights.values, dict(state.budget)
        for number, field in enumerate(self.physics.space.fields):
            if not field.variable.conserved:
                continue
            initial, stored, added = (f"mass_{name}{field.suffix}" for name in ("initial", "stored", "added"))
            if initial not in budget:
                first = self.physics.mass(step.start)[:, number]
                budget |= {initial: float(weights @ first if step.index else first.mean()), added: 0.0}
            for name in (flow + field.suffix for flow in self.physics.signs):
                amount = float(weights @ step.reported[name]) if name in step.reported else 0
                budget[name] = budget.get(name, 0.0) + amount
            budget[stored] = float(state.ensemble.weights.values @ step.mass[:, number])
            if self.setup.window is None and not self.setup.max_failures:
                budget[added] += budget[stored] - float(weights @ step.forecast.forecast_mass[:, number])
            else:  # this forecast may not have begun at the members that were last stored
                flowed = sum(sign * budget[flow + field.suffix] for flow, sign in self.physics.signs.items())
                budget[added] = budget[stored] - budget[initial] - flowed
        notes.append(Values(step.index, budget))
        return state._replace(budget=budget)
