"""When a plume will arrive at a place, how high it will be, and when it will have passed."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterator

import numpy as np

from dafw._cycle.run import Run, ahead_of, times_of_sources
from dafw._observing import Clock, epoch_of
from dafw._results.labels import attributes_of
from dafw._state import Space, Window
from dafw._support import Array, DafwWarning, InputError, Mask, serial_blas, xr

_CHANGE = 0.15  # of the field in one step, which moves a plume by a fifth of its standard deviation
_MOST_STEPS, _STEPS_FOR_A_SOURCE = 5000, 500
_NOTABLE = 0.05  # a smaller share of the members lies outside a 90% interval
_HORIZON = 1000  # time scales


def passage(
    run: Run, x: float, threshold: float, *, variable: str | None = None, until: float | None = None
) -> xr.Dataset:
    """Forecast how each member passes the place `x` of a model on a line. The run stays where it is.

    It looks ahead from `run.time` until all the model's releases and changes of inflow have come and the plume has
    passed in every member, or else to the model time `until`. It cannot look back, and warns where that matters.

    Returns:
        For each member its `peak`, `peak_time`, `arrival`, `departure` and `weight`, in model times. The arrival is
        when the value first reaches `threshold`, and the departure when it last falls below. Both are missing for a
        member that stays under it. Where the value has reached it already, `arrived` is true and the arrival is
        missing. Where it never rises above its present value, that is the peak, and its time is missing.
        Against time there are each member's `value`, and the chance of `exceedance`. `dafw.plot` draws it.
    """
    if not isinstance(run, Run):
        raise InputError(f"passage looks ahead from a dafw.Run, not from a {type(run).__name__}")
    for name, given in (("x", x), ("threshold", threshold), ("until", until or 0)):
        if isinstance(given, bool) or not isinstance(given, numbers.Real) or not math.isfinite(given):
            raise InputError(f"the {name} of a passage must be a finite number, not {given!r}")
    if until is not None and until <= run.time:
        raise InputError(f"until must lie after the run's time, {run.time:g}, unlike {until:g}")
    space, cells = _line(run.scenario.model.space, variable)
    place, weights = np.array([[float(x)]]), run.ensemble.weights.values
    watch = _Watch(space, x, threshold, weights)
    horizon = run.time + _HORIZON * _time_scale(run) if until is None else until
    sources = times_of_sources(run, Window(run.time, horizon))
    known = sources[sources < (math.inf if until is None else until)]
    times, values, counted, over = [], [], [], False
    with serial_blas():
        for time, field in _fields_ahead(run, cells, until, known):
            times.append(time)
            values.append(space.interpolate(field, place)[:, 0])
            counted.append(~watch.passed)
            watch.note(field, values[-1])
            if until is None:
                over = time > known.max(initial=-math.inf) and watch.all_passed(field, values[-1])
            if over or time == until:
                break
    found = _labelled(run, space, np.array(times), np.array(values), np.array(counted), x=x, threshold=threshold)
    endless = until is None and math.inf in sources
    for message in _doubts(found, finished=over or times[-1] == until, endless=endless):
        warnings.warn(message, DafwWarning, stacklevel=2)
    return found


def _doubts(found: xr.Dataset, finished: bool, endless: bool) -> Iterator[str]:
    """A message for each part of the passage that the look ahead may have missed."""
    where, (now, last) = f"at x = {found.x:g}", found.time.values[[0, -1]]
    values, weights = found.value.values, found.weight.values
    if not finished:
        yield (
            f"the passage {where} was not over at time {last:g}, so peaks may be too low and departures missing; "
            "give until, or a higher threshold"
        )
    elif endless:
        yield f"a source may still change after time {last:g}, when the plume had passed {where}; give until"
    falling = weights @ (found.peak_time.isnull().values & (values[0] > values[1]))
    arrived = weights @ found.arrived.values
    if arrived >= _NOTABLE:
        yield (
            f"the threshold is already reached {where} at the run's time, {now:g}, in {arrived:.0%} of the "
            "ensemble, so those arrivals are missing; ask a run that stands at an earlier time"
        )
    elif falling >= _NOTABLE:
        yield (
            f"the value {where} is already falling at the run's time, {now:g}, in {falling:.0%} of the ensemble, "
            "so an arrival and a higher peak may lie in the past; ask a run that stands at an earlier time"
        )


def _line(space: Space, variable: str | None) -> tuple[Space, slice]:
    names = [item.name for item in space.variables if item.observable] if variable is None else [variable]
    if space.variables and len(names) != 1:
        raise InputError(f"say with variable= which passage is meant, out of {', '.join(space.slices)}")
    own = space.of(names[0]) if names else space
    if len(own.coordinates) != 1:
        raise InputError(f"a passage needs a model on a line, and this one has {', '.join(own.coordinates)}")
    return own, space.slices[names[0]] if names else slice(None)


def _own_step(run: Run) -> float:
    step = getattr(run.scenario.model, "time_step", 0.0)
    return step if isinstance(step, float) else 0.0


def _time_scale(run: Run) -> float:
    """A time in which the field may be expected to change."""
    return max(run.time - run.scenario.start, 50 * _own_step(run)) or 1.0


def _fields_ahead(run: Run, cells: slice, until: float | None, sources: Array) -> Iterator[tuple[float, Array]]:
    """The field now and at later times, which lie as far apart as its changes allow, and include the `sources`."""
    members, time, advance, scale = run.ensemble, run.time, ahead_of(run), _time_scale(run)
    # Over ever shorter steps, noise would not change ever less.
    shortest = _own_step(run) if run.scenario.has_noise and _own_step(run) else 1e-4 * scale
    end = sources.max(initial=time) + _HORIZON * scale if until is None else until
    stops = [end, *sources[sources > time][::-1].tolist()]
    began, sizes = run.scenario.start, np.zeros(len(members))
    step = max(shortest, 0.005 * scale)
    yield time, members.state[:, cells]
    for number in range(_MOST_STEPS + _STEPS_FOR_A_SOURCE * len(sources)):
        stop = min(time + step, stops[-1])
        later = advance(members, Window(time, stop), number)
        before, after = members.state[:, cells], later.state[:, cells]
        extent = np.maximum(sizes, (after - after.min(axis=1, keepdims=True)).sum(axis=1))
        change = members.weights.values @ (abs(after - before).sum(axis=1) / np.where(extent > 0, extent, np.inf))
        if change < 3 * _CHANGE or step <= shortest:
            members, time, sizes = later, stop, extent
            yield time, after
        longest = 0.02 * max(time - began, scale)
        step = max(shortest, min(longest, step * _CHANGE / max(change, _CHANGE / 1.5)))
        if time == stops[-1]:  # a new plume may be small and quick, whatever the last one was
            began, sizes, step = stops.pop(), 0 * sizes, max(shortest, min(step, _own_step(run) or step))
        if not stops:
            return


class _Watch:
    """Tells for which members the plume has passed: the place is low again, and all that is higher moves away."""

    def __init__(self, space: Space, x: float, threshold: float, weights: Array) -> None:
        axis, self._threshold = space.axes[0], threshold
        self._offsets = space.places[:, 0] - x
        if axis.periodic:
            period = axis.upper - axis.lower
            self._offsets = (self._offsets + period / 2) % period - period / 2
        self._periodic, self.passed = axis.periodic, weights == 0
        self._peaks, self._highest = np.zeros((2, len(weights)))
        self._distances = np.full(len(weights), np.inf)

    def note(self, field: Array, values: Array) -> None:
        self._peaks, self._highest = np.maximum(self._peaks, values), np.maximum(self._highest, field.max(axis=1))

    def all_passed(self, field: Array, values: Array) -> bool:
        level = np.maximum(np.minimum(self._threshold, self._peaks / 2), 1e-9 * self._highest)
        high = field > level[:, None]
        # Its edge alone may flicker, and its middle alone stands still where it only spreads.
        edge = np.where(high, abs(self._offsets), np.inf).min(axis=1)
        middle = np.where(high.any(axis=1), abs(self._offsets)[field.argmax(axis=1)], np.inf)
        distances = np.array([edge, middle])
        one_side = ~(high[:, self._offsets < 0].any(axis=1) & high[:, self._offsets > 0].any(axis=1))
        # On a ring, whatever moves away comes back, so there the place must have seen the plume.
        seen = self._peaks > field.max(axis=1) / 2 if self._periodic else one_side
        leaving = ~high.any(axis=1) | (seen & (distances > self._distances).all(axis=0))
        self.passed = self.passed | ((self._highest > 0) & (values <= level) & leaving)
        self._distances = np.minimum(self._distances, distances)
        return bool(self.passed.all())


def _crossings(times: Array, values: Array, above: Mask, threshold: float) -> Array:
    """When each member's values (time, member) are first `above`, linear between the times."""
    members, after = np.arange(values.shape[1]), above.argmax(axis=0)
    before = (after - 1).clip(0)
    rise = values[after, members] - values[before, members]
    share = np.divide(threshold - values[before, members], rise, out=np.ones(len(members)), where=rise > 0).clip(0, 1)
    return np.where(above.any(axis=0), times[before] + share * (times[after] - times[before]), np.nan)


