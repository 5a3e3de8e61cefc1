"""The members, with everything that must stay attached to them through resampling."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dafw._state.weights import Weights
from dafw._support import Array, Indices, InputError, Mask, compiled, unmasked


@compiled
def _mark_repeats(parents: Indices, repeated: Mask) -> None:
    seen = np.zeros(np.intp(parents.max()) + 1, np.bool_)
    for member, parent in enumerate(parents):
        repeated[member], seen[parent] = seen[parent], True


class Late:
    """An array that `function` makes of these arguments, once it is asked for. Many filters never ask."""

    def __init__(self, function: Callable[..., Array], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    @functools.cached_property
    def values(self) -> Array:
        """The array."""
        return self._function(*self._arguments)

    def __reduce__(self) -> Any:
        return np.asarray, (self.values,)  # the function may be one that cannot be pickled


class Replay(NamedTuple):
    """What it takes to run the latest window again. Resampling changes only `origins`, and never copies the noise."""

    start: Array
    ledger: Array  # at the start
    noise: Array | Late
    origins: Indices | None = None  # each member's row in those arrays, if not its own

    def own(self, values: Array | Late) -> Array:
        """Each member's row of one of the arrays."""
        values = values.values if isinstance(values, Late) else values
        return values if self.origins is None else values.take(self.origins, axis=0)


class Carried(NamedTuple):
    """What goes with each member through resampling. Each array has a row for each, and no column where unused."""

    latent: Array
    past: Array
    ledger: Array  # each field's proper mass, and then the scales against which errors in those are measured
    history: Array  # its log-likelihood of all earlier observations, where parameters are estimated
    forecast_mass: Array
    replay: Replay

    def take(self, indices: Indices) -> Carried:
        """That of the members at `indices`."""
        start, ledger, noise, origins = self.replay
        replay = Replay(start, ledger, noise, indices if origins is None else origins[indices])
        return Carried._make([*(values.take(indices, axis=0) for values in self[:-1]), replay])


