"""The paper's tempering experiment."""

import sys

import dafw
from dafw_particle import Additive, Tempering
from dafw_scenarios import paper
from dafw_transport import Frozen


def cases() -> dict[str, dafw.Scenario]:
    """The paper's 100 tempering stages, on the coarse-grained truth with precise observations."""
    base = paper.scenario(paper.FINE_MODEL, sigma=0.01)
    return {
        "free": base.replace(filter="none"),
        "bootstrap": base,
        "additive": base.replace(filter=Tempering(stages=100, jitterer=Additive(scale=0.01))),
        "frozen": base.replace(filter=Tempering(stages=100, jitterer=Frozen())),
    }


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
