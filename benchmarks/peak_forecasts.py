"""Forecasts each station's peak from the samples up to the peak at the station above it.

python benchmarks/peak_forecasts.py EXPERIMENT OBSERVATIONS [CASE] [SEED]
"""

import itertools
import sys

import numpy as np

import dafw

LEVELS = (0.05, 0.5, 0.95)


def measured_peaks(table: dafw.Observations) -> list[tuple[float, float, float]]:
    """Place, time and height of each station's largest sample, from upstream down."""
    rows = [np.where(table.x == place, table.value, -np.inf).argmax() for place in np.unique(table.x)]
    return [(table.x[row], table.time[row], table.value[row]) for row in rows]


def forecast_peak(run: dafw.Run, place: float) -> np.ndarray:
    """Quantiles (level, time then height) of the members' coming peaks at a place."""
    space, weights = run.scenario.model.space, run.ensemble.weights.values
    last = run.scenario.observations.time[-1]
    leads, peaks = last / 2000 * np.arange(20_000), np.zeros((len(weights), 2))
    for lead, later in zip(leads, run.forecast(leads), strict=True):
        values = space.interpolate(later.state, np.array([[place]]))[:, 0]
        rising = values > peaks[:, 1]
        peaks[rising] = np.column_stack([np.full(rising.sum(), run.time + lead), values[rising]])
        if weights @ (values < peaks[:, 1] / 2) > 0.99:  # the rest lie beyond the interval
            break
    return dafw.Sample(peaks, weights=weights).quantiles(LEVELS)


def forecast_peaks(scenario: dafw.Scenario, seed: int) -> list[np.ndarray]:
    """The forecast for every station but the first, made at the time of the peak at the station above."""
    run, peaks, found = dafw.Run(scenario, seed), measured_peaks(scenario.observations), []
    for (_, cutoff, _), (place, _, _) in itertools.pairwise(peaks):
        while run.time < cutoff:
            run.step()
        found.append(forecast_peak(run, place))
    return found


def hit(forecast: np.ndarray, time: float, height: float) -> bool:
    """Whether the median is within 10% in time and a factor of 1.5 in height."""
    return bool(abs(forecast[1, 0] / time - 1) <= 0.1 and 1 / 1.5 <= forecast[1, 1] / height <= 1.5)


def main(experiment: str, path: str, case: str = "particle", seed: str = "0") -> None:
    scenario = dafw.load_experiment(experiment)[case].replace(observations=dafw.read_observations(path), truth=None)
    peaks = [(0.0, 0.0, 0.0), *measured_peaks(scenario.observations)]
    filtered = forecast_peaks(scenario, int(seed))
    free = [forecast_peak(dafw.Run(scenario, int(seed)), place) for place, _, _ in peaks[2:]]

    def band(quantiles: np.ndarray) -> str:
        return f"{quantiles[1]:.3g} ({quantiles[0]:.3g} to {quantiles[2]:.3g})"

    print("| x | time: measured | forecast | free | last speed | height: measured | forecast | free | hit |")
    print("|---" * 9 + "|")
    for number, (ours, prior) in enumerate(zip(filtered, free, strict=True)):
        (x0, t0, _), (x1, t1, _), (x, time, height) = peaks[number : number + 3]
        plain = t1 + (x - x1) * (t1 - t0) / (x1 - x0)
        cells = [f"{x:g}", f"{time:g}", band(ours[:, 0]), band(prior[:, 0]), f"{plain:.3g}", f"{height:.3g}"]
        cells += [band(ours[:, 1]), band(prior[:, 1]), "yes" if hit(ours, time, height) else "no"]
        print("| " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main(*sys.argv[1:])
