"""What the settings of shallow water say about its ends."""

from typing import Any, NamedTuple

import numpy as np

import dafw
from dafw import Array
from dafw_transport._kernels.water_ends import DISCHARGE, DRY, FREE, LEVEL, End
from dafw_transport._series import check_series

SIDES = ("upstream", "downstream")


class Given(NamedTuple):
    """The discharge or the level of an end."""

    name: str
    kind: int
    series: Any


def given_at(side: str, end: str, discharge: Any, level: Any) -> Given | None:
    """What this end is given, if anything."""
    if discharge is None and level is None:
        return None
    if discharge is not None and level is not None:
        raise dafw.InputError(f"give {side}_discharge or {side}_level, not both: the flow inside fixes the other")
    given = Given(f"{side}_discharge", DISCHARGE, discharge) if level is None else Given(f"{side}_level", LEVEL, level)
    if end != "open":
        raise dafw.InputError(f'{given.name} needs the {side} end to be "open", but ends makes it "{end}"')
    check_series(given.series, given.name)
    return given


def open_end(given: Given | None, start: Array, bed: Array, *, gravity: float, dry: float) -> End:
    """An end's settings. `start` has rows of depth, velocity and concentration. It and the `bed` run inward."""
    depth, bed_rise = start[0, 0], bed[1] - bed[0]
    if given is None:
        if depth <= dry:
            return End(DRY, max(bed_rise, 0.0))
        return End(FREE, bed_rise if _is_river(start, bed_rise, dry) else 0.0)
    froude = start[1, 0] / np.sqrt(gravity * depth) if depth > dry else 0.0
    return End(given.kind, bed_rise, max(froude, 1.0), start[2, 0])


def _is_river(start: Array, bed_rise: float, dry: float) -> bool:
    """Whether the surface starts nearer to following the bed than to being level."""
    depth, velocity = start[0], start[1, 0]
    if not bed_rise or depth[1] <= dry:
        return False
    share = 1 + (depth[1] - depth[0]) / bed_rise
    if not velocity:
        return bool(0.5 < share < 1.5)
    return bool(share > 0.5 and velocity * bed_rise < 0)
