"""Particle filters, resamplers and jitterers."""

import dafw
from dafw_particle._filters import Bootstrap, Free, Tempering
from dafw_particle._jitterers import Additive, Rerun
from dafw_particle._resamplers import Multinomial, Residual, Stratified, Systematic

__all__ = [
    "Additive",
    "Bootstrap",
    "Free",
    "Multinomial",
    "Rerun",
    "Residual",
    "Stratified",
    "Systematic",
    "Tempering",
]


@dafw.hookimpl
def dafw_components() -> dict[str, type[dafw.Component]]:
    """Register this package's components."""
    return {
        "none": Free,
        "bootstrap": Bootstrap,
        "tempering": Tempering,
        "systematic": Systematic,
        "stratified": Stratified,
        "residual": Residual,
        "multinomial": Multinomial,
        "additive": Additive,
        "rerun": Rerun,
    }
