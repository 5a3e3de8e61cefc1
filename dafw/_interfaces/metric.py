"""The interface of a score. Its docstrings are the contract."""

import re
from abc import abstractmethod
from typing import ClassVar

from dafw._components import Component
from dafw._state import Sample, Variable
from dafw._support import Array, InputError


class Metric(Component):
    """Scores a weighted ensemble against the truth or the observations."""

    kind: ClassVar[str] = "metric"

    needs_target: ClassVar[bool] = True
    """False for a property of the ensemble alone, which is then always taken of the analysed state."""
    in_state_units: ClassVar[bool] = True
    """False for a pure number."""
    worst: ClassVar[str | None] = None
    """"min" or "max" if a summary over time should give that extreme, and not the mean."""
    pooling: ClassVar[str | None] = None
    """"points" for a mean over the points, so that a summary weighs each time by their number, and "ratio" for a
    metric with `ratio_terms`. "squares" is for a root-mean-square, whose squares a summary pools over all times and
    points where the targets are measurements. By default a summary is the plain mean over time."""
    stackable: ClassVar[bool] = False
    """A trait: `score` also takes a sample whose arrays all have a leading axis of times, and then returns the score
    of each time. Such a sample has no `rng`."""

    @property
    def name(self) -> str:
        """The variable in the result. By default the class name in snake case."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", type(self).__name__).lower()

    @property
    def long_name(self) -> str:
        """Its description in the result."""
        return self.name.replace("_", " ")

    def applies_to(self, variable: Variable | None) -> bool:
        """Whether to score this variable of a state that has variables. None stands for the whole state at once."""
        return variable is not None

    @abstractmethod
    def score(self, sample: Sample) -> float | Array:
        """One number, or a histogram (bin,). It must not depend on the order of the members."""

    def ratio_terms(self, sample: Sample) -> tuple[float, float]:
        """The two root-mean-squares whose ratio is the score. A summary pools each before it divides them."""
        raise InputError(f'{type(self).__name__} has pooling = "ratio", so it needs a ratio_terms() method')
