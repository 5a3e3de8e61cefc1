"""Reduces scores over time, and compares cases."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np

from dafw._results.scored import after_spin_up, against_measurements, differing_inputs, points, same_rows
from dafw._support import DafwWarning, InputError, special, unknown_name, xr


def _ratio_terms(result: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    ratio = result[name]
    # Format 1 kept the ratio alone. Its error is the rmse; failing that, the spread is taken to be steady.
    error = result.get(name.replace("spread_over_error", "rmse"), 1 / ratio)
    spread = (ratio * error).fillna(error * 0 + 1)
    if f"{name}_numerator" not in result:
        return spread, error
    return result[f"{name}_numerator"].fillna(spread), result[f"{name}_denominator"].fillna(error)


def _pooling(score: xr.DataArray) -> str | None:
    """How a score is summarised. Older files do not say so for these two kinds."""
    if "dafw_pooling" in score.attrs:
        return str(score.attrs["dafw_pooling"])
    if str(score.name).endswith("spread_over_error"):
        return "ratio"
    return "squares" if score.attrs.get("long_name", "").startswith("root-mean-square error of the me") else None


def _over_time(result: xr.Dataset, name: str, counted: xr.DataArray | bool) -> xr.DataArray:
    score = result[name]
    pooling = _pooling(score)
    weights = points(result, name) if pooling else None
    if weights is None and pooling != "ratio":
        return (score if counted is True else score.where(counted)).mean("time", keep_attrs=True)
    weights = (score.notnull() & counted) * (1 if weights is None else weights)
    if pooling == "ratio":
        top, bottom = ((term**2 * weights).sum("time") for term in _ratio_terms(result, name))
        pooled = ((top / bottom) ** 0.5).where((top != 0) | (bottom != 0), 1)
    elif pooling == "squares":
        pooled = ((score**2 * weights).sum("time") / weights.sum("time")) ** 0.5
        pooled = pooled.where(against_measurements(result, name), score.where(counted).mean("time"))
    else:
        pooled = (score * weights).sum("time") / weights.sum("time")
    return pooled.where(weights.any("time")).assign_attrs(score.attrs)


def summarise(result: xr.Dataset) -> xr.Dataset:
    """Each score over the times after the spin-up, for each case and seed.

    The CRPS, coverage and ranks are means over all scored points, and `spread_over_error` is the ratio of the pooled
    spread and error. Against measurements, `rmse` and `member_rmse` are the root of the mean square over all times
    and points. Against a truth they are time means, like the other scores. `minimum` and `mass_drift` are the worst.
    `log_evidence` is the last, and `rejected` and `failed_members` are counts over the whole run.
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"a summary needs a result, not {type(result).__name__}; open a file with xarray.open_dataset")
    summary = {}
    for name, score in result.data_vars.items():
        how = score.attrs.get("dafw_summary")
        if how is None or "time" not in score.dims:
            continue
        if how == "mean":
            summary[name] = _over_time(result, str(name), after_spin_up(result))
        else:  # fmin and fmax pass over missing values without a warning
            summary[name] = score.reduce((np.fmin if how == "min" else np.fmax).reduce, "time", keep_attrs=True)
    for name in sorted({"rejected", "failed_members"} & set(map(str, result))):
        summary[name] = result[name].sum("time", keep_attrs=True)
    if "log_evidence" in result:
        evidence = result.log_evidence
        reached = evidence.notnull().cumsum("time")
        last = evidence.where(reached == reached.max("time"))
        summary["log_evidence"] = last.mean("time", keep_attrs=True)
    # The scores of a run that stopped early cover other times, and cannot be compared.
    return xr.Dataset(summary).where(result.failure == "") if "failure" in result else xr.Dataset(summary)


def _differences(result: xr.Dataset, baseline: str, name: str, summary: xr.DataArray) -> xr.DataArray:
    """Each case's summary minus the baseline's, over the times at which the two were scored alike."""
    whole = summary - summary.sel(case=baseline, drop=True)
    if (shared := same_rows(result, baseline, name)) is None:
        return whole
    own, theirs = result, result.sel(case=baseline, drop=True)
    paired = _over_time(own, name, shared) - _over_time(theirs, name, shared)
    return xr.where(shared.any("time") & whole.notnull(), paired, whole)  # type: ignore[no-any-return,no-untyped-call]


def warn_of_unlike_cases(result: xr.Dataset, baseline: str, score: str) -> None:
    """Warn of each way in which cases were not scored on the baseline's observations and truth."""
    for message in differing_inputs(result, baseline, score):
        warnings.warn(message, DafwWarning, stacklevel=3)


def warn_of_unlike_sweeps(result: xr.Dataset, sweeps: Iterable[str]) -> None:
    """Warn of each of these dimensions along which the runs were not scored on one truth and the same observations."""
    scores = [str(name) for name, item in result.items() if item.attrs.get("dafw_summary") == "mean"]
    scores = [name for name in scores if "time" in result[name].dims]
    by_variable = {result[name].attrs.get("dafw_variable"): name for name in reversed(scores)}  # the first of each
    for sweep in sweeps:
        labels = [f"{sweep}={label}" for label in result[sweep].values]
        as_cases = result.rename({"case": "own_case"}).rename({sweep: "case"}).assign_coords(case=labels)
        messages = (text for score in by_variable.values() for text in differing_inputs(as_cases, labels[0], score))
        if len(labels) > 1 and (message := next(messages, None)):
            warnings.warn(message, DafwWarning, stacklevel=3)


def compare(result: xr.Dataset, baseline: str, score: str = "crps", confidence: float = 0.95) -> xr.Dataset:
    """Each case's summary `score` minus that of the `baseline` case, paired by seed.

    Returns the mean `difference` with the `lower` and `upper` ends of its Student-t interval. Pairing removes much
    of the noise where cases share their truth and observations, and there is a warning where they do not. A case
    is then compared at the times that it shares with the baseline, if there are any.
    """
    summary = summarise(result)
    if "case" not in result.dims or result.sizes.get("seed", 0) < 2:
        raise InputError("a comparison needs the result of run_experiment, with at least two seeds")
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}")
    if score not in summary:
        raise unknown_name("score", score, map(str, summary))
    if baseline not in summary.case:
        raise unknown_name("case", baseline, summary.case.values)
    warn_of_unlike_cases(result, baseline, score)
    differences = _differences(result, baseline, score, summary[score])
    pairs, mean = differences.count("seed"), differences.mean("seed")
    freedom = (pairs - 1).where(pairs > 1)
    deviation = (((differences - mean) ** 2).sum("seed") / freedom) ** 0.5
    margin = special.stdtrit(freedom, (1 + confidence) / 2) * deviation / pairs**0.5
    found = {"difference": mean, "lower": mean - margin, "upper": mean + margin, "seeds": pairs}
    attributes = {"score": score, "baseline": baseline, "confidence": confidence}
    return xr.Dataset(found).drop_attrs().assign_attrs(attributes)
