"""One case for each filter, on the paper's set-up with precise observations."""

import dafw
from dafw_kalman import ETKF, LETKF, Conservative, EnKF
from dafw_particle import PCN, AdaptiveTempering, LocalETPF, Tempering
from dafw_scenarios import paper
from dafw_transport import Frozen

CELL = 1 / 64


def every_filter(truth: dafw.Twin, letkf: LETKF, prior_inflation: float) -> dict[str, dafw.Scenario]:
    """The cases for one truth. The Kalman filters' settings depend on how wrong the model is."""
    base = paper.scenario(truth, sigma=0.01)
    base = base.replace(metrics=(*base.metrics, "spread-over-error", "coverage", "rank-histogram"))
    chosen = {
        "free": "none",
        "bootstrap": "bootstrap",
        "frozen": Tempering(jitterer=Frozen()),
        "pcn": AdaptiveTempering(jitterer=PCN(moves=5)),
        "regularised": "regularised",
        "merging": "merging",
        "convex-merging": "convex-merging",
        "etpf": "etpf",
        "local-etpf": LocalETPF(half_width=2 * CELL),
        "conservative-local-etpf": Conservative(base=LocalETPF(half_width=2 * CELL)),
        "enkf": EnKF(prior_inflation=prior_inflation),
        "etkf": ETKF(prior_inflation=prior_inflation),
        "letkf": letkf,
        "conservative-letkf": Conservative(base=letkf),
    }
    return {name: base.replace(filter=choice) for name, choice in chosen.items()}
