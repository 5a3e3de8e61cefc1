"""Draws scores: against time, against a swept setting, and as rank histograms."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafw._results.plots.captions import label, label_times, titled
from dafw._results.plots.layout import Panel, by_case, case_dimensions, draw_band, split
from dafw._results.plots.one_variable import SCORES, clock_of, each_variable, grid_of
from dafw._results.summary import summarise
from dafw._support import Array, InputError, stream, unknown_name, xr

_MOST_BINS = 20


def _seeds(values: xr.DataArray) -> str:
    return f"mean and 10-90% of {values.sizes['seed']} seeds" if values.sizes["seed"] > 1 else ""


def _legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    if len(names) > 1:  # given apart, because a label that starts with an underscore would be left out
        axes.legend(lines, [f" {name}" for name in names], fontsize=7, frameon=False)


def draw_scores(axes: Any, cases: dict[str, xr.Dataset], name: str, what: str) -> list[Any]:
    """One score against time, with a line for each case. The lines are returned."""
    lines = []
    for case in cases.values():
        score = case[name].compute().dropna("time", how="all")
        lines.append(draw_band(axes, score.time, score))
    axes.set(ylabel=label(score, what), title=_seeds(score), ylim=(min(0, axes.dataLim.ymin * 1.05), None))
    label_times(axes.xaxis, score.time)
    return lines


def _chosen(result: xr.Dataset, known: Sequence[str], show: Sequence[str], variables: Sequence[str]) -> list[str]:
    """The scores that were asked for, each for every chosen variable, or else the CRPS and the RMSE."""
    found, variables = [], [name for name, _ in each_variable(result, variables)]
    for name in show or SCORES:
        own = [item for item in (name, *(f"{name}_{variable}" for variable in variables)) if item in known]
        if show and not own:
            raise unknown_name("score", name, known)
        found += own
    if not found:
        raise InputError(f"the result has no CRPS or RMSE; choose with show= among {', '.join(known)}")
    return found


def score_panels(result: xr.Dataset, variables: Sequence[str], show: Sequence[str]) -> list[Panel]:
    """A panel for each score, or for any diagnostic that is one number at a time."""
    cases, runs = by_case(result), result.log_evidence.dims

    def draw(name: str, axes: Any) -> None:
        _legend(axes, draw_scores(axes, cases, name, name), list(cases))

    known = [str(name) for name, values in result.data_vars.items() if values.dims == runs]
    return [Panel(functools.partial(draw, name)) for name in _chosen(result, known, show, variables)]


def sweep_panels(result: xr.Dataset, variables: Sequence[str], show: Sequence[str]) -> list[Panel]:
    """A panel for each summary score against the last sweep, with a line for each case and other swept value."""
    dimensions, summary = case_dimensions(result), summarise(result).compute()
    if not (swept := [name for name in dimensions if name != "case"]):
        raise InputError("the result has no sweep; run it with --sweep, or with sweep= in Python")
    across = swept[-1]
    if numeric := summary[across].dtype.kind in "iuf":
        summary = summary.sortby(across)
    alike = [name for name in dimensions if name != across and summary.sizes[name] == 1]
    parts = split(summary.squeeze(alike), [name for name in dimensions if name not in (across, *alike)])
    places = summary[across].values

    def draw(name: str, axes: Any) -> None:
        lines = [
            draw_band(axes, places if numeric else places.astype(str), part[name], marker="o")
            for part in parts.values()
        ]
        if numeric and 0 < 20 * places[0] < places[-1]:
            axes.set_xscale("log")
            shown = places[:: len(places) // 10 + 1]
            axes.set_xticks(shown, [f"{place:g}" for place in shown])
            axes.minorticks_off()
        axes.set(xlabel=across, ylabel=label(summary[name], name), title=_seeds(next(iter(parts.values()))[name]))
        _legend(axes, lines, list(parts))

    known = [str(name) for name, values in summary.data_vars.items() if set(values.dims) <= {*dimensions, "seed"}]
    return [Panel(functools.partial(draw, name)) for name in _chosen(result, known, show, variables)]


def _ranks_of_truth(case: xr.Dataset) -> Array:
    """The share of cells and times at each rank, with ties broken at random."""
    clock, rng, total = clock_of(case), stream(0, "ranks", 0), np.zeros(0)
    for seed in range(case.sizes["seed"]):  # one at a time, as the members may be large
        run = case.isel(seed=seed)
        run = run.sel({clock: run[clock] > run.scored_after}) if "scored_after" in run else run
        weights = run.weight.sel(time=run[clock]).compute()
        state, truth = run.state.compute(), run.truth.compute()
        count = int(state.notnull().any([clock, *grid_of(run)]).sum())
        below, tied = (
            (side * weights).sum("member").where(truth.notnull()).values for side in (state < truth, state == truth)
        )
        ranks = ((count * below + rng.random(below.shape) * (count * tied + 1)) / (count + 1))[np.isfinite(below)]
        if ranks.size:
            counts = np.histogram(ranks, len(total) or min(count + 1, _MOST_BINS), (0, 1))[0]
            total = counts + (total if len(total) else 0)
    return np.asarray(total / max(total.sum(), 1))


def _draw_ranks(case: xr.Dataset, name: str, axes: Any) -> None:
    score = "_".join(filter(None, ["rank_histogram", case.attrs["dafw_variable"]]))
    if score in case and case[score].notnull().any():
        shares = summarise(case)[score].mean("seed").dropna("rank_histogram_bin").values
    elif "truth" in case and "state" in case:
        shares = _ranks_of_truth(case)
    else:
        raise InputError('ranks need a twin that kept its members, or else "rank-histogram" among the metrics')
    if len(shares):
        axes.stairs(shares * len(shares), np.linspace(0, 1, len(shares) + 1), fill=True, alpha=0.7)
    axes.axhline(1, color="k", linestyle="--", linewidth=0.8)
    axes.set(title=titled(case, name), xlabel="share of the members below", ylabel="frequency / expected")


def rank_panels(result: xr.Dataset, variables: Sequence[str]) -> list[Panel]:
    """A rank histogram for each variable and case, over all its seeds."""
    return [
        Panel(functools.partial(_draw_ranks, case, name), "ranks")
        for _, view in each_variable(result, variables)
        for name, case in by_case(view).items()
    ]
