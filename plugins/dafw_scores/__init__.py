"""Metrics."""

import dafw
from dafw_scores._accuracy import CRPS, RMSE, MemberRMSE
from dafw_scores._properties import ESS, MassDrift, Minimum, Spread, TotalVariation

__all__ = [
    "CRPS",
    "ESS",
    "MassDrift",
    "MemberRMSE",
    "Minimum",
    "RMSE",
    "Spread",
    "TotalVariation",
]


@dafw.hookimpl
def dafw_components() -> dict[str, type[dafw.Component]]:
    """Register this package's components."""
    return {
        "crps": CRPS,
        "rmse": RMSE,
        "member-rmse": MemberRMSE,
        "spread": Spread,
        "ess": ESS,
        "minimum": Minimum,
        "mass-drift": MassDrift,
        "total-variation": TotalVariation,
    }
