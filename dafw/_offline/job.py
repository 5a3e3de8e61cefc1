"""What one analysis is asked to do, checked before any work."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from dafw._interfaces import Filter
from dafw._observing import Observations
from dafw._offline.layout import Layout
from dafw._offline.members import Member, require_alike, single_precision
from dafw._offline.row_predictions import predictions_of
from dafw._offline.rows import RowOptions, Rows
from dafw._offline.stand_ins import validate
from dafw._offline.tiling import TILE_COLUMNS
from dafw._state import Variable
from dafw._support import Array, InputError, located, xr

MEMORY = "filter_memory"  # the attribute of the statistics that holds what an adaptive filter has learnt


@attrs.frozen(kw_only=True, eq=False)
class Request:
    """The settings of `dafw.analyse`, which describes them."""

    members: Sequence[Member]
    tables: Sequence[Observations]
    filter: Filter
    variables: Sequence[Variable | str]
    grid_options: Mapping[str, Any] = attrs.field(factory=dict)  # those of `Space.from_dataset`
    slices: Sequence[str] = ()  # the dimensions besides time whose slices all get their column's transform
    own_depths: bool = False  # whether rows are placed anew in each member
    row_options: RowOptions = attrs.field(factory=RowOptions)
    predictions: Any = None
    member_dimension: str = "member"
    background: Member | None = None
    static_scale: float = 1.0
    clip: bool = True
    increments: bool = False
    memory: Mapping[str, float] = attrs.field(factory=dict)
    seed: int = 0
    tile_columns: int = TILE_COLUMNS

    def __attrs_post_init__(self) -> None:
        if len(self.members) < 2:
            raise InputError(f"an analysis needs at least 2 members, and has {len(self.members)}")
        if not 0 < self.static_scale < math.inf:
            raise InputError(f"the scale of the static ensemble must be positive, not {self.static_scale}")
        if self.static_scale != 1 and self.background is None:
            raise InputError(
                "the scale of a static ensemble needs a background; to inflate, set the filter's inflation"
            )

    def layout_of(self, dataset: xr.Dataset) -> Layout:
        """That of the fields in one state."""
        return Layout.of(dataset, self.variables, self.grid_options, "mass" in self.filter.keeps, self.slices)

    @property
    def states(self) -> list[Member]:
        """The members, and then any background."""
        return [*self.members, *([] if self.background is None else [self.background])]

    @property
    def analysed(self) -> list[int]:
        """The numbers of the states that have a result."""
        return list(range(len(self.members))) if self.background is None else [len(self.members)]


@attrs.frozen(kw_only=True, eq=False)
class Job:
    """A request, with what was understood of its fields and rows."""

    request: Request
    layout: Layout
    rows: Rows
    supplied: Array | None  # the user's predictions, (state, row)
    in_single_precision: frozenset[str]  # the fields that all states hold so

    @staticmethod
    def of(request: Request) -> Job:
        """Read the geometry from one state, and refuse whatever does not fit it. It reads no other's fields."""
        first = request.states[request.analysed[0]]
        with first.described() as dataset:
            with located(first.label):
                layout = request.layout_of(dataset)
            names = [placement.name for placement in layout.placements]
            single = set(names)
            for member in request.states:
                with member.described() as own:
                    require_alike(own, member.label, dataset, first.label, names)
                    single &= single_precision(own, names)
        is_supplied = request.predictions is not None
        rows = Rows.of(request.tables, layout.space, layout.record_times, request.row_options, supplied=is_supplied)
        validate(request.filter, layout.space, request.tables[0], len(request.members), rows.kind.distinct.tolist())
        supplied = None
        if is_supplied:
            given = predictions_of(request.predictions, rows, len(request.states), request.member_dimension)
            supplied = np.array(given, dtype=float, order="C")
        return Job(
            request=request,
            layout=layout,
            rows=rows,
            supplied=supplied,
            in_single_precision=frozenset(single),
        )

    def rows_in(self, member: Member) -> Rows:
        """The rows whose cells and shares give this member's predictions."""
        request = self.request
        if not request.own_depths or self.supplied is not None:
            return self.rows
        with member.described() as dataset, located(member.label):
            layout = request.layout_of(dataset)
        return Rows.of(request.tables, layout.space, layout.record_times, request.row_options)

    def dtype(self, variable: Variable) -> np.dtype[Any]:
        """The type in which a field is held between the passes. Rounding comes last, after increments and totals."""
        is_final = not self.request.increments and not variable.conserved
        return np.dtype(np.float32 if is_final and variable.name in self.in_single_precision else float)

    @property
    def working_bytes(self) -> int:
        """The size of the working copy of all states."""
        placements = self.layout.placements
        sizes = [item.slices * item.geometry.size * self.dtype(item.field.variable).itemsize for item in placements]
        return len(self.request.states) * sum(sizes)


def memory_in(statistics: xr.Dataset) -> dict[str, float]:
    """What the filter of an earlier analysis has left for the next."""
    try:
        return {str(name): float(value) for name, value in json.loads(statistics.attrs[MEMORY]).items()}
    except (KeyError, ValueError, TypeError, AttributeError):
        raise InputError("these are not the statistics of an earlier analysis") from None
