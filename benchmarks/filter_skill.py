"""Skill and cost of every filter on both truths, on seeds that were not used for tuning."""

import time

import dafw

SEEDS = range(100, 110)


def measured(scenario: dafw.Scenario) -> tuple[list[str], float]:
    dafw.Run(scenario).step()  # loads the kernels
    start = time.perf_counter()
    summary = dafw.summarise(dafw.run_experiment(scenario.replace(keep_every=64), SEEDS))
    seconds = (time.perf_counter() - start) / len(SEEDS)
    crps = f"{summary.crps.mean():.5f} ± {summary.crps.std(ddof=1):.5f}"
    worst = f"{summary.minimum.min():.1g}, {summary.mass_drift.max():.0e}"
    return [crps, f"{summary.spread.mean() / summary.rmse.mean():.2f}", worst], seconds


if __name__ == "__main__":
    print("| case | twin: CRPS | spread / error | coarse: CRPS | spread / error | least value, mass drift | seconds |")
    print("|---" * 7 + "|")
    coarse = dafw.load_experiment("filters-coarse")
    for name, twin in dafw.load_experiment("filters-twin").items():
        (first, seconds), (second, _) = measured(twin), measured(coarse[name])
        print(f"| `{name}` | " + " | ".join([*first[:2], *second, f"{seconds:.2f}"]) + " |", flush=True)
