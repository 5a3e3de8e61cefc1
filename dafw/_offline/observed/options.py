"""How one analysis chooses and prepares its observations."""

import math
from typing import Any

import attrs

from dafw._support import InputError


def _is_positive(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf


@attrs.frozen(kw_only=True)
class RowOptions:
    """Which rows an analysis takes, and what is done to them first.

    Attributes:
        window: (start, stop), as numbers or calendar times. Only rows after the start and up to the stop are used.
        background_check: how many of its expected standard deviations a departure may have.
        outliers: "drop" leaves out a row that fails that check, and "widen" raises its error until it passes.
        superobservations: "cell" averages the rows of one kind in each cell, and a number those in boxes that wide.
    """

    window: Any = None
    background_check: float | None = None
    outliers: str = "drop"
    superobservations: float | str | None = None

    def __attrs_post_init__(self) -> None:
        if self.window is not None and (not isinstance(self.window, tuple | list) or len(self.window) != 2):
            raise InputError(f"the window must be a start and a stop, not {self.window!r}")
        if self.background_check is not None and not _is_positive(self.background_check):
            raise InputError(f"the background check takes a positive number, such as 4, not {self.background_check!r}")
        if self.outliers not in ("drop", "widen"):
            raise InputError(f"outliers must be 'drop' or 'widen', not {self.outliers!r}")
        if self.outliers == "widen" and self.background_check is None:
            raise InputError("to widen the errors of outliers, give --background-check (background_check= in Python)")
        if self.superobservations not in (None, "cell") and not _is_positive(self.superobservations):
            raise InputError(f"superobservations takes 'cell' or a positive width, not {self.superobservations!r}")
