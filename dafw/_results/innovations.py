"""What one run's result says of forecast, analysis and observations, in a few flat columns."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from dafw._observing import SECONDS, degrees_of
from dafw._observing.persistence import correlation_of, persistence
from dafw._results.description import PERSISTENCE, WHITENED
from dafw._results.netcdf import require_result
from dafw._results.scored import along, place_names
from dafw._support import AnyArray, Array, Indices, InputError, Mask, xr

_BLOCK_VALUES = 2**18


def each_run(result: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Every run, with its case, seed and swept values."""
    require_result(result, "this")
    return along(result, [str(name) for name in result.log_evidence.dims if name != "time"])


def moments(run: xr.Dataset, name: str, weights: str, times: Indices) -> tuple[Array, Array]:
    """The weighted mean and variance of a variable whose rows belong to these `times`, from members or summaries."""
    summary = run.get(f"{name}_mean")
    if summary is not None and (name not in run or summary.notnull().any()):
        return summary.values, run[f"{name}_spread"].values ** 2
    members = run[name].variable
    size, blocks = max(1, _BLOCK_VALUES // math.prod(members.shape[1:])), []
    for first in range(0, len(times), size):
        values, own = members[first : first + size].values, times[first : first + size]
        shares = run[weights].variable[own.min() : own.max() + 1].values[own - own.min()]
        shares = shares.reshape(shares.shape + (1,) * (values.ndim - 2))
        values = np.where(shares > 0, values, 0)  # padding is NaN
        mean = (shares * values).sum(axis=1)
        blocks.append((mean, (shares * (values - mean[:, None]) ** 2).sum(axis=1)))
    means, variances = zip(*blocks, strict=True)
    return np.concatenate(means), np.concatenate(variances)


@attrs.frozen(eq=False, slots=False)
class Innovations:
    """One row for each observation that a run has reached, in the order of time."""

    labels: AnyArray  # of every time of the result
    settings: dict[str, Any]
    time: Indices  # the first of its analysis, because the rows of a window share one forecast
    own_time: Indices
    station: AnyArray
    variable: AnyArray
    value: Array
    scale: Array
    forecast: Array
    forecast_variance: Array
    analysis: Array
    analysis_variance: Array
    below_limit: Mask
    rejected: Mask
    withheld: Mask
    persistence: Array  # the correlation of an error with its station's previous one
    in_space: Mask  # whether it is correlated with those of other places
    whitened_columns: Array  # (row, 4), as in `WHITENED`; NaN where the run has recorded none

    @classmethod
    def of(cls, run: xr.Dataset) -> Innovations:
        """Those of one run."""
        kept = "forecast_mean" in run or {"forecast", "forecast_weight", "weight"} <= set(run.variables)
        if not kept or not {"configuration", "observation_value", "observation_time"} <= set(run.variables):
            raise InputError("a diagnosis needs the result's observations, forecasts, weights and configuration")
        time = run.indexes["time"].get_indexer(run.observation_time.values)
        rows = np.flatnonzero((time >= 0) & run.observation_value.notnull().values)

        def marked(name: str) -> Any:
            return run[name].values == 1 if name in run else np.zeros(len(time), dtype=bool)

        settings, stations = json.loads(run.configuration.item()), _stations(run)
        variables = run.observation_variable.values if "observation_variable" in run else np.full(len(time), "")
        columns: tuple[AnyArray, ...] = (
            _first_of_analysis(run, time),
            time,
            stations,
            variables,
            run.observation_value.values
            - (np.nan_to_num(run.observation_bias.values) if "observation_bias" in run else 0),
            run.observation_sigma.values,
            *moments(run, "forecast", "forecast_weight", time.clip(0)),
            *moments(run, "analysis", "weight", time.clip(0)),
            *(marked(f"observation_{name}") for name in ("below_limit", "rejected", "withheld")),
            *_correlation(run, settings, stations, variables),
        )
        return cls(run.time.values, settings, *(column[rows] for column in columns))

    @functools.cached_property
    def whitened(self) -> Innovations:
        """The same rows, with the correlation of their errors taken out where the run has recorded that."""
        done = ~np.isnan(self.whitened_columns[:, 0])
        if not done.any():
            return self
        innovation, forecast_spread, residual, analysis_spread = self.whitened_columns.T * self.scale
        return attrs.evolve(
            self,
            forecast=np.where(done, self.value - innovation, self.forecast),
            forecast_variance=np.where(done, forecast_spread**2, self.forecast_variance),
            analysis=np.where(done, self.value - residual, self.analysis),
            analysis_variance=np.where(done, analysis_spread**2, self.analysis_variance),
            persistence=self.persistence * ~done,
            in_space=self.in_space & ~done,
        )

    @property
    def assimilates(self) -> bool:
        """False for a free ensemble."""
        # Releases up to 0.2.0 tell a free ensemble only by its class.
        return not self.settings.get("free", self.settings["filter"]["class"] == "dafw_particle.Free")

    def by_variable(self) -> Iterator[tuple[str, Innovations]]:
        """The rows of each observed variable, as sizes in unlike units cannot be stated together."""
        for name in np.unique(self.variable).tolist():
            rows = self.variable == name
            columns = [getattr(self, field.name)[rows] for field in attrs.fields(Innovations)[2:]]
            yield name, self if rows.all() else Innovations(self.labels, self.settings, *columns)

    @functools.cached_property
    def degrees(self) -> Array:
        """The errors' degrees of freedom, which are infinite unless they follow Student's t."""
        return degrees_of(self.settings["likelihood"], self.variable, len(self.time))

    @functools.cached_property
    def standard(self) -> Array:
        """Observation minus forecast, scaled to be standard normal when all is well."""
        standard = (self.value - self.forecast) / np.sqrt(self.forecast_variance + self.scale**2)
        if (normal := self.degrees == math.inf).all():
            return np.asarray(standard)
        degrees = np.where(normal, 1e12, self.degrees)
        # Wallace's approximation to the normal deviate of the same tail probability
        tail = np.sqrt(degrees * np.log1p(standard**2 / degrees))
        return np.asarray(np.sign(standard) * tail * (8 * degrees + 1) / (8 * degrees + 3))

    @functools.cached_property
    def shared(self) -> Array:
        """The share of an innovation's variance that is the forecast's. Two correlate by at most that."""
        return np.asarray(self.forecast_variance / (self.forecast_variance + self.scale**2))

    @functools.cached_property
    def measured(self) -> Mask:
        """The rows that can be judged. A zero that was forecast as zero, as ahead of a plume, shows nothing."""
        return np.asarray(~self.below_limit & (abs(self.standard) > 1e-6))

    @functools.cached_property
    def assimilated(self) -> Mask:
        """Those of them that the filter used."""
        return self.measured & ~self.rejected & ~self.withheld

    def sums(self, values: Any, rows: Mask) -> Array:
        """The sum of `values` over these rows, for every time."""
        chosen = np.broadcast_to(values, rows.shape)[rows]
        return np.asarray(np.bincount(self.time[rows], chosen, len(self.labels)), dtype=float)

    def means(self, values: Any, rows: Mask) -> Array:
        """The same as a mean, which is zero for a time with no row."""
        return np.asarray(self.sums(values, rows) / self.sums(1.0, rows).clip(1))

    @property
    def news(self) -> Array:
        """How much of an independent value a row adds to its station's series."""
        return (1 - self.persistence) / (1 + self.persistence)

    def worth(self, rows: Mask) -> Array:
        """At least how much of an independent error each of these rows has. At worst, places share just one."""
        if not self.in_space.any():
            return self.news
        sharing = np.bincount(self.own_time[rows & self.in_space], minlength=len(self.labels))[self.own_time]
        return self.news / np.where(self.in_space, sharing.clip(1), 1)

    def independent(self, rows: Mask) -> Array:
        """For every time, at least how many independent squares these rows are worth."""
        count = self.sums(self.worth(rows), rows)
        return np.asarray(count / (1 + (count - 1).clip(0) * self.means(self.shared**2, rows)))


def _correlation(
    run: xr.Dataset, settings: dict[str, Any], stations: AnyArray, variables: AnyArray
) -> tuple[Array, Mask, Array]:
    """The last three columns of `Innovations`. Rows that an earlier release has stored have only the settings."""
    in_space, time_scales = correlation_of(settings["likelihood"], variables, len(stations))
    if not (in_space.any() or time_scales.any()):
        return time_scales, in_space, np.broadcast_to(np.nan, (len(stations), len(WHITENED)))
    missing = np.full(len(stations), np.nan)
    recorded, *whitened = (run[name].values if name in run else missing for name in (PERSISTENCE, *WHITENED))
    times = run.observation_time.values
    if times.dtype.kind in "Mm":  # a unit that is not among the settings is taken as a day, which raises no false alarm
        times = (times - times[0]) / np.timedelta64(SECONDS.get(settings["model"].get("time_units"), 86400), "s")
    stated = persistence(zip(variables, stations, strict=True), times, time_scales)
    return np.where(np.isnan(recorded), stated, recorded), in_space, np.stack(whitened, axis=1)


def _first_of_analysis(run: xr.Dataset, time: Indices) -> Indices:
    # The model's runs are counted at the last time of each analysis. It need not run to reach the very first time.
    ends = (
        np.flatnonzero((run.model_runs.values > 0) | (np.arange(run.sizes["time"]) == 0)) if "model_runs" in run else ()
    )
    if len(ends) < 2:
        return time
    analysis, first = np.searchsorted(ends, time), np.full(len(ends) + 1, run.sizes["time"])
    np.minimum.at(first, analysis[time >= 0], time[time >= 0])
    return np.asarray(first[analysis])


def _stations(run: xr.Dataset) -> AnyArray:
    """Each row's station, or else its place, or else "" if it has neither."""
    axes = place_names(run)
    places = np.stack([run[f"observation_{name}"].values for name in axes] or [run.observation_value * np.nan], axis=1)
    distinct, index = np.unique(np.nan_to_num(places, nan=np.inf), axis=0, return_inverse=True)
    texts = [", ".join(f"{a} = {b:g}" for a, b in zip(axes, place, strict=False) if b < np.inf) for place in distinct]
    by_place = np.array(texts, dtype=object)[index.ravel()]
    names = run.observation_station.values if "observation_station" in run else ""
    return np.where(names == "", by_place, names)
