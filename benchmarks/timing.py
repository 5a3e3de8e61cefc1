"""Times two pieces of work side by side."""

import importlib.util
import statistics
import time
from collections.abc import Callable


def seconds(work: Callable[[], object], least: float = 0.25) -> float:
    """The mean time of as many calls as fill `least` seconds."""
    start, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - start < least:
        work()
        calls += 1
    return (time.perf_counter() - start) / calls


def side_by_side(first: Callable[[], object], second: Callable[[], object], rounds: int = 9) -> tuple[float, ...]:
    """The median times of both, warm, and the median of first / second.

    They alternate, so that a machine whose speed drifts slows both alike.
    """
    first(), second()
    pairs = [(seconds(first), seconds(second)) for _ in range(rounds)]
    return tuple(map(statistics.median, zip(*[(a, b, a / b) for a, b in pairs], strict=True)))


def report(work: str, baseline: str, measured: tuple[float, ...]) -> None:
    """Print one row of a Markdown table."""
    theirs, ours, ratio = measured
    print(f"| {work} | {1e3 * ours:.4g} ms | {baseline} | {1e3 * theirs:.5g} ms | {ratio:.2f} |", flush=True)


def header() -> None:
    """Print the head of that table."""
    print("| work | time | baseline | its time | baseline / dafw |\n|---|---|---|---|---|")


def available(package: str) -> bool:
    """Whether a baseline's package is installed. If not, say so."""
    found = importlib.util.find_spec(package) is not None
    if not found:
        print(f"| skipped: {package} is not installed; see docs/performance.md | | | | |")
    return found
