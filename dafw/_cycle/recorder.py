"""Scores each analysis, and collects what the result will hold."""

import collections
import copy
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from dafw._cycle.scoring import SCORED, Subject, described, each_time, scores_of, subject_of
from dafw._cycle.state import Setup
from dafw._cycle.step import Comparison
from dafw._interfaces import FLOWS, Parameters
from dafw._results import QUANTILES, Arena, Description, ResultVariable, RowBlock, RowBuffer, variables_of
from dafw._results.description import observed_units
from dafw._results.names import check_names, named_coordinates
from dafw._state import Field, Sample, Variable, fields_of
from dafw._state.invariants import mass_errors
from dafw._state.sample import SampleStack
from dafw._support import Array, Indices, InputError

_MOST_WAITING, _WAITING_VALUES = 128, 2**18  # analyses, and the values in their states or predictions
_FLOW_NAMES = tuple(FLOWS)
_RESERVED = {"case", "seed", "time", "member", "observation", "lead", "level", "configuration", "failure"}


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Snapshot:
    """The members at one time, to be scored and kept."""

    row: int
    members: Array  # (member, cell)
    truth: Array  # (cell,), or empty
    weights: Array
    masses: tuple[Array, Array] | None  # what the members hold, and their ledger
    seed: tuple[int, int]  # of the scores


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Analysed(Snapshot):
    """What every run records of one time."""

    forecast_weights: Array
    log_evidence: float
    model_runs: int
    values: Array  # of the observations
    rows: slice | Indices  # of those in the table
    comparison: Comparison | None
    reported: Mapping[str, Array]  # by the model
    diagnostics: Mapping[str, float]  # of the filter


def _columns(items: Sequence[object], *names: str) -> list[list[Any]]:
    return [list(map(operator.attrgetter(name), items)) for name in names]


class _Buffers(dict[str, RowBuffer]):
    def __init__(self, run: Description, variables: Mapping[str, ResultVariable], share: float) -> None:
        self._variables, self._share, self._times, self._arena = variables, share, len(run.schedule), Arena()
        self._most = {"observation": len(run.schedule.table), "lead": run.leads.size}

    def __missing__(self, name: str) -> RowBuffer:
        variable = self._variables[name]
        most = math.ceil(self._share * self._most.get(variable.dimensions[0], self._times))
        return self.setdefault(name, RowBuffer(name, variable, most, self._arena))


