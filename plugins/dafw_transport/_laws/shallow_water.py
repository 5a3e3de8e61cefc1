"""Shallow water on a line."""

import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._base import sampled
from dafw_transport._kernels.law_kernel import Drive
from dafw_transport._kernels.water_ends import LEVEL
from dafw_transport._laws.laws import LawOnLine
from dafw_transport._laws.water_ends import SIDES, Given, given_at, open_end
from dafw_transport._series import step_means, times_of_change

_SHALLOW = 0.1  # of a member's greatest depth; in shallower cells an analysis may not raise the speed


class _Constants(NamedTuple):
    """In the model's units."""

    gravity: float
    manning: float  # what Manning's n is multiplied by
    metre: float


@attrs.frozen(kw_only=True)
class ShallowWater(LawOnLine):
    """Saint-Venant's equations for a channel of unit width, with transport noise. Cells may wet and dry.

    The variables are "depth", "discharge" and, with an `initial_tracer`, "tracer". That is the depth times the
    concentration, whose total is kept. A field is a number, an array, or a function of an array of x.

    Attributes:
        initial_depth, initial_velocity: fields at the start.
        initial_tracer: the concentration at the start, or None for no tracer.
        bed: the height of the bottom.
        friction: Manning's n for the whole channel, as tables give it, such as 0.03. It is converted to the model's
            units. The parameter "friction" estimates it.
        gravity: in the model's units. By default it is the Earth's. With units of "1", give it, and n is not converted.
        dry_depth: water no deeper than this has no velocity. By default, a millionth of the greatest initial depth, or
            of a metre if the channel starts dry.
        ends: "periodic", "wall" or "open", or a pair such as ("wall", "open"). An open end lets waves out. Beyond it
            the water goes on as it starts there: as a river down the bed's last slope, as a level lake, or as dry land.
        upstream_discharge, downstream_discharge: the discharge for each unit of width through the open end at lower or
            upper x, positive toward greater x. It is a number, a function of an array of times, or (times, values),
            linear between and level beyond. No more is drawn out than can flow to the end.
        upstream_level, downstream_level: instead, the height of the surface at that end, measured as `bed` is, and in
            the same forms. Water that enters a given end has the concentration of `initial_tracer` there.
        cells, domain, basis, time_step, limiter, stepper, noise, max_subcycles: as in `ScalarLaw`.
        units, length_units, time_units: of the concentration, of x and the depth, and of time.
    """

    needs_no_copies = True

    initial_depth: Any = fields.array(function=True)
    initial_velocity: Any = fields.array(0.0, function=True)
    initial_tracer: Any = fields.array(None, function=True)
    bed: Any = fields.array(0.0, function=True)
    friction: float = fields.non_negative(0.0)
    gravity: float | None = fields.positive(None)
    dry_depth: float | None = fields.positive(None)
    length_units: str = attrs.field(default="m", converter=str)
    time_units: str = attrs.field(default="s", converter=str)
    upstream_discharge: Any = fields.array(None, function=True)
    upstream_level: Any = fields.array(None, function=True)
    downstream_discharge: Any = fields.array(None, function=True)
    downstream_level: Any = fields.array(None, function=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _ = self._bed, self._constants

    @classmethod
    def example(cls) -> Self:
        return cls(
            cells=16,
            time_step=0.02,
            ends=("wall", "open"),
            initial_depth=lambda x: 0.5 * (x < 0.4),
            initial_tracer=lambda x: x < 0.2,
            bed=lambda x: np.sin(9 * x) / 20,
            friction=0.03,
            basis=lambda x: np.sin(np.pi * x) / 8,
        )

    @functools.cached_property
    def space(self) -> dafw.Space:
        length, time = self.length_units, self.time_units
        variables = [
            dafw.Variable("depth", length, lower=0, conserved=True),
            dafw.Variable("discharge", "1" if "1" in (length, time) else f"{length}2/{time}"),
        ]
        if self.initial_tracer is not None:
            units = " ".join(part for part in (length, self.units) if part != "1") or "1"
            variables.append(dafw.Variable("tracer", units, 0, conserved=True, long_name="depth times concentration"))
        return dafw.Space((self._axis,), variables=variables)

    @property
    def parameter_names(self) -> Collection[str]:
        return ("friction",)

    @property
    def keeps(self) -> Collection[str]:
        return {"mass"} | ({"positivity"} & set(self.limiter.keeps))

    def validate(self, scenario: dafw.Scenario) -> None:
        prior = scenario.parameters.get("friction")
        if prior is not None and (prior.size is not None or prior.transform(np.array([-8.0]))[0] < 0):
            raise dafw.InputError(
                "friction is one number that cannot be negative, so give it a prior such as LogNormal"
            )

    def _field(self, name: str, signed: bool = False) -> Array:
        values = sampled(getattr(self, name), name, self._axis.centres)
        if not signed and values.min() < 0:
            raise dafw.InputError(f"{name} cannot be negative, but is {values.min():g} in cell {values.argmin()}")
        return values

    @functools.cached_property
    def _initial(self) -> Array:
        depth = self._field("initial_depth")
        if not any(self._given) and not depth.any():
            raise dafw.InputError("initial_depth is zero everywhere, and no end is given a discharge or a level")
        parts = [depth, depth * self._field("initial_velocity", signed=True)]
        return np.concatenate(parts if self.initial_tracer is None else [*parts, depth * self._field("initial_tracer")])

    @functools.cached_property
    def _given(self) -> list[Given | None]:
        return [
            given_at(side, end, getattr(self, f"{side}_discharge"), getattr(self, f"{side}_level"))
            for side, end in zip(SIDES, self.ends, strict=True)
        ]

    def times_of_sources(self, window: dafw.Window, parameters: dafw.Parameters) -> Array:
        """The times at which a given discharge or level begins or ceases to change."""
        changes = [times_of_change(given.series, window, self.time_step) for given in self._given if given]
        return np.concatenate([np.empty(0), *changes])

    def _passes_noise(self, side: int) -> bool:
        return super()._passes_noise(side) and self._given[side] is None

    @functools.cached_property
    def _datum(self) -> float:
        """The lowest bed, from which the kernel measures. Heights above the sea would round the depths away."""
        return float(self._field("bed", signed=True).min())

    @functools.cached_property
    def _bed(self) -> Array:
        return self._field("bed", signed=True) - self._datum

    @functools.cached_property
    def _usual_depth(self) -> float:
        return float(self._initial[: self.cells].max()) or self._constants.metre

    @functools.cached_property
    def _dry(self) -> float:
        return self.dry_depth or 1e-6 * self._usual_depth

    @functools.cached_property
    def _constants(self) -> _Constants:
        try:
            metre, second = (
                1.0 if own == base else dafw.convert_units(1.0, base, own)
                for base, own in (("m", self.length_units), ("s", self.time_units))
            )
        except dafw.InputError:
            if self.gravity is None:
                units = f"{self.length_units!r} and {self.time_units!r}"
                raise dafw.InputError(f"give ShallowWater its gravity, which is unknown in the units {units}") from None
            return _Constants(self.gravity, 1.0, 1.0)
        return _Constants(self.gravity or 9.81 * metre / second**2, second / metre ** (1 / 3), metre)

    def _physics(self) -> dict[str, Any]:
        gravity, velocity = self._constants.gravity, self._field("initial_velocity", signed=True)
        concentration = np.zeros(self.cells) if self.initial_tracer is None else self._field("initial_tracer")
        ends = []
        for given, inward in zip(self._given, (1, -1), strict=True):
            start = np.stack([self._initial[: self.cells], inward * velocity, concentration])
            ends.append(open_end(given, start[:, ::inward], self._bed[::inward], gravity=gravity, dry=self._dry))
        return {"gravity": gravity, "dry": self._dry, "ends": np.array(ends, dtype=float)}

    def _pieces(self, time_step: float) -> int:
        """How many times in a step a series is read: about as often as a wave crosses a cell."""
        if not any(callable(given.series) or given.series.ndim for given in self._given if given):
            return 1
        crossed = time_step * math.sqrt(self._constants.gravity * self._usual_depth) / self._axis.width
        return min(math.ceil(crossed), self.max_subcycles) or 1

    def _drive(self, window: dafw.Window, increments: Array, parameters: dafw.Parameters) -> Drive:
        pieces = self._pieces(window.duration / increments.shape[1])
        if pieces > 1:
            increments = np.repeat(increments / pieces, pieces, axis=1)
        drive = super()._drive(window, increments, parameters)
        for side, given in enumerate(self._given):
            if given and window.duration:
                edges = np.linspace(window.start, window.stop, len(drive.given) + 1)
                means = step_means(given.series, edges, given.name)
                drive.given[:, side] = means - self._datum if given.kind == LEVEL else means
        friction = np.full(len(increments), self._constants.manning) * parameters.get("friction", self.friction)
        return drive._replace(bed=self._bed, friction=friction)

    def reconcile(self, analysed: Array, forecast: Array) -> Array:
        """Stop the dry cells, and let no shallow one flow faster than the fastest cell of the forecast."""
        analysed = analysed.copy()
        new, old = self.space.views(analysed), self.space.views(forecast)
        wet = old["depth"] > self._dry
        fastest = (abs(old["discharge"][wet]) / old["depth"][wet]).max(initial=0) * (1 + 1e-12)
        depth = new["depth"]
        shallow = depth < _SHALLOW * depth.max(axis=1, keepdims=True)
        most = np.where(depth > self._dry, np.where(shallow, fastest * depth, np.inf), 0.0)
        new["discharge"][:] = new["discharge"].clip(-most, most)
        return analysed
