"""Filters that replace plain resampling by something that leaves no duplicates."""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import dafw
from dafw import fields
from dafw_particle._base import BOTH, LONG_NAMES, resampled, too_few
from dafw_particle._resamplers import Systematic


@attrs.frozen(kw_only=True)
class _Renewing(dafw.Filter):
    long_names: ClassVar[Mapping[str, str]] = LONG_NAMES

    threshold: float = fields.fraction(0.5)
    resampler: dafw.Resampler = fields.component(dafw.Resampler, Systematic)

    @abstractmethod
    def _renew(self, ensemble: dafw.Ensemble, rng: np.random.Generator) -> dafw.Ensemble: ...

    def analyse(self, forecast: dafw.Ensemble, problem: dafw.Problem, rng: np.random.Generator) -> dafw.Analysis:
        weights, log_evidence = forecast.weights.updated(forecast.log_likelihood)
        ensemble, ess = forecast.replace(weights=weights), weights.ess
        due = too_few(ess, len(forecast), self.threshold)
        diagnostics = {"ess_before_resampling": ess, "resamplings": due}
        return dafw.Analysis(self._renew(ensemble, rng) if due else ensemble, log_evidence, diagnostics)


@attrs.frozen(kw_only=True)
class Merging(_Renewing):
    """Nakano's merging filter: a weighted sum of several resamplings, which keeps mean and variance.

    Attributes:
        shares: they sum to 1, and so do their squares. That makes one negative, and positivity is lost.
        threshold, resampler: as in `Bootstrap`.
    """

    needs_no_copies = True

    shares: Any = fields.array((3 / 4, (1 + math.sqrt(13)) / 8, (1 - math.sqrt(13)) / 8))

    def __attrs_post_init__(self) -> None:
        if self.shares.ndim != 1 or abs(self.shares.sum() - 1) > 1e-9:
            raise dafw.InputError(f"{type(self).__name__}.shares must be a list that sums to 1, not {self.shares}")
        self._check_shares()

    def _check_shares(self) -> None:
        if not self.exact:
            raise dafw.InputError("the squares of Merging.shares must sum to 1; for a convex sum use convex-merging")

    @property
    def keeps(self) -> Collection[str]:
        return BOTH if self.shares.min() >= 0 else {"mass"}

    @property
    def exact(self) -> bool:
        return bool(abs(self.shares @ self.shares - 1) < 1e-9)

    def _renew(self, ensemble: dafw.Ensemble, rng: np.random.Generator) -> dafw.Ensemble:
        # Resamplers return sorted indices, and unshuffled they would merge each member with itself.
        draws = [rng.permutation(resampled(self.resampler, ensemble.weights.values, rng)) for _ in self.shares]
        indices = np.stack(draws, axis=1)
        return ensemble.blend(np.broadcast_to(self.shares / self.shares.sum(), indices.shape), indices)


@attrs.frozen(kw_only=True)
class ConvexMerging(Merging):
    """The merging filter with no negative share. It stays positive, and scales the variance by sum(shares ** 2)."""

    needs_no_copies = True

    shares: Any = fields.array((0.9, 0.05, 0.05))

    def _check_shares(self) -> None:
        if self.shares.min() < 0:
            raise dafw.InputError(f"ConvexMerging.shares cannot be negative, as in {self.shares}")


@attrs.frozen(kw_only=True)
class Regularised(_Renewing):
    """The regularised particle filter, for models without noise: duplicates get jitter shaped like the covariance.

    Attributes:
        bandwidth: the jitter is this times members ** (-1 / (dimensions + 4)) times the weighted covariance's root.
        threshold, resampler: as in `Bootstrap`.
    """

    needs_no_copies = True

    bandwidth: float = fields.positive(0.9)

    def _renew(self, ensemble: dafw.Ensemble, rng: np.random.Generator) -> dafw.Ensemble:
        values, weights = ensemble.augmented, ensemble.weights.values
        kept = ensemble.take(resampled(self.resampler, weights, rng))
        if weights @ weights > 1 - 1e-10:  # one member has no covariance, so the forecast's stands in
            weights = np.full(len(weights), 1 / len(weights))
        root: Any = (values - weights @ values) * np.sqrt(weights / max(1 - float(weights @ weights), 1e-10))[:, None]
        if root.shape[1] < len(root):
            root = np.linalg.qr(root, mode="r")
        size = self.bandwidth * len(values) ** (-1 / (values.shape[1] - ensemble.past.shape[1] + 4))
        moved, copies = kept.augmented.copy(), kept.duplicates
        moved[copies] += rng.standard_normal((np.count_nonzero(copies), len(root))) @ (size * root)
        return kept.with_augmented(moved)
