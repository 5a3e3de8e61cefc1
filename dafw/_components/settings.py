"""Changes nested components by dotted path."""

from collections.abc import Mapping
from typing import Any, TypeVar

import attrs

from dafw._components.component import Component, settings_of
from dafw._components.registry import lookup
from dafw._support import InputError, unknown_name

T = TypeVar("T")


class UnknownSetting(InputError):
    """A dotted path that leads nowhere. Another case of the experiment may still have it."""


def with_settings(target: T, settings: Mapping[str, Any], prefix: str = "") -> T:
    """A copy with these dotted paths changed. Each object is rebuilt once, so changes may depend on each other."""
    if not settings:
        return target
    is_mapping = isinstance(target, Mapping)
    current = dict(target) if isinstance(target, Mapping) else settings_of(target) if attrs.has(type(target)) else {}
    changes: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for path, value in settings.items():
        name, dot, rest = path.partition(".")
        name = name if name in current else name.replace("-", "_")
        if name not in current and (dot or not is_mapping):
            raise UnknownSetting(str(unknown_name("setting", prefix + name, [prefix + known for known in current])))
        if dot:
            nested.setdefault(name, {})[rest] = value
        else:
            changes[name] = value
    for name, inner in nested.items():
        part = changes.get(name, current[name])
        if name in changes and isinstance(part, str):
            old = current[name]
            # A field that is now empty has no kind to look in; its own converter knows.
            part = (
                lookup(old.kind, part)()
                if isinstance(old, Component)
                else getattr(with_settings(target, {name: part}, prefix), name)
            )
        changes[name] = with_settings(part, inner, f"{prefix}{name}.")
    changed: Any = current | changes if is_mapping else attrs.evolve(target, **changes)  # type: ignore[misc]
    return changed  # type: ignore[no-any-return]
