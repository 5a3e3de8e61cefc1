"""The interfaces of an analysis. Their docstrings are the contract."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar

import attrs
import numpy as np

from dafw._components import Component, declares
from dafw._interfaces.problem import Problem
from dafw._observing import Batch
from dafw._state import Ensemble, Space, Variable
from dafw._support import Array, Indices, InputError


@attrs.frozen(eq=False)
class Analysis:
    """What a filter returns.

    Attributes:
        ensemble: the analysed `Ensemble`.
        log_evidence: the log density of these observations given the earlier ones. None takes the forecast
            members' mean likelihood, which is far too low when few of them come near the observations.
        diagnostics: numbers that become variables of the result, over time.
        signal: the degrees of freedom for signal of each of the space's columns, (column,), or None. A filter may
            give a function of no arguments instead, which is called only if they are asked for.
    """

    ensemble: Ensemble
    log_evidence: float | None = None
    diagnostics: Mapping[str, float] = attrs.field(factory=dict)
    _signal: Array | Callable[[], Array | None] | None = attrs.field(default=None, alias="signal", repr=False)

    @property
    def signal(self) -> Array | None:
        """The degrees of freedom for signal of each column, or None if the filter does not tell them."""
        return self._signal() if callable(self._signal) else self._signal


class Filter(Component):
    """One analysis: forecast and likelihood in, ensemble and diagnostics out."""

    kind: ClassVar[str] = "filter"

    ignores_observations: ClassVar[bool] = False
    """True for a free ensemble, which is then not diagnosed. A subclass that overrides a method must set it again."""

    @property
    def exact(self) -> bool:
        """Whether it converges to the Kalman filter on a linear-Gaussian problem as the ensemble grows."""
        return False

    @property
    def whole_record(self) -> bool:
        """Whether it fits `problem.record` from the very start. One analysis then takes all times, unless a scenario
        sets its own `window`."""
        return False

    @abstractmethod
    def analyse(self, forecast: Ensemble, problem: Problem, rng: np.random.Generator) -> Analysis:
        """Condition `forecast` on the observations of `problem`, of which there is at least one.

        `forecast.log_likelihood` is that of the observations. The number of members must not change, and all
        randomness must come from `rng`.
        """

    def reach(self, space: Space, observed: Batch) -> Array | None:
        """Each row's horizontal range (row,), in the space's distances, or None if the filter needs the whole state.

        It is a promise that the analysis of a column depends only on that column and on the rows in range, so that a
        state can be analysed tile by tile. A range may be infinite. A subclass that overrides another method must
        define this one again.
        """
        return None

    def prepare(self, problem: Problem, rng: np.random.Generator) -> "Filter":
        """The filter that analyses every tile, with all that the tiles must agree on already fixed.

        It is called once, with all rows, and only if `reach` has given ranges. `problem.forecast` then has the
        `memory` but no cells, and `problem.predictions(problem.forecast)` gives the members' predictions.
        """
        return self

    def correct(self, values: Array, variable: Variable, *, volumes: Array, total: float, spread: Array) -> Array:
        """After the tiles, one member's `values` of a conserved variable with its forecast's `total` given back.

        It is called only if the filter keeps "mass". The values, their `volumes`, and the `spread` of the analysed
        members are (cell,), for the whole grid. By default the values stay as they are.
        """
        return values


def reach_of(filter: Filter, space: Space, observed: Batch) -> Array | None:
    """The ranges that a filter promises, checked, or None if it has made no promise that still holds.

    A filter that wraps another asks it in this way, since a subclass may have lost its parent's promise.
    """
    # A filter that is older than this method may have a setting or a helper of the same name.
    if not _takes_space_and_rows(filter.reach) or not declares(filter, "reach"):
        return None
    given = filter.reach(space, observed)
    if given is None:
        return None
    ranges = np.asarray(given, dtype=float)
    if ranges.shape not in ((), (len(observed),)) or not (ranges >= 0).all():
        raise InputError(
            f"{type(filter).__name__}.reach must return None, or a distance of zero or more for each of the "
            f"{len(observed)} rows"
        )
    return np.full(len(observed), ranges)


def _takes_space_and_rows(method: object) -> bool:
    return callable(method) and len(inspect.signature(method).parameters) == 2


class Resampler(Component):
    """Weights in, indices out."""

    kind: ClassVar[str] = "resampler"

    @abstractmethod
    def indices(self, weights: Array, rng: np.random.Generator) -> Indices:
        """One index for each of the normalised `weights` (member,).

        Member i appears len(weights) * weights[i] times on average, and never if its weight is zero.
        """


class Jitterer(Component):
    """Moves equally weighted members after resampling."""

    kind: ClassVar[str] = "jitterer"

    @property
    def exact(self) -> bool:
        """Whether the move leaves the tempered posterior unchanged."""
        return False

    @abstractmethod
    def move(
        self, ensemble: Ensemble, problem: Problem, temperature: float, rng: np.random.Generator
    ) -> tuple[Ensemble, float]:
        """The moved members, with their `log_likelihood` renewed, and the share of moves accepted.

        The members stand for the forecast times the likelihood to the power `temperature`, in (0, 1].
        """
