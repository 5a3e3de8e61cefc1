"""Lets a run go on when the model fails for a few members."""

from collections.abc import Callable, Mapping

import numpy as np

from dafw._state import Ensemble, Weights, Window
from dafw._support import Array, Indices, Mask, NumericalError, StorageError, stream

Attempt = Callable[[Indices], tuple[Array, Mapping[str, Array]]]
"""Runs the model for some members, and returns their states and diagnostics."""


def attempted(attempt: Attempt, like: Array, failed: Mask, most: int) -> tuple[Array, dict[str, Array]]:
    """The states and diagnostics of all members. Those that fail are marked in `failed`, and get another's state."""
    state, waiting = np.empty_like(like), [np.flatnonzero(~failed)]
    reported: dict[str, Array] = {}
    while waiting:
        rows = waiting.pop()
        try:
            state[rows], own = attempt(rows)
        except StorageError:
            raise
        except Exception as error:
            if len(rows) > 1:  # a model cannot say whose fault a crash was
                waiting += np.array_split(rows, 2)[::-1]
                continue
            lost, reason = rows, f"{type(error).__name__}: {error}"
        else:
            lost, reason = rows[~np.isfinite(state[rows]).all(axis=1)], "its state was not finite"
            for name, values in own.items():
                reported.setdefault(name, np.zeros(len(like)))[rows] = values
        failed[lost] = True
        if len(lost) and (failed.sum() > most or failed.all()):
            raise NumericalError(
                f"the model failed for at least {failed.sum()} of {len(failed)} members, and max_failures allows "
                f"{most}. For member {lost[0]}: {reason}"
            )
    for values in (state, *reported.values()):
        values[failed] = values[failed.argmin()]
    return state, reported


def replaced(ensemble: Ensemble, failed: Mask, window: Window) -> Ensemble:
    """Each failed member becomes a copy of another, with all that it carries. The copies are its `duplicates`."""
    sources, weights = np.arange(len(failed)), ensemble.weights
    rng = stream(0, f"failures until {window.stop!r}", 0)
    sources[failed] = np.resize(rng.permutation(sources[~failed]), failed.sum())
    taken = ensemble.take(sources)
    if not failed.any():
        return taken.replace(weights=weights)
    if np.ptp(weights.values) == 0:  # a Kalman filter knows no other weights
        return taken
    shares = weights.log[sources] - np.log(np.bincount(sources)[sources])
    return taken.replace(weights=Weights.uniform(len(failed)).updated(shares)[0])
