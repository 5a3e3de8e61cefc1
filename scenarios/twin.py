"""The paper's twin experiment."""

import sys

import dafw
from dafw_scenarios import paper


def cases() -> dict[str, dafw.Scenario]:
    """The paper's twin experiment: the truth is one Koren run of the members' own model."""
    return paper.limiters_and_filters(paper.scenario(paper.SAME_MODEL))


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
