"""Applies metrics to samples, and describes the variables that their scores become."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._components import declares, needs_no_copies
from dafw._interfaces import Metric
from dafw._results import Description, ResultVariable, observed_units
from dafw._state import Sample, Variable
from dafw._state.sample import SampleStack
from dafw._support import InputError


class Kind(NamedTuple):
    """A kind of score: the prefix of its name, its dimension, and the end of its long name."""

    prefix: str
    dimension: str
    qualifier: str


KINDS = {
    "state": Kind("", "time", ""),
    "forecast": Kind("", "time", ", of the forecast against the observations"),
    "withheld": Kind("withheld_", "time", ", of the analysis against withheld observations"),
    "smoothed": Kind("smoothed_", "time", ", of the smoothed members"),
    "lead": Kind("lead_", "lead", ", by lead time"),
}


class Scorer:
    """A metric, for the field or observed variable that has this suffix and these units."""

    def __init__(self, metric: Metric, suffix: str, units: str) -> None:
        self.metric, self.name = metric, metric.name + suffix
        self._variable, self._units = suffix[1:], units
        self._copies, self._stackable = not needs_no_copies(metric), declares(metric, "stackable")

    def scores(self, kind: str, sample: Sample) -> Iterator[tuple[str, ResultVariable, Any]]:
        """The name, variable and values at each time of the score, and of the terms of a ratio.

        A metric that needs no target is only for the analysed state and the lead forecasts.
        """
        if not (sample.target.size if self.metric.needs_target else kind in ("state", "lead")):
            return
        if self._stackable and isinstance(sample, SampleStack):
            values = _numbers(self.metric.score(self._own(sample)))
        else:
            values = np.array([_numbers(self.metric.score(self._own(one))) for one in _each_time(sample)])
        name, variable = KINDS[kind].prefix + self.name, self._described(KINDS[kind], values.ndim - 1)
        yield name, variable, values
        if self.metric.pooling == "ratio":
            terms = np.transpose([self.metric.ratio_terms(self._own(one)) for one in _each_time(sample)])
            for part, own in zip(("numerator", "denominator"), terms, strict=True):
                yield f"{name}_{part}", ResultVariable(variable.dimensions, f"{part} of {name}", self._units), own

    def _own(self, sample: Sample) -> Sample:
        return copy.copy(sample) if self._copies else sample

    def _described(self, kind: Kind, rank: int) -> ResultVariable:
        """The variable for a score that has this many dimensions at each time."""
        metric = self.metric
        if rank > 1:
            raise InputError(f"the metric {metric.name!r} must return one number or a flat histogram")
        if metric.pooling not in (None, "points", "squares", "ratio"):
            raise InputError(f'{type(metric).__name__}.pooling must be None, "points", "squares" or "ratio"')
        extras = {"dafw_pooling": metric.pooling, "dafw_variable": self._variable}
        return ResultVariable(
            dimensions=(kind.dimension, f"{metric.name}_bin") if rank else (kind.dimension,),
            long_name=metric.long_name + (f", for {self._variable}" if self._variable else "") + kind.qualifier,
            units=self._units if metric.in_state_units else "1",
            worst=metric.worst,
            is_score=True,
            extras={key: text for key, text in extras.items() if text},
        )


def _numbers(score: Any) -> Any:
    return np.ma.filled(score.astype(float), np.nan) if np.ma.isMaskedArray(score) else np.array(score, dtype=float)


def _each_time(sample: Sample) -> list[Sample]:
    return sample.each() if isinstance(sample, SampleStack) else [sample]


class Scorers:
    """Those of a run: for each field, for a state of variables as a whole, and for each observed variable."""

    def __init__(self, run: Description, metrics: Sequence[Metric]) -> None:
        def chosen(suffix: str, units: str, variable: Variable) -> list[Scorer]:
            return [Scorer(metric, suffix, units) for metric in metrics if not suffix or metric.applies_to(variable)]

        fields = {field.suffix: field for field in run.space.fields}
        self.of_field = {suffix: chosen(suffix, field.space.units, field.variable) for suffix, field in fields.items()}
        self.of_whole = [Scorer(metric, "", "") for metric in metrics if "" not in fields and metric.applies_to(None)]
        self.of_observed = {
            suffix: chosen(suffix, units, fields[suffix].variable if suffix in fields else Variable(suffix[1:]))
            for suffix, units in observed_units(run).items()
        }
