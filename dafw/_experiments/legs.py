"""Cuts runs into legs: the unit that is saved, sent between machines, and lost in a crash."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator

import attrs

from dafw._cycle.run import DrivenRun
from dafw._cycle.scenario import Scenario
from dafw._cycle.state import setup_of
from dafw._interfaces import Advance
from dafw._results import CheckpointFile, Key, RowBlock, recorded_values

SECONDS = 1.0
_MOST_VALUES = 2**19


@attrs.frozen(eq=False)
class Job:
    """One run, from its start or from a checkpoint."""

    key: Key
    scenario: Scenario
    seed: int
    checkpoint: CheckpointFile | None


@attrs.frozen(eq=False)
class Leg:
    """The analyses of one run from `first` up to its checkpoint."""

    first: int
    blocks: list[RowBlock]
    checkpoint: CheckpointFile | None
    last: bool
    error: Exception | None = None


def legs(job: Job, seconds: float = SECONDS, spread: Callable[[Scenario], Advance] | None = None) -> Iterator[Leg]:
    """The legs of one run. An error ends them, and is handed over with what was made before it."""
    run, first = None, 0
    try:
        begun, description = DrivenRun(job.scenario, job.seed), setup_of(job.scenario).description
        most = int(max(1, _MOST_VALUES * len(description.schedule) // recorded_values(description)))
        begun.begin_legs(job.checkpoint, None if spread is None else spread(job.scenario))
        run = begun
        while not run.finished:
            first = run.completed
            blocks, handed_over = run.leg(most, seconds), time.monotonic()
            yield Leg(first, blocks, run.checkpoint(), run.finished)
            seconds = max(seconds, 20 * (time.monotonic() - handed_over))  # saving stays a small share of the time
    except Exception as error:
        if run is None or run.finished:  # a checkpoint at the end would count as a success
            yield Leg(first, [], None, True, error)
        else:
            yield Leg(first, run.leg(0, 0), run.checkpoint(), True, error)


def in_this_process(
    jobs: Iterable[Job], spread: Callable[[Scenario], Advance] | None = None
) -> Generator[tuple[Key, Leg], None, None]:
    """Do the jobs one after another. `spread` replaces a model's `advance`."""
    for job in jobs:
        for leg in legs(job, spread=spread):
            yield job.key, leg
