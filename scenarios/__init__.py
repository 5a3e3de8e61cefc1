"""The built-in experiments. Each module is one short file that runs alone, or serves as a template."""

from collections.abc import Callable

import dafw
from dafw_scenarios import coarse_grained, jittering, nile, tempering, twin


@dafw.hookimpl
def dafw_experiments() -> dict[str, Callable[[], dict[str, dafw.Scenario]]]:
    """Register each module under its name, with hyphens."""
    modules = (twin, coarse_grained, jittering, tempering, nile)
    return {module.__name__.rpartition(".")[2].replace("_", "-"): module.cases for module in modules}
