"""Measures positivity and mass, and holds components to their promises."""

from collections.abc import Collection

import numpy as np

from dafw._component import MASS, POSITIVITY
from dafw._errors import InvariantError
from dafw._types import Array

NEGATIVE_TOLERANCE = 1e-14  # of the largest value so far
MASS_TOLERANCE = 1e-12


def mass_errors(mass: Array, ledger: Array) -> Array:
    """Each member's error in mass, relative to what it started with and has taken in."""
    error, scale = abs(mass - ledger[:, 0]), ledger[:, 1]
    if scale[scale.argmin()] <= 0:  # a member that never held anything
        scale = np.where(scale > 0, scale, np.maximum(error, 1e-300))
    return np.asarray(error / scale)


def check_promises(promised: Collection[str], state: Array, errors: Array, largest: float, stage: str) -> None:
    """Raise an error that names the member and cell if a promised invariant has failed."""
    if POSITIVITY in promised and state.flat[lowest := state.argmin()] < -NEGATIVE_TOLERANCE * largest:
        member, cell = divmod(int(lowest), state.shape[1])
        raise InvariantError(
            f"positivity failed after the {stage}, though every component promised it: "
            f"member {member}, cell {cell} is {state[member, cell]:.3g}"
        )
    if MASS in promised and errors[member := int(errors.argmax())] > MASS_TOLERANCE:
        raise InvariantError(
            f"mass was not kept by the {stage}, though every component promised it: "
            f"member {member} is off by {errors[member]:.3g} of its mass, summed over all cells"
        )
