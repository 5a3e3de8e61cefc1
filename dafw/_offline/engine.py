"""The three passes of an analysis: read member by member, analyse tile by tile, and write member by member."""

from __future__ import annotations

import functools
import json
import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from dafw._components import manager
from dafw._interfaces.filters import reach_of
from dafw._observing import Batch, selected
from dafw._offline.job import MEMORY, Job
from dafw._offline.layout import Placement
from dafw._offline.members import Destination, Member, Read, Write
from dafw._offline.observed.superobservations import Averages
from dafw._offline.row_carrying import Carried
from dafw._offline.rows import Moments
from dafw._offline.scratch import scratch_in
from dafw._offline.stand_ins import Predict, problem_of
from dafw._offline.statistics import statistics_of, surface_of
from dafw._offline.tile_analysis import Analysed, Spread, Tile, analyse_tile, around_the_background, on_threads
from dafw._offline.tile_space import space_of_tile
from dafw._offline.tiling import RowFinder, Tiling
from dafw._offline.working_copy import WorkingField, warn_of_same_members
from dafw._state import Ensemble, Space
from dafw._support import AnyArray, Array, DafwWarning, Indices, require_memory, serial_blas, stream, xr

_log = logging.getLogger("dafw")
_COPIES = 6  # of the state, that a filter holds at once


def run(job: Job, destination: Destination, folder: Path | None, spread: Spread = on_threads) -> xr.Dataset:
    """Do the job, and return its statistics. The working copy of the fields lies in `folder`, or else in memory."""
    tiling = Tiling(job.layout, most_columns=job.request.tile_columns)
    with scratch_in(folder, len(job.request.states)) as scratch:
        fields = [WorkingField(job, placement, tiling, scratch) for placement in job.layout.placements]
        return _Passes(job, tiling, fields).run(destination, spread)


