"""Moves members to within bounds and to a given mass."""

import math

import numpy as np

import dafw
from dafw import Array

_ROUNDING = 1e-12  # of the largest value: a spread or a content that counts as none


def uncertainty(state: Array, weights: Array | None) -> Array:
    """The members' spread in each cell as a share of the largest value, and zero where it is only rounding."""
    values = state / (abs(state).max() or 1.0)
    values -= values[0 if weights is None else weights.argmax()].copy()  # equal members then differ by exactly zero
    values -= np.average(values, axis=0, weights=weights)
    return beyond_rounding(np.sqrt(np.average(values**2, axis=0, weights=weights)))


def beyond_rounding(spread: Array) -> Array:
    """A spread that is given as a share of the largest value, with zero where it is only rounding."""
    return np.where(spread > _ROUNDING, spread, 0.0)


@dafw.compiled
def _measure(
    values: Array, sizes: Array, rates: Array, shift: float, lower: float, upper: float
) -> tuple[float, float, float]:
    """The mass after shifting and clipping, the same of the absolute values, and the mass's slope in the shift."""
    total = lost = gross = slope = 0.0
    for cell in range(len(values)):
        value = values[cell] + shift * rates[cell]
        mass = sizes[cell] * min(max(value, lower), upper)
        # Kahan's sum: the many equal cells of an empty region all round the same way.
        term = mass - lost
        total, lost = total + term, (total + term - total) - term
        gross += abs(mass)
        slope += sizes[cell] * rates[cell] * (lower < value < upper)
    return total, gross, slope


@dafw.compiled
def _shift(values: Array, sizes: Array, rates: Array, wanted: float, lower: float, upper: float) -> float:
    """Add the multiple of `rates` that comes nearest to the wanted mass, and clip. Returns the relative error."""
    missing, room = wanted, 0.0
    for cell in range(len(values)):
        if rates[cell]:
            room += sizes[cell]
        else:
            missing -= sizes[cell] * min(max(values[cell], lower), upper)
    # A shift that leaves every moving cell below their mean level gives too little, and the reverse too much.
    low = high = shift = 0.0
    for cell in range(len(values)):
        if rates[cell]:
            reaching = (min(max(missing / room, lower), upper) - values[cell]) / rates[cell]
            low, high = min(low, 2 * reaching), max(high, 2 * reaching)
    for attempt in range(201):
        total, gross, slope = _measure(values, sizes, rates, shift, lower, upper)
        if abs(total - wanted) <= 4e-16 * gross:
            break
        low, high = (shift, high) if total < wanted else (low, shift)
        # The mass is piecewise linear in the shift, so Newton's step is exact on the right piece.
        guess = shift + (wanted - total) / slope if slope else math.nan
        if guess != shift and not low < guess < high:
            guess = (low + high) / 2
        if guess == shift or attempt == 200:
            break
        shift = guess
    for cell in range(len(values)):
        values[cell] = min(max(values[cell] + shift * rates[cell], lower), upper)
    return abs(total - wanted) / max(gross, abs(wanted)) if total != wanted else 0.0


@dafw.compiled
def project(state: Array, volumes: Array, mass: Array, rates: Array, lower: float, upper: float) -> None:
    """Shift each member by a multiple of `rates` (cell,) and clip it, so that it has its mass.

    What those cells cannot settle goes by each cell's content, and only then to all cells equally.
    """
    empty, equal = min(max(0.0, lower), upper), np.ones(len(rates))
    for member in range(len(state)):
        values, sizes, wanted = state[member], volumes[member % len(volumes)], mass[member]
        # The second try serves a mass so small beside the first shift that rounding lost all of it.
        for chosen in (rates, rates, equal):
            if _shift(values, sizes, chosen, wanted, lower, upper) <= 4e-16:
                break
            # This also restores the digits that a large shift has cost.
            content = np.abs(values - empty)
            content /= content.max() or 1.0
            if values.min() >= empty:  # built up from nothing, a small mass suffers no cancellation
                values[:] = empty
            if _shift(values, sizes, content * (content > 1e-100), wanted, lower, upper) <= 1e-15:
                break
