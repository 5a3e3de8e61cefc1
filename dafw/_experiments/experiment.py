"""Runs cases over seeds and sweeps, into one result."""

from __future__ import annotations

import functools
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any

from dafw._components import manager
from dafw._cycle.scenario import Scenario
from dafw._experiments.cluster import in_blocks, on_cluster
from dafw._experiments.disk import check_disk
from dafw._experiments.legs import Job, Leg, in_this_process
from dafw._experiments.loading import as_cases
from dafw._experiments.plan import Plan, plan
from dafw._experiments.pool import ClusterError
from dafw._experiments.progress_folder import ProgressFolder
from dafw._experiments.resuming import manifest, resumed
from dafw._experiments.streaming import write_result
from dafw._observing import lost_message
from dafw._results import (
    CheckpointFile,
    Key,
    RowBlock,
    assemble,
    check_experiment_names,
    open_result,
    recorded_values,
    warn_of_unlike_sweeps,
)
from dafw._support import (
    DafwError,
    DafwWarning,
    InputError,
    PathLike,
    StorageError,
    check_writable,
    located,
    require_memory,
    xr,
)

Executor = Callable[[Iterable[Job]], Generator[tuple[Key, Leg], None, None]]


def run_experiment(
    cases: Mapping[str, Scenario] | Scenario,
    seeds: Iterable[int] = (0,),
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    compress: bool = False,
    client: Any = None,
    blocks: int | None = None,
    title: str = "dafw experiment",
) -> xr.Dataset:
    """Run every case with every seed. The result has `case` and `seed` in front of each run's dimensions.

    A run that fails gives a warning and an entry in the variable `failure`. Only if all fail is it an error.

    Args:
        cases: scenarios by name.
        seeds: such as range(10).
        sweep: for each dotted path a list of values, or a mapping from labels to values. Each path becomes a
            dimension, with underscores for its dots. There is a warning if it changes a twin's truth or observations.
        output: a netCDF file. Runs then write as they go, and the result is that file, opened lazily.
        resume: go on from what an interrupted or finished run left for this output. Any other file there is refused.
        compress: compress the file, without loss.
        client: a Dask client whose workers take the runs.
        blocks: makes the workers take this many blocks of members instead, for a costly model.
        title: for the result.
    """
    if output is None and (resume or compress):
        raise InputError("resume and compress need an output file")
    target = None if output is None else check_writable(output)
    execute = _executor(client, blocks)
    layout = plan(as_cases(cases, "run_experiment"), seeds, sweep or {}, title)
    check_experiment_names(layout, to_file=target is not None)
    values = layout.shape[1] * sum(map(recorded_values, layout.descriptions.values()))
    if target is None:
        require_memory(3 * values, "the result", "write it to a file, or keep less")
        rows: dict[Key, list[RowBlock]] = defaultdict(list)
        failures = _work(layout, execute, lambda key: None, lambda key, leg: rows[key].extend(leg.blocks))
        result = assemble(layout, {key: rows[key] for key in layout.runs()}, failures)
        warn_of_unlike_sweeps(result, list(layout.leading)[2:])
        return result

    check_disk(layout, target, rows=8 * values, compress=compress, resume=resume)
    progress = ProgressFolder(target)
    with progress.locked():
        if resume:
            layout = resumed(layout, progress, target)
        else:
            progress.start_afresh()
            manifest(layout, {}).write(progress.manifest)
        try:
            failures = _work(layout, execute, progress.checkpoint, progress.add)
        except (ClusterError, StorageError) as error:
            error.args = (f"{error}. Any progress is saved, and --resume (resume=True) goes on from it",)
            raise
        write_result(layout, progress, failures, target, compress)
        progress.finish()
    result = open_result(target)
    warn_of_unlike_sweeps(result, list(layout.leading)[2:])
    return result


def _executor(client: Any, blocks: int | None) -> Executor:
    if client is not None and not hasattr(client, "wait_for_workers"):
        raise InputError(f"client must be a dask.distributed Client, not {client!r}")
    if blocks is None:
        return in_this_process if client is None else functools.partial(on_cluster, client)
    if client is None or not isinstance(blocks, int) or blocks < 1:
        raise InputError("blocks must be a whole number of at least 1, and needs workers: a client, or --workers")
    return functools.partial(in_blocks, client, blocks)


def _work(
    layout: Plan, execute: Executor, stored: Callable[[Key], CheckpointFile | None], keep: Callable[[Key, Leg], object]
) -> dict[Key, str]:
    """Do every unfinished run, and return why some failed."""
    total, completed = sum(len(layout.description(key).schedule) for key in layout.runs()), 0

    def jobs() -> Iterator[Job]:
        nonlocal completed
        for key in layout.runs():
            scenario, checkpoint = layout.scenarios[key[:1] + key[2:]], stored(key)
            made = 0 if checkpoint is None else checkpoint.header["completed"]
            completed += made
            if made < len(layout.description(key).schedule):
                yield Job(key, scenario, int(layout.leading["seed"][0][key[1]]), checkpoint)

    failures: dict[Key, str] = {}
    first: tuple[Key, Exception] | None = None
    with closing(execute(jobs())) as legs:  # so that an error or Ctrl-C frees the workers at once
        for key, leg in legs:
            keep(key, leg)
            error = leg.error
            if isinstance(error, ClusterError | StorageError):
                raise error
            if error is not None:
                failures[key] = str(error) if isinstance(error, DafwError) else f"{type(error).__name__}: {error}"
                first = first or (key, error)
            if leg.checkpoint is not None:
                completed += leg.checkpoint.header["completed"] - leg.first
                if leg.last and (lost := leg.checkpoint.header["tracking"]["lost_since"]) is not None:
                    message = lost_message(layout.description(key).schedule.label(lost))
                    warnings.warn(f"{layout.describe(key)}: {message}", DafwWarning, stacklevel=3)
            manager().hook.dafw_progress(completed=completed, total=total)
        manager().hook.dafw_progress(completed=completed, total=total)  # a resumed run may have had no leg left
    if first is not None and len(failures) == len(list(layout.runs())):
        key, error = first
        with located(layout.describe(key)):
            raise error
    for key, reason in sorted(failures.items()):
        warnings.warn(f"{layout.describe(key)} failed: {reason}", DafwWarning, stacklevel=3)
    return failures
