"""The iterative ensemble Kalman smoother."""

import math
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_kalman._algebra.anomalies import centred
from dafw_kalman._algebra.mild import transform_of
from dafw_kalman._filters import Kalman, Terms


@attrs.frozen(kw_only=True)
class IEnKS(Kalman):
    """The iterative smoother of Bocquet and Sakov (2014), in its square-root form.

    It fits the members at the start of the window, with their parameters and noise, by Gauss-Newton steps that each
    run the model again. A scenario's `window` lets it fit several times at once. Inflation and rotation are set as in
    `ETKF`, and act at the start of the window.

    Attributes:
        iterations: the most steps.
        tolerance: it stops once a step moves the mean by less than this share of the analysis spread.
    """

    needs_no_copies = True
    long_names: ClassVar[Mapping[str, str]] = {**Kalman.long_names, "iterations": "Gauss-Newton steps in the analysis"}

    iterations: int = fields.count(10)
    tolerance: float = fields.non_negative(0.02)

    def _update(self, terms: Terms, problem: dafw.Problem, rng: np.random.Generator) -> Array:
        return terms.transform.square_root_update(terms.innovation, terms.anomalies)

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        forecast, factor, diagnostics = self._prior_factor(forecast, problem)
        members, parameters = len(forecast), forecast.latent.shape[1]
        mean, anomalies = centred(
            np.hstack([forecast.replace(state=forecast.start).augmented, forecast.noise.reshape(members, -1)])
        )
        anomalies[:, : problem.space.size + parameters] *= factor
        current = forecast if factor == 1 else _run(mean + anomalies, forecast, problem)
        predicted = problem.predictions(current)
        terms, variance = self._terms(anomalies, predicted, problem, parameters)
        log_evidence = self._log_evidence(terms, variance, predicted, problem, rng)

        # The members are the mean plus `mixture` times the anomalies.
        identity, shift = np.eye(members), np.zeros(members)
        for iteration in range(1, self.iterations + 1):
            mixture = self._update(terms._replace(anomalies=identity), problem, rng)
            before, shift = shift, mixture.mean(axis=0) - 1 / members
            inverse = np.linalg.inv(mixture - shift)
            step = math.sqrt((members - 1) * np.sum((inverse @ (shift - before)) ** 2) / min(predicted.shape))
            if iteration == self.iterations or (iteration > 1 and step < self.tolerance):
                break
            current = _run(mean + mixture @ anomalies, forecast, problem)
            if current.duplicates.any():  # the model has failed here, so these members show no slope
                break
            terms = self._linearised(terms, problem.predictions(current), inverse, shift, problem)
        analysed = self._finished(mixture @ anomalies, terms, factor, forecast=forecast, problem=problem, rng=rng)
        return dafw.Analysis(
            _run(mean + analysed, forecast, problem), log_evidence, diagnostics | {"iterations": iteration}
        )

    def _linearised(self, first: Terms, predicted: Array, inverse: Array, shift: Array, problem: dafw.Problem) -> Terms:
        """The terms of the prior members, if the model were as straight as it is across those that `predicted`."""
        expected, deviations = centred(predicted)
        deviations = inverse @ deviations
        expected = expected - shift @ deviations
        skewed = expected + deviations if problem.observed.below_limit.any() else predicted
        values, variance = problem.as_gaussian(skewed.mean(axis=0), skewed)
        scale = 1 / np.sqrt((len(predicted) - 1) * variance)
        scaled = deviations * scale
        return first._replace(
            scaled=scaled, innovation=((values - expected) * scale)[:, None], transform=transform_of(scaled)
        )


def _run(values: Array, forecast: dafw.Ensemble, problem: dafw.Problem) -> dafw.Ensemble:
    """The members that come of these starts, parameters, past states and normals, side by side."""
    columns = values.shape[1] - forecast.noise[0].size
    members = forecast.with_augmented(values[:, :columns])
    start = members.state.copy()
    for variable in problem.space.variables:  # the model may know no state beyond them
        own = start[:, problem.space.slices[variable.name]]
        if variable.lower is not None:
            own.clip(variable.lower, None, out=own)
        if variable.upper is not None:
            own.clip(None, variable.upper, out=own)
    return problem.with_start(members, start, values[:, columns:].reshape(forecast.noise.shape))
