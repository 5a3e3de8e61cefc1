"""Describes components as plain data, by which a stored run is recognised."""

import functools
import hashlib
import inspect
import json
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from dafw._components.component import Component, settings_of

DESCRIPTION_VERSION = 2
"""Raise it with any change to how the same scenario is described, and add a migration."""
_CONSTANTS = (int, float, str, np.ndarray, np.generic)


class Holder:
    """A value that is described by what it holds, so that the fields in which it keeps that may change."""

    __slots__ = ()

    def _held(self) -> dict[str, Any]:
        raise NotImplementedError

    def _as_in_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        """What descriptions of version 1 said of it, to be compared with this `stored` one."""
        raise NotImplementedError


def digest(values: Any) -> str:
    """A short hash of an array's contents."""
    array = np.asarray(values)
    content = "\0".join(map(str, array.flat)).encode() if array.dtype.kind in "OU" else array.tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def public_name(named: Any) -> str:
    """A class or function by name. Private modules are left out, so that moving code changes nothing."""
    module = str(getattr(named, "__module__", "")).split("._")[0]
    return f"{module}.{getattr(named, '__qualname__', named)}"


@functools.lru_cache(maxsize=256)
def _source_digest(code: Any) -> str:
    try:
        return digest(inspect.getsource(code))
    except (OSError, TypeError):  # typed at a prompt
        return "unknown"


def _own_code(named: Any) -> dict[str, Any]:
    # dafw's own code is covered by the recorded versions; a user's is not.
    if str(getattr(named, "__module__", "")).split(".")[0].split("_")[0] == "dafw":
        return {}
    members = [getattr(member, "__func__", member) for member in vars(named).values()] if inspect.isclass(named) else []
    functions = [item for item in (named, *members) if inspect.isfunction(item)]
    functions = [item for item in functions if not item.__code__.co_filename.startswith("<attrs")]
    read = {name: item.__globals__.get(name) for item in functions for name in item.__code__.co_names}
    constants = {name: describe(item) for name, item in read.items() if isinstance(item, _CONSTANTS)}
    helpers = [item for item in read.values() if inspect.isfunction(item) and item.__module__ == named.__module__]
    sources = [_source_digest(item.__code__) for item in functions + helpers]
    return ({"source": digest(sources)} if sources else {}) | ({"reads": constants} if constants else {})


def describe(value: Any) -> Any:
    """A value as data that JSON can hold. Large arrays and code appear as hashes."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 64:
            return {"shape": list(value.shape), "sha256": digest(value)}
        return describe(value.astype(str).tolist() if value.dtype.kind in "Mm" else value.tolist())
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, Component) or attrs.has(type(value)):
        return {**describe_class(type(value)), **describe(described_settings(value))}
    if callable(value):
        return _describe_function(value)
    text = str(value)
    return public_name(type(value)) if " at 0x" in text else text


def _describe_function(value: Any) -> dict[str, Any]:
    if isinstance(value, functools.partial):
        return {"function": describe(value.func), "arguments": describe([value.args, value.keywords])}
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    captured = [describe(item) for item in cells if isinstance(item, _CONSTANTS)]
    named = value if hasattr(value, "__qualname__") else type(value)
    return {"function": public_name(named), **_own_code(named), **({"captures": captured} if captured else {})}


def describe_class(kind: type) -> dict[str, Any]:
    """Its name, and a hash of its code if that is a user's."""
    return {"class": public_name(kind), **_own_code(kind)}


def described_fields(kind: type) -> list[Any]:
    """The attrs fields that are arguments of a class, but for those that a `Holder` speaks for."""
    fields = attrs.fields(kind) if attrs.has(kind) else ()
    holders = [base for base in kind.__mro__ if Holder in base.__bases__]
    held = {field.name for base in holders for field in attrs.fields(base)}
    return [
        field for field in fields if field.init and field.metadata.get("described", True) and field.name not in held
    ]


def described_settings(value: Any) -> dict[str, Any]:
    """The settings by the names of their arguments. A private field counts only where it was given a value."""
    if not attrs.has(type(value)):
        return settings_of(value)
    settings = value._held() if isinstance(value, Holder) else {}
    for field in described_fields(type(value)):
        item = getattr(value, field.name)
        optional = field.name.startswith("_") and field.default is not attrs.NOTHING
        if not optional or describe(item) != describe(default_of(field, value)):
            settings[field.alias] = item
    return settings


def default_of(field: Any, owner: Any) -> Any:
    """The value that an attrs field of this instance would have had, if none had been given."""
    default, converter = field.default, field.converter
    if hasattr(default, "factory"):
        default = default.factory(owner) if default.takes_self else default.factory()
    if isinstance(converter, attrs.Converter):
        extras: Any = [owner] * converter.takes_self + [field] * converter.takes_field  # type: ignore[attr-defined]
        return converter.converter(default, *extras)  # type: ignore[attr-defined]
    return default if converter is None else converter(default)


def flatten(described: Any, prefix: str = "") -> dict[str, Any]:
    """A description by dotted path."""
    if not isinstance(described, dict) or not described:
        return {prefix[:-1]: described}
    return {path: leaf for name, item in described.items() for path, leaf in flatten(item, f"{prefix}{name}.").items()}


def differences(old: Any, new: Any, prefix: str = "") -> str:
    """In words, where two descriptions differ. It is empty if they are the same."""
    old, new = (flatten(json.loads(json.dumps(item)), prefix) for item in (old, new))
    changed = [path for path in {**old, **new} if old.get(path) != new.get(path)]
    parts = [f"{path} was {old.get(path)!r:.80} and is now {new.get(path)!r:.80}" for path in changed[:4]]
    return "; ".join(parts + [f"and {len(changed) - 4} more"] * (len(changed) > 4))


def summary_of(values: Any) -> str:
    """The size of some computed numbers, with a hash of them that their rounding errors do not change."""
    values = np.asarray(values, dtype=float)
    largest = float(np.fmax.reduce(abs(values), initial=0.0))
    # The odd factor and offset keep round numbers off the edges at which they would round either way.
    steps = np.floor(values / (largest or 1.0) * 1e7 + 0.4321)
    return f"up to {largest * (1 + 1e-10):.7g} in size, hash {digest(np.nan_to_num(steps, nan=2e7).astype('<i4'))}"
