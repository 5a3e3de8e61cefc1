"""A Dataset made ready to read, and the variables in it that describe each field's cells."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from dafw._components import manager
from dafw._grids.cf.attributes import is_formula, is_time, role_of, stated_role, terms, text
from dafw._support import InputError, LibraryLock, opened_apart, unknown_name, xr

PLACES = ("lon", "lat", "x", "y", "z")
HINTS = (*PLACES, "z_faces", "wet", "area", "volume", "triangles", "node_lon", "node_lat", "node_x", "node_y")


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """With packed values unpacked and fill values missing, if it was opened without that."""
    packed = any(
        {"scale_factor", "add_offset", "_FillValue"} & item.attrs.keys() for item in dataset.variables.values()
    )
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False) if packed else dataset


def backward(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions whose labels decrease, as latitudes often do."""
    found = []
    for name, index in data.indexes.items():
        labels = index.values
        if name in data.dims and len(labels) > 1 and labels.dtype.kind in "fiu":
            steps = np.diff(labels.astype(float))
            wraps = role_of(data[name]) == "lon" and (steps > 180).sum() == 1 and len(steps) > 2
            found += [str(name)] * bool(((steps < 0) | (wraps & (steps > 180))).all())
        elif name in data.dims and len(labels) > 1 and index.is_monotonic_decreasing:
            found.append(str(name))
    return found


def increasing(data: Any) -> Any:
    """A Dataset or a DataArray with each dimension that runs backward turned round."""
    turned = backward(data)
    return data.isel(dict.fromkeys(turned, slice(None, None, -1))) if turned else data


def without_one_time(dataset: xr.Dataset) -> xr.Dataset:
    """With each dimension of time that has the length 1 passed over."""
    return dataset.isel({name: 0 for name, size in dataset.sizes.items() if size == 1 and is_time(dataset, str(name))})


def _opened(grid: Any) -> xr.Dataset:
    if isinstance(grid, xr.Dataset):
        return decoded(grid)
    if not isinstance(grid, str | os.PathLike) or not Path(grid).expanduser().is_file():
        raise InputError(f"a grid must be a Dataset or the path of a netCDF file, unlike {grid!r:.80}")
    lock = LibraryLock(f"the grid {grid} is not a readable netCDF file", InputError)
    with opened_apart(Path(grid).expanduser(), lock, decode_times=False) as opened:
        return opened.load()


def _with_grid(dataset: xr.Dataset, given: Any) -> xr.Dataset:
    """The dataset with what a second file adds. Dimensions that differ in name are matched by their length."""
    grid, title = _opened(given), "the grid" if isinstance(given, xr.Dataset) else f"the grid {given}"
    grid = grid.isel(
        {name: 0 for name, size in grid.sizes.items() if size == 1 and name not in dataset.dims}, drop=True
    )
    renamed = {}
    for name, size in grid.sizes.items():
        if dataset.sizes.get(name, size) != size and not is_time(grid, str(name)):
            raise InputError(f"{title} has {size} cells along {name}, and the fields have {dataset.sizes[name]}")
        alike = [own for own, length in dataset.sizes.items() if length == size and own not in grid.dims]
        if name not in dataset.dims and len(alike) == 1 and list(grid.sizes.values()).count(size) == 1:
            renamed[name] = alike[0]
    for name in set(grid.indexes) & set(dataset.indexes):
        if (name in backward(grid)) != (name in backward(dataset)):
            grid = grid.isel({name: slice(None, None, -1)})
    grid = grid.drop_dims([name for name in grid.dims if is_time(grid, str(name))])
    added = {
        name: xr.Variable([renamed.get(own, own) for own in item.dims], item.data, item.attrs, item.encoding)
        for name, item in grid.variables.items()
        if name not in dataset.variables
    }
    if not any(own in dataset.dims for item in added.values() for own in item.dims) and grid.dims.keys().isdisjoint(
        dataset.dims
    ):
        raise InputError(f"{title} has the dimensions {dict(grid.sizes)}, and the fields {dict(dataset.sizes)}")
    return dataset.assign(added).assign_attrs({**grid.attrs, **dataset.attrs})


