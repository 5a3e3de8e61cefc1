"""Tells from a result, with no truth, whether a filter has failed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from dafw._observing import LOST_ADVICE, time_text
from dafw._results import statistics_diagnosis, symptoms
from dafw._results.innovations import Innovations, each_run
from dafw._results.netcdf import opened_result
from dafw._results.statistics_file import is_statistics
from dafw._support import PathLike, xr

ADVICE = {
    "failed": "Mend the cause, and run it again with --resume.",
    "lost": LOST_ADVICE,
    "collapse": "Use more members, tempering with a jitter, or a local Kalman filter. The errors may be too small.",
    "overconfident": "Inflate the ensemble, localise a small one, give the model more noise, or state larger errors.",
    "underconfident": "Use less inflation or model noise, or state smaller observation errors.",
    "observation-error": "Mend the other findings first, as it takes up their errors. Then try the estimate as sigma.",
    "bias": "Check the station's place, units and calibration. If many are off, suspect model or filter.",
    "bound": "Widen the bound if it is not physical. Otherwise the parameter makes up for a fault of the model.",
}


@attrs.frozen(kw_only=True)
class Finding:
    """One sign that a run has gone wrong.

    Attributes:
        kind: "failed", "lost", "collapse", "overconfident", "underconfident", "observation-error", "bias" or "bound".
            The statistics of `analyse` may also give "unused", "units" and "worse".
        run: the case, seed and swept values by name, for `result.sel`. Empty for the result of one run.
        since: the time at which it began, or None for a single analysis.
        message: what was seen.
        advice: what to try.
    """

    kind: str
    run: Mapping[str, Any]
    since: Any
    message: str
    advice: str

    def __str__(self) -> str:
        where = "".join(f"{name} {label}, " for name, label in self.run.items())
        when = "" if self.since is None else f" since time {time_text(self.since)}"
        return f"{where}{self.kind}{when}: {self.message} {self.advice}"


def _symptoms(table: Innovations) -> Iterator[symptoms.Symptom]:
    """Those of one observed variable."""
    whitened = table.whitened
    yield from symptoms.collapse(whitened)
    sizes = list(symptoms.innovations(whitened))
    if not sizes and whitened is not table:  # an error that many rows share shows best as it was measured
        sizes = [symptom for symptom in symptoms.innovations(table) if symptom[0] == "overconfident"]
    yield from sizes
    yield from symptoms.observation_error(whitened)
    yield from symptoms.bias(table)  # whitening would spread one station's bias over its neighbours


def _findings(labels: Mapping[str, Any], run: xr.Dataset, table: Innovations | None) -> list[Finding]:
    found: list[symptoms.Symptom] = []
    if "failure" in run and (reason := run.failure.item()):
        reached = run.log_evidence.notnull().values.nonzero()[0]
        found.append(("failed", reached[-1] if len(reached) else 0, f"The run stopped: {reason.rstrip('.')}."))
    if table is not None and table.assimilates:
        found += symptoms.lost(table)
        for name, own in table.by_variable():
            found += [(kind, index, f"For {name}: {text}" if name else text) for kind, index, text in _symptoms(own)]
        found += symptoms.parameters(table, run)
    return [
        Finding(kind=kind, run=labels, since=run.time.values[index], message=message, advice=ADVICE[kind])
        for kind, index, message in found
    ]


def examined(result: xr.Dataset) -> Iterator[tuple[dict[str, Any], Innovations | None, list[Finding]]]:
    """Each run's labels, its whitened innovations if it has reached any observation, and its findings."""
    for labels, run in each_run(result):
        table = Innovations.of(run) if run.log_evidence.notnull().any() and _observed(run) else None
        yield labels, table and table.whitened, _findings(labels, run, table)


def _observed(run: xr.Dataset) -> bool:
    return "observation_time" not in run or ("observation_value" in run and bool(run.observation_value.notnull().any()))


def diagnose(result: xr.Dataset | PathLike) -> list[Finding]:
    """The signs of failure in a result or a saved file, for every run. The list is empty if all look sound.

    It needs no truth. It tests the innovations against their expected size, each station for a bias, the
    observation error against Desroziers' estimate, the ensemble for collapse, and parameters against their bounds.
    It also takes the statistics of `analyse`, and then tests each kind of observation.
    """
    with opened_result(result, "a diagnosis") as opened:
        if is_statistics(opened):
            return [
                Finding(kind=kind, run={}, since=None, message=message, advice=statistics_diagnosis.ADVICE[kind])
                for kind, message in statistics_diagnosis.symptoms_of(opened)
            ]
        if "log_evidence" not in opened and "observation_time" in opened:  # a run that has made no analysis yet
            return []
        return [finding for _, _, findings in examined(opened) for finding in findings]
