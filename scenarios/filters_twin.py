"""Every filter on the twin truth."""

import sys

import dafw
from dafw_kalman import LETKF
from dafw_scenarios import filters, paper


def cases() -> dict[str, dafw.Scenario]:
    """Every filter on the paper's twin truth, with an observation error of 0.01."""
    return filters.every_filter(paper.SAME_MODEL, LETKF(half_width=16 * filters.CELL), prior_inflation=1.0)


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
