"""Makes any filter's members bounded and of the right mass."""

import math
from collections.abc import Collection, Mapping
from typing import ClassVar

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_kalman._filters import LETKF


@dafw.compiled
def _clipped_mass(values: Array, sizes: Array, shift: float, lower: float, upper: float) -> tuple[float, float]:
    """The mass after shifting and clipping, and the volume that is not at a bound."""
    total = lost = free = 0.0
    for cell in range(len(values)):
        value = values[cell] + shift
        # Kahan's sum: the many equal cells of an empty region all round the same way.
        term = sizes[cell] * min(max(value, lower), upper) - lost
        total, lost = total + term, (total + term - total) - term
        free += sizes[cell] * (lower < value < upper)
    return total, free


@dafw.compiled
def _project(state: Array, volumes: Array, mass: Array, lower: float, upper: float) -> None:
    """Shift each member by one number and clip it, so that it has its mass. That is the nearest such state."""
    for member in range(len(state)):
        values, sizes, wanted = state[member], volumes[member % len(volumes)], mass[member]
        level = wanted / sizes.sum()
        # A shift that leaves every cell below the mean level gives too little, and the reverse too much.
        low, high, shift = level - values.max(), level - values.min(), 0.0
        for _ in range(200):
            total, free = _clipped_mass(values, sizes, shift, lower, upper)
            if abs(total - wanted) <= 4e-16 * abs(wanted):
                break
            low, high = (max(low, shift), high) if total < wanted else (low, min(high, shift))
            # The mass is piecewise linear in the shift, so Newton's step is exact on the right piece.
            guess = shift + (wanted - total) / free if free else math.nan
            guess = guess if low <= guess <= high else (low + high) / 2
            if guess == shift:
                break
            shift = guess
        for cell in range(len(values)):
            values[cell] = min(max(values[cell] + shift, lower), upper)
        if lower == 0:  # a mass that is small beside the shift has lost digits, and a rescaling restores them
            total, _ = _clipped_mass(values, sizes, 0.0, lower, upper)
            for cell in range(len(values)):
                values[cell] = min(max(values[cell] * (wanted / total) if total else level, 0.0), upper)


@attrs.frozen(kw_only=True)
class Conservative(dafw.Filter):
    """Any filter, by default the LETKF, with each analysed member moved to the nearest physical state.

    That state lies within the bounds and has the mass of the member's forecast. Distance is the sum of
    squares, weighted by the cells' volumes.

    Attributes:
        base: the filter.
        lower, upper: the bounds. None removes one.
        keep_mass: False applies the bounds alone, for a mass that is itself uncertain.
    """

    long_names: ClassVar[Mapping[str, str]] = {"correction": "root-mean-square move to the nearest physical state"}

    base: dafw.Filter = fields.component(dafw.Filter, LETKF)
    lower: float | None = fields.number(0.0, optional=True)
    upper: float | None = fields.number(None)
    keep_mass: bool = fields.flag(True)

    def __attrs_post_init__(self) -> None:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise dafw.InputError(f"Conservative.lower must be below upper, not {self.lower} and {self.upper}")

    @property
    def keeps(self) -> Collection[str]:
        positive = self.lower is not None and self.lower >= 0
        return {name for name, kept in (("positivity", positive), ("mass", self.keep_mass)) if kept}

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        analysis = self.base.analyse(forecast, problem, rng)
        ensemble, before = analysis.ensemble, problem.volumes(forecast)
        volumes = np.atleast_2d(problem.volumes(ensemble))
        # The ledger follows a member through resampling, and stops rounding errors from adding up.
        mass = ensemble.expected_mass if "mass" in problem.model.keeps else np.vecdot(forecast.state, before)
        state = self._nearest(ensemble.state, volumes, mass)
        correction = math.sqrt(ensemble.weights.values @ np.mean((state - ensemble.state) ** 2, axis=1))
        past = [
            self._nearest(new, volumes, np.vecdot(old, before))
            for new, old in zip(*(_by_time(item.past, state.shape[1]) for item in (ensemble, forecast)), strict=True)
        ]
        ensemble = ensemble.with_augmented(np.hstack([state, ensemble.latent, *past]))
        return dafw.Analysis(ensemble, analysis.log_evidence, {**analysis.diagnostics, "correction": correction})

    def _nearest(self, state: Array, volumes: Array, mass: Array) -> Array:
        lower, upper = -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper
        if not self.keep_mass:
            return state.clip(lower, upper)
        level, slack = mass / volumes.sum(axis=1), 1e-13 * abs(state).max()
        if (impossible := (level < lower - slack) | (level > upper + slack)).any():
            raise dafw.NumericalError(
                f"no state from {lower:g} to {upper:g} has the mass of member {impossible.argmax()}, "
                f"whose mean value is {level[impossible][0]:.6g}; widen the bounds, or set keep_mass to false"
            )
        state = state.copy()
        _project(state, volumes, np.ascontiguousarray(mass), lower, upper)
        return state


def _by_time(past: Array, cells: int) -> list[Array]:
    return [past[:, first : first + cells] for first in range(0, past.shape[1], cells)]
