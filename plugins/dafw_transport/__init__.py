"""Monotone finite-volume transport: models, limiters, steppers, noise, and the frozen jitter."""

import dafw
from dafw_transport._frozen import Frozen
from dafw_transport._laws.laws import Burgers, ScalarLaw, Traffic
from dafw_transport._laws.shallow_water import ShallowWater
from dafw_transport._limiters import Koren, Minmod, MonotonisedCentral, Superbee, Unlimited, Upwind, VanLeer
from dafw_transport._noise import BoundedNoise, GaussianNoise
from dafw_transport._periodic.plane import StreamFunction, Transport2D
from dafw_transport._periodic.transport import Transport
from dafw_transport._rivers.channel import Channel
from dafw_transport._rivers.sources import Release, Tributary
from dafw_transport._rivers.spill import spill
from dafw_transport._steppers import SSP22, SSP33, SSP104, EulerMaruyama, Stepper

__all__ = [
    "BoundedNoise",
    "Burgers",
    "Channel",
    "EulerMaruyama",
    "Frozen",
    "GaussianNoise",
    "Koren",
    "Minmod",
    "MonotonisedCentral",
    "Release",
    "SSP104",
    "SSP22",
    "SSP33",
    "ScalarLaw",
    "ShallowWater",
    "Stepper",
    "StreamFunction",
    "Superbee",
    "Traffic",
    "Transport",
    "Transport2D",
    "Tributary",
    "Unlimited",
    "Upwind",
    "VanLeer",
    "spill",
]


@dafw.hookimpl
def dafw_components() -> dict[str, type[dafw.Component]]:
    """Register this package's components."""
    return {
        "transport": Transport,
        "transport-2d": Transport2D,
        "channel": Channel,
        "scalar-law": ScalarLaw,
        "burgers": Burgers,
        "traffic": Traffic,
        "shallow-water": ShallowWater,
        "koren": Koren,
        "unlimited": Unlimited,
        "upwind": Upwind,
        "minmod": Minmod,
        "superbee": Superbee,
        "van-leer": VanLeer,
        "mc": MonotonisedCentral,
        "euler-maruyama": EulerMaruyama,
        "ssp22": SSP22,
        "ssp33": SSP33,
        "ssp104": SSP104,
        "bounded": BoundedNoise,
        "gaussian": GaussianNoise,
        "frozen": Frozen,
    }
