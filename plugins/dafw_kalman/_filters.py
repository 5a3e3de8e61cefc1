"""What the ensemble Kalman filters share, and the ETKF."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_kalman import _non_detects as non_detects
from dafw_kalman._algebra.anomalies import any_of, centred, shift, standardise, widen
from dafw_kalman._algebra.mild import transform_of
from dafw_kalman._algebra.transform import Transform, rotated
from dafw_kalman._correlated import Placed
from dafw_kalman._inflation import adapted, relatedness, restrain, unit

MASS_IS_KEPT = "mass_is_kept"  # in an ensemble's memory: each member will be given back the mass of its forecast


class Terms(NamedTuple):
    anomalies: Array  # (member, column)
    scaled: Array  # (member, observation)
    innovation: Array  # (observation, 1)
    transform: Transform
    parameters: int
    placed: Placed | None = None  # for a local filter, where the rows above were whitened


@attrs.frozen(kw_only=True)
class Kalman(dafw.Filter):
    long_names: ClassVar[Mapping[str, str]] = {"adaptive_inflation": "adaptive factor on the forecast anomalies"}

    inflation: float = fields.positive(1.0)
    prior_inflation: float = fields.positive(1.0)
    adaptive: bool = fields.flag(False)
    rotation: bool = fields.flag(False)

    @abstractmethod
    def _update(self, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> Array:
        """The analysed members minus the forecast mean."""

    def _reach(self, terms: Terms, problem: dafw.Problem) -> Array | None:
        """How far the observations bear on each cell and then each parameter, from 0 to 1. None means fully."""
        members, columns = len(terms.anomalies), problem.space.size + terms.parameters
        if terms.transform.sees(members - 1):  # every direction of the ensemble, so none can grow unchecked
            return None
        basis = terms.transform.seen()[0]
        if not basis.size:
            return np.zeros(columns)
        return relatedness(((basis.T @ unit(terms.anomalies, columns)) ** 2).sum(axis=0), basis.shape[1], members)

    def _unobserved(self, reach: Array | None, problem: dafw.Problem) -> Indices:
        """The cells that a rotation must leave alone."""
        return np.flatnonzero([] if reach is None else reach[: problem.space.size] == 0)

    def _measurements(self, problem: dafw.Problem, expected: Array, predicted: Array) -> tuple[Array, Array]:
        return problem.as_gaussian(expected, predicted)

    def _with_places(self, terms: Terms, members: dafw.Ensemble, problem: dafw.Problem) -> Terms:
        """The terms, with whatever a local filter needs besides."""
        return terms

    @property
    def exact(self) -> bool:
        return self.inflation == self.prior_inflation == 1 and not self.adaptive

    def validate(self, scenario: dafw.Scenario) -> None:
        if scenario.members < 2:
            raise dafw.InputError(f"{type(self).__name__} estimates a covariance, and needs at least 2 members")
        if "error_scale" in scenario.parameters and "error_scale" not in scenario.model.parameter_names:
            raise dafw.InputError("a Kalman filter cannot estimate error_scale; use smc, or another particle filter")
        if isinstance(scenario.likelihood, dafw.StudentT) and scenario.likelihood.degrees <= 2:
            raise dafw.InputError("a Kalman filter needs an error variance, so Student-t needs degrees above 2")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        forecast, factor, diagnostics = self._prior_factor(forecast, problem)
        mean, anomalies = centred(forecast.augmented)
        if factor != 1:  # a smoother's past states are not inflated again, but those within the window are new
            anomalies[:, : len(problem.times) * problem.space.size + forecast.latent.shape[1]] *= factor
        inflated = forecast if factor == 1 else forecast.with_augmented(mean + anomalies)
        predicted = problem.predictions(inflated)
        terms, variance = self._terms(anomalies, predicted, problem, forecast.latent.shape[1])
        terms = self._with_places(terms, inflated, problem)
        updated = self._update(terms, problem, rng)
        analysed = self._finished(updated, terms, factor, forecast=forecast, problem=problem, rng=rng)
        log_evidence = self._log_evidence(terms, variance, predicted, problem, rng)
        shift(analysed, mean)
        return dafw.Analysis(forecast.with_augmented(analysed), log_evidence, diagnostics)

    def _prior_factor(
        self, forecast: dafw.Ensemble, problem: dafw.Problem
    ) -> tuple[dafw.Ensemble, float, dict[str, float]]:
        """The forecast with any new memory, the factor on its anomalies, and diagnostics."""
        if not self.adaptive:
            return forecast, self.prior_inflation, {}
        forecast, further = adapted(forecast, problem, self.prior_inflation)
        return forecast, self.prior_inflation * further, {"adaptive_inflation": further}

    def _terms(self, anomalies: Array, predicted: Array, problem: dafw.Problem, parameters: int) -> tuple[Terms, Array]:
        """The terms of the update, and the variances of the errors."""
        expected, deviations = centred(predicted)
        values, variance = self._measurements(problem, expected, predicted)
        innovation = np.empty(len(values))
        standardise(deviations, expected, values, variance, innovation)
        return Terms(anomalies, deviations, innovation[:, None], transform_of(deviations), parameters), variance

    def _finished(
        self,
        updated: Array,
        terms: Terms,
        factor: float,
        *,
        forecast: dafw.Ensemble,
        problem: dafw.Problem,
        rng: np.random.Generator,
    ) -> Array:
        """The `updated` members minus the forecast mean, inflated and rotated. Their prior was inflated by `factor`."""
        cells, whole = problem.space.size, factor * self.inflation
        # Nothing but a rotation would part the copies that replace failed members.
        rotates = self.rotation or any_of(forecast.duplicates)
        reach = self._reach(terms, problem) if whole > 1 or rotates else None
        restrained = whole > 1 and (reach is not None or terms.parameters)
        widen(updated, cells + terms.parameters, self.inflation)
        if not (restrained or rotates):
            return updated
        increment, analysed = centred(updated)
        if restrained:
            own = np.ones(cells + terms.parameters) if reach is None else reach
            restrain(analysed, terms.anomalies, cells, factor, whole, own)
        if rotates:
            held = _held(forecast, analysed, self._unobserved(reach, problem), problem.space)
            analysed = rotated(analysed, rng, held)
        return analysed + increment

    def _log_evidence(
        self, terms: Terms, variance: Array, predicted: Array, problem: dafw.Problem, rng: np.random.Generator
    ) -> float:
        if any_of(problem.observed.below_limit):
            return non_detects.log_evidence(problem, predicted, rng)
        return terms.transform.log_density(terms.innovation, variance)


def _held(forecast: dafw.Ensemble, anomalies: Array, unobserved: Indices, space: dafw.Space) -> Array | None:
    """The anomalies that a rotation must keep: of unobserved cells, now and before, and of masses that are kept."""
    cells = forecast.state.shape[1]
    starts = [0, *range(cells + forecast.latent.shape[1], anomalies.shape[1], cells)]
    held = [anomalies[:, start + unobserved] for start in starts] if len(unobserved) else []
    if forecast.memory.get(MASS_IS_KEPT):
        mean, masses = centred(forecast.forecast_mass)
        conserved = np.resize([field.variable.conserved for field in space.fields], len(mean))
        held.append(masses * conserved * (abs(masses).max(axis=0) > 1e-9 * abs(mean)))
    return np.hstack(held) if held else None


@attrs.frozen(kw_only=True)
class ETKF(Kalman):
    """The ensemble transform Kalman filter, with the symmetric square root.

    A variable that is unrelated to the observations is not inflated beyond its forecast spread, nor rotated.

    Attributes:
        inflation: multiplies the anomalies after the analysis.
        prior_inflation: multiplies them before it.
        adaptive: inflates the forecast further, until its spread explains the recent innovations.
        rotation: mixes the analysed anomalies at random, keeping their mean and covariance.
    """

    needs_no_copies = True

    def _update(self, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> Array:
        return terms.transform.square_root_update(terms.innovation, terms.anomalies)
