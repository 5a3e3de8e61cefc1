"""Reduces scores over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


def summarise(result: xr.Dataset) -> xr.Dataset:
    """Each score over the times after the spin-up, for each case and seed.

    That is its mean, or the worst value for `minimum` and `mass_drift`, and the last `log_evidence`.
    """
    import xarray as xr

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
    return xr.Dataset(summary)
