"""`dafw.analyse`: one analysis of the members of a Dataset."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dafw._components import resolve
from dafw._grids.cf.attributes import role_of
from dafw._grids.cf.preparing import decoded
from dafw._interfaces import Filter
from dafw._offline import engine
from dafw._offline.datasets import NewArrays, Stack
from dafw._offline.job import Job, Request, memory_in
from dafw._offline.layout import fields_in, name_of
from dafw._offline.members import increments_dataset
from dafw._offline.observed.options import RowOptions
from dafw._offline.observed.tables import read_table
from dafw._state import Variable
from dafw._support import InputError, unknown_name, xr

DEFAULT_FILTER = "letkf"


def analyse(
    members: xr.Dataset,
    observations: Any,
    *,
    filter: Any = DEFAULT_FILTER,
    member: str | None = None,
    variables: Iterable[Variable | str] | None = None,
    clip: bool = True,
    increments: bool = False,
    background: xr.Dataset | None = None,
    static_scale: float = 1.0,
    predictions: Any = None,
    previous: xr.Dataset | None = None,
    window: tuple[Any, Any] | None = None,
    background_check: float | None = None,
    outliers: str = "drop",
    superobservations: float | str | None = None,
    grid: Any = None,
    wet: Any = None,
    coordinates: Mapping[str, Any] | None = None,
    volumes: Any = None,
    seed: int = 0,
) -> tuple[xr.Dataset, xr.Dataset]:
    """One analysis of an ensemble, with no model. Returns the analysed members, and statistics for each row.

    The analysed Dataset has the dimensions, order and labels of `members`. Chunked variables are analysed out of core
    during the call, since the statistics need that. They come back lazy, in the same chunks, over a temporary file.

    Args:
        members: a Dataset with the members along one dimension. The first member gives the geometry.
        observations: `Observations`, a DataFrame or a file, or a list of them. Each row needs its `sigma`.
        filter: a `Filter` that needs no model, or its name. A local one goes tile by tile.
        member: the members' dimension. By default it is "member", or the one that CF marks as a realization.
        variables: the fields to change, by name or as `Variable` objects with bounds and totals. By default they
            are all data variables that have the members' dimension.
        clip: whether values are clipped to the bounds of their `Variable`, or else to their valid range.
        increments: returns only the fields, each as analysis minus forecast.
        background: one state to analyse and return instead. The members are then a static ensemble (EnOI).
        static_scale: multiplies the anomalies of that static ensemble.
        predictions: what the members would observe, (member, row), from an operator of your own. The rows go
            table after table, and a background comes after the members.
        previous: the statistics of the analysis before, which hold the state of adaptive inflation.
        window: (start, stop). Only rows after the start and up to the stop are used.
        background_check: a row is an outlier if it departs by more than this many expected standard deviations.
        outliers: "drop" leaves those out, and "widen" raises their errors.
        superobservations: "cell" averages the rows of one kind in each cell, and a number those in boxes that wide.
        grid, wet, coordinates, volumes: describe the grid, as in `Space.from_dataset`.
        seed: of a filter's random numbers.
    """
    given = _dataset(members, "members")
    dimension = _member_dimension(given, member)
    stack = Stack(given, dimension)
    source = stack if background is None else Stack(_dataset(background, "background"), None)
    grid_options = {"grid": grid, "wet": wet, "coordinates": coordinates, "volumes": volumes}
    several = isinstance(observations, list | tuple)
    request = Request(
        members=stack.members(),
        tables=[read_table(table) for table in (observations if several else [observations])],
        filter=resolve(Filter, filter, "the filter"),
        variables=_chosen(stack, variables, grid_options),
        grid_options=grid_options,
        row_options=RowOptions(
            window=window, background_check=background_check, outliers=outliers, superobservations=superobservations
        ),
        predictions=predictions,
        member_dimension=dimension,
        background=None if background is None else source.members()[0],
        static_scale=static_scale,
        clip=clip,
        increments=increments,
        memory={} if previous is None else memory_in(previous),
        seed=seed,
    )
    return analysed_stack(request, source)


def analysed_stack(request: Request, source: Stack) -> tuple[xr.Dataset, xr.Dataset]:
    """The result of a request whose analysed states are those of `source`, and its statistics."""
    arrays = NewArrays(source, request.increments)
    is_chunked = any(variable.chunks for variable in source.dataset.variables.values())
    statistics = engine.run(Job.of(request), arrays, Path(tempfile.gettempdir()) if is_chunked else None)
    fields = {name: arrays.variable(name) for name in arrays.names}
    if request.increments:
        return increments_dataset(source.dataset, fields), statistics
    return source.dataset.assign(fields), statistics


def _dataset(given: Any, what: str) -> xr.Dataset:
    if not isinstance(given, xr.Dataset):
        raise InputError(f"the {what} must be an xarray Dataset, not {type(given).__name__}")
    return decoded(given)


def _member_dimension(members: xr.Dataset, given: str | None) -> str:
    dimensions = [str(name) for name in members.dims]
    marked = [name for name in dimensions if name in members.variables and role_of(members[name]) == "member"]
    name = given or (marked[0] if len(marked) == 1 and "member" not in dimensions else "member")
    if name not in dimensions:
        raise unknown_name("dimension for member=", name, dimensions)
    return name


def _chosen(
    stack: Stack, variables: Iterable[Variable | str] | None, grid_options: Mapping[str, Any]
) -> Sequence[Variable | str]:
    differing = [name for name, item in stack.dataset.data_vars.items() if stack.dimension in item.dims]
    if variables is None:
        first = stack.dataset.isel({stack.dimension: 0}, drop=True)
        return [name for name in fields_in(first, grid_options) if name in differing]
    chosen = [variables] if isinstance(variables, str | Variable) else list(variables)
    for name in map(name_of, chosen):
        if name in stack.dataset.variables and name not in differing:
            raise InputError(f"{name} is no data variable with the dimension {stack.dimension}, so it has no members")
    return chosen
