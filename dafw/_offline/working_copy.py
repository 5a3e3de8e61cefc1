"""One field of all members between the passes: checked coming in, and held to its bounds and totals going out."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence

import numpy as np

from dafw._offline.job import Job
from dafw._offline.layout import Placement
from dafw._offline.members import Change, Member
from dafw._offline.rows import Moments
from dafw._offline.scratch import Scratch
from dafw._offline.tile_space import volumes_of
from dafw._offline.tiling import Tiling
from dafw._support import AnyArray, Array, DafwWarning, Indices, InputError, located, serial_blas


class WorkingField:
    """The wet cells of a field, tile after tile.

    Attributes:
        positions: where each lies in a member's stored array.
        of_tiles: which of them each tile has.
    """

    def __init__(self, job: Job, placement: Placement, tiling: Tiling, scratch: Scratch) -> None:
        self.name, self.placement = placement.name, placement
        self._request, self._variable = job.request, placement.field.variable
        self._tiling, self._scratch = tiling, scratch
        self._states = range(len(job.request.states))
        self.positions, self.of_tiles = tiling.positions(placement)
        scratch.add(self.name, len(self.positions), job.dtype(self._variable))
        self._keeps_total = self._variable.conserved and "mass" in job.request.filter.keeps
        self._totals: dict[int, Array] = {}  # of each state's forecast, (slice,)

    def read(self, cells: slice = slice(None)) -> AnyArray:
        """Some cells of all states, (state, cell)."""
        return self._scratch.read(self.name, self._states, cells)

    def write(self, values: AnyArray, start: int = 0) -> None:
        """Replace the cells from `start` on, in all states."""
        for number, own in enumerate(values):
            self._scratch.write(self.name, number, own, start)

    def of_member(self, number: int) -> AnyArray:
        """All cells of one state."""
        return np.asarray(self._scratch.read(self.name, [number])[0])

    def order_of(self, other: Tiling) -> Indices:
        """Where each cell of another tiling lies in this one."""
        by_position = self.positions.argsort()
        return by_position[self.positions[by_position].searchsorted(other.positions(self.placement)[0])]

    def as_stored(self, values: AnyArray) -> AnyArray:
        """Values for all cells in the stored shape, with NaN on land."""
        stored = np.full(math.prod(self.placement.sizes.values()), np.nan)
        stored[self.positions] = values
        return stored.reshape(tuple(self.placement.sizes.values()))

    def take_forecast(self, number: int, stored: AnyArray) -> None:
        """Keep the cells of one state, once it is known that it has the same land as the others."""
        values = np.ravel(stored).take(self.positions)
        self._require_same_land(number, stored, values)
        self._scratch.write(self.name, number, values)
        if self._keeps_total:
            self._totals[number] = (values[self._by_slice] * self._volumes).sum(axis=1)

    def _require_same_land(self, number: int, stored: AnyArray, values: AnyArray) -> None:
        request, placement = self._request, self.placement
        label, first = request.states[number].label, request.states[request.analysed[0]].label
        advice = "all members and records need the same land, or a mask that hides such cells"
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values))
            raise InputError(
                f"{label} has no finite value of {self.name} in {len(bad):,} of the cells that are wet in {first}, "
                f"such as at {placement.place_text(self.positions[bad].min())}; {advice}"
            )
        further = 0 if placement.missing < 0 else placement.missing - np.count_nonzero(np.isnan(stored))
        if further:
            raise InputError(f"{label} has values of {self.name} in {further:,} cells where {first} has none; {advice}")

    def change_of(self, number: int, restore_totals: bool) -> tuple[Change, int]:
        """What is to be written of one state, and how many of its values were clipped to their bounds."""
        values, variable = self.of_member(number), self._variable
        if restore_totals and self._keeps_total:
            self._restore_totals(number, values)
        if not self._request.clip and "positivity" not in self._request.filter.keeps:
            return Change(self.name, self.positions, values, None), 0
        clipped = 0
        for bound, is_beyond in ((variable.lower, np.less), (variable.upper, np.greater)):
            if bound is not None:
                beyond = is_beyond(values, bound)
                clipped += int(np.count_nonzero(beyond))
                np.copyto(values, bound, where=beyond)
        return Change(self.name, self.positions, values, variable), clipped

    def _restore_totals(self, number: int, values: AnyArray) -> None:
        with located(self._request.states[number].label), serial_blas():
            for cells, total in zip(self._by_slice, self._totals[number], strict=True):
                values[cells] = self._request.filter.correct(
                    values[cells], self._variable, volumes=self._volumes, total=float(total), spread=self._spread[cells]
                )

    @functools.cached_property
    def _by_slice(self) -> Indices:
        """The cells of each slice, (slice, cell)."""
        slices = self.placement.slices
        return np.hstack([np.arange(cells.start, cells.stop).reshape(slices, -1) for cells in self.of_tiles])

    @functools.cached_property
    def _volumes(self) -> Array:
        """Those of the cells of one slice."""
        placement, tiling = self.placement, self._tiling
        parts = [volumes_of(placement.geometry, tiling.cells(placement, tile)) for tile in range(len(tiling))]
        known = [part for part in parts if part is not None]
        return np.concatenate(known) if len(known) == len(parts) else np.ones(placement.geometry.size)

    @functools.cached_property
    def _spread(self) -> Array:
        return Moments.of(map(self.of_member, range(len(self._request.members)))).spread


def warn_of_same_members(fields: Sequence[WorkingField], members: Sequence[Member]) -> None:
    """Two that agree in every field count twice, and a model without noise would never part them."""
    middles = [field.read(field.of_tiles[len(field.of_tiles) // 2]) for field in fields]
    alike: dict[int, list[int]] = {}  # by their values in one tile, which spares reading all
    for number, member in enumerate(members):
        others = alike.setdefault(hash(b"".join(values[number].tobytes() for values in middles)), [])
        for other in others:
            if all(np.array_equal(field.of_member(other), field.of_member(number)) for field in fields):
                message = f"the members {members[other].label} and {member.label} are the same in every chosen field"
                warnings.warn(f"{message}; was one copied from the other?", DafwWarning, stacklevel=2)
                return
        others.append(number)
