"""The paper's additive and rerun jitters."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_particle._base import BOTH


def metropolis(
    current: dafw.Ensemble,
    proposal: dafw.Ensemble,
    temperature: float,
    rng: np.random.Generator,
    log_odds: Array | float = 0.0,
) -> tuple[dafw.Ensemble, float]:
    """Accept each proposal by its tempered likelihood ratio, times exp(`log_odds`)."""
    gain = temperature * (proposal.log_likelihood - current.log_likelihood) + log_odds
    accepted = -rng.standard_exponential(len(current)) <= gain
    return current.accept(accepted, proposal), np.count_nonzero(accepted) / len(current)


def require_noise(scenario: dafw.Scenario, name: str) -> None:
    """Refuse a jitter that reruns the window where every rerun would be the same."""
    if not scenario.has_noise:
        raise dafw.InputError(
            f"the {name} jitter runs each window again with other noise, and {type(scenario.model).__name__} has "
            "none; give the model noise, or use a filter that needs none"
        )


def _positive(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise dafw.InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _scales(value: Any) -> float | dict[str, float]:
    if isinstance(value, Mapping) and value:
        return {name: _positive(scale, f"Additive.scale of {name}") for name, scale in value.items()}
    return _positive(value, "Additive.scale")


@attrs.frozen(kw_only=True)
class Additive(dafw.Jitterer):
    """Adds Gaussian noise of standard deviation `scale` to every cell. It keeps neither positivity nor mass.

    With `accept`, every member gets a proposal and a likelihood-ratio test. Without, the duplicates just move.
    Variables in unlike units need a scale each, by name. Those that are left out do not move.
    """

    needs_no_copies = True

    scale: float | dict[str, float] = attrs.field(default=0.01, converter=_scales, hash=False)
    accept: bool = fields.flag(False)

    def validate(self, scenario: dafw.Scenario) -> None:
        units = {variable.name: variable.units for variable in scenario.model.space.variables}
        if isinstance(self.scale, dict):
            for name in self.scale.keys() - units.keys():
                known = ", ".join(units) or "none"
                raise dafw.InputError(f"Additive.scale names {name!r}, and the model's variables are {known}")
        elif len(set(units.values())) > 1:
            raise dafw.InputError(
                "the additive jitter cannot add one scale to variables in unlike units; give each its own, "
                f"as in scale={dict.fromkeys(units, self.scale)}"
            )

    def _by_cell(self, space: dafw.Space) -> Array | float:
        if not isinstance(self.scale, dict):
            return self.scale
        return space.join(dict.fromkeys(space.slices, 0.0) | self.scale)

    def move(
        self, ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        state = ensemble.state.copy()
        chosen = slice(None) if self.accept else ensemble.duplicates
        state[chosen] += self._by_cell(problem.space) * rng.standard_normal(state[chosen].shape)
        proposal = problem.with_state(ensemble, state)
        return metropolis(ensemble, proposal, temperature, rng) if self.accept else (proposal, 1.0)


@attrs.frozen(kw_only=True)
class Rerun(dafw.Jitterer):
    """The paper's rerun jitter: the window again, with `blend` of a member's own increments and the rest fresh.

    Each of `moves` proposals is tested by its likelihood ratio. The blend shrinks the noise, so it is not exact.
    """

    needs_no_copies = True

    blend: float = fields.fraction(0.9)
    moves: int = fields.count(1)

    @property
    def keeps(self) -> Collection[str]:
        return BOTH

    def validate(self, scenario: dafw.Scenario) -> None:
        require_noise(scenario, "rerun")

    def move(
        self, ensemble: dafw.Ensemble, problem: dafw.Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[dafw.Ensemble, float]:
        if not ensemble.noise.size:  # an observation at the very start
            return ensemble, np.nan
        clip, total = problem.clip_noise, 0.0
        for _ in range(self.moves):
            own = clip(ensemble.noise)
            noise = self.blend * own + (1 - self.blend) * clip(rng.standard_normal(own.shape))
            ensemble, rate = metropolis(ensemble, problem.with_noise(ensemble, noise), temperature, rng)
            total += rate
        return ensemble, total / self.moves
