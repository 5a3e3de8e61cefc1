"""Takes over what an interrupted or a finished experiment left."""

import functools
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dafw._components import require_same
from dafw._cycle.checkpoint import check_times
from dafw._cycle.continuing import continued, identity
from dafw._cycle.state import setup_of
from dafw._experiments.plan import Plan
from dafw._experiments.progress_folder import ProgressFolder
from dafw._experiments.stored_runs import UnusableResult, stored_runs
from dafw._results import CheckpointFile, Key
from dafw._support import DafwWarning, InputError, located

_AFRESH = "to start afresh, leave out --resume (resume=False)"


def _name(key: Key) -> str:
    return "-".join(map(str, ("scenario", *key)))


def _dimensions(layout: Plan) -> dict[str, Any]:
    return {name: labels.tolist() for name, (labels, _) in layout.leading.items()}


def manifest(layout: Plan, reached: Mapping[Key, float]) -> CheckpointFile:
    """What a later command must agree with to resume. `reached` has the times up to which scenarios were run before."""
    header = {"dimensions": _dimensions(layout), "reached": {_name(key): [time] for key, time in reached.items()}}
    identities = (identity(run, _name(key)) for key, run in layout.descriptions.items())
    return functools.reduce(operator.or_, identities, CheckpointFile(header))


def _agreed(
    layout: Plan, stored: CheckpointFile, checkpoint: Callable[[Key], CheckpointFile | None]
) -> tuple[Plan, dict[Key, float]]:
    """The layout with which the runs go on, and the time that each scenario has reached."""
    require_same(stored.header["dimensions"], _dimensions(layout))
    furthest: dict[Key, dict[str, Any]] = {}
    for key in layout.runs():
        own = key[:1] + key[2:]
        if (found := checkpoint(key)) and found.header["completed"] > furthest.get(own, {}).get("completed", 0):
            furthest[own] = found.header
    scenarios, reached = {}, {}
    for own, scenario in layout.scenarios.items():
        # A run whose checkpoint is lost is made again, and needs the observations that it had used.
        times = [*stored.header.get("reached", {}).get(_name(own), ()), furthest.get(own, {}).get("time", -math.inf)]
        with located(f"case {layout.leading['case'][0][own[0]]}"):
            scenarios[own] = continued(scenario, stored, _name(own), max(times))
            if own in furthest:
                check_times(setup_of(scenarios[own]).description.schedule, furthest[own])
        if max(times) > -math.inf:
            reached[own] = max(times)
    return Plan(layout.leading, scenarios, layout.title), reached


def resumed(layout: Plan, progress: ProgressFolder, output: Path) -> Plan:
    """Fill `progress` with all that can be kept, and return the layout with which the runs go on."""
    if progress.manifest.exists():
        return _from_progress(layout, progress)
    if output.exists():
        try:
            return _from_result(layout, progress, output)
        except UnusableResult as error:
            raise InputError(f"cannot resume: {error}. It is left as it is; {_AFRESH}") from None
    _refuse_lost_manifest(progress, 0)
    progress.clear()
    manifest(layout, {}).write(progress.manifest)
    return layout


def _refuse_lost_manifest(progress: ProgressFolder, stored_analyses: int) -> None:
    if progress.furthest() > stored_analyses:
        raise InputError(f"cannot resume: {progress.manifest} is missing, and says what the runs there are; {_AFRESH}")


def _from_progress(layout: Plan, progress: ProgressFolder) -> Plan:
    headers = functools.partial(progress.checkpoint, header_only=True)
    layout, reached = _agreed(layout, CheckpointFile.read(progress.manifest), headers)
    manifest(layout, reached).write(progress.manifest)
    for key in layout.runs():
        if not progress.go_on(key):
            message = f"{layout.describe(key)}: some of its files in {progress.folder} are missing, so it is run again"
            warnings.warn(message, DafwWarning, stacklevel=4)
    return layout


def _from_result(layout: Plan, progress: ProgressFolder, output: Path) -> Plan:
    numbers = {key: number for number, key in enumerate(layout.runs(), start=1)}
    with stored_runs(output) as stored:
        layout, reached = _agreed(layout, stored.manifest(), lambda key: stored.read(numbers[key], header_only=True))
        headers = filter(None, (stored.read(number, header_only=True) for number in numbers.values()))
        _refuse_lost_manifest(progress, max((found.header["completed"] for found in headers), default=0))
        progress.clear()
        try:
            for key, number in numbers.items():
                if (checkpoint := stored.read(number)) is not None:
                    progress.take_over(key, stored.blocks(layout, key, checkpoint.header["completed"]), checkpoint)
        except BaseException:
            progress.clear()  # it is only a copy
            raise
    manifest(layout, reached).write(progress.manifest)
    return layout
