"""Finds the variables of a Dataset that describe each field's cells."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import attrs

from dafw._components import manager
from dafw._grids.cf.attributes import is_formula, role_of, stated_role, terms, text
from dafw._grids.cf.grid_files import with_grid
from dafw._grids.cf.preparing import decoded, increasing, without_one_time
from dafw._support import InputError, unknown_name, xr

PLACES = ("lon", "lat", "x", "y", "z")
HINTS = (*PLACES, "z_faces", "wet", "area", "volume", "triangles", "node_lon", "node_lat", "node_x", "node_y")


@attrs.frozen(kw_only=True, slots=False)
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
            given = with_grid(given, own)
        for name in set(periodic) - set(given.dims):
            raise unknown_name("periodic dimension", name, map(str, given.dims))
        chosen = {hint: choice for hint, choice in choices.items() if choice is not None}
        for name in {name for choice in chosen.values() for name in _names_in(choice)} - set(given.variables):
            raise unknown_name("variable", name, map(str, given.variables))
        return Source(given=given, dataset=increasing(given), choices=chosen, periodic=periodic)

    @functools.cached_property
    def with_role(self) -> dict[str, list[xr.DataArray]]:
        """The arrays of numbers that may be coordinates, by their role."""
        found: dict[str, list[xr.DataArray]] = {}
        for name, variable in self.dataset.variables.items():
            if variable.ndim and variable.dtype.kind in "fiu":
                found.setdefault(role_of(self.dataset[name]), []).append(self.dataset[name])
        return found

    def describing(self) -> set[str]:
        """The variables that describe the grid, and so are no part of a state unless they are asked for."""
        found = {name for choice in self.choices.values() for name in _names_in(choice)}
        found |= {str(item.name) for role in ("lon", "lat", "x", "y", "time") for item in self.with_role.get(role, ())}
        for name in self.dataset.variables:
            item = self.dataset[name]
            found.update(text(item, "bounds").split(), text(item, "coordinates").split())
            found.update(terms(item, "cell_measures").values())
            found.update(text(item, key) for key in item.attrs if key.endswith("_connectivity"))
            formula = [term for term in terms(item, "formula_terms").values() if term in self.dataset.variables]
            found.update(term for term in formula if self.dataset[term].dims in ((), item.dims))  # not the surface
            if {"grid_mapping_name", "cf_role"} & item.attrs.keys():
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
        by_field = isinstance(choice, Mapping)
        items = [self.dataset[name] for name in _names_in(choice.get(self.name, ()) if by_field else choice)]
        fitting = [item for item in items if self.fits(item)]
        if hint == "wet" and self.field.ndim:  # a mask with levels also serves a surface
            fitting += [item for item in items if set(item.dims) > set(self.field.dims)]
        if fitting or not items:
            return fitting[0] if fitting else None
        # A field on other dimensions altogether, or one with no levels, is simply not meant.
        if by_field or (hint != "z" and any(set(item.dims) & set(self.field.dims) for item in items)):
            raise InputError(
                f"{' or '.join(str(item.name) for item in items)} cannot serve {self.name}, which lies on "
                f"{self.field.dims}; give a list with one for each grid, or a mapping by variable"
            )
        return None

    def hinted(self, hint: str) -> xr.DataArray | None:
        """What a plugin knows of this field."""
        return self.take(self._hints.get(hint))

    def with_role(self, role: str) -> list[xr.DataArray]:
        """The variables on the field's dimensions that have this role, the likeliest first."""
        listed = text(self.field, "coordinates").split()
        items = [item for item in self.source.with_role.get(role, ()) if self.fits(item) and item.name != self.name]

        def likelihood(item: xr.DataArray) -> tuple[int, ...]:
            # A place for each cell is truer than an axis beside it, which may be nominal.
            return bool(stated_role(item)), item.name in listed, item.ndim, item.name in self.dataset.coords

        return sorted((item for item in items if not is_formula(item)), key=likelihood, reverse=True)

    def place(self, role: str) -> xr.DataArray | None:
        """The field's coordinate with this role."""
        chosen, hinted, items = self.chosen(role), self.hinted(role), self.with_role(role)
        if chosen is not None:
            return chosen
        if role == "z":  # heights and pressures are often fields themselves
            listed = dict.fromkeys([*text(self.field, "coordinates").split(), *map(str, self.dataset.coords)])
            items = [item for item in items if item.name in listed] + self._with_a_sense(listed)
        if hinted is None or not (role == "z" or self.fits(hinted)):
            return items[0] if items else None
        return items[0] if items and stated_role(items[0]) and items[0].ndim >= hinted.ndim else hinted

    def _with_a_sense(self, names: Iterable[str]) -> list[xr.DataArray]:
        """Those of these that say which way is `positive`, the widest first, since a sea floor may say so too."""
        items = [self.dataset[name] for name in names if name in self.dataset.variables and name != self.name]
        items = [item for item in items if text(item, "positive") and self.fits(item) and not is_formula(item)]
        return sorted(items, key=lambda item: -item.ndim)

    def is_chosen(self, *hints: str) -> bool:
        """Whether the user has named any of these for the field."""
        return any(self.chosen(hint) is not None for hint in hints)
