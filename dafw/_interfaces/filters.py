"""The interfaces of an analysis. Their docstrings are the contract."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from dafw._components import Component
from dafw._interfaces.problem import Problem
from dafw._state import Ensemble
from dafw._support import Array, Indices


@attrs.frozen(eq=False)
class Analysis:
    """What a filter returns.

    Attributes:
        ensemble: the analysed `Ensemble`.
        log_evidence: the log density of these observations given the earlier ones. None takes the forecast
            members' mean likelihood, which is far too low when few of them come near the observations.
        diagnostics: numbers that become variables of the result, over time.
    """

    ensemble: Ensemble
    log_evidence: float | None = None
    diagnostics: Mapping[str, float] = attrs.field(factory=dict)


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
