"""The hook specifications: discovery, and events of a run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pluggy

if TYPE_CHECKING:
    import xarray as xr

    from dafw._components.component import Component
    from dafw._cycle.run import Run
    from dafw._cycle.scenario import Scenario

hookspec = pluggy.HookspecMarker("dafw")
hookimpl = pluggy.HookimplMarker("dafw")


@hookspec
def dafw_components() -> Mapping[str, type[Component]] | None:
    """Return component classes by the names that users will type."""


@hookspec
def dafw_experiments() -> Mapping[str, Callable[[], Mapping[str, Scenario]]] | None:
    """Return, by experiment name, a function that builds the experiment's cases."""


@hookspec
def dafw_grid_hints(dataset: xr.Dataset, variable: str) -> Mapping[str, Any] | None:
    """Return what a model's habits say of where this variable lies, for `Space.from_dataset`.

    Each value is the name of a variable or a DataArray. The keys are "lon", "lat", "x", "y" and "z" for the places,
    "z_faces" for the faces of the levels, "wet" for a mask that is zero on land, "area" and "volume", and for a mesh
    "triangles" with "node_lon" and "node_lat", or "node_x" and "node_y". Of two plugins, the later one holds.
    """


@hookspec
def dafw_analysis_finished(run: Run) -> None:
    """Called after each analysis, in the process that made it. `run.time` and `run.ensemble` are current."""


@hookspec
def dafw_progress(completed: int, total: int) -> None:
    """Called as `run_experiment` advances, with counts of analyses over all cases and seeds.

    `analyse` calls it too, and counts the members that it reads, its tiles, and the members that it writes.
    """