class Ensemble:
    """Weighted members. Its methods return new ensembles; do not change its arrays in place.

    Attributes:
        state: (member, cell), at the end of the window.
        weights: their `Weights`.
        memory: numbers that an adaptive component hands to its next call. Checkpoints keep them.
    """

    __slots__ = ("_carried", "_parents", "_log_likelihood", "memory", "state", "weights")

    def __init__(self, state: Array, weights: Weights | None = None) -> None:
        self.state: Array = unmasked(state, "the state")
        self.weights = Weights.uniform(len(state)) if weights is None else weights
        self._log_likelihood: Array | Late = np.zeros(len(state))
        self.memory: Mapping[str, float] = {}
        none = np.empty((len(state), 0))
        self._carried = Carried._make([*[none] * 5, Replay(none, none, none)])
        self._parents: Indices | None = None

    def __len__(self) -> int:
        return len(self.state)

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self)} members and {self.state.shape[1]} cells, ESS {self.weights.ess:.1f}>"

    @property
    def log_likelihood(self) -> Array:
        """That of the current observations, (member,). It is the forecast's until `Problem.with_state` renews it."""
        return self._log_likelihood.values if isinstance(self._log_likelihood, Late) else self._log_likelihood

    @log_likelihood.setter
    def log_likelihood(self, values: Array) -> None:
        self._log_likelihood = values

    @property
    def start(self) -> Array:
        """Each member's state at the start of the window, (member, cell)."""
        return self._carried.replay.own(self._carried.replay.start)

    @property
    def noise(self) -> Array:
        """The standard normals that drove each member through the window, with one `noise_shape` for each member."""
        return self._carried.replay.own(self._carried.replay.noise)

    @property
    def latent(self) -> Array:
        """The estimated parameters in the unbounded form whose prior is standard normal, (member, value)."""
        return self._carried.latent

    @property
    def past(self) -> Array:
        """The states that a smoother still updates, side by side and newest first, (member, lag * cell)."""
        return self._carried.past

    @property
    def expected_mass(self) -> Array:
        """The mass that each member should have: its ancestor's at the start, with what the model added since.

        It is (member,), or (member, variable) for a state of several variables.
        """
        ledger = self._carried.ledger
        return ledger[:, 0] if ledger.shape[1] == 2 else ledger[:, : ledger.shape[1] // 2]

    @property
    def forecast_mass(self) -> Array:
        """The mass of the state and then of each past state, as the model gave them, (member, 1 + past times).

        With several variables, each time has a column for each. It follows a member's ancestors,
        and changes only when the model runs.
        """
        return self._carried.forecast_mass

    @property
    def duplicates(self) -> Mask:
        """True for every copy but the first that the last `take` made of a member, (member,)."""
        repeated = np.zeros(len(self.state), bool)
        if self._parents is not None:
            _mark_repeats(self._parents, repeated)
        return repeated

    @property
    def augmented(self) -> Array:
        """`state`, `latent` and `past` side by side. A filter that updates this also estimates and smooths."""
        latent, past = self._carried[:2]
        return np.hstack([self.state, latent, past]) if latent.size or past.size else self.state

    def with_augmented(self, values: Array) -> Ensemble:
        """The ensemble with a new `augmented` array."""
        cells, values = self.state.shape[1], unmasked(values, "the augmented state")
        if values.shape[1] == cells:
            return self.replace(state=np.ascontiguousarray(values))
        moved = self.replace(state=np.ascontiguousarray(values[:, :cells]))
        split = cells + self.latent.shape[1]
        return carrying(moved, latent=values[:, cells:split].copy(), past=values[:, split:].copy())

    def replace(
        self,
        *,
        state: Array | None = None,
        weights: Weights | None = None,
        log_likelihood: Array | None = None,
        memory: Mapping[str, float] | None = None,
    ) -> Ensemble:
        """A copy with these parts changed. Entries of `memory` are added to those already there."""
        new: Ensemble = object.__new__(Ensemble)
        new.state = self.state if state is None else unmasked(state, "the new state")
        new.weights = self.weights if weights is None else weights
        new._log_likelihood = self._log_likelihood if log_likelihood is None else log_likelihood
        new.memory = self.memory if memory is None else {**self.memory, **memory}
        new._carried, new._parents = self._carried, self._parents
        return new

    def take(self, indices: Indices) -> Ensemble:
        """Resample: the members at `indices` with all that they carry, equally weighted."""
        indices = np.asarray(indices)
        if indices.dtype.kind not in "iu" or indices.item(indices.argmin()) < 0:
            raise InputError("take needs the indices of members, as integers from 0")
        new: Ensemble = object.__new__(Ensemble)
        new.state, new.weights = self.state.take(indices, 0), Weights.uniform(len(indices))
        new.log_likelihood, new.memory = self.log_likelihood.take(indices), self.memory
        new._carried, new._parents = self._carried.take(indices), indices
        return new

    def blend(self, shares: Array, indices: Indices | None = None) -> Ensemble:
        """Equally weighted linear combinations of the members, each owing the same combination of their masses.

        New member i is the sum over j of `shares[i, j]` times member j, or times member `indices[i, j]`.
        """

        def mix(values: Array) -> Array:
            mixed = shares @ values if indices is None else np.einsum("ij,ijk->ik", shares, values[indices])
            return np.asarray(mixed)

        new = self.with_augmented(mix(self.augmented)).replace(weights=Weights.uniform(len(self)))
        return carrying(new, ledger=mix(self._carried.ledger), forecast_mass=mix(self.forecast_mass))

    def accept(self, accepted: Mask, proposal: Ensemble) -> Ensemble:
        """The members of `proposal` where `accepted` (member,) is true, and these members elsewhere."""

        def choose(old: Array, proposed: Array) -> Array:
            return old if proposed is old else np.where(accepted.reshape(-1, *[1] * (old.ndim - 1)), proposed, old)

        likelihood = choose(self.log_likelihood, proposal.log_likelihood)
        new = self.replace(state=choose(self.state, proposal.state), log_likelihood=likelihood)
        if carried(proposal) is self._carried:
            return new
        old, proposed = self._carried.replay, carried(proposal).replay
        start, ledger, noise = map(choose, map(old.own, old[:-1]), map(proposed.own, proposed[:-1]))
        replay = Replay(start, ledger, noise)
        new._carried = Carried._make([*map(choose, self._carried[:-1], carried(proposal)[:-1]), replay])
        return new


def carried(ensemble: Ensemble) -> Carried:
    """What the members carry. It is no attribute, because that would make it public."""
    return ensemble._carried


def carrying(ensemble: Ensemble, **items: Any) -> Ensemble:
    """The same members, with these fields of `Carried` changed."""
    new = ensemble.replace()
    new._carried = new._carried._replace(**items)
    return new


def weighed(ensemble: Ensemble, log_likelihood: Late) -> Ensemble:
    """The same members, with a log-likelihood that is worked out if anything reads it."""
    new = ensemble.replace()
    new._log_likelihood = log_likelihood
    return new


def own_copy(ensemble: Ensemble) -> Ensemble:
    """An ensemble that shares no array with this one."""
    weights = Weights(ensemble.weights.values.copy(), ensemble.weights.log.copy())
    state, log_likelihood = ensemble.state.copy(), ensemble.log_likelihood.copy()
    new = ensemble.replace(state=state, weights=weights, log_likelihood=log_likelihood, memory={})
    items = carried(ensemble)
    start, ledger, noise, origins = items.replay
    noise = noise if isinstance(noise, Late) else noise.copy()  # late normals are made anew, for nobody else
    replay = Replay(start.copy(), ledger.copy(), noise, None if origins is None else origins.copy())
    new._carried = Carried._make([*(values.copy() for values in items[:-1]), replay])
    return new
