"""The ensemble smoother with multiple data assimilation."""

import math
from collections.abc import Collection, Mapping
from typing import ClassVar

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_kalman._algebra.anomalies import centred
from dafw_kalman._algebra.transform import Transform

_MOST_STEPS = 100


@attrs.frozen(kw_only=True)
class ESMDA(dafw.Filter):
    """Fits the whole record in a few runs of the ensemble, each with a Kalman update of part of the data's weight.

    It estimates the parameters, the start and the noise, and its members are true runs of the model. It suits a costly
    model whose posterior has one peak.

    Attributes:
        steps: how many updates of equal weight to make. By default the weights grow as the fit improves, so that no
            update moves the members far beyond where the model was tried.
    """

    needs_no_copies = True
    long_names: ClassVar[Mapping[str, str]] = {"stages": "updates of the ensemble"}

    steps: int | None = fields.count(None)

    @property
    def keeps(self) -> Collection[str]:
        return {"positivity", "mass"}

    @property
    def exact(self) -> bool:
        return True

    @property
    def whole_record(self) -> bool:
        return True

    def validate(self, scenario: dafw.Scenario) -> None:
        if scenario.members < 3:
            raise dafw.InputError("ESMDA estimates a covariance, and needs at least 3 members")
        if "error_scale" in scenario.parameters and "error_scale" not in scenario.model.parameter_names:
            raise dafw.InputError("ESMDA cannot estimate error_scale; use smc")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        record, remaining, stages, total = problem.record, 1.0, 0, 0.0
        normals = rng.standard_normal((len(forecast), record.size))
        while remaining > 1e-9:
            predicted, stages = record.predict(normals), stages + 1
            alive = np.isfinite(predicted).all(axis=1)
            if alive.sum() < 2:
                raise dafw.NumericalError("ESMDA needs at least 2 members for which the model does not fail")
            predicted = predicted[alive]
            values, variance = record.as_gaussian(predicted)
            power = (
                1 / self.steps if self.steps else _power((predicted - values) / np.sqrt(variance), remaining, stages)
            )
            (mean, anomalies), (expected, deviations) = centred(normals[alive]), centred(predicted)
            scale = np.sqrt(power / ((len(predicted) - 1) * variance))
            transform, innovation = Transform(deviations * scale), ((values - expected) * scale)[:, None]
            normals[alive] = mean + transform.square_root_update(innovation, anomalies)
            normals[~alive] = _like(normals[alive], int((~alive).sum()), rng)
            # A wider normal density is the likelihood to this power, but for its constant.
            constant = (np.log(2 * np.pi * variance / power) - power * np.log(2 * np.pi * variance)).sum() / 2
            total, remaining = total + transform.log_density(innovation, variance / power) + constant, remaining - power
        members = record.ensemble(normals).replace(memory={**forecast.memory, "record_evidence": total})
        return dafw.Analysis(members, total - forecast.memory.get("record_evidence", 0.0), {"stages": stages})


def _power(misses: Array, remaining: float, stage: int) -> float:
    """The weight of the next update, from the members' `misses` (member, observation) in units of the errors.

    It lets the log-likelihood differ by about one between members, as tempering would, but takes at least four steps.
    """
    spread = float(np.vecdot(misses, misses).std()) / 2
    return remaining if stage == _MOST_STEPS else min(remaining, 0.25, 1.5 / spread if spread else math.inf)


def _like(members: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws from the normal distribution with the members' mean and covariance."""
    mean, anomalies = centred(members)
    return mean + rng.standard_normal((count, len(members))) @ anomalies / math.sqrt(len(members) - 1)
