"""Draws each estimated parameter's posterior against its prior."""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafw._results.description import QUANTILES
from dafw._results.plots.captions import label
from dafw._results.plots.layout import Panel, first_runs
from dafw._results.prior_curves import PriorCurve, stored_prior
from dafw._state import Sample
from dafw._support import Array, InputError, unknown_name, xr


def _draw_density(axes: Any, values: Array, weights: Array, bins: int, logarithmic: bool, **style: Any) -> Any:
    scaled = np.log(values) if logarithmic else values
    if not np.ptp(scaled) > 1e-12 * abs(scaled).max():
        return axes.axvline(values[0], color=style["color"])
    counts, edges = np.histogram(scaled, bins, weights=weights)
    return axes.stairs(counts / counts.max(), np.exp(edges) if logarithmic else edges, **style)


def _priors(runs: dict[str, xr.Dataset], name: str) -> list[PriorCurve]:
    """The distinct priors of a parameter, of those that the result tells."""
    curves = filter(None, (stored_prior(run, name) for run in runs.values()))
    return list({curve.values.tobytes(): curve for curve in curves}.values())


def _draw_posterior(axes: Any, last: xr.Dataset, key: str, logarithmic: bool, colour: str) -> tuple[Any, Any] | None:
    """Draw the members or else their quantiles, if the run has either. Returns the quantiles and the drawing."""
    kept = (last.weight > 0).values & last[key].notnull().values if key in last else np.zeros(0, dtype=bool)
    if kept.any():
        values, weights, bins = last[key].values[kept], last.weight.values[kept], max(5, int(kept.sum() ** 0.5))
        drawing = _draw_density(axes, values, weights, bins, logarithmic, color=colour, linewidth=1.5)
        return Sample(values, (), weights).quantiles(QUANTILES)[:, 0], drawing
    if not _has(last, f"{key}_quantile"):
        return None
    low, middle, high = last[f"{key}_quantile"].values
    drawing = axes.axvspan(low, high, color=colour, alpha=0.3)
    axes.axvline(middle, color=colour)
    return (low, middle, high), drawing


def _has(last: xr.Dataset, name: str) -> bool:
    return name in last and bool(last[name].notnull().any())


def _draw(runs: dict[str, xr.Dataset], name: str, entry: int | None, axes: Any) -> None:
    key, drawn, priors = f"parameter_{name}", {}, _priors(runs, name)
    logarithmic = bool(priors) and all(prior.is_logarithmic() for prior in priors)
    for prior in priors:
        values = prior.spread_evenly(entry or 0, 100_000)
        drawn["prior"] = _draw_density(axes, values, np.ones(len(values)), 80, logarithmic, color="0.85", fill=True)
    for number, (case, run) in enumerate(runs.items()):
        described = run[key if key in run else f"{key}_mean"]
        last = run.isel(time=np.flatnonzero(run.log_evidence.notnull())[-1])
        last = last if entry is None else last.isel({described.dims[-1]: entry})
        if posterior := _draw_posterior(axes, last, key, logarithmic, f"C{number}"):
            quantiles, drawing = posterior
            drawn[f"{case or 'posterior'}\n 90%: {quantiles[0]:.4g} to {quantiles[-1]:.4g}"] = drawing
        if _has(last, f"true_{name}"):
            drawn["truth"] = axes.axvline(last[f"true_{name}"].item(), color="k", linestyle="--", linewidth=1)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        if np.ptp(np.log10(axes.get_xlim())) < 2.5:
            axes.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
    axes.set(xlabel=label(described, name if entry is None else f"{name} {entry}"), ylabel="density / its peak")
    axes.legend(drawn.values(), [f" {text}" for text in drawn], fontsize=7, frameon=False)


def posterior_panels(result: xr.Dataset, show: Sequence[str]) -> list[Panel]:
    """A panel for each parameter, or for each of its entries, with the first seed of every case."""
    runs, sizes = first_runs(result), dict[str, Any]()
    for run in runs.values():
        sizes |= {name: prior.get("size") for name, prior in json.loads(run.configuration.item())["parameters"].items()}
    if not sizes:
        raise InputError("the result has no estimated parameters")
    for name in set(show) - sizes.keys():
        raise unknown_name("parameter", name, sizes)
    entries = [(name, entry) for name in show or sizes for entry in (range(sizes[name]) if sizes[name] else [None])]
    return [Panel(functools.partial(_draw, runs, *entry)) for entry in entries]
