"""The file formats of agencies, loggers and other assimilation systems, and the habits of models' files."""

from typing import Any

import dafw
from dafw_formats._dart import DartSequence
from dafw_formats._ioda import IODA
from dafw_formats._model_grids import hints_for
from dafw_formats._ndbc import NDBC
from dafw_formats._rdb import RDB
from dafw_formats._toa5 import TOA5
from dafw_formats._water_quality import WaterQuality

__all__ = ["IODA", "NDBC", "RDB", "TOA5", "DartSequence", "WaterQuality"]


@dafw.hookimpl
def dafw_components() -> dict[str, type[dafw.Component]]:
    """Register this package's components."""
    return {"rdb": RDB, "wqp": WaterQuality, "toa5": TOA5, "ndbc": NDBC, "obs-seq": DartSequence, "ioda": IODA}


@dafw.hookimpl
def dafw_grid_hints(dataset: Any, variable: str) -> dict[str, Any]:
    """Tell what the files of ROMS, WRF, NEMO and FVCOM leave unsaid."""
    return hints_for(dataset, variable)
