"""Draws one time of a run as maps: the truth, the mean, the spread and the error."""

from __future__ import annotations

from typing import Any

import numpy as np

from dafw._results.plots.captions import label, when
from dafw._results.plots.map_cells import MapCells, is_spherical, map_cells, stretch_at
from dafw._results.plots.one_variable import is_masked, mesh_of, roles_of, state_of
from dafw._support import Array, mpl, xr

LAND = "#cfc6b4"


def fields_at(run: xr.Dataset, last: xr.Dataset) -> dict[str, xr.DataArray]:
    """What can be shown of a run at the time or times `last`."""
    if "member" in state_of(run).dims:
        mean = (last.state * last.weight).sum("member", min_count=1)
        spread = ((last.state - mean) ** 2 * last.weight).sum("member", min_count=1) ** 0.5
    else:
        mean, spread = last.state_mean, last.state_spread
    if "truth" in last and last.truth.notnull().any():
        return {"truth": last.truth, "mean": mean, "spread": spread, "error": mean - last.truth}
    return {"mean": mean, "spread": spread}


def style_of(name: str, field: Any) -> dict[str, Any]:
    """The colours of one of those fields, whose values are a masked array."""
    size = abs(field.compressed()).max(initial=0) or 1.0
    return {"spread": {"cmap": "magma"}, "error": {"cmap": "RdBu_r", "vmin": -size, "vmax": size}}.get(name, {})  # type: ignore[return-value]


def edges_of(centres: Array) -> Array:
    """The faces of cells, midway between their centres."""
    if len(centres) == 1:
        return np.asarray(centres + [-0.5, 0.5])
    halves = np.diff(centres) / 2
    return np.concatenate([centres[:1] - halves[:1], centres[:-1] + halves, centres[-1:] + halves[-1:]])


def _longitude_text(longitude: float, _: Any) -> str:
    east = (longitude + 180) % 360 - 180
    return f"{abs(east):g}°" + ("" if east in (0, -180) else "E" if east > 0 else "W")


def _edges(run: xr.Dataset, cells: MapCells) -> list[Array]:
    """The faces of a map's columns and of its rows, or its four sides if it has polygons."""
    if cells.polygons is not None:
        return [cells.columns, cells.rows]
    edges = []
    for name, centres in ((cells.across, cells.columns), (cells.up, cells.rows)):
        faces, bounds = edges_of(centres), run[name].attrs.get("bounds")
        if bounds in run and not mesh_of(run):
            pairs = np.sort(run[bounds].values, axis=1)
            # They no longer fit labels that were turned into degrees, or moved across the date line.
            if len(pairs) == len(centres) and ((pairs[:, 0] <= centres) & (centres <= pairs[:, 1])).all():
                faces = np.append(pairs[:, 0], pairs[-1, 1])
        edges.append(faces)
    return [edges[0], edges[1].clip(-90, 90)] if is_spherical(run, cells.across, cells.up) else edges


def paint(axes: Any, run: xr.Dataset, cells: MapCells, values: Any, **style: Any) -> Any:
    """Colour the cells by these masked values, and return the drawing."""
    if cells.polygons is None:
        return axes.pcolormesh(*_edges(run, cells), values, **{"rasterized": bool(mesh_of(run)), **style})
    from matplotlib.collections import PolyCollection

    drawing = PolyCollection(cells.polygons, array=values, cmap=style.get("cmap"), lw=0, antialiased=False)  # type: ignore[arg-type]
    drawing.set(clim=(style.get("vmin"), style.get("vmax")), rasterized=True)
    drawing.autoscale_None()
    axes.add_collection(drawing)
    axes.set(xlim=cells.columns, ylim=cells.rows)
    return drawing


def paint_land(axes: Any, run: xr.Dataset, cells: MapCells, values: Any) -> None:
    """Cover the cells that have no value: land, or the ground at the level that is drawn."""
    land = np.ma.getmaskarray(values) & cells.inside
    if is_masked(run) or (mesh_of(run) and land.any()):
        if cells.polygons is not None:
            cells, land = cells._replace(polygons=cells.polygons[land]), land[land]
        colours = mpl.colors.ListedColormap([LAND])
        paint(axes, run, cells, np.ma.array(np.ones(land.shape), mask=~land), cmap=colours, rasterized=True)


def label_map(axes: Any, run: xr.Dataset, cells: MapCells) -> None:
    """Give a map its shape and its labels across. Depths grow downward."""
    axes.set(xlabel=label(run[cells.across], cells.across), aspect=_aspect(run, cells))
    if run[cells.up].attrs.get("positive") == "down":
        axes.yaxis.set_inverted(True)
    if is_spherical(run, cells.across, cells.up):
        axes.set(xlabel="longitude")
        axes.xaxis.set_major_formatter(_longitude_text)
        ticks = mpl.ticker.MaxNLocator(3, steps=[1, 2, 3, 6, 9, 10])
        axes.xaxis.set_major_locator(mpl.ticker.MultipleLocator(90) if np.ptp(_edges(run, cells)[0]) > 240 else ticks)
        axes.tick_params(axis="x", labelsize=7)


def _aspect(run: xr.Dataset, cells: MapCells) -> Any:
    """True to scale, but for a section whose axes have unlike units or would leave it a sliver."""
    if is_spherical(run, cells.across, cells.up):
        return stretch_at(cells.rows)
    width, height = map(np.ptp, _edges(run, cells))
    alike = run[cells.across].attrs.get("units") == run[cells.up].attrs.get("units") and 0.05 < width / height < 20
    return 1 if alike or not (run.attrs["dafw_variable"] or mesh_of(run) or is_masked(run) or cells.level) else "auto"


def _draw_observations(axes: Any, run: xr.Dataset, last: xr.Dataset, cells: MapCells) -> None:
    now = ((run.observation_time == last.time) & run.observation_value.notnull()).values & cells.observations
    across, up = (run[f"observation_{name}"].values[now] for name in (cells.across, cells.up))
    if is_spherical(run, cells.across, cells.up):
        west = _edges(run, cells)[0][0]
        across = west + (across - west) % 360
    style = {"ms": 3 if mesh_of(run) or run.attrs["dafw_variable"] else 1}
    few = roles_of(run) and np.isfinite(across).sum() <= 200  # these have room for a rim, and show on any colour
    axes.plot(across, up, ".", color="w", **({"ms": 9, "mec": "k", "mew": 0.6} if few else style))


def draw_maps(figure: Any, run: xr.Dataset, last: xr.Dataset, level: float | None) -> None:
    """Fill a subfigure with the time `last` of a run."""
    fields = fields_at(run, last)
    cells = map_cells(run, fields["mean"], level)
    maps = {name: np.ma.masked_invalid(cells.values(field)) for name, field in fields.items()}
    panels = figure.subplots(1, len(maps), sharey=True)
    for axes, (name, field) in zip(panels, maps.items(), strict=True):
        mesh = paint(axes, run, cells, field, **style_of(name, field))
        figure.colorbar(mesh, ax=axes, location="bottom", shrink=0.9, ticks=mpl.ticker.MaxNLocator(4))
        paint_land(axes, run, cells, field)
        if name == "spread":
            _draw_observations(axes, run, last, cells)
        title = f"{label(state_of(run), name.replace('error', 'mean - truth'))}, {when(last)}\n{cells.level}".rstrip()
        axes.set_title(title)
        label_map(axes, run, cells)
        axes.set_gid(name.replace("truth", "mean"))  # panels with the same name share their colours
    panels[0].set_ylabel(label(run[cells.up], cells.up))
