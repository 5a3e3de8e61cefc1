"""What the ensemble Kalman filters share, and the ETKF."""

import copy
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
from dafw_kalman._inflation import adapted, relatedness, relax, restrain, unit
from dafw_kalman._tiles import Fixed, mixed

MASS_IS_KEPT = "mass_is_kept"  # in an ensemble's memory: each member will be given back the mass of its forecast


class Terms(NamedTuple):
    anomalies: Array  # (member, column)
    scaled: Array  # (member, observation)
    innovation: Array  # (observation, 1)
    transform: Transform
    parameters: int
    placed: Placed | None = None  # for a local filter, where the rows above were whitened
    signal: Array | None = None  # if it is given, a local filter's update notes each column's signal in it


@attrs.frozen(kw_only=True)
class Kalman(dafw.Filter):
    long_names: ClassVar[Mapping[str, str]] = {"adaptive_inflation": "adaptive factor on the forecast anomalies"}

    inflation: float = fields.positive(1.0)
    prior_inflation: float = fields.positive(1.0)
    adaptive: bool = fields.flag(False)
    rotation: bool = fields.flag(False)
    relaxation: float = fields.fraction(0.0)
    _fixed: Fixed | None = attrs.field(default=None, init=False, eq=False, repr=False)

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

    def _signal(self, terms: Terms, problem: dafw.Problem) -> Array | None:
        """The degrees of freedom for signal of each column."""
        return np.full(len(problem.space.column_places), terms.transform.signal())

    @property
    def exact(self) -> bool:
        return self.inflation == self.prior_inflation == 1 and not (self.adaptive or self.relaxation)

    def validate(self, scenario: dafw.Scenario) -> None:
        if scenario.members < 2:
            raise dafw.InputError(f"{type(self).__name__} estimates a covariance, and needs at least 2 members")
        if "error_scale" in scenario.parameters and "error_scale" not in scenario.model.parameter_names:
            raise dafw.InputError("a Kalman filter cannot estimate error_scale; use smc, or another particle filter")
        if isinstance(scenario.likelihood, dafw.StudentT) and scenario.likelihood.degrees <= 2:
            raise dafw.InputError("a Kalman filter needs an error variance, so Student-t needs degrees above 2")

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        if self._fixed is not None:
            return self._analyse_tile(self._fixed, forecast, problem, rng)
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
        return dafw.Analysis(
            forecast.with_augmented(analysed), log_evidence, diagnostics, lambda: self._signal(terms, problem)
        )

    def prepare(self, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Filter:
        forecast, factor, diagnostics = self._prior_factor(problem.forecast, problem)
        fixed, members = Fixed(factor, forecast.memory, diagnostics), len(forecast)
        fixed = self._with_update(fixed, fixed.inflated(problem.predictions(problem.forecast)), problem, rng)
        if self.rotation:
            fixed = fixed._replace(rotation=rotated(np.eye(members) - 1 / members, rng))
        prepared = copy.copy(self)  # of the same class, so that a subclass's own `analyse` serves the tiles
        object.__setattr__(prepared, "_fixed", fixed)
        return prepared

    def _with_update(self, fixed: Fixed, predicted: Array, problem: dafw.Problem, rng: np.random.Generator) -> Fixed:
        """`fixed`, with what the tiles must know of all rows."""
        terms, _ = self._terms(np.eye(len(predicted)), predicted, problem, 0)
        return fixed._replace(terms=terms, mixture=self._update(terms, problem, rng))

    def _tile_update(
        self, fixed: Fixed, anomalies: Array, problem: dafw.Problem, rng: np.random.Generator
    ) -> tuple[Terms, Array]:
        """The terms of a tile, and its analysed members minus the forecast mean."""
        assert fixed.mixture is not None
        return fixed.terms._replace(anomalies=anomalies), mixed(fixed.mixture, anomalies)

    def _analyse_tile(
        self, fixed: Fixed, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator
    ) -> dafw.Analysis:
        mean, anomalies = centred(forecast.state)
        if fixed.factor != 1:
            anomalies *= fixed.factor
        terms, updated = self._tile_update(fixed, anomalies, problem, rng)
        analysed, _ = self._inflated(updated, terms, fixed.factor, problem)
        if fixed.rotation is not None:
            increment, analysed = centred(analysed)
            analysed = mixed(fixed.rotation, analysed) + increment
        shift(analysed, mean)
        signal = self._signal(terms, problem)
        changes_all = self.rotation or fixed.factor * self.inflation < 1
        if signal is not None and not (changes_all or signal.all()):
            # Taking the mean off and adding it again would change their last bits.
            unreached = (signal == 0)[problem.space.columns]
            analysed[:, unreached] = forecast.state[:, unreached]
        return dafw.Analysis(forecast.replace(state=analysed, memory=fixed.memory), None, fixed.diagnostics, signal)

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
        analysed, reach = self._inflated(updated, terms, factor, problem)
        # Nothing but a rotation would part the copies that replace failed members.
        if not (self.rotation or any_of(forecast.duplicates)):
            return analysed
        if factor * self.inflation <= 1:
            reach = self._reach(terms, problem)
        increment, analysed = centred(analysed)
        held = _held(forecast, analysed, self._unobserved(reach, problem), problem.space)
        return rotated(analysed, rng, held) + increment

    def _inflated(
        self, updated: Array, terms: Terms, factor: float, problem: dafw.Problem
    ) -> tuple[Array, Array | None]:
        """The `updated` members relaxed and inflated, and the `_reach` if the inflation has needed it."""
        cells, whole = problem.space.size, factor * self.inflation
        columns = cells + terms.parameters
        if self.relaxation:
            relax(updated, terms.anomalies, columns, self.relaxation)
        if self.inflation != 1:
            widen(updated, columns, self.inflation)
        reach = self._reach(terms, problem) if whole > 1 else None
        if whole <= 1 or (reach is None and not terms.parameters):
            return updated, reach
        increment, analysed = centred(updated)
        restrain(analysed, terms.anomalies, cells, factor, whole, np.ones(columns) if reach is None else reach)
        shift(analysed, increment)
        return analysed, reach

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
        relaxation: the share of the spread taken by the analysis that each cell gets back, from 0 to 1. This is
            relaxation to the prior spread (RTPS, Whitaker and Hamill 2012).
    """

    needs_no_copies = True

    def reach(self, space: dafw.Space, observed: dafw.Batch) -> Array | None:
        return np.full(len(observed), np.inf)

    def _update(self, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> Array:
        return terms.transform.square_root_update(terms.innovation, terms.anomalies)
