"""Works out from one member what its further dimensions and derived variables are, and says what it has found."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.cf.attributes import is_formula, is_time, length_units, role_of, terms, text
from dafw._grids.cf.maps import places_of
from dafw._grids.cf.source import Clues
from dafw._observing import Observations
from dafw._offline.layout import source_of
from dafw._offline.restarts import plain_hdf5
from dafw._offline.restarts.joined import Joined
from dafw._offline.restarts.member import Restart
from dafw._offline.restarts.view import stored_indices
from dafw._support import DafwWarning, InputError, located, xr

_log = logging.getLogger("dafw")
_LEVELS = r"n?[zk][lihtw]?(_.*|axis.*)?|.*(lev|lay|depth|height|vert|pres|alt|sig|bottom_top).*|s_(rho|w)"
_TWINS = (("n", "b"), ("_1", "_2"), ("", "2"), ("_CUR", "_OLD"), ("_new", "_old"), ("", "_old"))


class Understood(NamedTuple):
    """The `derived` variables that are observed, those that are `depths`, and the dimensions that count `slices`."""

    derived: list[str]
    depths: list[str]
    slices: list[str]


def understood(
    member: Restart, fields: Sequence[str], tables: Sequence[Observations], grid_options: Mapping[str, Any]
) -> Understood:
    """Refuse a member that leaves open which slice the rows of these tables see."""
    observed = {str(name) for table in tables for name in (fields if table.variable is None else set(table.variable))}
    with member.stored.described() as stored, member.described() as dataset, located(member.label):
        if member.hook is not None:
            _require_unchanged(dataset, member.view.of_dataset(stored), fields)
        _warn_of_twins(stored, fields)
        derived, depths = _added(dataset, stored, observed)
        options = {**grid_options, "coordinates": {"z": depths} if depths else None}
        further = _further(dataset, [name for name in [*fields, *derived] if name in dataset], options, member.at)
        slices = [name for name in member.at if not is_time(dataset, name)]
        for name, own in further.items():
            slices += own
            left_open = [item for item in own if item not in member.at and dataset.sizes[item] > 1]
            if left_open and name in observed:
                raise InputError(_choices(stored if name in stored else dataset, name, left_open[0]))
            if left_open and name not in fields:
                _log.info(f"depths follow the first {left_open[0]} of {name}; choose another with --at")
    return Understood(derived, depths, slices)


def require_writable(member: Restart) -> None:
    """Refuse a member that needs a library that is not installed."""
    if isinstance(member.stored, Joined):
        for file in member.stored.plain:
            plain_hdf5.library(member.stored.path / file)


def _added(derived: xr.Dataset, stored: xr.Dataset, observed: Collection[str]) -> tuple[list[str], list[str]]:
    """Of what the hook has derived, that which is observed, and that which gives depths."""
    added = [str(name) for name in derived.variables if name not in stored.variables]
    depths = [name for name in added if name not in observed and _is_depth(derived[name])]
    return [name for name in added if name in observed], depths


def _require_unchanged(derived: xr.Dataset, stored: xr.Dataset, fields: Sequence[str]) -> None:
    for name in fields:
        if name in derived and name not in stored:
            raise InputError(f"{name} is derived and is not written, so it needs no --field; choose what is stored")
        if name in stored and (name not in derived or not np.array_equal(derived[name], stored[name], equal_nan=True)):
            raise InputError(f"derive must leave the field {name} as it is; give what is observed a name of its own")


def _is_depth(item: xr.DataArray) -> bool:
    named = re.fullmatch(r"z|depths?|heights?", str(item.name).lower())
    return item.ndim > 0 and bool(named or role_of(item) == "z" or text(item, "positive"))


def _further(
    dataset: xr.Dataset, fields: Sequence[str], grid_options: Mapping[str, Any], at: Collection[str]
) -> dict[str, list[str]]:
    """The dimensions that are neither time, map nor vertical, for these fields and the terms of their depths."""
    try:
        source = source_of(dataset, grid_options, [name for name in at if not is_time(dataset, name)])
    except InputError as error:
        advice = "; check that it is their grid, and any --dimensions and --halo" * (" cells along " in str(error))
        raise InputError(f"{error}{advice}") from None
    levels = [dataset[name] for field in fields for name in dataset[field].dims if name in dataset.variables]
    used = [name for level in levels for name in terms(level, "formula_terms").values() if name in dataset.variables]
    found = {}
    for name in [*fields, *used]:
        clues = Clues(source, name)
        places = places_of(clues)[0]
        left = [str(item) for item in clues.field.dims if not any(item in place.dims for place in places)]
        found[name] = [item for item in left if not _is_vertical(clues, item, left)] if len(places) > 1 else []
    return found


def _is_vertical(clues: Clues, dimension: str, left: Sequence[str]) -> bool:
    depths, label = clues.place("z"), clues.dataset[dimension]
    if role_of(label) == "z" or is_formula(label) or re.fullmatch(_LEVELS, dimension.lower()):
        return True
    is_measured = length_units(label) in ("m", "cm", "km") or (depths is not None and dimension in depths.dims)
    return is_measured and (len(left) == 1 or depths is None or len(set(left) & set(depths.dims)) == 1)


def _choices(dataset: xr.Dataset, field: str, dimension: str) -> str:
    size = dataset.sizes[dimension]
    lines = [
        f"{field} has {size} slices along {dimension}; say which of them the observations see:",
        f"  --at {dimension}=INDEX     from 0 to {size - 1}",
    ]
    for name in stored_indices(dataset):
        values = dataset[name].values.ravel()
        if len(values) and values.min() >= 0 and values.max() <= size:
            held = ", ".join(map(str, values[:4]))
            lines.append(f"  --at {dimension}={name}     it holds {held}; write {name}-1 if it counts from 1")
    for name in map(str, dataset[field].dims if field in dataset else ()):
        if is_time(dataset, name) and dataset.sizes[name] > 1:
            lines.append(f"  --at {name}=newest     as well, to see and change only the newest record")
    return "\n".join([*lines, "  --hook FILE.py     whose derive adds what is observed, such as a sum of the slices"])


def _twins(name: str) -> Iterator[str]:
    for pair in _TWINS:
        for own, other in (pair, pair[::-1]):
            if name.endswith(own):
                yield name.removesuffix(own) + other


def _warn_of_twins(dataset: xr.Dataset, fields: Sequence[str]) -> None:
    for name in (name for name in fields if name in dataset):
        for twin in _twins(name):
            if twin in dataset and twin not in fields and dataset[twin].dims == dataset[name].dims:
                warnings.warn(
                    f"{twin} looks like another time level of {name}, and is not analysed. A model that steps from "
                    f"both may lose the analysis, or oscillate; add --field {twin}",
                    DafwWarning,
                    stacklevel=2,
                )