class _Passes:
    def __init__(self, job: Job, tiling: Tiling, fields: list[WorkingField]) -> None:
        self._job, self._request, self._rows, self._tiling = job, job.request, job.rows, tiling
        self._fields = {field.name: field for field in fields}
        self._memory = dict(job.request.memory)
        self._diagnostics: dict[str, float] | None = None
        self._signal: Array | None = None
        self._increments: dict[str, Array] = {}
        self._clipped = Counter(dict.fromkeys(self._fields, 0))
        self._is_tiled = False
        self._to_carry: Array | None = None  # supplied predictions, which no operator can make again
        self._carried: Moments | None = None
        self._steps, self._all_steps = 0, len(job.request.states) + len(tiling) + len(job.request.analysed)

    def run(self, destination: Destination, spread: Spread) -> xr.Dataset:
        request = self._request
        _log.info(f"reading {len(request.states)} members")
        before = self._read_all()
        warn_of_same_members(list(self._fields.values()), request.members)
        self._to_carry = None if self._job.supplied is None else before
        self._analyse(*self._rows.screened(before), spread)
        _log.info(f"writing the {'increments' if request.increments else 'analysis'}")
        after = self._write_all(destination)
        signal = self._signal
        statistics = statistics_of(
            self._rows,
            before,
            after if self._job.supplied is None else self._carried,
            signal=None if signal is None else {name: signal[own] for name, own in self._tiling.numbers.items()},
            increments=self._increments,
            clipped=self._clipped,
        )
        described = {"filter": repr(request.filter), MEMORY: json.dumps(self._memory, default=float)}
        return statistics.assign_attrs((self._diagnostics or {}) | statistics.attrs | described)

    def _advance(self, steps: int = 1) -> None:
        self._steps += steps
        manager().hook.dafw_progress(completed=self._steps, total=self._all_steps)

    def _analyse(self, observed: Batch, predicted: Array, spread: Spread) -> None:
        """The second pass."""
        if not len(observed):
            warnings.warn("no row can be used, so the analysis is the forecast", DafwWarning, stacklevel=2)
            self._advance(len(self._tiling))
            return
        ranges = reach_of(self._request.filter, self._job.layout.space, selected(observed))
        if ranges is None:
            self._analyse_whole(observed, predicted)
        else:
            self._analyse_tiles(observed, predicted, ranges, spread)

    def _visit(self, visit: Callable[[WorkingField], AnyArray], member: Member | None = None) -> Array:
        """Call `visit` once for each field, and return the predictions from the stored arrays that it gives.

        The rows lie at the depths of the `member`, if it has its own.
        """
        waiting = dict(self._fields)
        latest: dict[str, AnyArray] = {}

        def read(name: str, record: int | None) -> AnyArray:
            if name not in latest:  # the rows ask for all records of a field in turn
                latest.clear()
                latest[name] = visit(waiting.pop(name))
            return self._fields[name].placement.on_axes(latest[name], record)

        predicted = (self._rows if member is None else self._job.rows_in(member)).predict(read)
        latest.clear()
        for field in waiting.values():
            visit(field)
        return predicted

    def _count_in_increment(self, name: str, surface: Array, sign: int) -> None:
        with np.errstate(invalid="ignore"):  # land may hold anything
            share = sign * surface / len(self._request.analysed)
            self._increments[name] = self._increments.get(name, 0.0) + share

    def _read_all(self) -> Array:
        """The first pass. It returns the predictions of the ensemble that the filter gets, (member, row)."""
        request, supplied = self._request, self._job.supplied

        def take(read: Read, number: int, field: WorkingField) -> AnyArray:
            stored = read(field.name)
            field.take_forecast(number, stored)
            if number in request.analysed:
                self._count_in_increment(field.name, _surface(field.placement, stored), -1)
            return stored

        predicted = np.empty((len(request.states), len(self._rows)))
        for number, member in enumerate(request.states):
            with member.reading() as read:
                predicted[number] = self._visit(functools.partial(take, read, number), member)
            self._advance()
        predicted = predicted if supplied is None else supplied
        return predicted if request.background is None else around_the_background(predicted, request.static_scale)

    def _tile(self, number: int, space: Space, values: list[AnyArray], observed: Batch, predicted: Array) -> Tile:
        request = self._request
        return Tile(
            number=number,
            space=space,
            values=values,
            observed=observed,
            predicted=predicted,
            memory=dict(request.memory),
            seed=request.seed,
            static_scale=None if request.background is None else request.static_scale,
        )

    def _analyse_tiles(self, observed: Batch, predicted: Array, ranges: Array, spread: Spread) -> None:
        request, tiling = self._request, self._tiling
        parts = "one tile" if len(tiling) == 1 else f"{len(tiling):,} tiles"
        _log.info(f"analysing {len(tiling.places):,} columns in {parts}, with {len(observed):,} rows")
        no_cells = Ensemble(np.empty((len(predicted), 0))).replace(memory=request.memory)
        problem = problem_of(self._job.layout.space, selected(observed), no_cells, predicted)
        with serial_blas():
            filter = request.filter.prepare(problem, stream(request.seed, "prepare", 0))
        finder = RowFinder(tiling.frame, observed.places, ranges)

        def tiles() -> Iterator[Tile]:
            for number, columns in enumerate(tiling.tiles):
                rows = finder.rows(tiling.places[columns])
                values = [field.read(field.of_tiles[number]) for field in self._fields.values()]
                space = space_of_tile(self._job.layout, tiling, number)
                yield self._tile(number, space, values, selected(observed, rows), predicted.take(rows, axis=1))

        self._is_tiled = True
        with closing(spread(filter, tiles())) as results:
            for analysed in results:
                for field, values in zip(self._fields.values(), analysed.values, strict=True):
                    field.write(values, field.of_tiles[analysed.number].start)
                self._note(analysed, tiling.tiles[analysed.number])
                self._advance()
        if self._to_carry is not None:
            carried = Carried(self._rows)
            with closing(spread(filter, self._tiles_of_rows(carried, observed, predicted, finder))) as results:
                for analysed in results:
                    carried.note(analysed.number, np.hstack(analysed.values), request.background is None)
            self._carried = carried.after

    def _tiles_of_rows(self, carried: Carried, observed: Batch, predicted: Array, finder: RowFinder) -> Iterator[Tile]:
        """Tiles whose cells are the supplied predictions."""
        assert self._to_carry is not None
        for number, group in enumerate(carried.groups):
            space = carried.space(number)
            rows = finder.rows(space.column_places)
            values = [self._to_carry.take(group[field.cells], axis=1) for field in space.fields]
            tile = self._tile(number, space, values, selected(observed, rows), predicted.take(rows, axis=1))
            yield tile._replace(static_scale=None)  # they are already around the background

    def _analyse_whole(self, observed: Batch, predicted: Array) -> None:
        request, layout, fields = self._request, self._job.layout, list(self._fields.values())
        what = f"{type(request.filter).__name__}, which does not promise to be local, holds all members at once. It"
        size = len(request.states) * sum(len(field.positions) for field in fields)
        require_memory(_COPIES * size, what, "choose a local filter, such as letkf, or fewer fields")
        _log.info(f"analysing the whole state in memory, with {len(observed):,} rows")
        whole = Tiling(layout, whole=True)
        orders = [field.order_of(whole) for field in fields]
        values = [field.read().take(order, axis=1) for field, order in zip(fields, orders, strict=True)]
        has_one_slice = all(placement.slices == 1 for placement in layout.placements)
        space = layout.space if has_one_slice else space_of_tile(layout, whole, 0)
        tile = self._tile(0, space, values, observed, predicted)
        if self._job.supplied is None:
            tile = tile._replace(predict=self._operator(observed, [order.argsort() for order in orders]))
        analysed = analyse_tile(request.filter, tile)
        for field, order, own in zip(fields, orders, analysed.values, strict=True):
            field.write(own.take(order.argsort(), axis=1))
        self._note(analysed, whole.columns_in(space))
        self._advance(len(self._tiling))

    def _operator(self, observed: Batch, orders: list[AnyArray]) -> Predict:
        """What predicts the filter's rows from whole states. The `orders` turn each field into its working order."""
        rows, edges = self._rows, np.cumsum([len(order) for order in orders])[:-1]
        used = np.flatnonzero(rows.group >= 0)
        averages = None if len(used) == len(observed) else Averages(rows.group[used], rows.used_sigma[used])

        def of_member(member: Array) -> Array:
            parts = zip(self._fields, np.split(member, edges), orders, strict=True)
            values = {name: part[order] for name, part, order in parts}
            predicted = self._visit(lambda field: field.as_stored(values[field.name]))
            return predicted[observed.row] if averages is None else averages.of(predicted[used])

        return lambda state: np.array([of_member(member) for member in state])

    def _note(self, analysed: Analysed, columns: Indices) -> None:
        if analysed.signal is not None:
            self._signal = np.full(len(self._tiling.places), np.nan) if self._signal is None else self._signal
            self._signal[columns] = analysed.signal
        if not analysed.number:
            self._memory = analysed.memory
        # Only what all tiles agree on describes the whole analysis.
        known = analysed.diagnostics if self._diagnostics is None else self._diagnostics
        self._diagnostics = {name: float(own) for name, own in analysed.diagnostics.items() if known.get(name) == own}

    def _write_all(self, destination: Destination) -> Moments:
        """The last pass. It returns the moments of the analysis's predictions."""
        request = self._request
        after = Moments.of(self._write_one(destination, number) for number in request.analysed)
        if request.background is None:
            return after
        static = (self._visit(functools.partial(_held, number)) for number in range(len(request.members)))
        return Moments(after.mean, Moments.of(static).spread)

    def _write_one(self, destination: Destination, number: int) -> Array:
        member, surfaces = self._request.states[number], dict[str, Array]()

        def seen(field: WorkingField, state: AnyArray) -> AnyArray:
            surfaces[field.name] = _surface(field.placement, state)
            return state

        def give(write: Write, field: WorkingField) -> AnyArray:
            change, clipped = field.change_of(number, restore_totals=self._is_tiled)
            written = write(change)
            self._clipped[field.name] += clipped + written.beyond_packing
            return seen(field, written.state)

        with destination.writing(member) as write:
            predicted = self._visit(functools.partial(give, write), member)
        revised = destination.revised(member)
        if revised is not None:
            with revised.reading() as read:
                predicted = self._visit(lambda field: seen(field, read(field.name)), revised)
        for name, surface in surfaces.items():
            self._count_in_increment(name, surface, 1)
        self._advance()
        return predicted


def _surface(placement: Placement, stored: AnyArray) -> Array:
    return surface_of(placement.geometry, placement.on_axes(stored, -1)).astype(float)


def _held(number: int, field: WorkingField) -> AnyArray:
    return field.as_stored(field.of_member(number))
