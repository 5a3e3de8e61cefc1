"""Draws the statistics of one analysis: departures by kind, increments, and the degrees of freedom for signal."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafw._results.plots.layout import Panel, draw_panels
from dafw._results.statistics_file import ROW, by_kind, root_mean_square
from dafw._support import Array, Indices, InputError, mpl, unknown_name, xr

_MOST_POINTS = 20_000
_MOST_KINDS = 8
_LAND = "0.8"
_WHEN = {"before": "forecast", "after": "analysis"}


def _label(item: xr.DataArray, name: str) -> str:
    units = str(item.attrs.get("units", "1"))
    return name if units == "1" else f"{name} ({units.replace('_', ' ')})"


def _colours(values: Array, signed: bool = True) -> dict[str, Any]:
    known = abs(values[np.isfinite(values)])
    limit = (float(np.quantile(known, 0.99)) or float(known.max()) if len(known) else 0) or 1.0
    return {"cmap": "RdBu_r" if signed else "viridis", "vmin": -limit * signed, "vmax": limit}


def _west_of(longitudes: Array) -> float:
    """Where to cut the circle: in the widest gap between these longitudes, or at their start if they fill it."""
    known = longitudes[np.isfinite(longitudes)]
    ordered = np.unique(known % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() < 20:
        return float(known.min())
    west = float(ordered[gaps.argmax()] + gaps.max() / 2)
    return float(west - 360 * np.ceil((west - known.min()) / 360))


class _Picture:
    """One analysis's statistics, with longitudes that run on unbroken in all its maps."""

    def __init__(self, statistics: xr.Dataset) -> None:
        self.statistics, self.used = statistics, statistics["status"].values == "used"
        east = [item for item in statistics.coords.values() if item.attrs.get("units") == "degrees_east"]
        own = statistics.get(f"{ROW}_x")
        if not east and own is not None and own.attrs.get("units") == "degrees_east" and own.notnull().any():
            east = [own]
        self.west = _west_of(east[0].values) if east else None

    def across(self, item: xr.DataArray) -> Array:
        """Its values as places on a map."""
        values = np.asarray(item.values, dtype=float)
        is_longitude = self.west is not None and item.attrs.get("units") == "degrees_east"
        return (values - self.west) % 360 + self.west if is_longitude else values

    def histogram(self, axes: Any, name: str, rows: Indices) -> None:
        """A kind's departures before and after."""
        used = rows[self.used[rows]]
        departures = {text: self.statistics[f"departure_{when}"].values[used] for when, text in _WHEN.items()}
        limit = 1.2 * _colours(departures["forecast"])["vmax"]
        for text, values in departures.items():
            if np.isfinite(values).any():
                counts, edges = np.histogram(values, int(np.clip(2 * len(used) ** 0.4, 5, 60)), (-limit, limit))
                axes.stairs(counts, edges, fill=True, alpha=0.5, label=f"{text}, rms {root_mean_square(values):.3g}")
        axes.axvline(0, color="0.3", linewidth=0.6)
        axes.set(title=f"{name}: {len(used):,} of {len(rows):,} rows used", xlabel="value minus mean", ylabel="rows")
        if len(used):
            axes.margins(y=0.3)
            axes.legend(fontsize=7, frameon=False, loc="upper left")

    def departures(self, axes: Any, name: str, rows: Indices) -> None:
        """Where a kind's rows lie, and how far they are from the forecast."""
        places = [self.statistics[own] for own in (f"{ROW}_{role}" for role in "xyz") if own in self.statistics]
        places = [item for item in places if np.isfinite(item.values[rows]).any()][:2]
        rows = np.random.default_rng(0).permutation(rows)[:_MOST_POINTS]
        used, unused = rows[self.used[rows]], rows[~self.used[rows]]
        values = self.statistics["departure_before"].values
        axes.set_title(f"{name}: departures from the forecast")
        if len(places) < 2:
            along = self.across(places[0]) if places else np.arange(len(values))
            for when, text in _WHEN.items():
                axes.plot(along[used], self.statistics[f"departure_{when}"].values[used], ".", label=text)
            axes.set_xlabel(_label(places[0], str(places[0].name)[-1]) if places else "row")
            axes.legend(fontsize=7)
            return
        x, y = map(self.across, places)
        size = float(np.clip(12_000 / len(rows), 2, 30))
        style = {"s": size, "edgecolors": "0.4", "linewidths": 0.3 * (size > 10), "rasterized": True}
        axes.figure.colorbar(axes.scatter(x[used], y[used], c=values[used], **style, **_colours(values[used])))
        if len(used) > 1:  # rows far off the grid must not shrink the map
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        if len(unused):
            axes.scatter(x[unused], y[unused], s=size, marker="x", c="0.3", linewidths=0.5, label="not used")
            axes.legend(fontsize=7, loc="upper right")
        names = [str(item.attrs.get("long_name", "")).removesuffix(" of the observation") for item in places]
        axes.set(xlabel=_label(places[0], names[0]), ylabel=_label(places[1], names[1]))

    def field(self, axes: Any, name: str) -> None:
        """A map, a line or a single number, as its grid has it."""
        item = self.statistics[name]
        places = [self.statistics[own] for own in str(item.attrs.get("dafw_places", "")).split()][-2:]
        item = item.mean([own for own in item.dims if not any(own in place.dims for place in places)], keep_attrs=True)
        axes.set_title(_label(item, str(item.attrs["long_name"])).replace(" nearest the surface", ", top level"))
        if not places:
            axes.bar([""], [item.item()], width=0.3)
            return
        axes.set_xlabel(_label(places[0], str(places[0].name)))
        if len(places) == 1:
            along = self.across(places[0])
            axes.plot(np.sort(along), item.values[along.argsort()], ".-")
            return
        axes.set(ylabel=_label(places[1], str(places[1].name)), facecolor=_LAND)
        x, y = (self.across(own.broadcast_like(item).transpose(*item.dims)) for own in places)
        colours = _colours(item.values, signed=name.startswith("increment"))
        axes.figure.colorbar(_draw_cells(axes, x, y, item.values, colours))


