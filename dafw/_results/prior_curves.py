"""Records any prior as a few of its quantiles, and tells its bounds and its shape from those."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dafw._state import LogNormal, Normal, Prior, Uniform
from dafw._support import Array, special, xr

PRIORS = "dafw_priors"
_BODY = np.linspace(-4, 4, 33)
_TAIL = np.array([10.0, 20.0, 30.0])
_NORMALS = np.concatenate([-_TAIL[::-1], _BODY, _TAIL])
_OF_EARLIER_RESULTS = {"dafw.Normal": Normal, "dafw.LogNormal": LogNormal, "dafw.Uniform": Uniform}


class PriorCurve(NamedTuple):
    """A prior's `values` (normal, entry) at some standard `normals`. Entries that are all alike have one column."""

    normals: Array
    values: Array

    def _at(self, *normals: float) -> Array:
        return np.asarray(self.values[self.normals.searchsorted(normals)])

    def bounds(self) -> Iterator[tuple[str, Array, Array]]:
        """Each side, with each entry's bound and its distance from the median. Both are NaN where there is none."""
        for side, sign in (("lower", -1), ("upper", 1)):
            median, near, far, bound = self._at(0, *(sign * _TAIL))
            room = abs(bound - median)
            with np.errstate(all="ignore"):
                # A tail that shrinks by a steady factor, as a log-normal one does, has nothing to pile against.
                steady = abs(np.log(bound / far) / np.log(far / near) - 1) < 0.2
            steady &= abs(bound) < 0.5 * abs(far)
            reached = (abs(bound - far) <= 1e-6 * room) & ~steady
            bound = np.where(abs(bound) < 1e-12 * room, 0, bound)
            yield side, np.where(reached, bound, np.nan), np.where(reached, room, np.nan)

    def is_logarithmic(self) -> bool:
        """Whether it is positive, and far more symmetric on a logarithmic axis."""
        if (self.values <= 0).any():
            return False
        points = self._at(-2, 0, 2)
        plain, logarithmic = (abs(np.diff(own, 2, axis=0)) / np.ptp(own, axis=0) for own in (points, np.log(points)))
        return bool((logarithmic < 0.5 * plain).all() and (plain > 1e-6).all())

    def spread_evenly(self, entry: int, count: int) -> Array:
        """So many values of one entry, each of which stands for the same probability."""
        from scipy.interpolate import PchipInterpolator

        values = self.values[:, entry % self.values.shape[1]]
        body = (abs(self.normals) <= _BODY[-1]) & np.isfinite(values)
        normals = special.ndtri((np.arange(count) + 0.5) / count).clip(*self.normals[body][[0, -1]])
        return np.asarray(PchipInterpolator(self.normals[body], values[body])(normals))


def _values_of(prior: Prior) -> Array:
    values = np.full((len(_NORMALS), prior.size or 1), np.nan)
    body = abs(_NORMALS) <= _BODY[-1]
    for rows in (body, ~body):
        normals = np.repeat(_NORMALS[rows, None], prior.size or 1, axis=1)
        # No run asks so far out, so a user's transform may fail there. That must not cost the result.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            values[rows] = np.reshape(prior.transform(normals if prior.size else normals[:, 0]), normals.shape)
    values[np.isinf(values)] = np.nan
    alike = np.array_equal(values[:, 1:], values[:, :-1], equal_nan=True)
    return values[:, :1] if alike else values


def priors_as_text(priors: Mapping[str, Prior]) -> str:
    """What a result records of these priors, as JSON."""
    curves = {name: _values_of(prior) for name, prior in priors.items()}
    values = {name: np.where(np.isnan(own), np.array(None), own).tolist() for name, own in curves.items()}
    return json.dumps({"normals": _NORMALS.tolist(), "values": values})


def _restored(described: dict[str, Any]) -> PriorCurve | None:
    """A result that has no quantiles still has the settings of a built-in prior, unless they are hashed."""
    settings = {name: value for name, value in described.items() if name != "class"}
    if described["class"] not in _OF_EARLIER_RESULTS or any(isinstance(value, dict) for value in settings.values()):
        return None
    return PriorCurve(_NORMALS, _values_of(_OF_EARLIER_RESULTS[described["class"]](**settings)))


def stored_prior(run: xr.Dataset, name: str) -> PriorCurve | None:
    """The prior of one run's parameter, if the result tells it."""
    if PRIORS not in run:
        described = json.loads(run.configuration.item())["parameters"].get(name)
        return _restored(described) if described else None
    recorded = json.loads(run[PRIORS].item())
    values = np.array(recorded["values"].get(name, np.nan), dtype=float)
    return PriorCurve(np.array(recorded["normals"]), values) if np.isfinite(values).any() else None
