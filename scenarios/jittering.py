"""The paper's jittering experiment."""

import sys

import dafw
from dafw_particle import Additive, Bootstrap, Rerun
from dafw_scenarios import paper


def cases() -> dict[str, dafw.Scenario]:
    """The paper's additive and rerun jitters, each with one accept step, on the twin truth."""
    base = paper.scenario(paper.SAME_MODEL)
    return {
        "free": base.replace(filter="none"),
        "bootstrap": base,
        "additive": base.replace(filter=Bootstrap(jitterer=Additive(scale=0.01, accept=True))),
        "rerun": base.replace(filter=Bootstrap(jitterer=Rerun(blend=0.9))),
    }


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
