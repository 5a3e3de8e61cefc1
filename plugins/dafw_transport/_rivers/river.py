"""A channel for one spill, whose plume grows as those of real rivers do."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._rivers.channel import OF_RELEASES, Channel
from dafw_transport._rivers.channel_geometry import Fields, overlaps
from dafw_transport._rivers.spill_choices import EDITION, as_begun

_REFERENCE_HOURS = 30.0  # the age at which `width` is the plume's spread over its age
_GROWTH = 0.7  # the spread grows as this power of the age
_STORED = 0.85  # the share of the variance that dead zones cause
_LOSS_HOURS = 20.0  # the rate of loss halves at this age
_STEP_GROWTH = 0.02  # a step over the plume's age
_CELL_GROWTH = 0.7  # cells grow with this power of their distance from the release


def stretched(distances: Array, near: float) -> Array:
    """Distances from the release on the scale in which cells are even. Up to about `near` that is its unit."""
    return np.asarray(np.sign(distances) * ((1 + abs(distances) / near) ** (1 - _CELL_GROWTH) - 1) / (1 - _CELL_GROWTH))


class _Local(NamedTuple):
    """The fields (member or 1, cell), with the pace for one over the speed, and the time to cross each cell."""

    pace: Array
    crossing: Array
    dispersion: Array
    decay: Array
    storage: Array
    exchange: Array


def _unused(default: Any) -> Any:
    return attrs.field(default=None if default is None else np.array(default), init=False, eq=False)


@attrs.frozen(kw_only=True)
class River(Channel):
    """The model that `spill` builds. Its dead zones and dispersion follow from a few numbers that have no units.

    With constant coefficients a plume would spread as the root of its age, and lose its tail. Here the dead zones hold
    tracer longer the further it has come. Each of `speed`, `width` and `loss` can be estimated, and so can a factor on
    it for each reach, such as `speed_factor`. So can `tail`, the release, and a `discharge_factor` at each reach's end,
    which stands for errors of gauging and for tracer that has not mixed across the stream. Traces under 1e-7 of the
    plume's peak count as decayed.

    Attributes:
        speed: where the discharge is that at the first reach's end.
        speed_exponent: the speed grows with this power of the discharge.
        width: the standard deviation of the times of passage over their mean, at an age of 30 hours.
        tail: the time that tracer stays in a dead zone, over that standard deviation.
        loss: the tracer that is left falls as this power of the age, once that is well over 20 hours.
        nearest, farthest: the distances from the release to the first and the last station.
        hour: one hour in the model's time.
        edition: which priors, errors and filter `spill` chose with it. A stored run keeps those that it began with.
    """

    needs_no_copies = True

    speed: Any = fields.positive()
    speed_exponent: float = fields.number(0.0)
    width: float = fields.positive(0.1)
    tail: float = fields.positive(1.0)
    loss: float = fields.non_negative(0.2)
    nearest: float = fields.positive()
    farthest: float = fields.positive()
    hour: float = fields.positive(1.0)
    edition: int = fields.count(1)
    area: Any = _unused(None)
    dispersion: Any = _unused(0.0)
    decay: Any = _unused(0.0)
    storage: Any = _unused(1.0)
    exchange: Any = _unused(1.0)

    _trace: ClassVar[float] = 1e-7

    def __attrs_post_init__(self) -> None:
        if len(self.releases) != 1 or not callable(self.discharge):
            raise dafw.InputError("the river of a spill has one release, and a function for its discharge")
        super().__attrs_post_init__()

    @property
    def parameter_names(self) -> Collection[str]:
        return (
            "speed",
            "width",
            "loss",
            "speed_factor",
            "width_factor",
            "loss_factor",
            "discharge_factor",
            "tail",
            *OF_RELEASES,
        )

    def validate(self, scenario: dafw.Scenario) -> None:
        super().validate(scenario)
        for name in scenario.parameters.keys() & {"speed", "width", "loss", "tail"}:
            if scenario.parameters[name].size:
                raise dafw.InputError(
                    f"the river's {name} is one number; its factors, such as speed_factor, vary by reach"
                )

    def for_stored_run(self, scenario: dafw.Scenario, stored: Mapping[str, Any]) -> dafw.Scenario:
        return as_begun(scenario, stored) if self.edition == EDITION else scenario

    def share_left(self, age: float) -> float:
        """The share of the tracer that the river's own `loss` leaves at this age."""
        return float((1 + max(age, 0) / (_LOSS_HOURS * self.hour)) ** -self.loss)

    def _spaced(self, count: int) -> Array:
        """The faces of so many cells, which grow with their distance from the release as the plume's length does."""
        origin, near = self.releases[0].x, self.nearest / 2
        first, last = stretched(self.domain - origin, near)
        stretch = np.linspace(first, last, count + 1)
        faces = origin + np.sign(stretch) * near * (
            (1 + (1 - _CELL_GROWTH) * abs(stretch)) ** (1 / (1 - _CELL_GROWTH)) - 1
        )
        faces[[0, -1]] = self.domain
        return np.asarray(faces)

    @functools.cached_property
    def _axis(self) -> dafw.Axis:
        return dafw.Axis.uneven("x", faces=self._spaced(self.cells), units=self.length_units)

    def _steps(self, window: dafw.Window) -> Array:
        origin, near = self.releases[0].time, self.time_step / _STEP_GROWTH
        first, last = (math.asinh((time - origin) / near) for time in (window.start, window.stop))
        edges = origin + near * np.sinh(np.linspace(first, last, math.ceil((last - first) / _STEP_GROWTH + 1e-9) + 1))
        edges[[0, -1]] = window.start, window.stop
        return np.asarray(edges)

    def _local(self, parameters: dafw.Parameters, faces: Array, shares: Array, discharge: Array) -> _Local:
        """The fields between any `faces`, which have this `discharge` and these `shares` of the reaches."""

        def level(name: str) -> Array:
            return np.reshape(parameters.get(name, getattr(self, name)), (-1, 1))

        def factor(name: str, power: int = 1) -> Any:
            if name not in parameters:
                return 1.0
            values = parameters[name].reshape(len(parameters[name]), -1) ** power
            return values if values.shape[1] == 1 else np.einsum("mr,rc->mc", values, shares)

        origin = self._of_releases("release_x", parameters)
        reference = self.discharge(self.releases[0].x + self.nearest)
        growth = ((discharge[1:] + discharge[:-1]) / (2 * reference)) ** self.speed_exponent
        pace = factor("speed_factor", -1) / (level("speed") * growth)
        crossing = pace * np.diff(np.maximum(faces, origin))
        # The offset keeps the fields finite at the release.
        age = crossing.cumsum(axis=1) - crossing / 2 + 0.1 * self.nearest / level("speed")
        scale = _REFERENCE_HOURS * self.hour
        spread = level("width") * scale * (age / scale) ** _GROWTH
        half_rate = _GROWTH * spread**2 / age * factor("width_factor", 2)  # at which the variance grows
        stay = level("tail") * spread
        storage = _STORED * half_rate / stay
        dispersion = (1 - _STORED) * half_rate / (pace * (1 + storage)) ** 2
        decay = level("loss") * factor("loss_factor") / (age + _LOSS_HOURS * self.hour)
        return _Local(
            pace=pace, crossing=crossing, dispersion=dispersion, decay=decay, storage=storage, exchange=storage / stay
        )

    def _gauging(self, parameters: dafw.Parameters, places: Array) -> Array:
        """The factor on the discharge at these places, (member or 1, place)."""
        ends = np.append(self.reaches, self.releases[0].x + self.farthest)
        shares = np.array([np.interp(places, ends, row) for row in np.eye(len(ends))])
        factors = parameters.get("discharge_factor", np.ones(1))
        return np.asarray(np.einsum("mr,rp->mp", factors.reshape(len(factors), -1) * np.ones(len(ends)), shares))

    def _fields(self, parameters: dafw.Parameters) -> Fields:
        stated, faces = self._discharge({}), self._axis.faces
        local, gauging = self._local(parameters, faces, self._overlaps, stated[0]), self._gauging(parameters, faces)
        discharge = stated * gauging
        area = (discharge[:, 1:] + discharge[:, :-1]) / 2 * local.pace
        return Fields(
            discharge=discharge,
            lateral=(np.diff(stated) - self._joining) * gauging[:, 1:],
            area=area,
            dispersion=local.dispersion,
            decay=local.decay,
            storage=local.storage,
            exchange=local.exchange,
        )

    def _moments(self, parameters: dafw.Parameters, places: Array) -> tuple[Array, ...]:
        """The concentration's integral over time for a unit mass, and its first three cumulants: (member, place)."""
        faces = np.unique(np.concatenate([self._spaced(self.cells // 12), self.reaches, places]))
        discharge = self.discharge(faces)
        pace, crossing, dispersion, decay, storage, exchange = self._local(
            parameters, faces, overlaps(faces, self.reaches), discharge
        )
        stay, mixing = storage / exchange, dispersion * pace**2
        # Tracer that lingers decays most, so what is left has stayed less long.
        surviving = 1 / (1 + decay * stay)
        loss = decay * (1 + storage * surviving)
        stay, storage = stay * surviving, storage * surviving**2
        slowing = 1 + storage
        rates = (
            -2 * loss / (1 + np.sqrt(1 + 4 * mixing * loss)),
            slowing,
            2 * storage * stay + 2 * mixing * slowing**2,
            6 * storage * stay**2 + 12 * mixing * slowing * (storage * stay + mixing * slowing**2),
        )
        ends = faces.searchsorted(places).clip(1) - 1
        kept, *cumulants = ((rate * crossing).cumsum(axis=1)[:, ends] for rate in rates)
        # Side water dilutes the tracer, and water that leaves takes its share along.
        left = np.append(0, np.diff(np.log(discharge)).clip(None, 0).cumsum())
        origin = self._of_releases("release_x", parameters)
        kept = np.exp(kept + left[ends + 1] - np.interp(origin, faces, left))
        return kept / (discharge[ends + 1] * self._gauging(parameters, places)), *cumulants


def plume_curves(model: dafw.ForwardModel, parameters: dafw.Parameters, observed: dafw.Batch) -> Array:
    """What the members of a `River` would measure, from the exact moments of its equation: a surrogate for `smc`.

    Each station's curve is the shifted gamma density that has those moments.
    """
    from scipy.special import gammainc, gammaln

    if (
        not isinstance(model, River)
        or model.tributaries
        or any(
            callable(other) or other.any() for other in (model.inflow, model.initial_field, model.lateral_concentration)
        )
    ):
        raise dafw.InputError("the surrogate of a spill knows one release in clean water; set filter.surrogate to None")
    places, columns = np.unique(observed.places[:, 0], return_inverse=True)
    integral, mean, variance, third = model._moments(parameters, places)
    reached = variance > 0  # a station may lie above the release
    scale = np.where(reached, third, 1) / np.where(reached, 2 * variance, 1)
    shape = np.where(reached, variance / scale**2, 1).clip(1)  # a smaller one would have no finite peak
    scale = np.where(reached, np.sqrt(variance / shape), 1)
    front = model._of_releases("release_time", parameters) + mean - shape * scale
    integral = integral * model._of_releases("mass", parameters) * reached
    since = ((observed.time if observed.times is None else observed.times) - front[:, columns]) / scale[:, columns]
    duration = model._of_releases("release_duration", parameters)
    if duration.any():
        lag = (duration / scale).clip(1e-6)  # a shorter one would lose the difference to rounding
        begun = gammainc(shape[:, columns], since.clip(0))
        ended = gammainc(shape[:, columns], (since - lag[:, columns]).clip(0))
        return np.asarray((integral / (lag * scale))[:, columns] * (begun - ended))
    logarithm = (shape - 1)[:, columns] * np.log(since.clip(1e-300)) - since.clip(0) - gammaln(shape)[:, columns]
    return np.asarray((integral / scale)[:, columns] * np.exp(logarithm.clip(-300)) * (since > 0))
