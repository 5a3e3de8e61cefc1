"""The built-in experiments. Each module is one short file that runs alone, or serves as a template."""

from collections.abc import Callable

import dafw
from dafw_scenarios import (
    coarse_grained,
    filters_coarse,
    filters_twin,
    jittering,
    lorenz63,
    lorenz96,
    nile,
    river,
    tempering,
    twin,
)


@dafw.hookimpl
def dafw_experiments() -> dict[str, Callable[[], dict[str, dafw.Scenario]]]:
    """Register each module under its name, with hyphens."""
    modules = (
        twin,
        coarse_grained,
        jittering,
        tempering,
        nile,
        filters_twin,
        filters_coarse,
        lorenz63,
        lorenz96,
        river,
    )
    return {module.__name__.rpartition(".")[2].replace("_", "-"): module.cases for module in modules}
