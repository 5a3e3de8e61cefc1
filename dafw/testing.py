"""The checks of `dafw check`, for pytest."""

import functools
import inspect
from collections.abc import Callable

import attrs

from dafw._checks import RULES, VARIABLE_RULES
from dafw._components import Component, check_declarations
from dafw._components.registry import components_named
from dafw._support import DafwError, InputError

__all__ = ["Check", "check", "checks"]


@attrs.frozen(repr=False)
class Check:
    """One check of one component. Call it: it raises `AssertionError`, with a small failing example."""

    name: str
    _rule: Callable[[], object]

    def __repr__(self) -> str:
        return self.name

    def __call__(self) -> None:
        """Run the check."""
        try:
            self._rule()
        except AssertionError:
            raise
        except Exception as error:
            raise AssertionError(
                str(error) if isinstance(error, DafwError) else f"{type(error).__name__}: {error}"
            ) from error


def _example(component: Component | type[Component]) -> Component:
    instance = component.example() if isinstance(component, type) else component
    check_declarations(instance)
    return instance


def checks(*components: Component | type[Component] | str, variables: bool = False) -> list[Check]:
    """The checks of these instances, classes or registered names, ready for `pytest.mark.parametrize`.

    With `variables`, filters and jitterers are also tried on a state of two variables.
    """
    found: list[Check] = []
    for component in components:
        if isinstance(component, str):
            found += checks(*components_named(component), variables=variables)
            continue
        kind = component if isinstance(component, type) else type(component)
        if not issubclass(kind, Component):
            raise InputError(f"{component!r} is not a dafw component")
        title = f"{kind.kind} {kind.__name__}"
        try:
            instance = _example(component)
        except Exception:
            rules, instance = [], None
        else:
            rules = RULES.get(kind.kind, lambda _: [])(instance)
            if variables:
                rules = rules + VARIABLE_RULES.get(kind.kind, [])
        found += [Check(f"{title} {inspect.getdoc(rule)}", functools.partial(rule, instance)) for rule in rules]
        if not rules:
            found.append(Check(f"{title} can be built", functools.partial(_example, component)))
    return found


def check(*components: Component | type[Component] | str, variables: bool = False) -> None:
    """Run all their checks, and raise one `AssertionError` that lists every failure."""
    failures = []
    for item in checks(*components, variables=variables):
        try:
            item()
        except AssertionError as error:
            failures.append(f"FAILED {item.name}: {error}")
    if failures:
        raise AssertionError("\n".join(failures))
