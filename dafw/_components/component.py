"""What all replaceable parts have in common."""

from __future__ import annotations

from abc import ABC
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs
import numpy as np

from dafw._support import InputError, unknown_name

if TYPE_CHECKING:
    from dafw._cycle.scenario import Scenario

POSITIVITY = "positivity"
MASS = "mass"
INVARIANTS = frozenset({POSITIVITY, MASS})


class Component(ABC):  # noqa: B024 (the interfaces add the abstract methods)
    """A replaceable part. A subclass with settings is a frozen attrs class; one without needs no decorator."""

    kind: ClassVar[str] = "component"
    """The interface under which the component is registered."""

    long_names: ClassVar[Mapping[str, str]] = MappingProxyType({})
    """A description of each diagnostic that the component reports, for the result."""

    needs_no_copies: ClassVar[bool] = False
    """A trait: its methods change no argument, and never touch an array again that they have returned.

    A run then spares the copies that protect it from code that works in place. Like every trait, it does not pass to
    a subclass that overrides a method or a property, unless that subclass sets it again.
    """

    @property
    def keeps(self) -> Collection[str]:
        """The invariants promised, out of "positivity" and "mass". A class attribute will do.

        For a state with variables they stand for each one's own bounds, and for the totals of the conserved ones.
        """
        return ()

    def validate(self, scenario: Scenario) -> None:  # noqa: B027 (optional hook)
        """Raise `InputError` with the reason if this component cannot work in the scenario being built."""

    def for_stored_run(self, scenario: Scenario, stored: Mapping[str, Any]) -> Scenario:
        """The scenario with which a stored run goes on. By default it is `scenario`, of which this is a component.

        A component whose defaults have changed returns a copy with those that the run began with. What then still
        differs from the stored run is refused. `stored` has that run's settings as nested plain data, with their
        "description_version". A run that is stored again has the settings returned here, in the present version.
        """
        return scenario

    @classmethod
    def example(cls) -> Self:
        """The instance that `dafw check` tests. A class with required settings overrides this."""
        try:
            return cls()
        except TypeError as error:
            raise InputError(f"{error}. A class with required settings needs an example() class method") from None

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and not settings_of(self) and not settings_of(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        """The class with the settings that differ from its defaults."""
        kind = type(self)
        defaults = {field.name: field.default for field in attrs.fields(kind)} if attrs.has(kind) else {}
        shown = [
            f"{name}={brief(value)}"
            for name, value in settings_of(self).items()
            if not _is_default(value, defaults.get(name, attrs.NOTHING))
        ]
        return f"{kind.__name__}({', '.join(shown)})"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__repr__" not in vars(cls):  # attrs would write one that lists every default
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]


def brief(value: Any) -> str:
    """A setting in a few characters."""
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 12 else f"<array {value.shape}>"
    return str(getattr(value, "__name__", None) or repr(value))


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(default, type):
        return type(value) is default and repr(value).endswith("()")
    return bool(np.array_equal(value, default) if isinstance(value, np.ndarray) else value == default)


def check_declarations(component: Component) -> None:
    """Refuse a setting or a promise that would be passed over in silence."""
    kind = type(component)
    inherited = attrs.fields_dict(kind) if attrs.has(kind) else {}
    for name, value in vars(kind).items() if "__attrs_attrs__" not in vars(kind) else ():
        if isinstance(value, type(attrs.field())) or (name in inherited and not hasattr(value, "__get__")):
            raise InputError(f"{kind.__name__} sets {name}, which needs @attrs.frozen on the class and an annotation")
    title = f"{type(component).__name__}.keeps"
    if isinstance(component.keeps, str) or not isinstance(component.keeps, Collection):
        raise InputError(f"{title} must be a set of names, such as {{'mass'}} or (), not {component.keeps!r}")
    for name in set(component.keeps) - INVARIANTS:
        raise unknown_name(f"invariant in {title}", name, INVARIANTS)


def settings_of(value: object) -> dict[str, object]:
    """The arguments that an attrs instance was built from, or the public attributes of a plain component."""
    if attrs.has(kind := type(value)):
        return {field.name: getattr(value, field.name) for field in attrs.fields(kind) if field.init}
    return {name: item for name, item in vars(value).items() if not (name.startswith("_") or name in dir(kind))}


_PLAIN = frozenset({int, float, bool, str, type(None)})


def components_in(value: object) -> Iterator[Component]:
    """A component and all those nested in it."""
    if isinstance(value, Component):
        yield value
        for item in settings_of(value).values():
            if type(item) not in _PLAIN:
                yield from components_in(item)
    elif isinstance(value, tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from components_in(item)
