"""Turns the notes of some cycles into rows of the result."""

import collections
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dafw._components import needs_no_copies
from dafw._cycle.notes import Diagnostics, Estimates, Measured, Note, Observed, Snapshot, Values
from dafw._cycle.scoring import KINDS, Scorer, Scorers
from dafw._cycle.state import Setup
from dafw._interfaces import FLOWS
from dafw._results import QUANTILES, ResultVariable, RowBlock, joined, variables_of
from dafw._results.names import check_names, named_coordinates
from dafw._state import Field, Sample, geometry_of
from dafw._state.invariants import mass_errors
from dafw._state.sample import SampleStack
from dafw._support import Array, InputError

_MOST_CYCLES, _MOST_VALUES = 128, 2**18  # that wait to be recorded; the values are those of their members
_RESERVED = {"case", "seed", "time", "member", "observation", "lead", "level", "configuration", "failure"}
Blocks = Iterator[RowBlock]


class Recorder:
    """Scores and copies what a run keeps. It takes `batch` cycles at once, which spares most of its calls."""

    def __init__(self, setup: Setup) -> None:
        run = self._run = setup.description
        self._setup, self._variables, self._scorers = setup, variables_of(run), Scorers(run, setup.metrics)
        known = self._variables.keys() - (set() if setup.max_failures else {"failed_members"})  # a user may have it
        self._reserved = _RESERVED | known | {name for name, _ in named_coordinates(run)}
        self._owners: dict[str, object] = {}  # of the names of scores and diagnostics
        has_target = setup.truth is not None or len(run.schedule.table) > 0
        scorers = [scorer for own in self._scorers.of_field.values() for scorer in own]
        check_names(run, [item.name for item in scorers if has_target or not item.metric.needs_target])
        fitting = _MOST_VALUES // (run.members * max(run.space.size, run.schedule.most_rows))
        self.batch = min(fitting, _MOST_CYCLES) if all(map(needs_no_copies, setup.metrics)) else 1

    def blocks(self, notes: Iterable[Note]) -> list[RowBlock]:
        """The rows that these notes give. They share no array with the run."""
        of_type: dict[type, list[Any]] = collections.defaultdict(list)
        for note in notes:
            of_type[type(note)].append(note)
        found = list(self._observations(of_type[Observed]))
        for note in of_type[Measured]:
            found += self._scores(self._scorers.of_observed[note.suffix], note.kind, [note.row], note.sample)
        for kind in KINDS:
            found += self._states(kind, [note for note in of_type[Snapshot] if note.kind == kind])
        found += self._diagnostics(of_type[Diagnostics])
        found += self._values(of_type[Values])
        found += self._estimates(of_type[Estimates])
        return joined(found)

    def _block(self, name: str, rows: Any, values: Any) -> RowBlock:
        return RowBlock(name, self._variables[name], None if rows is None else np.array(rows), np.array(values, float))

    def _kept(self, sample: Sample) -> dict[str, Array]:
        """The members or their summaries, with the points last, by the ending of each variable's name."""
        if self._run.keep == "members":
            return {"": sample.members}
        return {"_mean": sample.mean, "_spread": np.sqrt(sample.variance), "_quantile": sample.quantiles(QUANTILES)}

    def _states(self, kind: str, snapshots: Sequence[Snapshot]) -> Blocks:
        if not snapshots:
            return
        rows, whole = [item.row for item in snapshots], _stack(snapshots)
        if self._run.keep == "members" and kind != "lead":
            yield self._block(f"{KINDS[kind].prefix}weight", rows, whole.weights)
        errors, masses = None, [item.masses for item in snapshots if item.masses is not None]
        if masses:
            mass, ledger = map(np.concatenate, zip(*masses, strict=True))
            errors = mass_errors(mass, ledger).reshape(*whole.weights.shape, -1)
        for number, field in enumerate(self._run.space.fields):
            stack = whole.at(field.cells, field.space, None if errors is None else errors[..., number])
            if self._run.score_weights == "area":
                stack.point_weights = geometry_of(field.space).shares_of_area
            yield from self._field(kind, rows, stack, field)
            yield from self._scores(self._scorers.of_field[field.suffix], kind, rows, stack)
        yield from self._scores(self._scorers.of_whole, kind, rows, whole.at(slice(None), self._run.space))

    def _field(self, kind: str, rows: Sequence[int], stack: SampleStack, field: Field) -> Blocks:
        """A field's members and truth, at those times that the result keeps."""
        prefix, every = KINDS[kind].prefix, 1 if kind == "lead" else self._run.keep_every
        kept = slice(-rows[0] % every, None, every)  # the rows follow one another
        kept_rows = [row // every for row in rows[kept]]
        if not kept_rows:
            return
        for ending, values in self._kept(stack if every == 1 else stack.of_times(kept)).items():
            name, values = f"{prefix}state{field.suffix}{ending}", self._laid_out(field, values)
            # A lone state is still the run's own array, and a part of a stack would hold on to the whole.
            owned = values if every == 1 and len(rows) > 1 else values.copy()
            yield RowBlock(name, self._variables[name], np.array(kept_rows), owned)
        if stack.target.size and kind != "smoothed":
            yield self._block(f"{prefix}truth{field.suffix}", kept_rows, self._laid_out(field, stack.target[kept]))

    def _laid_out(self, field: Field, values: Array) -> Array:
        geometry = geometry_of(field.space)
        return geometry.as_shown(values) if self._run.layout == "dataset" else geometry.on_grid(values)

    def _estimates(self, notes: Sequence[Estimates]) -> Blocks:
        for name in notes[0].parameters if notes else ():
            values = np.array([note.parameters[name] for note in notes])
            stack = SampleStack(values.reshape(*values.shape[:2], -1), np.array([note.weights for note in notes]))
            for ending, kept in self._kept(stack).items():
                shaped = kept if values.ndim > 2 else kept[..., 0]
                yield self._block(f"parameter_{name}{ending}", [note.row for note in notes], shaped)

    def _observations(self, notes: Sequence[Observed]) -> Blocks:
        if not notes:
            return
        columns = [self._columns(note) for note in notes]
        rows = np.concatenate([note.table_rows for note in notes])
        order = rows.argsort()
        for name in columns[0]:
            values = np.concatenate([own[name] for own in columns], dtype=float)
            yield RowBlock(name, self._variables[name], rows[order], values[order])
        if self._setup.outlier_threshold is not None:
            counts = [note.comparison.rejected.sum() for note in notes]
            yield self._block("rejected", [note.row for note in notes], counts)

    def _columns(self, note: Observed) -> dict[str, Array]:
        """What the result holds of each observation of one time."""
        comparison = note.comparison
        columns = {"observation_value": note.values, "observation_sigma": comparison.scale, **comparison.correlation}
        if self._run.biased:
            columns["observation_bias"] = comparison.bias
        for name, sample in (("forecast", comparison.forecast()), ("analysis", comparison.analysis())):
            columns |= {name + ending: values.T for ending, values in self._kept(sample).items()}
        if self._setup.outlier_threshold is not None:
            columns["observation_rejected"] = comparison.rejected.astype(float)
        return columns

    def _values(self, notes: Sequence[Values]) -> Blocks:
        by_name: dict[str, dict[int | None, Any]] = collections.defaultdict(dict)
        for note in notes:
            for name, value in note.values.items():
                by_name[name][note.row] = value
        for name, own in by_name.items():
            yield self._block(name, None, own[None]) if None in own else self._block(name, [*own], [*own.values()])

    def _diagnostics(self, notes: Sequence[Diagnostics]) -> Blocks:
        """Those of the filter, and the means of the model's. Its flows of mass are in the budget."""
        by_name: dict[str, dict[int, Any]] = collections.defaultdict(dict)
        for note in notes:
            for name, values in note.of_model.items():
                if not (name in self._variables and name.startswith(tuple(FLOWS))):
                    by_name[name][note.row] = values.sum() / values.size
            for name, value in note.of_filter.items():
                if np.ndim(value):
                    raise InputError(f"the diagnostic {name!r} must be one number, not of shape {np.shape(value)}")
                by_name[name][note.row] = np.nan if np.ma.is_masked(value) else value
        for name, own in by_name.items():
            variable = ResultVariable(("time",), self._setup.long_names.get(name, name.replace("_", " ")))
            self._claim(name, variable, Diagnostics)
            yield RowBlock(name, variable, np.array([*own]), np.array([*own.values()], float))

    def _scores(self, scorers: Sequence[Scorer], kind: str, rows: Sequence[int], sample: Sample) -> Blocks:
        for scorer in scorers:
            for name, variable, values in scorer.scores(kind, sample):
                self._claim(name, variable, Scorer)
                yield RowBlock(name, variable, np.array(rows), values)

    def _claim(self, name: str, variable: ResultVariable, owner: type) -> None:
        """Refuse a name for a score or a diagnostic that the result cannot take."""
        if self._owners.get(name) is owner:
            return
        if name in self._reserved or name in self._owners or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            raise InputError(
                f"a metric or diagnostic cannot be named {name!r}: use letters, digits and underscores, "
                "and a name that the result does not have already"
            )
        for dimension in {*self._reserved, *self._owners}.intersection(variable.dimensions[1:]):
            raise InputError(f"the score {name} needs the dimension {dimension!r} itself, so rename what else has it")
        self._owners[name] = owner


def _stack(snapshots: Sequence[Snapshot]) -> SampleStack:
    states = [item.members for item in snapshots]
    return SampleStack(
        np.array(states) if states[1:] else states[0][None],  # a state that comes alone may be huge
        np.array([item.weights for item in snapshots]),
        np.array([item.truth for item in snapshots]),
        [item.seed for item in snapshots],
    )
