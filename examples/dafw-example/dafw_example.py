"""A limiter and a filter that dafw finds through this package's entry point."""

import attrs
import numpy as np

import dafw


class Umist(dafw.Limiter):
    """The UMIST limiter."""

    @staticmethod
    def psi(r: float) -> float:
        return max(0.0, min(2 * r, 0.25 + 0.75 * r, 0.75 + 0.25 * r, 2.0))


@attrs.frozen(kw_only=True)
class DEnKF(dafw.Filter):
    """The deterministic EnKF, which updates the anomalies with half the Kalman gain."""

    inflation: float = dafw.fields.positive(1.0)

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        members, predicted = forecast.augmented, problem.predict(forecast.state)
        mean, expected = members.mean(axis=0), predicted.mean(axis=0)
        values, variance = problem.as_gaussian(expected)
        anomalies, seen = members - mean, predicted - expected
        gain = np.linalg.solve(seen.T @ seen + (len(members) - 1) * np.diag(variance), seen.T @ anomalies)
        analysed = mean + (values - expected) @ gain + self.inflation * (anomalies - seen @ gain / 2)
        return dafw.Analysis(forecast.with_augmented(analysed))


@dafw.hookimpl
def dafw_components() -> dict[str, type[dafw.Component]]:
    """Register both under the names that users will type."""
    return {"umist": Umist, "denkf": DEnKF}
