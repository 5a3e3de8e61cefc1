"""The ensemble Kalman filters."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_kalman._transform import Transform, rotated

_FORGETTING = 0.95  # adaptive inflation looks back about 20 analyses
_MOST_INFLATION = 10.0
_BLOCK_VALUES = 2**18  # local problems are solved in blocks that stay in the cache


class _Terms(NamedTuple):
    anomalies: Array  # (member, column)
    scaled: Array  # (member, observation)
    innovation: Array  # (observation, 1)
    transform: Transform


def _centred(values: Array) -> tuple[Array, Array]:
    mean = np.add.reduce(values) / len(values)
    return mean, values - mean


@attrs.frozen(kw_only=True)
class _Kalman(dafw.Filter):
    long_names: ClassVar[Mapping[str, str]] = {"adaptive_inflation": "adaptive factor on the forecast anomalies"}

    inflation: float = fields.positive(1.0)
    prior_inflation: float = fields.positive(1.0)
    adaptive: bool = fields.flag(False)
    rotation: bool = fields.flag(False)

    @abstractmethod
    def _update(self, terms: _Terms, problem: dafw.Problem, parameters: int, rng: np.random.Generator) -> Array:
        """The analysed members minus the forecast mean."""

    @property
    def exact(self) -> bool:
        return self.inflation == self.prior_inflation == 1 and not self.adaptive

    def validate(self, scenario: dafw.Scenario) -> None:
        if scenario.members < 2:
            raise dafw.InputError(f"{type(self).__name__} estimates a covariance, and needs at least 2 members")
        if isinstance(scenario.likelihood, dafw.StudentT) and scenario.likelihood.degrees <= 2:
            raise dafw.InputError("a Kalman filter needs an error variance, so Student-t needs degrees above 2")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        cells, parameters = forecast.state.shape[1], forecast.latent.shape[1]
        present = slice(cells + parameters)  # a smoother's past states are not inflated again
        mean, anomalies = _centred(forecast.augmented)
        factor, diagnostics = self.prior_inflation, {}
        if self.adaptive:
            forecast, diagnostics["adaptive_inflation"] = self._adapted(forecast, problem)
            factor *= diagnostics["adaptive_inflation"]
        if factor != 1:
            anomalies[:, present] *= factor
        state = forecast.state if factor == 1 else mean[:cells] + anomalies[:, :cells]

        expected, predicted = _centred(problem.predict(state))
        values, variance = problem.as_gaussian(expected)
        scale = 1 / np.sqrt((len(forecast) - 1) * variance)
        scaled, innovation = predicted * scale, ((values - expected) * scale)[:, None]
        terms = _Terms(anomalies, scaled, innovation, Transform(scaled))
        shift, anomalies = _centred(self._update(terms, problem, parameters, rng))
        anomalies[:, present] *= self.inflation
        if self.rotation:
            anomalies = rotated(anomalies, rng)
        analysed = forecast.with_augmented(anomalies + (mean + shift))
        return dafw.Analysis(analysed, terms.transform.log_density(innovation, variance), diagnostics)

    def _adapted(self, forecast: dafw.Ensemble, problem: dafw.Problem) -> tuple[dafw.Ensemble, float]:
        # The squared innovations should match the forecast's variance plus the errors'.
        predicted = problem.predict(forecast.state)
        expected = predicted.mean(axis=0)
        values, variance = problem.as_gaussian(expected)
        latest = {
            "inflation_excess": ((values - expected) ** 2 / variance - 1).sum(),
            "inflation_spread": (predicted.var(axis=0, ddof=1) / variance).sum(),
        }
        memory = {name: float(_FORGETTING * forecast.memory.get(name, 0.0) + value) for name, value in latest.items()}
        excess, spread = memory.values()
        factor = math.sqrt(excess / spread) if excess > spread > 0 else 1.0
        return forecast.replace(memory=memory), min(factor, _MOST_INFLATION)


@attrs.frozen(kw_only=True)
class ETKF(_Kalman):
    """The ensemble transform Kalman filter, with the symmetric square root.

    Attributes:
        inflation: multiplies the anomalies after the analysis.
        prior_inflation: multiplies them before it.
        adaptive: inflates the forecast further, until its spread explains the recent innovations.
        rotation: mixes the analysed anomalies at random, keeping their mean and covariance.
    """

    def _update(self, terms: _Terms, problem: dafw.Problem, parameters: int, rng: np.random.Generator) -> Array:
        return terms.transform.square_root_update(terms.innovation, terms.anomalies)


@attrs.frozen(kw_only=True)
class EnKF(_Kalman):
    """The ensemble Kalman filter with perturbed observations. Its settings are those of `ETKF`."""

    def _update(self, terms: _Terms, problem: dafw.Problem, parameters: int, rng: np.random.Generator) -> Array:
        errors = _centred(rng.standard_normal(terms.scaled.shape))[1] / math.sqrt(len(terms.scaled) - 1)
        innovations = terms.innovation + (errors - terms.scaled).T
        return terms.anomalies + terms.transform.increments(innovations, terms.anomalies)


@attrs.frozen(kw_only=True)
class LETKF(_Kalman):
    """The local ETKF: each cell has its own analysis, with Gaspari-Cohn weights on the observations.

    Parameters have no place, and get the global analysis. The other settings are those of `ETKF`.

    Attributes:
        half_width: in the model's distances. The weight is zero from twice this on. By default, four cells.
    """

    half_width: float | None = fields.positive(None)

    @property
    def exact(self) -> bool:
        return False

    def _update(self, terms: _Terms, problem: dafw.Problem, parameters: int, rng: np.random.Generator) -> Array:
        members, cells = len(terms.anomalies), problem.space.size
        updated = terms.anomalies.copy()
        placeless = np.arange(cells, cells + parameters)
        if parameters:
            updated[:, placeless] = terms.transform.square_root_update(terms.innovation, updated[:, placeless])
        columns = np.delete(np.arange(updated.shape[1]), placeless).reshape(-1, cells).T  # (cell, present then past)
        rows, weights = problem.space.nearby(problem.observed.places, self.half_width)
        reached = np.flatnonzero(weights[:, 0])
        size = max(1, _BLOCK_VALUES // (members * rows.shape[1]))
        for first in range(0, len(reached), size):
            block = reached[first : first + size]
            near, root, own = rows[block], np.sqrt(weights[block])[..., None], columns[block]
            transform = Transform((terms.scaled.T[near] * root).mT)
            local = transform.square_root_update(terms.innovation[near] * root, updated.T[own].mT)
            updated.T[own] = local.mT
        return updated
