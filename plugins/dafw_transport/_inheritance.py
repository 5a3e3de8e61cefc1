"""Tells whether a component still does just what one of its base classes does."""

import functools
import inspect


def behaves_as(component: object, base: type) -> bool:
    """Whether it is an instance of `base` in which no method or property of that class is overridden."""
    if not isinstance(component, base):
        return False
    replaced = any(callable(item) and hasattr(base, name) for name, item in getattr(component, "__dict__", {}).items())
    kind: type = type(component)
    return not replaced and _overrides_nothing(kind, base)


@functools.lru_cache(maxsize=128)
def _overrides_nothing(kind: type, base: type) -> bool:
    # attrs writes the special methods of every class anew, and a slot for each setting.
    members = {name: inspect.getattr_static(base, name) for name in dir(base) if not name.startswith("__")}
    code = [name for name, item in members.items() if hasattr(item, "__get__") and not inspect.ismemberdescriptor(item)]
    return all(inspect.getattr_static(kind, name) is members[name] for name in code)
