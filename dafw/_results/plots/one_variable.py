"""Shows one variable of a result under the names of a result that has no variables, for drawing."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

import numpy as np

from dafw._results.description import MASKED
from dafw._results.grid_variables import PLACES
from dafw._results.plots.outlines import in_one_piece
from dafw._results.scored import suffixes
from dafw._support import unknown_name, xr

SCORES = ("crps", "rmse")
_ENDINGS = ("", "_mean", "_spread", "_quantile")
_NUMBER = "dafw_number"  # the dimension that a single number is given


def state_of(result: xr.Dataset) -> xr.DataArray:
    """The members, or the mean where only summaries were kept."""
    for name in ("state", "state_mean"):
        if name in result and ("seed" in result.dims or result[name].isel({clock_of(result): 0}).notnull().any()):
            return result[name]
    return result["state" if "state" in result else "state_mean"]


def has_state(result: xr.Dataset) -> bool:
    """False for a quantity that is only observed."""
    return "state" in result or "state_mean" in result


def clock_of(result: xr.Dataset) -> str:
    """The dimension of time on which the fields lie."""
    return "kept_time" if "kept_time" in result.dims else "time"


def grid_of(result: xr.Dataset) -> list[str]:
    """The dimensions of one state."""
    dimensions = [str(name) for name in state_of(result).dims]
    return [name for name in dimensions[dimensions.index(clock_of(result)) + 1 :] if name != "member"]


def roles_of(result: xr.Dataset) -> dict[str, str]:
    """The coordinates "x", "y" and "z" and the dimension of "levels", for a field that was read from a Dataset."""
    roles = json.loads(state_of(result).attrs.get(PLACES, "{}"))
    return {role: name for role, name in roles.items() if name in result.coords and result[name].ndim}


def is_number(result: xr.Dataset) -> bool:
    """Whether the state is a single number, with no place."""
    return _NUMBER in result.dims


def is_longitude(coordinate: xr.DataArray) -> bool:
    """Whether it goes round the globe."""
    return coordinate.attrs.get("standard_name") == "longitude"


def places_of(result: xr.Dataset) -> list[str]:
    """The coordinates against which a state is drawn. Levels whose depths are not known stand for those."""
    roles = roles_of(result)
    names = [roles.get("z", roles.get("levels")), roles.get("y"), roles.get("x")]
    return [name for name in names if name] or mesh_of(result) or grid_of(result)


def mesh_of(result: xr.Dataset) -> list[str]:
    """The coordinates that are given cell by cell, or none for a grid of straight axes."""
    if PLACES in state_of(result).attrs:
        return [name for name in roles_of(result).values() if name not in result.dims]
    points = [name for name, item in result.coords.items() if item.attrs.get("long_name") == f"{name} of the point"]
    return sorted(str(name) for name in points if name not in result.dims)


def is_masked(result: xr.Dataset) -> bool:
    """Whether missing cells are land."""
    return state_of(result).attrs.get("comment") == MASKED


def _along_a_line(view: xr.Dataset) -> xr.Dataset:
    """Points that have one coordinate, as an axis."""
    (axis,), (point, *others) = mesh_of(view), grid_of(view)
    return view if others else view.swap_dims({point: axis}).sortby(axis)


def _in_degrees(view: xr.Dataset, name: str) -> xr.Dataset:
    item = view[name].variable
    is_angle = item.attrs.get("standard_name") in ("longitude", "latitude")
    if not is_angle or not str(item.attrs.get("units")).lower().startswith("rad"):
        return view
    units = "degrees_east" if is_longitude(view[name]) else "degrees_north"
    return view.assign_coords({name: (item.dims, np.degrees(item.values, dtype=float), item.attrs | {"units": units})})


def _increasing(view: xr.Dataset, name: str) -> xr.Dataset:
    """With this axis in order. Longitudes run on across the date line, and no meridian comes twice."""
    labels = view[name].values.astype(float)
    kept = np.arange(len(labels))
    if is_longitude(view[name]) or str(view[name].attrs.get("units")).lower() in ("degrees_east", "degree_east"):
        kept = np.flatnonzero(labels < labels.min() + 359.999)
        labels[kept] = in_one_piece(labels[kept])
    kept = kept[labels[kept].argsort()]
    if np.array_equal(labels[kept], view[name].values):
        return view
    return view.isel({name: kept}).assign_coords({name: (name, labels[kept], view[name].attrs)})


def _upright(view: xr.Dataset) -> xr.Dataset:
    """Whatever the order and the units of the user's Dataset, axes increase and angles are degrees."""
    if not grid_of(view):
        fields = [name for name in ("truth", *(f"state{end}" for end in _ENDINGS)) if name in view]
        view = view.assign({name: view[name].expand_dims(_NUMBER, axis=-1) for name in fields})
        return view.assign_coords({_NUMBER: (_NUMBER, [0.0], {"long_name": "number of the variable"})})
    for name in roles_of(view).values():
        view = _in_degrees(view, name)
    for name in set(roles_of(view).values()) & set(view.indexes):
        view = _increasing(view, name)
    return _along_a_line(view) if len(mesh_of(view)) == 1 else view


