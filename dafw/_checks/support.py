"""What the checks share: how they fail, and the small problems that they run."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dafw._components import Component, declares, lookup
from dafw._interfaces import ForwardModel, Parameters
from dafw._state import Space, Window
from dafw._support import Array

Rule = Callable[[Any], None]


def require(holds: Any, message: str, **example: Any) -> None:
    """Fail with the message and the named values, unless `holds`."""
    if not holds:
        with np.printoptions(precision=4, threshold=40, linewidth=100):
            raise AssertionError("\n".join([message, *(f"  {name} = {value}" for name, value in example.items())]))


def declared(component: Component, **rules: Rule) -> list[Rule]:
    """Out of these checks, each named by a trait, those of the traits that the component has."""
    return [rule for trait, rule in rules.items() if declares(component, trait)]


def transport(**settings: Any) -> Any:
    """The built-in transport model, found as any plugin is."""
    return lookup("model", "dafw_transport:transport")(**settings)


class RandomWalk(ForwardModel):
    """Starts at zero, and gains a variance of 1 in each window."""

    space = Space.vector(1)

    def initial(self, noise: Array, parameters: Parameters) -> Array:
        return np.zeros(1)

    def noise_shape(self, window: Window) -> tuple[int, ...]:
        return (1,)

    def advance(self, state: Array, window: Window, noise: Array, parameters: Parameters) -> Array:
        return state + noise


class Level(ForwardModel):
    """Stays at its one parameter, for the components that need a model without noise."""

    space = Space.vector(1)
    parameter_names = ("level",)

    def initial(self, noise: Array, parameters: Parameters) -> Array:
        return parameters["level"][:, None]

    def advance(self, state: Array, window: Window, noise: Array, parameters: Parameters) -> Array:
        return state
