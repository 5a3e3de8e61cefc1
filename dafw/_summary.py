"""Reduces scores over time, and compares cases."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dafw._errors import InputError, unknown_name

if TYPE_CHECKING:
    import xarray as xr


def summarise(result: xr.Dataset) -> xr.Dataset:
    """Each score over the times after the spin-up, for each case and seed.

    That is its mean, or the worst value for `minimum` and `mass_drift`, and the last `log_evidence`.
    """
    import xarray as xr

    if not isinstance(result, xr.Dataset):
        raise InputError(f"a summary needs a result, not {type(result).__name__}; open a file with xarray.open_dataset")
    summary = {}
    for name, score in result.data_vars.items():
        how = score.attrs.get("dafw_summary")
        if how is None or "time" not in score.dims:
            continue
        if how != "mean":  # fmin and fmax pass over missing values without a warning
            summary[name] = score.reduce((np.fmin if how == "min" else np.fmax).reduce, "time", keep_attrs=True)
            continue
        scored = score.where(score.time > result.scored_after) if "scored_after" in result else score
        summary[name] = scored.mean("time", keep_attrs=True)
    if "log_evidence" in result:
        evidence = result.log_evidence
        reached = evidence.notnull().cumsum("time")
        last = evidence.where(reached == reached.max("time"))
        summary["log_evidence"] = last.mean("time", keep_attrs=True)
    # The scores of a run that stopped early cover other times, and cannot be compared.
    return xr.Dataset(summary).where(result.failure == "") if "failure" in result else xr.Dataset(summary)


def compare(result: xr.Dataset, baseline: str, score: str = "crps", confidence: float = 0.95) -> xr.Dataset:
    """Each case's summary `score` minus that of the `baseline` case, paired by seed.

    Returns the mean `difference` with the `lower` and `upper` ends of its Student-t interval. Cases share
    their truth and observations seed by seed, so pairing removes much of the noise.
    """
    import xarray as xr
    from scipy.special import stdtrit

    summary = summarise(result)
    if "case" not in result.dims or result.sizes.get("seed", 0) < 2:
        raise InputError("a comparison needs the result of run_experiment, with at least two seeds")
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}")
    if score not in summary:
        raise unknown_name("score", score, map(str, summary))
    if baseline not in summary.case:
        raise unknown_name("case", baseline, summary.case.values)
    differences = summary[score] - summary[score].sel(case=baseline, drop=True)
    pairs, mean = differences.count("seed"), differences.mean("seed")
    freedom = (pairs - 1).where(pairs > 1)
    deviation = (((differences - mean) ** 2).sum("seed") / freedom) ** 0.5
    margin = stdtrit(freedom, (1 + confidence) / 2) * deviation / pairs**0.5
    found = {"difference": mean, "lower": mean - margin, "upper": mean + margin, "seeds": pairs}
    attributes = {"score": score, "baseline": baseline, "confidence": confidence}
    return xr.Dataset(found).drop_attrs().assign_attrs(attributes)