class Recorder:
    """Holds rows of the result until they are drained.

    Analyses wait, and are scored and copied many at a time, which takes far fewer calls.
    """

    def __init__(self, setup: Setup, share: float = 1.0) -> None:
        """It reserves room for this `share` of the run between two drains."""
        run = self._run = setup.description
        self._setup, self._variables = setup, variables_of(run)
        known = self._variables.keys() - (set() if setup.max_failures else {"failed_members"})  # a user may have it
        self._reserved = _RESERVED | known | {name for name, _ in named_coordinates(run)}
        self._rows = _Buffers(run, self._variables, min(share, 1.0))
        self._whole: list[RowBlock] = []
        self._members, self._fields = run.keep == "members", fields_of(run.space)
        self._keeps_as_is = self._members and run.keep_every == 1 and not run.space.variables and run.space.mask is None
        metrics = setup.metrics
        self._subjects = [
            subject_of(metrics, field.suffix, field.space.units, field.variable) for field in self._fields
        ]
        self._whole_state = subject_of(
            [item for item in metrics if run.space.variables and item[1].applies_to(None)], "", ""
        )
        by_suffix = {field.suffix: field.variable for field in self._fields}
        self.observed_subjects = [
            subject_of(metrics, suffix, units, by_suffix[suffix] if suffix in by_suffix else Variable(suffix[1:]))
            for suffix, units in observed_units(run).items()
        ]
        has_target = setup.truth is not None or len(run.schedule.table) > 0
        scored = (item for subject in self._subjects for item in subject.metrics)
        check_names(run, self._variables, [name for name, metric, _ in scored if has_target or not metric.needs_target])
        self._diagnostics: set[str] = set()
        self._scores: set[str] = set()
        self._waiting: list[Analysed] = []
        fitting = min(_MOST_WAITING, _WAITING_VALUES // (run.members * max(run.space.size, run.schedule.most_rows)))
        self._together = fitting if all(item[2] for item in metrics) else 1  # an error must name its own time
        self._starts_alone = not (setup.built_in_model and setup.built_in_filter)  # a wrong name must show at once

    def drain(self) -> list[RowBlock]:
        """Everything recorded since the last call."""
        self.catch_up()
        blocks, self._whole = self._whole, []
        return blocks + [block for rows in self._rows.values() for block in rows.drain()]

    def analysis(self, analysed: Analysed) -> None:
        """One time of the run. Its arrays must stay as they are until `catch_up`."""
        self._waiting.append(analysed)
        if len(self._waiting) >= self._together or (self._starts_alone and not analysed.row):
            self.catch_up()

    def catch_up(self) -> None:
        """Score and copy the analyses that are waiting."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        if observed := [item for item in waiting if item.comparison is not None]:
            self._observations(observed)
        self.states("state", waiting)
        rows, weights, log_evidence, runs = _columns(waiting, "row", "forecast_weights", "log_evidence", "model_runs")
        if self._members:
            self._rows["forecast_weight"].put(rows, weights)
        self._reports(waiting)
        self._rows["log_evidence"].put(rows, log_evidence)
        self._rows["model_runs"].put(rows, runs)

    def states(self, kind: str, snapshots: Sequence[Snapshot]) -> None:
        """Members and their scores: the analysed "state", the "smoothed" one of an earlier time, or a "lead"."""
        rows, masses, seeds, *arrays = _columns(snapshots, "row", "masses", "seed", "truth", "weights")
        members = self._stack(kind, rows, [item.members for item in snapshots])
        truths, weights = map(_stacked, arrays)
        all_errors = None
        if masses[0] is not None:
            mass, ledger = map(np.concatenate, zip(*masses, strict=True))
            all_errors = mass_errors(mass, ledger).reshape(*weights.shape, -1)
        if self._members and kind != "lead":
            self._rows[f"{SCORED[kind][0]}weight"].put(rows, weights)
        for number, field in enumerate(self._fields):
            own_errors = None if all_errors is None else all_errors[..., number]
            cells = field.cells
            stack = SampleStack(members[..., cells], weights, truths[:, cells], field.space, own_errors, seeds)
            self._keep(kind, rows, stack, field)
            self.score(kind, rows, stack, self._subjects[number])
        if self._whole_state.metrics:
            self.score(
                kind, rows, SampleStack(members, weights, truths, self._run.space, None, seeds), self._whole_state
            )

    def _stack(self, kind: str, rows: Sequence[int], states: Sequence[Array]) -> Array:
        """The states as (time, member, cell). If the result keeps them as they are, that is their place in it."""
        if not self._keeps_as_is:
            return _stacked(states)
        room = self._rows[f"{SCORED[kind][0]}state"].reserve(rows, (len(states[0]), *self._run.space.shape))
        np.concatenate(states, out=room.reshape(-1, self._run.space.size))
        return room.reshape(len(rows), *states[0].shape)

    def _keep(self, kind: str, rows: Sequence[int], stack: SampleStack, field: Field) -> None:
        """Copy a field's members and truth at those times that the result keeps."""
        prefix, every, on_grid = SCORED[kind][0], 1 if kind == "lead" else self._run.keep_every, field.geometry.on_grid
        kept = slice(-rows[0] % every, None, every)  # the rows follow one another
        if not (kept_rows := [row // every for row in rows[kept]]):
            return
        if not self._members:
            self._ensembles(f"{prefix}state{field.suffix}", kept_rows, stack.each[kept], on_grid)
        elif not self._keeps_as_is:
            self._rows[f"{prefix}state{field.suffix}"].put(kept_rows, on_grid(stack.members[kept]))
        if stack.target.size and kind != "smoothed":
            self._rows[f"{prefix}truth{field.suffix}"].put(kept_rows, on_grid(stack.target[kept]))

    def parameters(self, index: int, parameters: Parameters, weights: Array) -> None:
        """The members' estimated parameters."""
        for name, values in parameters.items():
            shaped = np.asarray if values.ndim > 1 else operator.itemgetter((..., 0))
            self._ensembles(f"parameter_{name}", [index], [Sample(values, (), weights)], shaped)

    def true_parameters(self, parameters: Parameters) -> None:
        """The parameters that the truth drew."""
        for name, values in parameters.items():
            self._whole.append(RowBlock(f"true_{name}", self._variables[f"true_{name}"], None, np.asarray(values[0])))

    def _observations(self, analyses: Sequence[Analysed]) -> None:
        """The observations of some times, with the members there before and after each analysis."""
        indices, values, comparisons = _columns(analyses, "row", "values", "comparison")
        before, after, scales, biases, rejected = _columns(comparisons, "before", "after", "scale", "bias", "rejected")
        columns: dict[str, Sequence[Array]] = {"observation_value": values, "observation_sigma": scales}
        if self._run.biased:
            columns["observation_bias"] = biases
        columns |= {name: [item.correlation[name] for item in comparisons] for name in comparisons[0].correlation}
        sides = {"forecast": (before, Comparison.forecast), "analysis": (after, Comparison.analysis)}
        for name, (members, sample) in sides.items():
            kept = {"": members} if self._members else self._kept(list(map(sample, comparisons)))
            columns |= {name + suffix: [piece.T for piece in pieces] for suffix, pieces in kept.items()}
        if self._setup.outlier_threshold is not None:
            columns["observation_rejected"] = rejected
            self._rows["rejected"].put(indices, list(map(np.count_nonzero, rejected)))
        spans = list(map(self._run.schedule.rows, indices))
        in_order = all(isinstance(item.rows, slice) for item in analyses)
        for name, pieces in columns.items():
            pieces = pieces if in_order else list(map(_in_table_order, pieces, analyses, spans))
            self._rows[name].extend([span.start for span in spans], pieces)

    def _reports(self, analyses: Sequence[Analysed]) -> None:
        """The diagnostics of the filter, and the means of the model's."""
        found: dict[str, dict[int, Any]] = collections.defaultdict(dict)
        for item in analyses:
            for name, values in item.reported.items():
                if name not in self._variables or not name.startswith(_FLOW_NAMES):
                    found[name][item.row] = np.add.reduce(values, None) / values.size
            for name, value in item.diagnostics.items():
                masked = isinstance(value, np.ma.MaskedArray)
                found[name][item.row] = np.ma.asarray(value, float).filled(np.nan) if masked else value
        for name, by_row in found.items():
            self._diagnostic(name, list(by_row), list(by_row.values()))

    def numbers(self, index: int, values: Mapping[str, float]) -> None:
        """Numbers that the run itself keeps."""
        for name, value in values.items():
            self._rows[name][index] = value

    def _diagnostic(self, name: str, rows: list[int], values: list[float]) -> None:
        if name not in self._diagnostics:
            if np.ndim(values[0]):
                raise InputError(f"the diagnostic {name!r} must be one number, not of shape {np.shape(values[0])}")
            self._declare(name, ResultVariable(("time",), self._setup.long_names.get(name, name.replace("_", " "))))
            self._diagnostics.add(name)
        self._rows[name].put(rows, values)

    def _declare(self, name: str, variable: ResultVariable) -> None:
        if name in self._reserved or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            raise InputError(
                f"a metric or diagnostic cannot be named {name!r}: use letters, digits and underscores, "
                "and a name that the result does not have already"
            )
        for dimension in self._reserved.intersection(variable.dimensions[1:]):
            raise InputError(f"the score {name} needs the dimension {dimension!r} itself, so rename what else has it")
        self._reserved.add(name)
        self._variables[name] = variable

    def _kept(self, samples: Sequence[Sample]) -> dict[str, list[Array]]:
        """The members or their summaries, by the end of each variable's name."""
        if self._members:
            return {"": [sample.members for sample in samples]}
        return {
            "_mean": [sample.mean for sample in samples],
            "_spread": [np.sqrt(sample.variance) for sample in samples],
            "_quantile": [sample.quantiles(QUANTILES) for sample in samples],
        }

    def _ensembles(self, name: str, rows: list[int], samples: list[Sample], shaped: Callable[[Array], Array]) -> None:
        for suffix, pieces in self._kept(samples).items():
            self._rows[name + suffix].put(rows, list(map(shaped, pieces)))

    def score(self, kind: str, rows: Sequence[int], sample: Sample, subject: Subject) -> None:
        """Apply the metrics. Those that need no target are only for the analysed state and the lead forecasts."""
        for name, metric, built_in in subject.metrics:
            if sample.target.size if metric.needs_target else kind in ("state", "lead"):
                key, values = SCORED[kind][0] + name, scores_of(metric, built_in, sample)
                if key not in self._scores:
                    self._scores.add(key)
                    self._declare(key, described(metric, kind, np.ndim(values[0]), subject))
                self._rows[key].put(rows, values)
                for row, own in zip(rows, each_time(sample), strict=True) if metric.pooling == "ratio" else ():
                    self._ratio_terms(key, row, metric.ratio_terms(own if built_in else copy.copy(own)), subject)

    def _ratio_terms(self, score: str, row: int, terms: tuple[float, float], subject: Subject) -> None:
        for part, value in zip(("numerator", "denominator"), terms, strict=True):
            if (name := f"{score}_{part}") not in self._scores:
                self._scores.add(name)
                self._declare(
                    name, ResultVariable(self._variables[score].dimensions, f"{part} of {score}", subject.units)
                )
            self._rows[name][row] = value


def _stacked(arrays: Sequence[Array]) -> Array:
    return np.array(arrays) if arrays[1:] else arrays[0][None]  # a state that waits alone may be huge


def _in_table_order(values: Array, analysed: Analysed, span: slice) -> Array:
    """The values of a batch's rows, with those that were not seen missing."""
    placed = np.full((span.stop - span.start, *values.shape[1:]), np.nan)
    placed[np.r_[analysed.rows] - span.start] = values
    return placed
