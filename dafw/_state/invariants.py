"""Measures bounds and mass, and holds components to their promises."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dafw._components.component import MASS, POSITIVITY
from dafw._state.space import Field, Space
from dafw._support import Array, Indices, compiled, lean
from dafw._support.errors import InvariantError

NEGATIVE_TOLERANCE = 1e-14  # of the largest value so far
MASS_TOLERANCE = 1e-12
STEP_ROUNDING = 5e-16  # of the mass; near a steady state, every step rounds the same way


@compiled(inline="always")
def _mass_error(mass: Array, ledger: Array, member: int, field: int) -> float:
    error, scale = abs(mass[member, field] - ledger[member, field]), ledger[member, ledger.shape[1] // 2 + field]
    error /= scale if scale > 0 else max(error, 1e-300)  # a member may never have held any
    return error if math.isfinite(error) else math.inf


@lean
def _fill_errors(mass: Array, ledger: Array, errors: Array) -> None:
    for member in range(len(mass)):
        for field in range(errors.shape[1]):
            errors[member, field] = _mass_error(mass, ledger, member, field)


@lean
def _largest_error(mass: Array, ledger: Array) -> float:
    largest = 0.0
    for member in range(len(mass)):
        for field in range(ledger.shape[1] // 2):
            largest = max(largest, _mass_error(mass, ledger, member, field))
    return largest


def mass_errors(mass: Array, ledger: Array) -> Array:
    """How far the first columns of `mass` are off the ledger, relative to its scales: (member, field)."""
    errors = np.empty((len(ledger), ledger.shape[1] // 2))
    _fill_errors(mass, ledger, errors)
    return errors


@lean
def _lies_within(state: Array, first: int, last: int, lower: float, upper: float) -> bool:
    """Whether these columns do. Comparisons go a vector at a time, and a search for extremes does not."""
    outside = False
    for member in range(len(state)):
        values = state[member, first:last]
        for cell in range(len(values)):
            outside |= (values[cell] < lower) | (values[cell] > upper)
    return not outside


@lean
def _broken_bound(state: Array, edges: Indices, bounds: Array, largest: Array, grows: bool) -> tuple[int, int]:
    """The first field and side, 0 for lower and 1 for upper, that a finite state passes. The field is -1 if none.

    If it `grows`, `largest` first takes in the state.
    """
    for field in range(len(bounds)):
        first, last = edges[field], edges[field + 1]
        if _lies_within(state, first, last, bounds[field, 0], min(bounds[field, 1], largest[field])):
            continue
        least = most = state[0, first]
        for member in range(len(state)):
            for value in state[member, first:last]:
                least, most = min(least, value), max(most, value)
        if grows:
            largest[field] = max(largest[field], most)
        for side, excess in enumerate((bounds[field, 0] - least, most - bounds[field, 1])):
            if excess > NEGATIVE_TOLERANCE * max(largest[field], abs(bounds[field, side])):
                return field, side
    return -1, 0


def _bounds_of(field: Field) -> tuple[float, float]:
    lower, upper = field.variable.lower, field.variable.upper
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


class Watch(NamedTuple):
    """A run's promises, and its scales of rounding: each field's largest value, and the model's steps so far."""

    promised: Collection[str]
    fields: tuple[Field, ...]
    edges: Indices  # of the fields in the state
    bounds: Array  # (field, 2)
    largest: Array
    steps: float = 0.0

    @staticmethod
    def of(promised: Collection[str], space: Space, start: Array) -> "Watch":
        """The watch over members that begin with this state."""
        fields = space.fields
        edges = np.array([0, *(field.cells.stop for field in fields)])
        largest = np.array([abs(start[:, field.cells]).max() for field in fields])
        return Watch(promised, fields, edges, np.array(list(map(_bounds_of, fields)), float), largest)

    def after(self, forecast: Array, mass: Array, ledger: Array, steps: float) -> "Watch":
        """The same after a forecast of this many steps, which it checks."""
        watch = self._replace(largest=self.largest.copy(), steps=self.steps + steps)
        watch.check(forecast, mass, ledger, "forecast", grows=True)
        return watch

    def check(self, state: Array, mass: Array, ledger: Array, stage: str, grows: bool = False) -> None:
        """A broken promise is an error that names the member and cell. `mass` is held to the `ledger`.

        If it `grows`, `largest` takes in the state during the same pass, in place.
        """
        if POSITIVITY in self.promised:
            state = np.ascontiguousarray(state, float)
            number, side = _broken_bound(state, self.edges, self.bounds, self.largest, grows)
            if number >= 0:
                raise _bound_error(state, self.fields[number], side, stage)
        tolerance = max(MASS_TOLERANCE, STEP_ROUNDING * self.steps)
        if MASS in self.promised and _largest_error(mass, ledger) > tolerance:
            for field, own in zip(self.fields, mass_errors(mass, ledger).T, strict=True):
                if field.variable.conserved and own.max() > tolerance:
                    what = f"the total of {field.name}" if field.suffix else "mass"
                    raise InvariantError(
                        f"{what} was not kept by the {stage}, though every component promised it: "
                        f"member {own.argmax()} is off by {own.max():.3g} of its mass, summed over all cells"
                    )


def _bound_error(state: Array, field: Field, side: int, stage: str) -> InvariantError:
    values, bound, name = state[:, field.cells], _bounds_of(field)[side], ("lower", "upper")[side]
    member, cell = divmod(int(values.argmax() if side else values.argmin()), values.shape[1])
    what = f"the {name} bound of {field.name}, {bound:g}," if field.suffix else "positivity"
    return InvariantError(
        f"{what} failed after the {stage}, though every component promised it: "
        f"member {member}, cell {cell} is {values[member, cell]:.{3 if not bound else 12}g}"
    )
