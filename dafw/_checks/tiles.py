"""Checks the promise of `Filter.reach`: that an analysis tile by tile is that of the whole state."""

from collections.abc import Collection

import attrs
import numpy as np

from dafw._checks.support import Rule, require
from dafw._components import declares
from dafw._interfaces import Analysis, Filter, Problem
from dafw._observing import Observations
from dafw._offline.datasets import Stack
from dafw._offline.entry import analysed_stack
from dafw._offline.job import Request
from dafw._state import Ensemble
from dafw._support import Array, xr

_MEMBERS, _LEVELS, _SIDE, _ROWS = 10, 2, 24, 40


@attrs.frozen
class _Whole(Filter):
    """The filter without its promise."""

    filter: Filter

    @property
    def keeps(self) -> Collection[str]:
        return self.filter.keeps

    def analyse(self, forecast: Ensemble, problem: Problem, rng: np.random.Generator) -> Analysis:
        return self.filter.analyse(forecast, problem, rng)


def _analysed(filter: Filter, side: float, seed: int = 0) -> Array:
    """Two fields on a square with sides of this length, of which a strip has no observations."""
    rng, centres = np.random.default_rng(0), side * (np.arange(_SIDE) + 0.5) / _SIDE
    fields = {
        "heat": (("member", "z", "y", "x"), 10 + rng.standard_normal((_MEMBERS, _LEVELS, _SIDE, _SIDE))),
        "level": (("member", "y", "x"), 10 + rng.standard_normal((_MEMBERS, _SIDE, _SIDE))),
    }
    stack = Stack(xr.Dataset(fields, {"z": np.arange(_LEVELS) + 0.5, "y": centres, "x": centres}), "member")
    x, y = side * rng.uniform(0.05, (0.6, 0.95), (_ROWS, 2)).T
    variable = np.resize(list(fields), _ROWS)
    table = Observations(x=x, y=y, z=0.5, variable=variable, value=rng.normal(10, 2, _ROWS), sigma=0.5)
    request = Request(
        members=stack.members(), tables=[table], filter=filter, variables=list(fields), seed=seed, tile_columns=18
    )
    analysed, _ = analysed_stack(request, stack)
    return np.hstack([analysed[name].values.reshape(_MEMBERS, -1) for name in fields])


def tiled_equals_whole(component: Filter) -> None:
    """gives the same analysis tile by tile as on the whole state"""
    for side in (1.0, 30.0, 1000.0):  # its own distances may be of any size
        tiled = _analysed(component, side)
        if not np.array_equal(tiled, _analysed(component, side, seed=1)):  # each tile has its own random numbers
            require(np.array_equal(tiled, _analysed(component, side)), "one seed gave two answers on tiles")
            return
        whole = _analysed(_Whole(component), side)
        message = "tiles give another analysis than the whole state: reach is too short, or prepare must fix more"
        require(np.allclose(tiled, whole, rtol=0, atol=1e-7), message, difference=abs(tiled - whole).max())


def tile_rules(component: Filter) -> list[Rule]:
    """The check of a filter that may promise to be local."""
    promises = type(component).reach is not Filter.reach and declares(component, "reach")
    return [tiled_equals_whole] if promises else []