def _observed_at(result: xr.Dataset, view: xr.Dataset, axis: str) -> xr.DataArray:
    """The place of each observation in one coordinate of a field."""
    nowhere = xr.DataArray(np.full(result.sizes.get("observation", 0), np.nan), dims="observation")
    if axis == _NUMBER:
        return xr.zeros_like(nowhere)
    # A staggered variable is observed at places on the axis that it is staggered from.
    for name in (f"observation_{axis}", f"observation_{axis.removesuffix('_face')}"):
        if name in result and result[name].notnull().any():
            return result[name]
    # Fields on several grids share their columns, and a row has a place only in those of its own field.
    roles = [role for role, name in roles_of(view).items() if name == axis]
    for column in result.data_vars.values():
        if column.attrs.get("dafw_column") in roles:
            nowhere = column.fillna(nowhere)
    return nowhere


def _view(result: xr.Dataset, name: str) -> xr.Dataset:
    renamed = {f"{stem}_{name}{end}": stem + end for stem in ("state", "lead_state") for end in _ENDINGS}
    renamed |= {f"{stem}_{name}": stem for stem in ("truth", *SCORES)}
    view = result.drop_vars(set(renamed.values()) - set(renamed), errors="ignore") if name else result
    view = view.rename({old: new for old, new in renamed.items() if old in view}).assign_attrs(dafw_variable=name)
    if not has_state(view):
        return view
    view = _upright(view)
    named = result.get("observation_variable")
    own = named == name if named is not None and (name or len(_observed(result)) > 1) else True
    for axis in places_of(view):
        places = _observed_at(result, view, axis)
        if axis in view.dims and "east" in str(view[axis].attrs.get("units")):  # 190 degrees east is 170 west
            middle = (view[axis].values[0] + view[axis].values[-1]) / 2
            places = places - 360 * np.round((places - middle) / 360)
        view[f"observation_{axis}"] = places if own is True else places.where(own)
    return view


def _observed(result: xr.Dataset) -> list[str]:
    names = np.unique(result.observation_variable).tolist() if "observation_variable" in result else []
    return [name for name in names if name]


def each_variable(result: xr.Dataset, chosen: str | Sequence[str] | None) -> Iterator[tuple[str, xr.Dataset]]:
    """The chosen variables, or all. Observations of the others have no place. A state with no variables is ""."""
    scored = [name for name in _observed(result) if any(f"{score}_{name}" in result for score in SCORES)]
    known = list(dict.fromkeys([*(suffix[1:] for suffix in suffixes(result)), *scored]))
    for name in [chosen] if isinstance(chosen, str) else chosen or known:
        if name not in known:
            raise unknown_name("variable", name, [item for item in known if item])
        yield name, _view(result, name)


def on_own_cells(runs: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Masked runs without the rows and columns that only other cases fill, which would be drawn as land."""
    if len(runs) < 2 or not is_masked(first := next(iter(runs.values()))):
        return runs
    filled = {name: state_of(run).isel({clock_of(run): 0}).notnull().compute() for name, run in runs.items()}
    for axis in grid_of(first):
        used = {name: item.any([other for other in item.dims if other != axis]).values for name, item in filled.items()}
        land = ~np.any(list(used.values()), axis=0)
        runs = {name: run.isel({axis: used[name] | land}) for name, run in runs.items()}
    return runs
