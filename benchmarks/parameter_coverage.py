"""How often a twin experiment's final 90% intervals hold the true parameters.

python benchmarks/parameter_coverage.py EXPERIMENT CASE [SEEDS]
"""

import sys

import numpy as np

import dafw


def main(experiment: str, case: str, seeds: str = "40") -> None:
    scenario = dafw.load_experiment(experiment)[case].replace(keep="summaries", keep_every=10**6, metrics=())
    result = dafw.run_experiment(scenario, range(100, 100 + int(seeds))).isel(case=0, time=-1)
    print("| parameter | covered | standard error | median width over true value |\n|---|---|---|---|")
    for name in scenario.parameters:
        lower, upper = (result[f"parameter_{name}_quantile"].sel(level=level) for level in (0.05, 0.95))
        truth = result[f"true_{name}"]
        # A vector's entries are correlated, so the error is taken over the seeds.
        covered = ((lower <= truth) & (truth <= upper)).values.reshape(int(seeds), -1).mean(axis=1)
        error, width = covered.std(ddof=1) / np.sqrt(len(covered)), ((upper - lower) / truth).median().item()
        print(f"| {name} | {covered.mean():.2f} | {error:.2f} | {width:.2f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
