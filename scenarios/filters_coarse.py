"""Every filter on the coarse-grained truth."""

import sys

import dafw
from dafw_kalman import LETKF
from dafw_scenarios import filters, paper


def cases() -> dict[str, dafw.Scenario]:
    """Every filter on the paper's coarse-grained truth, with an observation error of 0.01."""
    # The coarse model is far more wrong than its noise admits, so the forecast needs strong inflation.
    letkf = LETKF(half_width=4 * filters.CELL, prior_inflation=4.0, inflation=1.2, rotation=True)
    return filters.every_filter(paper.FINE_MODEL, letkf, prior_inflation=4.0)


if __name__ == "__main__":
    dafw.main(["run", __file__, *sys.argv[1:]])
