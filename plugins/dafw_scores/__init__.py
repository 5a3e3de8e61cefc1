"""Metrics."""

import dafw
from dafw_scores._accuracy import CRPS, RMSE, EnergyScore, FairCRPS, MemberRMSE
from dafw_scores._calibration import Coverage, RankHistogram, SpreadOverError
from dafw_scores._properties import ESS, MassDrift, Minimum, Spread, TotalVariation

__all__ = [
    "CRPS",
    "Coverage",
    "ESS",
    "EnergyScore",
    "FairCRPS",
    "MassDrift",
    "MemberRMSE",
    "Minimum",
    "RMSE",
    "RankHistogram",
    "Spread",
    "SpreadOverError",
    "TotalVariation",
]


@dafw.hookimpl
def dafw_components() -> dict[str, type[dafw.Component]]:
    """Register this package's components."""
    return {
        "crps": CRPS,
        "fair-crps": FairCRPS,
        "energy-score": EnergyScore,
        "spread-over-error": SpreadOverError,
        "coverage": Coverage,
        "rank-histogram": RankHistogram,
        "rmse": RMSE,
        "member-rmse": MemberRMSE,
        "spread": Spread,
        "ess": ESS,
        "minimum": Minimum,
        "mass-drift": MassDrift,
        "total-variation": TotalVariation,
    }
