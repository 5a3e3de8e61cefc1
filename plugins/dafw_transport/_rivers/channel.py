"""Transport along a river, pipe or canal."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._base import TransportBase, interval, sampled
from dafw_transport._kernels import channel_kernel as kernel
from dafw_transport._machinery.buffers import Scratch, in_vectors, padded_length
from dafw_transport._machinery.team import team_for
from dafw_transport._machinery.vectors import LANES
from dafw_transport._rivers.channel_geometry import Fields, Geometry, laid_out, overlaps
from dafw_transport._rivers.sources import (
    Release,
    Sources,
    Tributary,
    check_inflow,
    cut_at_releases,
    joining_cells,
    several,
    sources_in,
)
from dafw_transport._series import times_of_change
from dafw_transport._steppers import stage_weights

OF_RELEASES = ("mass", "release_time", "release_x", "release_duration")
_MOST_KEPT = 10_000  # windows whose sources are remembered
_ENDS = {"closed": kernel.CLOSED, "outflow": kernel.OPEN, "inflow": kernel.FIXED}


def _releases(value: Any) -> tuple[Release, ...]:
    return several(Release, "releases", value)


def _tributaries(value: Any) -> tuple[Tributary, ...]:
    return several(Tributary, "tributaries", value)


@attrs.frozen(kw_only=True)
class Channel(TransportBase):
    """Advection, dispersion and decay along a channel: (A c)_t + (Q c)_x = (A D c_x)_x - k A c + sources.

    Any consistent units will do. A field is a number, a function of an array of x, or an array with a value for
    each cell or each reach. `discharge`, `speed`, `dispersion`, `decay`, `storage` and `exchange` can be estimated,
    and so can the releases' `mass`, `release_time`, `release_x` and `release_duration`.

    Attributes:
        cells, domain: the grid.
        discharge: Q, as a number, a function, or an array for each reach or on the cells + 1 faces. Where it grows,
            water of `lateral_concentration` enters from the side; where it falls, water leaves with its tracer.
        area: the cross-section A. By default 1.
        speed: gives the area as Q / speed instead.
        dispersion, decay: D and k.
        storage, exchange: add dead zones as in OTIS, whose area is `storage` times A. The concentration c tends to
            theirs at the rate `exchange`. The state then has the variables "concentration" and "storage".
        reaches: the places at which one reach ends and the next begins.
        upstream, downstream: the ends at lower and upper x. "inflow" holds the concentration at `inflow`,
            "outflow" lets the water leave freely, and "closed" passes no tracer.
        inflow: a number, a function of an array of times, or (times, values), linear between and level beyond.
        releases, tributaries: `Release` objects of tracer, and each `Tributary` with its own series.
        initial_field: c at the start, also in the dead zones.
        basis: velocities of transport noise on the faces, (mode, cells + 1). None means no noise.
        time_step, limiter, stepper, noise, max_subcycles: as in `Transport`.
        units, length_units, time_units, mass_units: for the result.
    """

    needs_no_copies = True

    cells: int = fields.count()
    domain: Any = fields.array()
    discharge: Any = fields.array(function=True)
    area: Any = fields.array(None, function=True)
    speed: Any = fields.array(None, function=True)
    dispersion: Any = fields.array(0.0, function=True)
    decay: Any = fields.array(0.0, function=True)
    reaches: Any = fields.array(())
    upstream: str = fields.choice("inflow", "outflow", "closed")
    downstream: str = fields.choice("outflow", "inflow", "closed")
    inflow: Any = fields.array(0.0, function=True)
    lateral_concentration: Any = fields.array(0.0, function=True)
    releases: tuple[Release, ...] = attrs.field(default=(), converter=_releases)
    initial_field: Any = fields.array(0.0, function=True)
    basis: Any = fields.array(None, function=True)
    mass_units: str = attrs.field(default="1", converter=str)
    storage: Any = fields.array(None, function=True)
    exchange: Any = fields.array(None, function=True)
    tributaries: tuple[Tributary, ...] = attrs.field(default=(), converter=_tributaries)

    _trace: ClassVar[float] = 0.0

    def __attrs_post_init__(self) -> None:
        dafw.require_memory(200 * self.cells, f"a channel of {self.cells:,} cells", "use fewer cells")
        if self.area is not None and self.speed is not None:
            raise dafw.InputError("give a Channel its area or its speed, not both: the discharge fixes the other")
        if (self.storage is None) != (self.exchange is None):
            raise dafw.InputError("dead zones need both storage, their share of the area, and the rate of exchange")
        lower, upper = self._axis.lower, self._axis.upper
        if self.reaches.ndim != 1 or (np.diff(self.reaches, prepend=lower, append=upper) <= 0).any():
            raise dafw.InputError(f"Channel.reaches must increase and lie inside {lower:g} to {upper:g}")
        check_inflow(self.inflow)
        self._geometry({})
        self._sources(dafw.Window(0, self.time_step), self.releases, inflow=0.0)
        self._check_scheme()

    @classmethod
    def example(cls) -> Self:
        slug = Release(x=1, mass=2)
        return cls(
            cells=20, domain=(0, 2), time_step=0.1, discharge=1, dispersion=0.1, decay=0.2, basis=0.1, releases=[slug]
        )

    @functools.cached_property
    def _axis(self) -> dafw.Axis:
        return interval("x", self.cells, self.domain, periodic=False, units=self.length_units)

    @functools.cached_property
    def space(self) -> dafw.Space:
        if self.storage is None:
            return dafw.Space((self._axis,), self.units, "concentration")
        flowing = dafw.Variable("concentration", self.units, lower=0, conserved=True)
        stored = attrs.evolve(flowing, name="storage", long_name="concentration in the dead zones", observable=False)
        return dafw.Space((self._axis,), variables=[flowing, stored])

    @property
    def parameter_names(self) -> Collection[str]:
        dead_zones = () if self.storage is None else ("storage", "exchange")
        return ("speed", "dispersion", "decay", "discharge", *dead_zones, *(OF_RELEASES if self.releases else ()))

    def validate(self, scenario: dafw.Scenario) -> None:
        ranges = {"release_time": (scenario.start, np.inf), "release_x": (self._axis.lower, self._axis.upper)}
        for name in scenario.parameters.keys() & set(self.parameter_names):
            prior, (lower, upper) = scenario.parameters[name], ranges.get(name, (0, np.inf))
            count, what = (len(self.releases), "release") if name in OF_RELEASES else (len(self.reaches) + 1, "reach")
            if prior.size not in (None, count):
                raise dafw.InputError(f"the prior of {name} must be one number, or one for each {what}: size={count}")
            extremes = prior.transform(np.outer([-8.0, 8.0], np.ones(prior.size or 1)))
            if name in ranges and (extremes.min() < lower or extremes.max() > upper):
                raise dafw.InputError(f"the prior of {name} must stay from {lower:g} to {upper:g}; give it bounds")
            if extremes.min() < lower:
                raise dafw.InputError(f"the prior of {name} allows negative values; give it lower=0, or use LogNormal")
        for release in self.releases:
            if release.time < scenario.start:
                raise dafw.InputError(f"the release at time {release.time:g} precedes the start, {scenario.start:g}")
        if self.releases and scenario.epoch is None and scenario.observations.time.dtype.kind == "M":
            raise dafw.InputError("with calendar times, set epoch: the calendar time of the start, to time the release")

    @functools.cached_property
    def _overlaps(self) -> Array:
        return overlaps(self._axis.faces, self.reaches)

    def _by_reach(self, name: str, parameters: dafw.Parameters) -> Array | None:
        """A field's values (member or 1, reach or 1), if it is estimated or given for each reach."""
        if name in parameters:
            return parameters[name].reshape(len(parameters[name]), -1)
        given = getattr(self, name)
        return given[None] if not callable(given) and given.shape == (len(self._overlaps),) else None

    def _in_cells(self, name: str, parameters: dafw.Parameters, power: int = 1) -> Array:
        """A field or parameter to this power, (member or 1, cell)."""
        values = self._by_reach(name, parameters)
        if values is None:
            values = sampled(getattr(self, name), f"{name} (for each cell or reach)", self._axis.centres)[None]
        positive = name in ("speed", "area", "storage")
        if (values <= 0).any() if positive else (values < 0).any() and name != "initial_field":
            raise dafw.InputError(f"a Channel's {name} cannot be {values.min():g}")
        values = values.astype(float) ** power
        if values.shape[1] == len(self._overlaps):
            return np.asarray(np.matvec(self._overlaps.T, values))
        return np.broadcast_to(values, (len(values), self.cells))

    @functools.cached_property
    def _joining(self) -> Array:
        cells = joining_cells(self._axis, self.tributaries)
        return np.asarray(np.bincount(cells, [item.discharge for item in self.tributaries], self.cells), dtype=float)

    def _discharge(self, parameters: dafw.Parameters) -> Array:
        """On the faces and with the tributaries, (member or 1, face)."""
        values = self._by_reach("discharge", parameters)
        if values is None:
            values = sampled(self.discharge, "discharge (for each face or reach)", self._axis.faces)[None]
        else:
            values = values[:, self.reaches.searchsorted(self._axis.faces).clip(None, values.shape[1] - 1)]
        if self.tributaries and values.min() < 0:
            raise dafw.InputError("tributaries need a channel that flows toward greater x")
        values = values + np.append(0, self._joining.cumsum())
        for end, entering in (("upstream", values[:, 0]), ("downstream", -values[:, -1])):
            if getattr(self, end) == "outflow" and entering.max() > 0:
                raise dafw.InputError(f"the discharge enters at the {end} end, so that end cannot be 'outflow'")
        return np.asarray(values)

    def _fields(self, parameters: dafw.Parameters) -> Fields:
        discharge = self._discharge(parameters)
        if "speed" in parameters or self.speed is not None:
            area = abs(discharge[:, 1:] + discharge[:, :-1]) / 2 * self._in_cells("speed", parameters, -1)
            if not area.all():
                raise dafw.InputError("a speed gives the area only where the discharge is not zero; give the area")
        else:
            area = np.ones((1, self.cells)) if self.area is None else self._in_cells("area", parameters)
        storage, exchange = (
            None if self.storage is None else self._in_cells(name, parameters) for name in ("storage", "exchange")
        )
        return Fields(
            discharge=discharge,
            lateral=np.diff(discharge) - self._joining,
            area=area,
            dispersion=self._in_cells("dispersion", parameters),
            decay=self._in_cells("decay", parameters),
            storage=storage,
            exchange=exchange,
        )

    @functools.cached_property
    def _latest(self) -> list[Any]:
        return [(None, None)]

    def _geometry(self, parameters: dafw.Parameters) -> Geometry:
        """Parameters stay the same for many windows, so that of the last ones is kept."""
        key = [(name, values.shape, values.tobytes()) for name, values in parameters.items()]
        known, found = self._latest[0]
        if known != key:
            side = self._in_cells("lateral_concentration", {})
            fixed = [end == "inflow" for end in (self.upstream, self.downstream)]
            found = laid_out(self._axis, self._fields(parameters), side, fixed)
            self._latest[0] = key, found
        return found  # type: ignore[no-any-return]

    @functools.cached_property
    def _reach(self) -> kernel.Reach:
        noisy = self.basis is not None and self.noise is not None
        basis = sampled(self.basis, "basis", self._axis.faces, modes=True) if noisy else np.empty((0, self.cells + 1))
        return kernel.Reach(
            cells=self.cells,
            length=padded_length(kernel.FIRST + self.cells),
            upstream=_ENDS[self.upstream],
            downstream=_ENDS[self.downstream],
            flow=in_vectors(np.pad(basis, ((1, 0), (LANES - 1, 0)))[None])[0],
            weights=stage_weights(self.stepper)[-1],
            has_storage=self.storage is not None,
            trace=self._trace,
            release_cells=np.empty((0, 2), np.intp),
            release_shares=np.empty((0, 2)),
        )

    @functools.cached_property
    def _modes(self) -> int:
        return int(self._reach.flow.shape[1]) - 1

    @functools.cached_property
    def _initial(self) -> Array:
        return np.resize(self._in_cells("initial_field", {}), self.space.size)

    @functools.cached_property
    def _scratch(self) -> Scratch:
        return Scratch(kernel.work_length(self._reach, len(self._reach.weights)))

    def volumes(self, parameters: dafw.Parameters) -> Array:
        return self._geometry(parameters).volumes

    def _steps(self, window: dafw.Window) -> Array:
        """The edges of the steps, each of which has its own normals."""
        count, length = window.steps(self.time_step)
        edges = window.start + length * np.arange(count + 1)
        edges[-1] = window.stop
        return cut_at_releases(edges, self.releases)

    def noise_shape(self, window: dafw.Window) -> tuple[int, ...]:
        return (len(self._steps(window)) - 1, self._normals) if self._normals else (window.steps(self.time_step)[0], 0)

    @functools.cached_property
    def _kept_sources(self) -> dict[Any, Sources]:
        return {}

    def _sources(self, window: dafw.Window, releases: Sequence[Release], inflow: Any = None) -> Sources:
        time_step, inflow = window.steps(self.time_step)[1], self.inflow if inflow is None else np.array(inflow)
        return sources_in(
            self._axis,
            self._steps(window),
            time_step=time_step,
            inflow=inflow,
            releases=releases,
            tributaries=self.tributaries,
        )

    def _shared_sources(self, window: dafw.Window, with_releases: bool) -> Sources:
        """A method that replays the run asks for the same short windows many times."""
        found = self._kept_sources.get((window, with_releases))
        if found is None:
            found = self._sources(window, self.releases if with_releases else ())
            if len(self._kept_sources) < _MOST_KEPT and len(found.parents) <= 64:
                self._kept_sources[window, with_releases] = found
        return found

    def _of_releases(self, name: str, parameters: dafw.Parameters) -> Array:
        """(member or 1, release)."""
        given = np.array([[getattr(release, name.removeprefix("release_")) for release in self.releases]], dtype=float)
        return parameters[name].reshape(len(parameters[name]), -1) + 0 * given if name in parameters else given

    def times_of_sources(self, window: dafw.Window, parameters: dafw.Parameters) -> Array:
        starts = self._of_releases("release_time", parameters)
        ends = starts + self._of_releases("release_duration", parameters)
        inflows = [tributary.concentration for tributary in self.tributaries]
        inflows += [self.inflow] if "inflow" in (self.upstream, self.downstream) else []
        changes = [times_of_change(inflow, window, self.time_step) for inflow in inflows]
        return np.concatenate([starts.ravel(), ends.ravel(), *changes])

    def _groups(self, window: dafw.Window, parameters: dafw.Parameters, members: int) -> Iterator[tuple[Any, Sources]]:
        """Members that have the same sources in this window."""
        if parameters.keys().isdisjoint(OF_RELEASES[1:]):
            yield slice(None), self._shared_sources(window, True)
            return
        shape = members, len(self.releases)
        times, places, spans = (np.broadcast_to(self._of_releases(name, parameters), shape) for name in OF_RELEASES[1:])
        active = ((times < window.stop) & (times + spans >= window.start)).any(1)
        if not active.all():
            yield np.flatnonzero(~active) if active.any() else slice(None), self._shared_sources(window, False)
        for member in np.flatnonzero(active).tolist():
            own = zip(self.releases, times[member], places[member], spans[member], strict=True)
            releases = [attrs.evolve(item, time=time, x=x, duration=span) for item, time, x, span in own]
            yield [member], self._sources(window, releases)

    def advance(
        self, state: Array, window: dafw.Window, noise: Array, parameters: dafw.Parameters
    ) -> tuple[Array, Mapping[str, Array]]:
        start, geometry = self._checked_state(state), self._geometry(parameters)
        steps, time_step = self.noise_shape(window)[0], window.steps(self.time_step)[1]
        increments = self._increments(noise, steps, time_step, len(start))
        masses = self._of_releases("mass", parameters)
        state, report = np.empty_like(start), np.empty((5, len(start)))
        for rows, sources in self._groups(window, parameters, len(start)):
            table, released = (values if len(values) == 1 else values[rows] for values in (geometry.rows, masses))
            state[rows], report[:, rows] = self._run(
                start[rows].copy(), rows=table, masses=released, sources=sources, increments=increments[rows]
            )
        self._check_extra_steps(report[0])
        report[1] += geometry.supply * window.duration
        if self.storage is None:
            return state, dict(zip(("subcycles", "mass_in", "mass_out", "mass_decayed"), report, strict=False))
        # The dead zones' balance defines the exchange, so the channel's own tests that no mass was lost.
        stored = slice(self.cells, None)
        gained = np.vecdot(state[:, stored] - start[:, stored], geometry.volumes[..., stored]) + report[4]
        names = (
            "subcycles",
            "mass_in_concentration",
            "mass_out_concentration",
            "mass_decayed_concentration",
            "mass_decayed_storage",
        )
        exchanged = {"mass_exchanged_concentration": -gained, "mass_exchanged_storage": gained}
        return state, dict(zip(names, report, strict=True)) | exchanged

    def _run(
        self, state: Array, *, rows: Array, masses: Array, sources: Sources, increments: Array
    ) -> tuple[Array, Array]:
        steps, report = len(sources.parents), np.zeros((5, len(state)))
        if increments.size:  # a release may have cut a step short
            increments = np.ascontiguousarray(increments[:, sources.parents] * sources.noise_scale)
        else:
            increments = np.empty((len(state), steps, 0))
        if masses.shape[1] != len(sources.cells) or self.tributaries:  # a tributary's mass is in its shares
            released = masses[:, : len(sources.cells) - len(self.tributaries)]
            masses = np.hstack([released, np.ones((len(masses), len(self.tributaries)))])
        reach = (*self._reach[:-2], sources.cells, sources.shares)
        team = team_for(len(state), state.size * steps * len(self._reach.weights))
        members, works = (state, rows, np.ascontiguousarray(masses)), self._scratch.rows(team[1] + 1)
        kernel.advance_channel(
            team,
            reach=reach,
            scheme=self._scheme,
            forcing=sources.forcing,
            increments=increments,
            members=members,
            report=report,
            works=works,
        )
        return state, report
