"""Applies metrics to samples, and describes the variables that their scores become."""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dafw._interfaces import Metric
from dafw._results import ResultVariable
from dafw._state import Sample, Variable
from dafw._state.sample import SampleStack
from dafw._support import Array, InputError

# For each kind of score: its prefix, its dimension, and the end of its long name.
SCORED = {
    "state": ("", "time", ""),
    "forecast": ("", "time", ", of the forecast against the observations"),
    "withheld": ("withheld_", "time", ", of the analysis against withheld observations"),
    "smoothed": ("smoothed_", "time", ", of the smoothed members"),
    "lead": ("lead_", "lead", ", by lead time"),
}


class Subject(NamedTuple):
    """What is scored apart from the rest: its suffix, its units, and its metrics with their names."""

    suffix: str
    units: str
    metrics: list[tuple[str, Metric, bool]]


def subject_of(
    metrics: Iterable[tuple[str, Metric, bool]], suffix: str, units: str, variable: Variable | None = None
) -> Subject:
    """The subject with those of the metrics that apply to its variable."""
    named = [(name + suffix, metric, built_in) for name, metric, built_in in metrics]
    return Subject(suffix, units, [item for item in named if variable is None or item[1].applies_to(variable)])


def each_time(sample: Sample) -> list[Sample]:
    """The samples in a stack, or a plain one alone."""
    return sample.each if isinstance(sample, SampleStack) else [sample]


def scores_of(metric: Metric, built_in: bool, sample: Sample) -> Sequence[Array | float] | Array:
    """One for each time of the sample."""
    if not built_in:
        return [np.ma.asarray(metric.score(copy.copy(own)), float).filled(np.nan) for own in each_time(sample)]
    if (together := getattr(metric, "_scores", None)) is not None:
        return np.ravel(together(sample))
    return list(map(metric.score, each_time(sample)))


def described(metric: Metric, kind: str, rank: int, subject: Subject) -> ResultVariable:
    """The variable for a score that has this many dimensions at each time."""
    if rank > 1:
        raise InputError(f"the metric {metric.name!r} must return one number or a flat histogram")
    if metric.pooling not in (None, "points", "squares", "ratio"):
        raise InputError(f'{type(metric).__name__}.pooling must be None, "points", "squares" or "ratio"')
    (_, dimension, qualifier), variable = SCORED[kind], subject.suffix[1:]
    long_name = metric.long_name + (f", for {variable}" if variable else "") + qualifier
    extras = {key: text for key, text in (("dafw_pooling", metric.pooling), ("dafw_variable", variable)) if text}
    dimensions, units = (dimension, f"{metric.name}_bin")[: rank + 1], subject.units if metric.in_state_units else "1"
    return ResultVariable(dimensions, long_name, units, metric.worst, is_score=True, extras=extras)
