"""Nonlinear conservation laws on a line, under transport noise: what they share, and the scalar ones."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._base import TransportBase, interval, sampled
from dafw_transport._kernels.law_kernel import FAULT, FLOWS, SUBCYCLES, Drive, advance_law
from dafw_transport._kernels.law_rows import OPEN, PERIODIC, WALL, Law, faces_address
from dafw_transport._kernels.scalar_flux import law_address
from dafw_transport._machinery.buffers import in_vectors
from dafw_transport._steppers import stage_weights, tableau

_ENDS = {"periodic": PERIODIC, "wall": WALL, "open": OPEN}


def _pair(ends: Any) -> tuple[str, str]:
    words = [word.strip() for word in ends.split(",")] if isinstance(ends, str) else ends
    pair = (*words, *words)[: max(2, len(words))] if isinstance(words, list | tuple) else ()
    if (
        len(pair) != 2
        or not all(isinstance(word, str) and word in _ENDS for word in pair)
        or pair.count("periodic") == 1
    ):
        raise dafw.InputError(f'ends must be "periodic", "wall", "open", or a pair of the last two, not {ends!r}')
    return pair


@attrs.frozen(kw_only=True)
class LawOnLine(TransportBase):
    """The grid, the ends and the noise of a conservation law."""

    long_names: ClassVar[Mapping[str, str]] = {"subcycles": "extra steps taken to stay monotone, mean over members"}

    cells: int = fields.count(128, least=2)
    domain: Any = fields.array((0.0, 1.0))
    ends: Any = attrs.field(default="periodic", converter=_pair)
    basis: Any = fields.array(None, function=True)

    def __attrs_post_init__(self) -> None:
        dafw.require_memory(200 * self.cells, f"a model of {self.cells:,} cells", "use fewer cells")
        _ = self._initial
        self._check_scheme()

    @functools.cached_property
    def _axis(self) -> dafw.Axis:
        return interval("x", self.cells, self.domain, periodic="periodic" in self.ends, units=self.length_units)

    @functools.cached_property
    def _basis(self) -> Array:
        """(mode, face). On a ring it is given on the right face of each cell, as for `Transport`."""
        if self.basis is None or self.noise is None:
            return np.empty((0, self.cells + 1))
        values = sampled(self.basis, "basis", self._axis.faces[int(self._axis.periodic) :], modes=True)
        # What enters an open end is like the last cell, so noise that compressed that cell would feed itself.
        for side, (outer, inner) in enumerate([] if self._axis.periodic else [(0, 1), (-1, -2)]):
            values[:, outer] = values[:, inner] if self._passes_noise(side) else 0.0
        return np.hstack([values[:, -1:], values]) if self._axis.periodic else values

    def _passes_noise(self, side: int) -> bool:
        return bool(self.ends[side] == "open")

    @functools.cached_property
    def _modes(self) -> int:
        return len(self._basis)

    def _physics(self) -> dict[str, Any]:
        """The fields of `Law` that depend on the equation."""
        raise NotImplementedError

    def _drive(self, window: dafw.Window, increments: Array, parameters: dafw.Parameters) -> Drive:
        """What moves the members through a window, which has one step for each row of their `increments`."""
        members, steps = increments.shape[:2]
        return Drive(
            time=float(window.duration / steps),
            increments=increments,
            bed=np.zeros(0),
            friction=np.zeros(members),
            given=np.zeros((steps, 2)),
        )

    @functools.cached_property
    def _law(self) -> Law:
        alpha, beta = tableau(self.stepper)
        return Law(
            cells=self.cells,
            variables=len(self.space.fields),
            width=self._axis.width,
            first_end=_ENDS[self.ends[0]],
            last_end=_ENDS[self.ends[1]],
            faces=faces_address(self.limiter),
            positive="positivity" in self.limiter.keeps,
            alpha=alpha,
            beta=beta,
            weights=stage_weights(self.stepper),
            most_outflow=float(self._most_outflow),
            most_substeps=float(self.max_subcycles),
            basis=in_vectors(np.pad(self._basis / self._axis.width, ((1, 0), (0, 0)))[None])[0],
            **self._physics(),
        )

    def _check_reports(self, reports: Array) -> None:
        self._check_extra_steps(reports[:, SUBCYCLES])

    def _run(
        self, state: Array, window: dafw.Window, noise: Array, *, steps: tuple[int, float], parameters: dafw.Parameters
    ) -> tuple[Array, Array]:
        state = self._checked_state(state)
        if not np.isfinite(state).all():
            raise dafw.NumericalError(f"member {np.isfinite(state).all(axis=1).argmin()} does not start finite")
        drive = self._drive(window, self._increments(noise, *steps, len(state)), parameters)
        state, reports = advance_law(self._law, state, drive)
        self._check_reports(reports)
        reports[:, SUBCYCLES] += len(drive.given) - steps[0]
        return state, reports

    def advance(
        self, state: Array, window: dafw.Window, noise: Array, parameters: dafw.Parameters
    ) -> tuple[Array, Mapping[str, Array]]:
        steps = window.steps(self.time_step)
        state, reports = self._run(state, window, noise, steps=steps, parameters=parameters)
        diagnostics = {"subcycles": reports[:, SUBCYCLES]}
        for number, field in enumerate(self.space.fields):
            if field.variable.conserved and "open" in self.ends:
                diagnostics[f"mass_in{field.suffix}"] = reports[:, FLOWS + 2 * number]
                diagnostics[f"mass_out{field.suffix}"] = reports[:, FLOWS + 2 * number + 1]
        return state, diagnostics

    def _stirred(self, state: Array, noise: Array, time_step: float) -> Array:
        return self._run(state, dafw.Window(0.0, 0.0), noise, steps=(1, time_step), parameters={})[0]


@attrs.frozen(kw_only=True)
class ScalarLaw(LawOnLine):
    """dq + f(q)_x dt + sum_p (xi_p q)_x o dW_p = 0, for any flux f with a bounded slope.

    Attributes:
        flux: f, a plain function of one number, which is compiled as a limiter is. A subclass may define it as a
            static method instead.
        initial_field: q at the cell centres, as a number, an array, or a function of an array of x. It may be negative,
            and the model then promises no positivity.
        upper: keeps q from 0 to this bound, such as the density of a jam. The state is then the variable "density".
        cells, domain: the grid.
        ends: "periodic", or "open" for ends that waves pass through.
        basis: xi, (mode, face). A ring has the right face of each cell, and an open line all cells + 1 faces.
        time_step: how long the noise stays the same. Each member cuts a step into as many parts as its waves need.
        limiter, stepper, noise, max_subcycles, units, length_units, time_units: as in `Transport`.
    """

    needs_no_copies = True

    flux: Callable[[float], float] | None = None
    initial_field: Any = fields.array(function=True)
    upper: float | None = fields.positive(None)

    def __attrs_post_init__(self) -> None:
        if not inspect.isfunction(getattr(self._function, "py_func", self._function)):
            raise dafw.InputError(
                f"{type(self).__name__} needs a flux: a plain function of one number, not {self.flux!r}"
            )
        if "wall" in self.ends:
            raise dafw.InputError('the ends of a scalar law are "periodic" or "open"')
        super().__attrs_post_init__()
        if self.upper is not None and not 0 <= self._initial.min() <= self._initial.max() <= self.upper:
            raise dafw.InputError(f"with an upper bound, initial_field must lie from 0 to {self.upper:g}")

    @classmethod
    def example(cls) -> Self:
        setting = attrs.fields_dict(cls)["flux"]
        needs_flux = setting.init and setting.default is None and not callable(cls.flux)
        own = {"flux": _cubic} if needs_flux else {}
        return cls(cells=16, time_step=0.02, initial_field=lambda x: 0.9 * (x < 0.4), basis=_gentle_mode, **own)  # type: ignore[arg-type]

    @property
    def _function(self) -> Any:
        return self.flux or type(self).flux

    @property
    def _title(self) -> str:
        return f"the flux {self._function.__qualname__}"

    @functools.cached_property
    def space(self) -> dafw.Space:
        if self.upper is None:
            return dafw.Space((self._axis,), self.units, "conserved quantity")
        density = dafw.Variable("density", self.units, lower=0, upper=self.upper, conserved=True)
        return dafw.Space((self._axis,), variables=[density])

    @functools.cached_property
    def _initial(self) -> Array:
        return sampled(self.initial_field, "initial_field", self._axis.centres)

    def _physics(self) -> dict[str, Any]:
        return {
            "flux": law_address(self._function, self._title),
            "upper": self.upper or math.inf,
            "ends": np.zeros((2, 0)),
        }

    def _check_reports(self, reports: Array) -> None:
        if reports[:, FAULT].any():
            member = reports[:, FAULT].argmax()
            value = reports[member, FAULT + 1]
            raise dafw.NumericalError(
                f"{self._title} returned NaN or infinity, or raised an error, "
                f"at q = {value:.6g}, which member {member} reached"
            )
        super()._check_reports(reports)


def _cubic(q: float) -> float:
    return q**3 / 3


def _gentle_mode(x: Array) -> Array:
    return np.asarray(np.sin(2 * np.pi * x) / 8)


def _half_square(q: float) -> float:
    return q * q / 2


@attrs.frozen(kw_only=True)
class Burgers(ScalarLaw):
    """Burgers' equation, whose flux is q ** 2 / 2. The settings are those of `ScalarLaw`."""

    needs_no_copies = True

    flux: Any = attrs.field(default=_half_square, init=False, repr=False)


@attrs.frozen(kw_only=True)
class Traffic(ScalarLaw):
    """The traffic flow of Lighthill, Whitham and Richards, whose flux is speed * q * (1 - q / upper).

    Attributes:
        speed: that of a car on an empty road.
        upper: the density of a jam. The other settings are those of `ScalarLaw`.
    """

    needs_no_copies = True

    flux: Any = attrs.field(default=None, init=False, repr=False)
    upper: float = fields.positive(1.0)
    speed: float = fields.positive(1.0)

    @property
    def _function(self) -> Any:
        speed, upper = self.speed, self.upper
        return lambda q: speed * q * (1 - q / upper)
