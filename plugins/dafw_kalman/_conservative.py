"""Makes any filter's members bounded and of the right mass."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_kalman._filters import MASS_IS_KEPT
from dafw_kalman._local import LETKF
from dafw_kalman._projection import beyond_rounding, project, uncertainty


class Promise(NamedTuple):
    """What one variable must keep. The name is empty for a state that has no variables."""

    name: str
    cells: slice
    lower: float
    upper: float
    conserved: bool


class Physics(NamedTuple):
    """What the members of one time must keep: the `volumes` (member or 1, cell) and `masses` (member, variable)."""

    space: dafw.Space
    promises: list[Promise]
    volumes: Array
    masses: Array


def _bounds(owner: "Correcting | dafw.Variable") -> tuple[float, float]:
    return -math.inf if owner.lower is None else owner.lower, math.inf if owner.upper is None else owner.upper


@attrs.frozen(kw_only=True)
class Correcting(dafw.Filter):
    long_names: ClassVar[Mapping[str, str]] = {"correction": "root-mean-square move to the nearest physical state"}

    base: dafw.Filter = fields.component(dafw.Filter, LETKF)
    lower: float | None = fields.number(0.0, optional=True)
    upper: float | None = fields.number(None)
    keep_mass: bool = fields.flag(True)

    def __attrs_post_init__(self) -> None:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise dafw.InputError(f"{type(self).__name__}.lower must be below upper, not {self.lower} and {self.upper}")

    @abstractmethod
    def _nearest(self, state: Array, physics: Physics, weights: Array) -> Array:
        """The physical states that are nearest to these."""

    @property
    def keeps(self) -> Collection[str]:
        positive = self.lower is not None and self.lower >= 0
        return {name for name, kept in (("positivity", positive), ("mass", self.keep_mass)) if kept}

    def validate(self, scenario: dafw.Scenario) -> None:
        if scenario.model.space.variables and (self.lower, self.upper) != (0, None):
            raise dafw.InputError(
                f"{type(self).__name__} takes each variable's own bounds, so set lower and upper on the Variable"
            )
        own_volumes = type(scenario.model).volumes is not dafw.ForwardModel.volumes
        for field in scenario.model.space.fields if self.keep_mass and not own_volumes else ():
            if field.variable.conserved and not field.has_volumes:
                raise dafw.InputError(
                    f"{type(self).__name__} cannot keep the total of {field.name}, whose Dataset does not tell "
                    "the sizes of the cells; name them with volumes= in Space.from_dataset, or set keep_mass=False"
                )

    def _promises(self, space: dafw.Space) -> list[Promise]:
        return [
            Promise(item.name, space.slices[item.name], *_bounds(item), self.keep_mass and item.conserved)
            for item in space.variables
        ] or [Promise("", slice(0, space.size), *_bounds(self), self.keep_mass)]

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        if self.lower == 0 and not problem.space.variables and forecast.state.min() < -forecast.state.max() / 2 < 0:
            message = f"the forecast goes far below zero, and {type(self).__name__} cuts it off there; if the state "
            warnings.warn(message + "may have either sign, set lower=None", dafw.DafwWarning, stacklevel=2)
        if self.keep_mass:
            forecast = forecast.replace(memory={MASS_IS_KEPT: 1.0})
        analysis, space = self.base.analyse(forecast, problem, rng), problem.space
        ensemble, weights, promises = analysis.ensemble, analysis.ensemble.weights.values, self._promises(space)
        volumes = np.atleast_2d(problem.volumes(ensemble))
        masses = np.hsplit(ensemble.forecast_mass, 1 + ensemble.past.shape[1] // space.size)
        if "mass" in problem.model.keeps:  # the ledger stops rounding errors from adding up
            masses[0] = ensemble.expected_mass.reshape(masses[0].shape)
        state, *past = (
            self._nearest(values, Physics(space, promises, volumes, mass), weights)
            for values, mass in zip([ensemble.state, *_by_time(ensemble.past, space.size)], masses, strict=True)
        )
        squares, diagnostics = (state - ensemble.state) ** 2, dict(analysis.diagnostics)
        for name, cells, *_ in promises:
            diagnostics[f"correction_{name}" if name else "correction"] = math.sqrt(weights @ squares[:, cells].mean(1))
        ensemble = ensemble.with_augmented(np.hstack([state, ensemble.latent, *past]))
        return dafw.Analysis(ensemble, analysis.log_evidence, diagnostics, lambda: analysis.signal)


def _by_time(past: Array, cells: int) -> list[Array]:
    return [past[:, first : first + cells] for first in range(0, past.shape[1], cells)]


def _require_within(promise: Promise, state: Array, volumes: Array, mass: Array, member: str = "") -> None:
    name, cells, lower, upper, conserved = promise
    level, slack = mass / volumes[:, cells].sum(axis=1), 1e-13 * abs(state[:, cells]).max()
    impossible = (level < lower - slack) | (level > upper + slack)
    if conserved and impossible.any():
        member = member or f"member {impossible.argmax()}"
        raise dafw.NumericalError(
            f"no {name or 'state'} from {lower:g} to {upper:g} has the mass of {member}, "
            f"whose mean value is {level[impossible][0]:.6g}; widen the bounds, or set keep_mass to false"
        )


def require_possible(state: Array, physics: Physics) -> None:
    """Refuse a member whose total no state within the bounds can have."""
    for promise, mass in zip(physics.promises, physics.masses.T, strict=True):
        _require_within(promise, state, physics.volumes, mass)


def shifted(state: Array, physics: Physics, weights: Array, equally: bool = False) -> Array:
    """Each variable clipped, and shifted to its total in proportion to its spread, or `equally`."""
    parts = []
    for (_, cells, lower, upper, conserved), mass in zip(physics.promises, physics.masses.T, strict=True):
        values = state[:, cells].copy() if conserved else state[:, cells].clip(lower, upper)
        parts.append(values)
        if conserved:
            rates = np.ones(values.shape[1]) if equally else uncertainty(values, weights)
            project(values, physics.volumes[:, cells].copy(), mass.copy(), rates, lower, upper)
    return np.hstack(parts)


@attrs.frozen(kw_only=True)
class Conservative(Correcting):
    """Any filter, by default the LETKF, with each analysed member moved to the nearest physical state.

    That state lies within the bounds and has the mass of the member's forecast. Distance is the sum of
    squares, weighted by the cells' volumes over the ensemble's spread in them. Each variable is treated apart.

    Attributes:
        base: the filter.
        lower, upper: the bounds of a state that has no variables. None removes one.
        keep_mass: False applies the bounds alone, for a mass that is itself uncertain.
        shift: "spread" restores mass in proportion to each cell's spread, and "equal" adds one number to all.

    An ensemble that does not fit in memory takes two passes. First the `base` alone analyses the tiles, as `prepare`
    returns only that. Then `correct` makes the move for one variable of one member at a time.
    """

    needs_no_copies = True

    shift: str = fields.choice("spread", "equal")

    def _nearest(self, state: Array, physics: Physics, weights: Array) -> Array:
        require_possible(state, physics)
        return shifted(state, physics, weights, self.shift == "equal")

    def reach(self, space: dafw.Space, observed: dafw.Batch) -> Array | None:
        if self.keep_mass and getattr(self.base, "rotation", False):  # it must leave each member its mass
            return None
        return dafw.reach_of(self.base, space, observed)

    def prepare(self, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Filter:
        """The tiles get the `base` alone. Bounds and totals follow for the whole grid, in `correct`."""
        return self.base.prepare(problem, rng)

    def correct(self, values: Array, variable: dafw.Variable, *, volumes: Array, total: float, spread: Array) -> Array:
        """One member's analysed `values` of a variable, moved to within its bounds and to its total. All are (cell,).

        Args:
            variable: gives the bounds. Its total is kept if it is `conserved` and `keep_mass` is true.
            volumes: the sizes of the cells.
            total: the sum of the member's forecast times the volumes.
            spread: the standard deviation over all members of the `base` filter's analysis, before any clipping.
        """
        state, spread = np.array(values, dtype=float, ndmin=2), np.asarray(spread, dtype=float)
        volumes = np.array(volumes, dtype=float, ndmin=2)
        if not (state.shape == volumes.shape == (1, spread.size) and spread.ndim == 1):
            raise dafw.InputError(f"the values, volumes and spread of {variable.name} must have one shape, (cell,)")
        if not all(np.isfinite(given).all() for given in (state, volumes, total, spread)):
            raise dafw.InputError(f"the values, volumes, total and spread of {variable.name} must be finite")
        promise = Promise(variable.name, slice(None), *_bounds(variable), self.keep_mass and variable.conserved)
        if not promise.conserved:
            return np.asarray(state[0].clip(promise.lower, promise.upper))
        mass = np.array([float(total)])
        _require_within(promise, state, volumes, mass, "this member")
        rates = np.ones(len(spread)) if self.shift == "equal" else beyond_rounding(spread / (abs(state).max() or 1.0))
        project(state, volumes, mass, rates, promise.lower, promise.upper)
        return np.asarray(state[0])
