"""What enters a channel, and when."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

import dafw
from dafw import Array, Indices, fields
from dafw_transport._series import check_series, step_means


@attrs.frozen(kw_only=True)
class Release:
    """A `mass` of tracer put in at the place `x`, from `time` on: at once, or evenly over a `duration`."""

    x: float = fields.number()
    mass: float = fields.non_negative()
    time: float = fields.number(0.0)
    duration: float = fields.non_negative(0.0)


@attrs.frozen(kw_only=True)
class Tributary:
    """A stream that joins at `x`, and adds its `discharge` to that of the channel below.

    Its `concentration` is a number, a function of an array of times, or (times, values).
    """

    x: float = fields.number()
    discharge: float = fields.positive()
    concentration: Any = fields.array(0.0, function=True)

    def __attrs_post_init__(self) -> None:
        check_inflow(self.concentration, "a tributary's concentration")


def several(kind: type, name: str, value: Any) -> tuple[Any, ...]:
    """A tuple of this kind, from one or several instances or dicts."""
    items: Any = [value] if isinstance(value, kind | Mapping) else value
    try:
        return tuple(item if isinstance(item, kind) else kind(**item) for item in items)
    except TypeError:
        raise dafw.InputError(f"Channel.{name} must be a list of {kind.__name__}, not {value!r}") from None


class Sources(NamedTuple):
    """What each step of a window brings, and where. The sources are the releases, and then the tributaries."""

    forcing: tuple[Array, Array, Array, Array]  # as the kernel's `Forcing`
    cells: Indices  # (source, 2)
    shares: Array  # (source, 2)
    parents: Indices  # each step's position among the steps that have normals
    noise_scale: Array  # (step, 1), on an increment of the regular length


def cut_at_releases(edges: Array, releases: Sequence[Release]) -> Array:
    """The edges of steps, cut again wherever a release starts or ends."""
    events = [time for release in releases for time in (release.time, release.time + release.duration)]
    inside = [time for time in events if edges[0] < time < edges[-1]]
    return np.union1d(edges, inside) if inside else edges


def joining_cells(axis: dafw.Axis, tributaries: Sequence[Tributary]) -> Indices:
    """The cell that each tributary enters."""
    places = np.array([tributary.x for tributary in tributaries])
    _require_inside(axis, places, "a tributary")
    return (axis.faces.searchsorted(places, "right") - 1).clip(0, axis.size - 1)


def _require_inside(axis: dafw.Axis, places: Array, what: str) -> None:
    if ((places < axis.lower) | (places > axis.upper)).any():
        raise dafw.InputError(f"{what} must lie from {axis.lower:g} to {axis.upper:g}, unlike x = {places}")


def sources_in(
    axis: dafw.Axis,
    steps: Array,
    *,
    time_step: float,
    inflow: Any,
    releases: Sequence[Release],
    tributaries: Sequence[Tributary],
) -> Sources:
    """The sources between the edges of these `steps`, which are cut again at the releases."""
    edges = cut_at_releases(steps, releases)
    durations = np.diff(edges)
    durations[abs(durations - time_step) < 1e-9 * time_step] = time_step  # equal steps share their set-up
    sudden, gradual = np.zeros((2, len(durations), len(releases) + len(tributaries)))
    for column, release in enumerate(releases):
        if release.duration:
            gradual[:, column] = np.diff(((edges - release.time) / release.duration).clip(0, 1))
        else:
            sudden[:, column] = edges[:-1] == release.time
    for column, tributary in enumerate(tributaries, len(releases)):
        gradual[:, column] = tributary.discharge * durations * mean_inflows(tributary.concentration, edges)

    places = np.array([release.x for release in releases])
    _require_inside(axis, places, "a release")
    position = np.append(np.interp(places, axis.centres, np.arange(axis.size)), joining_cells(axis, tributaries))
    below, share = np.divmod(position, 1)
    cells = np.stack([below, below + 1], axis=1).clip(0, axis.size - 1).astype(np.intp)
    shares = np.stack([1 - share, share], axis=1)
    parents = steps.searchsorted(edges[:-1], "right") - 1
    scale = durations / np.sqrt(np.diff(steps)[parents] * time_step)
    forcing = durations, mean_inflows(inflow, edges), sudden, gradual
    return Sources(forcing=forcing, cells=cells, shares=shares, parents=parents, noise_scale=scale[:, None])


def check_inflow(inflow: Any, name: str = "inflow") -> None:
    """Refuse a concentration that is no proper series, or is negative."""
    check_series(inflow, name)
    if not callable(inflow):
        _require_non_negative(inflow[1] if inflow.ndim else inflow)


def _require_non_negative(values: Array) -> Array:
    if values.min() < 0:
        raise dafw.InputError(f"inflow is a concentration and cannot be negative, but reaches {values.min():g}")
    return values


def mean_inflows(inflow: Any, edges: Array) -> Array:
    """A concentration's mean over each step."""
    means = step_means(inflow, edges, "inflow")
    return _require_non_negative(means) if callable(inflow) else means
