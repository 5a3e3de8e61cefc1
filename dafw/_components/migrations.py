"""Brings the description of a stored run up to date, so that it can be compared with the present scenario."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from dafw._components.component import Component
from dafw._components.description import (
    DESCRIPTION_VERSION,
    Holder,
    default_of,
    describe,
    describe_class,
    described_fields,
    described_settings,
    differences,
    public_name,
)
from dafw._support import InputError

Migration = Callable[[dict[str, Any], Any, str], dict[str, Any]]
"""Takes the stored description of one object, the object that stands in its place now, and its dotted path."""


def require_same(old: Any, new: Any, prefix: str = "") -> None:
    """Refuse to resume, naming what differs between two descriptions."""
    if found := differences(old, new, prefix):
        raise InputError(f"cannot resume with a changed configuration: {found}")


def migrated(stored: dict[str, Any], scenario: Any) -> dict[str, Any]:
    """A stored description in the present version, with the default of each setting that is newer than it."""
    version = stored.get("description_version", 1)
    if version > DESCRIPTION_VERSION:
        raise InputError(
            f"cannot resume: the run is described in version {version}, and this dafw reads up to {DESCRIPTION_VERSION}"
        )
    for migration in (*_MIGRATIONS[version - 1 :], _with_defaults):
        stored = _throughout(migration, stored, scenario, "")
    return stored | {"description_version": DESCRIPTION_VERSION}


def _throughout(migration: Migration, stored: Any, value: Any, prefix: str) -> Any:
    """The description with the migration applied to every object in it that is still of the same class."""
    if isinstance(stored, list) and isinstance(value, list | tuple) and len(stored) == len(value):
        return [_throughout(migration, *pair, prefix) for pair in zip(stored, value, strict=True)]
    if not isinstance(stored, dict):
        return stored
    if isinstance(value, Mapping):
        parts = {str(name): item for name, item in value.items()}
    elif isinstance(value, functools.partial):
        parts = {"arguments": [value.args, value.keywords]}
    elif _is_of_class(stored, value):
        stored, parts = migration(stored, value, prefix), described_settings(value)
    else:
        return stored
    return {name: _throughout(migration, item, parts.get(name), f"{prefix}{name}.") for name, item in stored.items()}


def _is_of_class(stored: dict[str, Any], value: Any) -> bool:
    name = public_name(type(value))
    return (isinstance(value, Component) or attrs.has(type(value))) and stored.get("class", name) == name


def _with_defaults(stored: dict[str, Any], value: Any, prefix: str) -> dict[str, Any]:
    """A setting that is newer than the run had its default. A private one at its default is not described."""
    completed = dict(stored)
    for field in described_fields(type(value)):
        if field.default is attrs.NOTHING:
            continue
        default = describe(default_of(field, value))
        completed.setdefault(field.alias, default)
        if field.name.startswith("_") and not differences(completed[field.alias], default):
            del completed[field.alias]
    return completed


def _from_version_1(stored: dict[str, Any], value: Any, prefix: str) -> dict[str, Any]:
    """Version 1 listed the attrs fields by their own names, private ones too, and those of a space."""
    arguments = {field.name: field.alias for field in described_fields(type(value))}
    renamed = {}
    for name, item in stored.items():
        argument = arguments.get(name, name.lstrip("_"))
        if not name.startswith("_") or argument in arguments.values():
            renamed[argument] = item
    if not isinstance(value, Holder):
        return renamed
    own = {name: item for name, item in renamed.items() if name in arguments.values()}
    old = {name: item for name, item in renamed.items() if name not in own}
    require_same(old, describe_class(type(value)) | describe(value._as_in_version_1(old)), prefix)
    return {**describe_class(type(value)), **describe(value._held()), **own}


_MIGRATIONS: list[Migration] = [_from_version_1]  # the n-th leads from version n to the next
