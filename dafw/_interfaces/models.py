"""The interfaces of a model and its scheme. Their docstrings are the contract."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import ClassVar

import numpy as np

from dafw._components import Component
from dafw._components.component import POSITIVITY
from dafw._state import Space, Window
from dafw._support import Array, InputError

Parameters = Mapping[str, Array]
"""The estimated parameters by name, each (member,) or (member, label). Empty when none is estimated."""


class ForwardModel(Component):
    """Advances an ensemble as a pure function of state, time, noise and parameters.

    A member's result depends on its own rows alone, so any window can be replayed, whole or in blocks.
    """

    kind: ClassVar[str] = "model"

    @property
    @abstractmethod
    def space(self) -> Space:
        """The dimensions, coordinates and units of the state. A class attribute will do."""

    @property
    def time_units(self) -> str:
        """The unit of model time as UDUNITS spells it, such as "h". "1" means that it has none."""
        return "1"

    @property
    def mass_units(self) -> str | None:
        """The unit of mass, for a model that reports flows for the mass budget."""
        return None

    @property
    def parameter_names(self) -> Collection[str]:
        """The parameters that the model reads, and that a Scenario may therefore estimate."""
        return ()

    @abstractmethod
    def initial(self, noise: Array, parameters: Parameters) -> Array:
        """The members at the start, (member, cell), or one state (cell,) for all.

        `noise` is standard normal, (member, cell), for an uncertain start. This method and `advance` may also
        return the variables by name, as `Space.join` takes them.
        """

    def noise_shape(self, window: Window) -> tuple[int, ...]:
        """The shape of the standard normals that one member needs for this window. By default it needs none."""
        return (0,)

    @abstractmethod
    def advance(
        self, state: Array, window: Window, noise: Array, parameters: Parameters
    ) -> Array | tuple[Array, Mapping[str, Array]]:
        """The members at `window.stop`, (member, cell), from those at `window.start`.

        `noise` is standard normal, with one `noise_shape` for each member. The window is never empty.
        A model may also return diagnostics, each (member,). Those named "mass_in", "mass_out" and
        "mass_decayed" are the window's entries in the mass budget. With variables, they are "mass_in_NAME" and so on,
        and "mass_exchanged_NAME" is what a variable gained from the others.
        """

    def clip_noise(self, noise: Array, window: Window) -> Array:
        """The normals as the model will really use them, where it bounds them."""
        return noise

    def reconcile(self, analysed: Array, forecast: Array) -> Array:
        """The members (member, cell) that a filter made of this `forecast`, with what ties their variables restored.

        Shallow water stops its dry cells here. It must keep the bounds and totals, and leave the model's own states
        as they are.
        """
        return analysed

    def volumes(self, parameters: Parameters) -> Array:
        """What each cell's value is multiplied by to give its mass, (cell,) or (member, cell)."""
        return self.space.volumes

    def times_of_sources(self, window: Window, parameters: Parameters) -> Array:
        """The times, from `window.start` on, at which a release or a change of inflow begins or ends in any member.

        `passage` looks ahead at least to the last of them. Infinity among them says that the changes have no known
        end. A model that has to search for them need not go beyond `window.stop`. By default there are none.
        """
        return np.empty(0)


class NoiseModel(Component):
    """Maps standard normals to the increments of a model's noise modes. The normals are what is stored and mixed."""

    kind: ClassVar[str] = "noise"

    def normals_per_step(self, modes: int) -> int:
        """How many standard normals one step needs to drive this many modes."""
        return modes

    @abstractmethod
    def increments(self, normals: Array, time_step: float) -> Array:
        """Increments (member, step, mode) from normals (member, step, normal), with zero mean."""

    def clip(self, normals: Array, time_step: float) -> Array:
        """The normals after any bound that `increments` applies."""
        return normals


class Limiter(Component):
    """A slope limiter: one scalar static method, `psi` or `slope`, compiled into the transport kernel.

    It promises positivity, which holds if 0 <= psi(r) <= max(0, min(2 r, 2)). Otherwise set `keeps = ()`.
    """

    kind: ClassVar[str] = "limiter"

    @property
    def keeps(self) -> Collection[str]:
        """Positivity, unless a subclass says otherwise."""
        return (POSITIVITY,)

    @staticmethod
    def psi(r: float) -> float:
        """The limiter at r = ahead / back, the ratio of the downwind to the upwind difference."""
        raise NotImplementedError

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        """psi(ahead / back) * back, written without the division."""
        raise NotImplementedError

    def function(self) -> tuple[str, Callable[..., float]]:
        """The name and function of whichever of `psi` and `slope` the most derived class defines."""
        title, owners = type(self).__name__, type(self).__mro__
        for owner in owners[: owners.index(Limiter)]:
            for name, arguments in (("slope", "back, ahead"), ("psi", "r")):
                if name in vars(owner):
                    function = getattr(self, name)
                    if not inspect.isfunction(getattr(function, "py_func", function)):
                        raise InputError(f"{title}.{name} must be a @staticmethod that takes ({arguments})")
                    return name, function
        raise InputError(f"the limiter {title} must define psi(r) or slope(back, ahead) as a @staticmethod")
