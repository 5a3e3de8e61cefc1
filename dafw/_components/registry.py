"""Finds plugins, and turns names into components."""

import functools
import importlib.metadata
import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pluggy

from dafw._components import hooks
from dafw._components.component import Component
from dafw._support import DafwWarning, InputError, unknown_name

EXPERIMENT = "experiment"
Catalogue = dict[str, dict[str, dict[str, Any]]]  # kind -> name -> plugin -> entry


def _warn(message: str) -> None:
    warnings.warn(message, DafwWarning, stacklevel=2)


@functools.cache
def manager() -> pluggy.PluginManager:
    """The plugin manager, with every plugin of the `dafw` entry-point group that loads."""
    plugins = pluggy.PluginManager("dafw")
    plugins.add_hookspecs(hooks)
    for entry in importlib.metadata.entry_points(group="dafw"):
        # Two packages may choose one entry-point name, and both must load.
        name = entry.value if plugins.has_plugin(entry.name) else entry.name
        try:
            plugin = entry.load()
            if not plugins.is_registered(plugin):
                plugins.register(plugin, name)
        except (Exception, SystemExit) as error:
            if plugins.has_plugin(name):
                plugins.unregister(name=name)
            _warn(f"plugin {entry.name!r} ({entry.value}) failed to load: {type(error).__name__}: {error}")
    return plugins


def _offers(hook: pluggy.HookCaller) -> Iterator[tuple[str, str, Any]]:
    # Each plugin is asked apart, so that one that fails costs only its own entries.
    for implementation in hook.get_hookimpls():
        try:
            offered: Any = implementation.function()
            entries = dict(offered or {})
        except Exception as error:
            _warn(f"plugin {implementation.plugin_name!r} failed in {hook.name}: {type(error).__name__}: {error}")
            continue
        for name, entry in entries.items():
            yield implementation.plugin_name, str(name), entry


@functools.cache
def catalogue() -> Catalogue:
    """Everything that the plugins offer."""
    found: Catalogue = {}

    def add(kind: str, plugin: str, name: str, entry: Any) -> None:
        owners = found.setdefault(kind, {}).setdefault(name, {})
        if entry not in owners.values():
            owners[plugin] = entry
            if len(owners) > 1:
                _warn(_clash(kind, name, owners))

    for plugin, name, entry in _offers(manager().hook.dafw_components):
        if isinstance(entry, type) and issubclass(entry, Component):
            add(entry.kind, plugin, name, entry)
        else:
            _warn(f"plugin {plugin!r} offers {name!r}, which is not a subclass of a dafw interface: {entry!r}")
    for plugin, name, entry in _offers(manager().hook.dafw_experiments):
        add(EXPERIMENT, plugin, name, entry)
    return found


def _clash(kind: str, name: str, owners: Mapping[str, Any]) -> str:
    choices = " or ".join(f"'{plugin}:{name}'" for plugin in owners)
    return f"more than one plugin registers the {kind} {name!r}; choose with {choices}"


def registered(kind: str) -> dict[str, Any]:
    """The registered classes of a kind such as "limiter", by name. Names that clash are given as `plugin:name`."""
    if kind not in catalogue():
        raise unknown_name("kind", kind, catalogue())
    return {
        name if len(owners) == 1 else f"{plugin}:{name}": entry
        for name, owners in sorted(catalogue()[kind].items())
        for plugin, entry in owners.items()
    }


def lookup(kind: str, name: str) -> Any:
    """The entry registered as `name` or `plugin:name`."""
    plugin, _, bare = name.rpartition(":")
    entries = catalogue().get(kind, {})
    owners = entries.get(bare, {})
    if plugin in owners:
        return owners[plugin]
    if plugin or not owners:
        raise unknown_name(kind, name, entries)
    if len(owners) > 1:
        raise InputError(_clash(kind, bare, owners))
    return next(iter(owners.values()))


def components_named(name: str) -> list[type[Component]]:
    """Every component of any kind that is registered as `name` or `plugin:name`."""
    plugin, _, bare = name.rpartition(":")
    kinds = [entries for kind, entries in catalogue().items() if kind != EXPERIMENT]
    found = [item for entries in kinds for owner, item in entries.get(bare, {}).items() if plugin in ("", owner)]
    if not found:
        raise unknown_name("component", name, {known for entries in kinds for known in entries})
    return found


def resolve(interface: Any, value: Any, field: str) -> Any:
    """An instance of `interface`, from an instance, a class or a registered name."""
    if isinstance(value, str):
        value = lookup(interface.kind, value)
    if inspect.isclass(value) and issubclass(value, interface):
        try:
            value = value()
        except TypeError as error:
            raise InputError(f"{field}: {value.__name__} cannot be built from its defaults: {error}") from None
    if not isinstance(value, interface):
        raise InputError(f"{field} must be a {interface.__name__} or the name of one, not {value!r}")
    return value


@contextmanager
def use_plugin(plugin: object) -> Iterator[None]:
    """Register a module or object with `hookimpl` functions for the length of a `with` block."""
    manager().register(plugin)
    offers = hasattr(plugin, "dafw_components") or hasattr(plugin, "dafw_experiments")
    try:
        if offers:
            catalogue.cache_clear()
        yield
    finally:
        manager().unregister(plugin)
        if offers:
            catalogue.cache_clear()
