"""What all replaceable parts have in common."""

from __future__ import annotations

from abc import ABC
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar, Self

import attrs

from dafw._errors import InputError, unknown_name

if TYPE_CHECKING:
    from dafw._scenario import Scenario

POSITIVITY = "positivity"
MASS = "mass"
INVARIANTS = frozenset({POSITIVITY, MASS})


class Component(ABC):  # noqa: B024 (the interfaces add the abstract methods)
    """A replaceable part. A subclass with settings is a frozen attrs class; one without needs no decorator."""

    kind: ClassVar[str] = "component"
    """The interface under which the component is registered."""

    long_names: ClassVar[Mapping[str, str]] = MappingProxyType({})
    """A description of each diagnostic that the component reports, for the result."""

    @property
    def keeps(self) -> Collection[str]:
        """The invariants promised, out of "positivity" and "mass". A class attribute will do."""
        return ()

    def validate(self, scenario: Scenario) -> None:  # noqa: B027 (optional hook)
        """Raise `InputError` with the reason if this component cannot work in the scenario being built."""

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
        return f"{type(self).__name__}()"


def check_keeps(component: Component) -> None:
    """Refuse a promise that would never be checked because it is misspelt."""
    title = f"{type(component).__name__}.keeps"
    if isinstance(component.keeps, str) or not isinstance(component.keeps, Collection):
        raise InputError(f"{title} must be a set of names, such as {{'mass'}} or (), not {component.keeps!r}")
    for name in set(component.keeps) - INVARIANTS:
        raise unknown_name(f"invariant in {title}", name, INVARIANTS)


def settings_of(value: object) -> dict[str, object]:
    """The arguments that an attrs instance was built from, or the public attributes of a plain component."""
    if attrs.has(kind := type(value)):
        return {field.name: getattr(value, field.name) for field in attrs.fields(kind) if field.init}
    cached = dir(type(value))
    return {name: item for name, item in vars(value).items() if not name.startswith("_") and name not in cached}


def components_in(value: object) -> Iterator[Component]:
    """A component and all those nested in it."""
    if isinstance(value, Component):
        yield value
        for item in settings_of(value).values():
            yield from components_in(item)
    elif isinstance(value, tuple):
        for item in value:
            yield from components_in(item)
