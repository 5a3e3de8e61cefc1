"""The paper's coarse-grained experiment."""

import sys

import dafw
from dafw_scenarios import paper


def cases() -> dict[str, dafw.Scenario]:
    """The paper's model reduction: the truth has no noise, and four times the cells."""
    return paper.limiters_and_filters(paper.scenario(paper.FINE_MODEL))


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
