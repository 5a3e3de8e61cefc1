"""Forecasts each station of some dye releases from the samples up to the peak at the station above.

python benchmarks/spill_forecasts.py FOLDER [SEED]

The folder has stations.csv (injection, x, discharge, mass), and for each injection a file (time, x, value, suspect).
Each river is forecast with priors that were fitted to the other rivers, and widened for one that they have not met.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

import dafw
from dafw_transport import spill

FEATURES = ("peak_time", "peak", "arrival", "departure")


class Dye(NamedTuple):
    river: str
    samples: pd.DataFrame
    stations: pd.DataFrame  # with the measured features

    def scenario(self, until: float = np.inf, **options) -> dafw.Scenario:
        known = self.samples[self.samples.time <= until]
        table = dafw.Observations(time=known.time, x=known.x, value=known.value)
        return spill(table, self.stations.x, self.stations.discharge, **{"mass": self.stations.mass[0]} | options)


def measured(curve: pd.DataFrame) -> pd.Series:
    """The peak, and the times at which the curve crosses a tenth of it, if the samples show them."""
    times, values = curve[curve.suspect == 0].sort_values("time")[["time", "value"]].to_numpy().T
    top, level = values.argmax(), values.max() / 10
    first, last = np.flatnonzero(values >= level)[[0, -1]]
    arrival = np.interp(level, values[[first - 1, first]], times[[first - 1, first]]) if first else np.nan
    departure = np.interp(level, values[[last + 1, last]], times[[last + 1, last]]) if last + 1 < len(times) else np.nan
    return pd.Series([times[top], values[top], arrival, departure], FEATURES)


def releases(folder: str) -> list[Dye]:
    found = []
    for name, stations in pd.read_csv(Path(folder, "stations.csv")).groupby("injection"):
        samples = pd.read_csv(Path(folder, f"{name}.csv"))
        features = pd.DataFrame([measured(curve) for _, curve in samples.groupby("x")])
        found.append(Dye(name.split("-")[0], samples, stations.reset_index(drop=True).join(features)))
    return found


def extrapolated(stations: pd.DataFrame, number: int) -> tuple[float, float]:
    """The time and height of a peak, at the last reach's speed and falling as t ** -0.9 / Q."""
    x, times = np.append(0, stations.x)[number - 1 :], np.append(0, stations.peak_time)[number - 1 :]
    when = times[1] + (x[2] - x[1]) * (times[1] - times[0]) / (x[1] - x[0])
    dilution = stations.discharge[number - 1] / stations.discharge[number]
    return when, stations.peak[number - 1] * (when / times[1]) ** -0.9 * dilution


def finished(scenario: dafw.Scenario, seed: int) -> dafw.Run:
    run = dafw.Run(scenario, seed)
    while not run.finished:
        run.step()
    return run


