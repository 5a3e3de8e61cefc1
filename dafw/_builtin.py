"""Registers the components that the core itself holds."""

from dafw._component import Component
from dafw._hooks import hookimpl
from dafw._likelihoods import Gaussian, StudentT
from dafw._priors import LogNormal, Normal, Uniform


@hookimpl
def dafw_components() -> dict[str, type[Component]]:
    return {"gaussian": Gaussian, "student-t": StudentT, "normal": Normal, "log-normal": LogNormal, "uniform": Uniform}