def _peaks(times: Array, values: Array, counted: Mask) -> tuple[Array, Array]:
    """Each member's peak and its time, by the parabola through its highest value and the two beside it."""
    members, top = np.arange(values.shape[1]), np.where(counted, values, -np.inf).argmax(axis=0)
    peak, inner = values[top, members], (top > 0) & (top < len(times) - 1)
    when = np.where(top > 0, times[top], np.nan)  # what is highest now has had its peak, or will have none
    top, members = top[inner], members[inner]
    back, ahead = times[top] - times[top - 1], times[top + 1] - times[top]
    rise = (peak[inner] - values[top - 1, members]) / back
    fall = (peak[inner] - values[top + 1, members]).clip(0) / ahead
    bend, slope = (rise + fall) / (back + ahead), (rise * ahead - fall * back) / (back + ahead)
    shift = np.divide(slope, 2 * bend, out=np.zeros(len(top)), where=bend > 0)
    peak[inner], when[inner] = peak[inner] + slope * shift / 2, when[inner] + shift
    return peak, when


def _labelled(
    run: Run, space: Space, times: Array, values: Array, counted: Mask, *, x: float, threshold: float
) -> xr.Dataset:
    scenario, weights = run.scenario, run.ensemble.weights.values
    counted[0] = True
    above, (peak, peak_time) = (values >= threshold) & counted, _peaks(times, values, counted)
    peak = np.where(above.any(axis=0) | (peak < threshold), peak, np.where(counted, values, -np.inf).max(axis=0))
    departure = np.where(above[-1], np.nan, _crossings(times[::-1], values[::-1], above[::-1], threshold))
    arrival = np.where(above[0], np.nan, _crossings(times, values, above, threshold))

    def described(dimensions: str, data: Array, long_name: str, units: str = scenario.model.time_units) -> xr.Variable:
        return xr.Variable(dimensions.split(), data, {"long_name": long_name, "units": units})

    variables = {
        "peak": described("member", peak, f"highest {space.long_name}", space.units),
        "peak_time": described("member", peak_time, "time of the peak"),
        "arrival": described("member", arrival, "time at which the threshold is reached"),
        "arrived": xr.Variable("member", above[0], {"long_name": "whether the threshold is reached already"}),
        "departure": described("member", departure, "time at which the value falls under the threshold for good"),
        "weight": described("member", weights.copy(), "weight of the member", "1"),
        "value": described("time member", values, space.long_name, space.units),
        "exceedance": described(
            "time", ((values >= threshold) @ weights).clip(0, 1), "chance of reaching the threshold", "1"
        ),
    }
    coordinates = {
        "time": described("time", times, "model time"),
        "member": xr.Variable("member", np.arange(len(weights))),
    }
    if (epoch := epoch_of(scenario.observations, scenario.epoch)) is not None:
        dates = Clock(scenario.start, epoch, scenario.model.time_units).labels(times)
        zone = {"time_zone": scenario.observations.time_zone} if scenario.observations.time_zone else {}
        coordinates["date"] = xr.Variable("time", dates, {"long_name": "calendar time"} | zone)
    attributes = {"x": float(x), "x_units": space.axes[0].units, "threshold": float(threshold)}
    return xr.Dataset(variables, coordinates, attributes_of("dafw passage") | attributes)
