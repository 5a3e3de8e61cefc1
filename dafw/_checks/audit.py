"""Holds a component to the trait `needs_no_copies` while a check calls it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dafw._checks.support import require
from dafw._components import Component, needs_no_copies
from dafw._interfaces import Analysis, Problem
from dafw._observing import Batch
from dafw._state import Ensemble, Sample, Weights

_PARTS = {
    Analysis: ("ensemble", "diagnostics"),
    Batch: ("places", "value", "sigma", "below_limit", "row"),
    Ensemble: ("state", "weights", "log_likelihood", "start", "noise", "latent", "past", "memory"),
    Problem: ("observed",),
    Sample: ("members", "weights", "target", "mass_errors", "mean", "variance"),
    Weights: ("values", "log"),
}


def _contents(value: Any, path: str = "") -> Iterator[tuple[str, bytes]]:
    """The bytes of each array and number in a value, by where it lies."""
    if isinstance(value, np.ndarray | float):
        yield path, np.asarray(value).tobytes()
    elif isinstance(value, Mapping | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _contents(item, f"{path}[{key!r}]")
    for name in (name for kind, names in _PARTS.items() if isinstance(value, kind) for name in names):
        yield from _contents(getattr(value, name), f"{path}.{name}")


class Audit:
    """Calls a component's methods. If it has the trait, a call must change neither arguments nor earlier results."""

    def __init__(self, component: Component) -> None:
        self._component, self._promised = component, needs_no_copies(component)
        self._latest: dict[str, Any] = {}

    def call(self, method: str, *arguments: Any) -> Any:
        """What the method returns."""
        if not self._promised:
            return getattr(self._component, method)(*arguments)
        before = self._watched(arguments)
        returned = getattr(self._component, method)(*arguments)
        after = self._watched(arguments)
        for path, content in before.items():
            require(after.get(path) == content, f"it declares needs_no_copies, but {method}() changed {path}")
        self._latest[method] = returned
        return returned

    def _watched(self, arguments: tuple[Any, ...]) -> dict[str, bytes]:
        return dict([*_contents(arguments, "its arguments"), *_contents(self._latest, "what it had returned")])
