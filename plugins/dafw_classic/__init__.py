"""The classic test models."""

import dafw
from dafw_classic._linear import LinearGaussian

__all__ = [
    "LinearGaussian",
]


@dafw.hookimpl
def dafw_components() -> dict[str, type[dafw.Component]]:
    """Register this package's components."""
    return {"linear-gaussian": LinearGaussian}
