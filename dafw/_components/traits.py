"""Decides whether what a class declares of its code still holds for a component."""

import functools
import inspect

from dafw._components.component import Component, components_in


def declares(component: Component, name: str) -> bool:
    """Whether the attribute of this name is true, and no method has been overridden since a class set it."""
    kind = type(component)
    replaced = any(callable(item) and hasattr(kind, key) for key, item in getattr(component, "__dict__", {}).items())
    return bool(getattr(component, name)) and not replaced and _overrides_nothing_since(kind, name)


def needs_no_copies(component: Component) -> bool:
    """Whether a component declares so, and all those that are nested in it."""
    return all(declares(part, "needs_no_copies") for part in components_in(component))


@functools.lru_cache(maxsize=512)
def _overrides_nothing_since(kind: type, name: str) -> bool:
    for position, owner in enumerate(kind.__mro__):
        if name in vars(owner):
            return True
        methods = [key for key, member in vars(owner).items() if _is_code(key, member)]
        if any(key in vars(base) for base in kind.__mro__[position + 1 :] for key in methods):
            return False
    return True


def _is_code(key: str, member: object) -> bool:
    """attrs writes the special methods of every class anew, and a slot for each setting."""
    if key.startswith("__") or inspect.ismemberdescriptor(member):
        return False
    return callable(member) or hasattr(member, "__get__")