def _draw_cells(axes: Any, x: Array, y: Array, values: Array, colours: dict[str, Any]) -> Any:
    """Quadrilaterals where the grid is smooth on the map, and otherwise the colour of the nearest point."""
    if values.ndim == 2 and min(values.shape) > 1 and _is_smooth(x) and _is_smooth(y):
        return axes.pcolormesh(_corners(x), _corners(y), values, rasterized=True, **colours)
    known = np.isfinite(x) & np.isfinite(y)
    x, y, values = x[known], y[known], values[known]
    if len(x) < 50 or not np.ptp(x) * np.ptp(y):
        return axes.scatter(x, y, c=values, s=60, edgecolors="0.3", **colours)
    extent = x.min(), x.max(), y.min(), y.max()
    image = _nearest(np.column_stack([(x - x.min()) / np.ptp(x), (y - y.min()) / np.ptp(y)]), values)
    return axes.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="nearest", **colours)


def _is_smooth(places: Array) -> bool:
    steps = max(abs(np.diff(places, axis=axis)).max() for axis in (0, 1))
    return bool(np.isfinite(places).all() and (steps <= np.ptp(places) / 3 or min(places.shape) < 5))


def _corners(centres: Array) -> Array:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4)


def _nearest(points: Array, values: Array, pixels: int = 400) -> Array:
    """An image of points in the unit square. A pixel farther from its point than that one's neighbours is empty."""
    from scipy.spatial import KDTree

    tree, centres = KDTree(points), (np.arange(pixels) + 0.5) / pixels
    distance, nearest = tree.query(np.stack(np.meshgrid(centres, centres), axis=-1))
    seen, positions = np.unique(nearest, return_inverse=True)
    reach = tree.query(points[seen], k=[5])[0][positions.reshape(nearest.shape), 0]
    return np.where(distance <= np.maximum(reach, 1 / pixels), values[nearest], np.nan)


def draw_statistics(statistics: xr.Dataset, axes: Any, variables: Sequence[str]) -> mpl.figure.Figure:
    """Two panels for each kind and one for each map. `variables` chooses among kinds and variables."""
    picture, kinds = _Picture(statistics), dict(by_kind(statistics))
    maps = [str(name) for name in statistics.data_vars if str(name).startswith(("increment_", "signal"))]
    kind, variable = statistics["kind"].values, statistics["variable"].values
    names_of = {name: {kind[rows[0]], variable[rows[0]]} for name, rows in kinds.items()}
    known = set().union(*names_of.values(), (name.removeprefix("increment_") for name in maps))
    for name in set(variables) - known:
        raise unknown_name("variable or kind", name, sorted(known))
    chosen = [name for name in kinds if not variables or names_of[name] & set(variables)]
    largest = sorted(chosen, key=lambda name: -picture.used[kinds[name]].sum())[:_MOST_KINDS]
    draws = [
        functools.partial(draw, name=name, rows=kinds[name])
        for name in sorted(largest)
        for draw in (picture.histogram, picture.departures)
    ]
    maps = [name for name in maps if not variables or name.removeprefix("increment_") in variables]
    draws += [functools.partial(picture.field, name=name) for name in maps]
    if not draws:
        raise InputError("there is nothing to draw: the analysis had no observations")
    figure = draw_panels([Panel(draw) for draw in draws], 4 if len(draws) > 4 else 2, axes, (3.9, 2.9))
    if len(largest) < len(chosen) and axes is None:
        figure.suptitle(f"The {len(largest)} largest of {len(chosen)} kinds; choose others with --variable")
    return figure