@attrs.frozen(kw_only=True)
class Source:
    """A Dataset as it was `given`, the same as `dataset` with every dimension increasing, and the user's choices."""

    given: xr.Dataset
    dataset: xr.Dataset
    choices: Mapping[str, Any]  # by hint: a name, several of which the first that fits serves, or those by variable
    periodic: Collection[str]

    @staticmethod
    def of(dataset: Any, grid: Any, choices: Mapping[str, Any], periodic: Collection[str]) -> Source:
        """Decode it, pass over a time of length 1, and add the variables of the grid or grids."""
        if not isinstance(dataset, xr.Dataset):
            raise InputError(f"a Space is built from an xarray Dataset, not {type(dataset).__name__}")
        given = without_one_time(decoded(dataset))
        for own in () if grid is None else grid if isinstance(grid, list | tuple) else [grid]:
            given = _with_grid(given, without_one_time(own) if isinstance(own, xr.Dataset) else own)
        for name in set(periodic) - set(given.dims):
            raise unknown_name("periodic dimension", name, map(str, given.dims))
        chosen = {hint: choice for hint, choice in choices.items() if choice is not None}
        for name in {name for choice in chosen.values() for name in _names_in(choice)} - set(given.variables):
            raise unknown_name("variable", name, map(str, given.variables))
        return Source(given=given, dataset=increasing(given), choices=chosen, periodic=periodic)

    def describing(self) -> set[str]:
        """The variables that describe the grid, and so are no part of a state unless they are asked for."""
        found = {name for choice in self.choices.values() for name in _names_in(choice)}
        for name in self.dataset.variables:
            item = self.dataset[name]
            found |= {
                *text(item, "bounds").split(),
                *text(item, "coordinates").split(),
                *terms(item, "cell_measures").values(),
            }
            formula = [term for term in terms(item, "formula_terms").values() if term in self.dataset.variables]
            found |= {term for term in formula if self.dataset[term].dims in ((), item.dims)}  # the others are fields
            found |= {text(item, key) for key in item.attrs if key.endswith("_connectivity")}
            if {"grid_mapping_name", "cf_role"} & item.attrs.keys() or role_of(item) in (
                "lon",
                "lat",
                "x",
                "y",
                "time",
            ):
                found.add(str(name))
        return found


def _names_in(choice: Any) -> Iterable[str]:
    if isinstance(choice, Mapping):
        return [name for own in choice.values() for name in _names_in(own)]
    return [choice] if isinstance(choice, str) else list(choice)


class Clues:
    """Finds what describes one field: by the user's choice, then CF's attributes, a plugin's hint, and last by name."""

    def __init__(self, source: Source, name: str) -> None:
        self.source, self.dataset, self.name = source, source.dataset, name
        self.field = source.dataset[name]
        self._hints: dict[str, Any] = {}
        for hints in reversed(manager().hook.dafw_grid_hints(dataset=self.dataset, variable=name)):
            for hint in hints.keys() - set(HINTS):
                raise unknown_name("hint about a grid", hint, HINTS)
            self._hints |= hints

    def fits(self, item: xr.DataArray) -> bool:
        """Whether it lies on the field's dimensions."""
        return set(item.dims) <= set(self.field.dims)

    def take(self, item: Any) -> xr.DataArray | None:
        """A DataArray as it is, or the variable of this name if there is one."""
        if isinstance(item, xr.DataArray):
            return item
        return self.dataset[item] if item in self.dataset.variables else None

    def chosen(self, hint: str) -> xr.DataArray | None:
        """What the user has named for this field."""
        choice = self.source.choices.get(hint, ())
        own = isinstance(choice, Mapping)
        names = _names_in(choice.get(self.name, ()) if own else choice)
        fitting = [name for name in names if self.fits(self.dataset[name])]
        dimensions = {dimension for name in names for dimension in self.dataset[name].dims}
        if not fitting and hint == "wet":  # a mask with levels also serves a surface
            fitting = [name for name in names if set(self.dataset[name].dims) >= set(self.field.dims) != set()]
        if (
            names
            and not fitting
            and (own or (hint != "z" and self.field.ndim and not dimensions.isdisjoint(self.field.dims)))
        ):
            raise InputError(
                f"{' or '.join(names)} cannot serve {self.name}, which lies on {self.field.dims}; "
                "give a list with one for each grid, or a mapping by variable"
            )
        return self.take(fitting[0]) if fitting else None

    def hinted(self, hint: str) -> xr.DataArray | None:
        """What a plugin knows of this field."""
        return self.take(self._hints.get(hint))

    def place(self, role: str, within: Collection[str] | None = None) -> xr.DataArray | None:
        """The coordinate with this role that lies on the field's dimensions, or on those `within`."""
        listed = text(self.field, "coordinates").split()
        dimensions = set(self.field.dims if within is None else within)
        items = [
            self.dataset[name]
            for name, item in self.dataset.variables.items()
            if item.ndim and set(item.dims) <= dimensions
        ]
        items = [item for item in items if item.name != self.name and item.dtype.kind in "fiu"]
        # A place for each cell is truer than an axis beside it, which may be nominal.
        items.sort(key=lambda item: (item.name in listed, item.ndim, item.name in self.dataset.coords), reverse=True)
        stated = [item for item in items if stated_role(item) == role and not is_formula(item)]
        stated = [item for item in stated if role != "z" or item.name in listed or item.name in self.dataset.coords]
        hinted = self.hinted(role)
        if hinted is not None and (not stated or stated[0].ndim < hinted.ndim) and (role == "z" or self.fits(hinted)):
            stated = [hinted]
        named = [item for item in items if not stated_role(item) and role_of(item) == role]
        named = [item for item in named if role != "z" or within is not None or item.name in self.dataset.coords]
        candidates = [self.chosen(role), *stated, *named]
        return self.take(next((item for item in candidates if item is not None), None))

    def is_chosen(self, *hints: str) -> bool:
        """Whether the user has named any of these for the field."""
        return any(self.chosen(hint) is not None for hint in hints)
