"""Whole runs of the paper's experiments against the plain NumPy reference."""

import sys
from pathlib import Path

import numpy as np
from timing import report, side_by_side

import dafw

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import plain


def main() -> None:
    twin, truth = dafw.load_experiment("twin")["koren-bootstrap"], plain.truth_twin(np.random.default_rng(0))
    report("twin, koren-bootstrap", "plain.run", side_by_side(lambda: plain.run(truth, 0), twin.run))
    frozen, fine = dafw.load_experiment("tempering")["frozen"], plain.truth_fine()
    measured = side_by_side(lambda: plain.run(fine, 0, sigma=0.01, stages=100, jitter="frozen"), frozen.run)
    report("tempering, frozen", "plain.run", measured)


if __name__ == "__main__":
    main()