def forecasts(dye: Dye, seed: int, settings: dict) -> Iterator[dict]:
    for number, station in dye.stations[1:].iterrows():
        start = time.process_time()
        scenario = dye.scenario(dye.stations.peak_time[number - 1]).replace(settings)
        run = finished(scenario, seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the threshold is already reached")
            passage = dafw.passage(run, x=station.x, threshold=station.peak / 10)
        passage["arrival"] = passage.arrival.where(~passage.arrived, run.time)  # they count as the earliest
        row = {"river": dye.river, "x": station.x, "seconds": time.process_time() - start}
        for name in FEATURES:  # the members of smc have equal weights
            row |= dict(
                zip(
                    (f"{name}_5", f"{name}_50", f"{name}_95"),
                    np.nanquantile(passage[name], [0.05, 0.5, 0.95]),
                    strict=True,
                )
            )
        row["duration"] = np.nanmedian(passage.departure - passage.arrival)
        yield (
            row
            | station[list(FEATURES)].to_dict()
            | dict(zip(("plain_time", "plain_peak"), extrapolated(dye.stations, number), strict=True))
        )


def report(table: pd.DataFrame) -> None:
    for title, when, height in (
        ("dafw", table.peak_time_50, table.peak_50),
        ("extrapolation", table.plain_time, table.plain_peak),
    ):
        errors = abs(np.log(height / table.peak))
        hits = (abs(when / table.peak_time - 1) <= 0.1) & (errors <= np.log(1.5))
        print(f"{title}: {hits.sum()} hits of {len(table)}, mean absolute log error of the height {errors.mean():.3f}")
    for name in FEATURES:
        known = table.dropna(subset=name)
        inside, widths = (
            known[name].between(known[f"{name}_5"], known[f"{name}_95"]),
            known[f"{name}_95"] / known[f"{name}_5"],
        )
        print(f"{name}: {inside.mean():.2f} of {len(known)} inside the 90% interval, of factor {widths.median():.2f}")
    print(f"arrivals before the 5% quantile: {(table.arrival < table.arrival_5).sum()}")
    print(f"median duration over the measured: {(table.duration / (table.departure - table.arrival)).median():.2f}")
    print(f"median processor time: {table.seconds.median():.2f} s")


def speed_law(dyes: list[Dye]) -> dict[str, float]:
    """The likeliest law of the reaches' speeds, as the peaks show them. Each release has a level of its own."""

    def misfit(constants: np.ndarray) -> float:
        speed, exponent, deviation, correlation = constants
        total = 0.0
        for _, _, stations in dyes:
            speeds = np.diff(stations.x, prepend=0) / np.diff(stations.peak_time, prepend=0)
            misses = np.log(speeds / speed) - exponent * np.log(stations.discharge / 15)
            covariance = np.log(2) ** 2 + deviation**2 * linalg.toeplitz(correlation ** np.arange(len(speeds)))
            total -= stats.multivariate_normal(cov=covariance).logpdf(misses)
        return total

    best = optimize.minimize(misfit, [1, 0.3, 0.3, 0.3], bounds=[(0.1, 9), (0, 1), (0.05, 2), (0, 0.9)]).x
    return dict(zip(("speed", "exponent", "deviation", "correlation"), best, strict=True))


def fitted(dye: Dye) -> dict[str, np.ndarray]:
    """The logarithms of the parameters (member, ...) that fit all of a release, under priors that say little."""
    vague = {"width": (0.1, 2), "tail": (1, 2), "loss": (0.2, 3)}
    settings = {
        f"parameters.{name}": dafw.LogNormal(median=median, factor=factor) for name, (median, factor) in vague.items()
    }
    settings |= {
        f"parameters.{name}_factor.factor": factor
        for name, factor in {"width": 1.4, "loss": 1.7, "discharge": 1.15}.items()
    }
    settings["parameters.mass"] = dafw.LogNormal(median=dye.stations.mass[0], factor=1.15)
    scenario = dye.scenario().replace(settings | {"parameters.speed_factor.factor": 1.5})
    result = scenario.run().isel(time=-1)
    return {name: np.log(result[f"parameter_{name}"].values) for name in scenario.parameters}


def constants(dyes: list[Dye], fits: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """The priors' constants: the mean and the spread of what the releases' fits found."""
    found = speed_law(dyes)
    for name in ("width", "tail", "loss"):
        values = np.concatenate([fit[name] for fit in fits])
        found |= {f"{name}.median": np.exp(values.mean()), f"{name}.factor": np.exp(values.std())}
    for name in ("width_factor", "loss_factor", "discharge_factor"):
        found[f"{name}.factor"] = np.exp(np.sqrt(np.mean(np.hstack([fit[name] for fit in fits]) ** 2)))
    return found


def widened(found: dict[str, float], rivers: int) -> dict[str, float]:
    """The constants for a further river, whose 90% intervals are those of the predictive law of a normal model.

    Releases in one river share its reaches, so it is the rivers that count as independent. Where their mean and
    their spread were both estimated, the law is Student's with one degree of freedom fewer than the rivers, on a
    scale that is wider by the root of (rivers + 1) / (rivers - 1). A reach's factor has the known mean 1, which
    leaves the scale as it is and costs no degree of freedom.
    """
    normal = stats.norm.ppf(0.95)
    of_river = stats.t.ppf(0.95, rivers - 1) / normal * np.sqrt((rivers + 1) / (rivers - 1))
    of_reach = stats.t.ppf(0.95, rivers) / normal
    wider = {f"{name}.factor": found[f"{name}.factor"] ** of_river for name in ("width", "tail", "loss")}
    wider |= {path: value**of_reach for path, value in found.items() if path.endswith("_factor.factor")}
    return found | wider | {"deviation": found["deviation"] * of_reach}


def settings_from(found: dict[str, float], dye: Dye) -> dict[str, float]:
    return {f"parameters.{path}": value for path, value in found.items() if "." in path} | {
        "model.speed_exponent": found["exponent"],
        "parameters.speed.median": found["speed"] * (dye.stations.discharge[0] / 15) ** found["exponent"],
        "parameters.speed_factor.factor": np.exp(found["deviation"]),
        "parameters.speed_factor.correlation": found["correlation"],
    }


def main(folder: str, seed: str = "100") -> None:
    dyes, rows = releases(folder), []
    fits = [fitted(dye) for dye in dyes]
    rivers = len({dye.river for dye in dyes})
    shipped = widened(constants(dyes, fits), rivers)
    print("from all rivers:", {name: round(float(value), 3) for name, value in shipped.items()})
    for dye in dyes:
        others = [number for number, other in enumerate(dyes) if other.river != dye.river]
        found = constants([dyes[number] for number in others], [fits[number] for number in others])
        rows += forecasts(dye, int(seed), settings_from(widened(found, rivers - 1), dye))
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
