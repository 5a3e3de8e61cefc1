"""Observation errors that are correlated between places, or in time at one station."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from dafw import fields
from dafw._observing.combined import ByVariable, unguarded
from dafw._observing.likelihoods import Gaussian, Likelihood
from dafw._observing.observations import Batch, selected
from dafw._state import Space
from dafw._support import Array, Indices, InputError, require_memory, unmasked

if TYPE_CHECKING:
    from dafw._cycle.scenario import Scenario


def _names(value: Any) -> tuple[str, ...] | None:
    return None if value is None else tuple(map(str, value))


@attrs.frozen(kw_only=True)
class CorrelatedGaussian(Gaussian):
    """Normal errors that are correlated. Their size is set as in `Gaussian`, unless `covariance` gives it.

    Its methods describe each error alone. A run takes the correlation out before a filter sees the values.

    Attributes:
        length: the errors of one time and variable have the correlation exp(-distance / length).
        covariance: instead, their matrix, or a function that returns it for the `Batch` of one time.
        stations: the names of the matrix's rows. Without them, it fits each time's rows in the order given.
        time_scale: the errors of one station, or else of one place, have the correlation exp(-gap / time_scale).
    """

    needs_no_copies = stackable = ignores_order = additive = True

    length: float | None = fields.positive(None)
    covariance: Any = fields.array(None, function=True)
    stations: tuple[str, ...] | None = attrs.field(default=None, converter=_names)
    time_scale: float | None = fields.positive(None)

    def __attrs_post_init__(self) -> None:
        if self.covariance is not None and (self.length or self.sigma or self.relative):
            raise InputError("CorrelatedGaussian.covariance gives the errors' sizes, so leave out sigma and length")
        if self.stations is not None and np.shape(self.covariance) != (len(self.stations),) * 2:
            raise InputError(f"{len(self.stations)} stations need a covariance with as many rows and columns")
        if self.relative_to != "observed":
            raise InputError("correlated errors must be the same for all members, so relative_to must be 'observed'")

    def validate(self, scenario: Scenario) -> None:
        table, own = scenario.observations, self._own_rows(scenario)
        if table.below_limit is not None and table.below_limit[own].any():
            raise InputError("correlated errors cannot have detection limits; leave those rows out")
        if self.time_scale and scenario.lag:
            raise InputError("errors that are correlated in time cannot be smoothed with lag; use a window")
        if self.covariance is None:
            super().validate(scenario)
        elif table.sigma is not None and np.isfinite(table.sigma[own]).any():
            raise InputError("the rows have a sigma, and CorrelatedGaussian a covariance; give only one of them")

    def _scale(self, observed: Batch, value: Array) -> Any:
        if self.covariance is None:
            return super()._scale(observed, value)
        return np.sqrt(_matrix(self, observed).diagonal())


def _matrix(errors: CorrelatedGaussian, observed: Batch) -> Array:
    given = errors.covariance(selected(observed)) if callable(errors.covariance) else errors.covariance
    matrix = np.asarray(unmasked(given, "the covariance of the errors"), dtype=float)
    if errors.stations is not None:
        names = [None] if observed.station is None else observed.station.tolist()
        for name in set(names) - set(errors.stations):
            raise InputError(f"the station {name!r} of the observations is not among CorrelatedGaussian.stations")
        rows = [errors.stations.index(name) for name in names]
        matrix = matrix[np.ix_(rows, rows)]
    if matrix.shape != (len(observed),) * 2:
        raise InputError(
            f"the covariance of the errors has the shape {matrix.shape}, and this time has {len(observed)} rows; "
            "where rows come and go, name its stations or give a function of the batch"
        )
    sizes = np.sqrt(abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    symmetric = (abs(matrix - matrix.T) <= 1e-6 * sizes).all() if np.isfinite(matrix).all() else False
    if not (symmetric and (matrix.diagonal() > 0).all()):
        raise InputError("the covariance of the errors must be finite and symmetric, with positive variances")
    return matrix


def correlation_root(errors: CorrelatedGaussian, observed: Batch, used: Indices, space: Space) -> Array | None:
    """The Cholesky factor of the correlation among the `used` rows of one time, or None if they have none."""
    if errors.covariance is None and errors.length is None:
        return None
    require_memory(6 * len(used) ** 2, f"the correlation of {len(used):,} errors", "thin the observations")
    if errors.length is None:
        matrix = _matrix(errors, observed)[np.ix_(used, used)]
        correlation = matrix / np.sqrt(matrix.diagonal()) / np.sqrt(matrix.diagonal())[:, None]
    else:
        correlation = np.exp(-space.distances(observed.places[used], observed.places[used]) / errors.length)
        if observed.variable is not None:
            correlation *= observed.variable[used, None] == observed.variable[used]
    try:
        return np.asarray(np.linalg.cholesky(correlation))
    except np.linalg.LinAlgError:
        raise InputError(
            f"the errors at time {observed.time:g} have no positive definite covariance. "
            "With a length, two rows at one place have the same error: average them, or give a covariance"
        ) from None


def correlated_parts(likelihood: Likelihood) -> dict[str | None, CorrelatedGaussian]:
    """The correlated likelihoods by variable, or under None if one serves all."""
    parts: dict[Any, Any] = dict(likelihood.parts) if isinstance(likelihood, ByVariable) else {None: likelihood}
    parts = {name: unguarded(part) for name, part in parts.items()}
    return {name: part for name, part in parts.items() if isinstance(part, CorrelatedGaussian)}


def correlated_rows(likelihood: Likelihood, observed: Batch) -> Iterator[tuple[CorrelatedGaussian, Indices, Batch]]:
    """Each correlated likelihood, with the positions of its rows and their batch."""
    for name, errors in correlated_parts(likelihood).items():
        rows = np.arange(len(observed)) if name is None else np.flatnonzero(observed.variable == name)
        if len(rows):
            yield errors, rows, selected(observed, rows)


def sensors(observed: Batch) -> list[Hashable]:
    """What tells each row's sensor from the others: its variable, and its station or else its place."""
    blank = [""] * len(observed)
    names, variables = (blank if item is None else item.tolist() for item in (observed.station, observed.variable))
    return [
        (kind, name or place.tobytes()) for kind, name, place in zip(variables, names, observed.places, strict=True)
    ]


class ErrorSeries:
    """Draws the errors of a twin, one time after another."""

    def __init__(self, likelihood: Likelihood, space: Space) -> None:
        self._likelihood, self._space = likelihood, space
        self._latest: dict[Hashable, tuple[float, float]] = {}  # each sensor's time and standard error

    def draw(self, observed: Batch, exact: Array, values: Array, rng: np.random.Generator) -> Array:
        """`values`, with those whose errors are correlated drawn anew about the `exact` ones."""
        for errors, rows, own in correlated_rows(self._likelihood, observed):
            standard = rng.standard_normal(len(rows))
            root = correlation_root(errors, own, np.arange(len(rows)), self._space)
            standard = standard if root is None else root @ standard
            if errors.time_scale:
                keys = sensors(own)
                times, before = np.array([self._latest.get(key, (-math.inf, 0.0)) for key in keys]).T
                kept = np.exp((times - own.time) / errors.time_scale)
                standard = kept * before + np.sqrt(1 - kept**2) * standard
                self._latest |= {key: (own.time, error) for key, error in zip(keys, standard, strict=True)}
            own.value = exact[rows]
            values[rows] = exact[rows] + errors.scale(own, exact[rows]) * standard
        return values
