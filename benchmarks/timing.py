"""Times two pieces of work side by side."""

import importlib.util
import itertools
import statistics
import time
from collections.abc import Callable, Sequence

Work = Callable[[], object]


def with_new_seeds(run: Callable[[int], object]) -> Work:
    """Work that gives each call the next seed, so that no run gains from what the last one left in a cache."""
    seeds = itertools.count()
    return lambda: run(next(seeds))


def seconds(work: Work, least: float = 0.25) -> float:
    """The mean time of as many calls as fill `least` seconds."""
    start, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - start < least:
        work()
        calls += 1
    return (time.perf_counter() - start) / calls


def in_turn(pairs: Sequence[tuple[Work, Work]], rounds: int) -> list[tuple[float, ...]]:
    """For each pair, the median times of both, warm, and the median of first / second.

    All alternate, so that a machine whose speed drifts slows them alike.
    """
    for first, second in pairs:
        first(), second()
    timed = [[(seconds(first), seconds(second)) for first, second in pairs] for _ in range(rounds)]
    rows = ([(a, b, a / b) for a, b in pair] for pair in zip(*timed, strict=True))
    return [tuple(map(statistics.median, zip(*row, strict=True))) for row in rows]


def side_by_side(first: Work, second: Work, rounds: int = 9) -> tuple[float, ...]:
    """The same for one pair."""
    return in_turn([(first, second)], rounds)[0]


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
