"""What a cycle hands to the recorder. Each note has the `row` of the result that it belongs to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dafw._cycle.step import Comparison
from dafw._interfaces import Parameters
from dafw._state import Sample
from dafw._support import Array, Indices


class Snapshot(NamedTuple):
    """Members to score and to keep: the analysed "state", the "smoothed" one of an earlier time, or a "lead"."""

    kind: str
    row: int
    members: Array  # (member, cell)
    weights: Array
    truth: Array  # (cell,), or empty
    seed: tuple[int, int]  # of the scores
    masses: tuple[Array, Array] | None = None  # what the members hold, and their ledger


class Observed(NamedTuple):
    """The observations of one time, with the members there before and after the analysis."""

    row: int
    values: Array
    table_rows: Indices
    comparison: Comparison


class Measured(NamedTuple):
    """A "forecast" or a "withheld" analysis, to be scored against measurements of the variable with this suffix."""

    kind: str
    row: int
    suffix: str
    sample: Sample


class Estimates(NamedTuple):
    """The members' estimated parameters."""

    row: int
    parameters: Parameters
    weights: Array


class Diagnostics(NamedTuple):
    """What the model reports of each member, and the filter of the analysis."""

    row: int
    of_model: Mapping[str, Array]
    of_filter: Mapping[str, float]


class Values(NamedTuple):
    """Values of variables that the run itself keeps. With no row, each is a whole variable."""

    row: int | None
    values: Mapping[str, Any]


Note = Snapshot | Observed | Measured | Estimates | Diagnostics | Values
