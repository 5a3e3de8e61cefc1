"""The paper's jitter that is frozen in time."""

from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import fields
from dafw_transport._laws.laws import LawOnLine
from dafw_transport._noise import BoundedNoise
from dafw_transport._periodic.transport import PeriodicTransport

_STIRRED = (PeriodicTransport, LawOnLine)


@attrs.frozen(kw_only=True)
class Frozen(dafw.Jitterer):
    """Gives each duplicate one drift-free transport step with fresh noise, and no accept step.

    Attributes:
        basis: the noise basis of that step, in the model's form. By default the model's own.
        time_step: its length. By default the model's.
    """

    needs_no_copies = True

    basis: Any = fields.array(None, function=True)
    time_step: float | None = fields.positive(None)
    _latest: list[Any] = attrs.field(init=False, factory=list, eq=False, repr=False)

    @property
    def keeps(self) -> Collection[str]:
        return {"positivity", "mass"}

    def _model(self, model: dafw.ForwardModel) -> PeriodicTransport | LawOnLine:
        if not isinstance(model, _STIRRED):
            raise dafw.InputError(
                f"the frozen jitter needs a periodic transport model or a conservation law, not {type(model).__name__}"
            )
        if self.basis is None:
            return model
        original, changed = self._latest or (None, None)
        if original is not model:
            changed = attrs.evolve(model, basis=self.basis, noise=model.noise or BoundedNoise())
            self._latest[:] = model, changed
        return changed  # type: ignore[return-value]

    def validate(self, scenario: dafw.Scenario) -> None:
        if not self._model(scenario.model)._normals:
            raise dafw.InputError("the frozen jitter moves members with transport noise: give it or the model a basis")

    def move(
        self, ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        model, (copies,) = self._model(problem.model), ensemble.duplicates.nonzero()
        if not len(copies):
            return ensemble, 1.0
        noise = rng.standard_normal((len(copies), 1, model._normals))
        state = ensemble.state.copy()
        state[copies] = model._stirred(state[copies], noise, self.time_step or model.time_step)
        return problem.with_state(ensemble, state), 1.0
