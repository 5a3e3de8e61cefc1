"""The options of `dafw analyse` that say how restart files are laid out, and what it prints about them."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from dafw._command.console import print_table
from dafw._command.values import assignments
from dafw._offline.job import Job
from dafw._offline.restarts.hook import Hook
from dafw._offline.restarts.joined import Joined, stored_member
from dafw._offline.restarts.member import Restart
from dafw._results.statistics_file import RowStatus
from dafw._support import InputError

_OPTIONS = (
    click.option("--dimensions", metavar="NAME,...", help="Names for a field's axes in order, such as x,y,z,slot."),
    click.option("--halo", metavar="DIMENSION=N,...", help="Leave out so many cells at each end, such as x=2,y=2."),
    click.option(
        "--at",
        multiple=True,
        metavar="DIMENSION=INDEX|VARIABLE|newest",
        help="The slice that observations see, counted from 0. Write VARIABLE-1 for a stored index that counts from 1.",
    ),
    click.option("--hook", metavar="FILE.py", help="It defines derive(member), reconcile(analysed, forecast) or both."),
    click.option(
        "--dry-run", is_flag=True, help="Print what was understood of the fields and rows, and write nothing."
    ),
)


def restart_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add them to a command."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def restarts_at(paths: Sequence[Path], options: Any) -> list[Restart]:
    """The members at these paths, as the options describe them."""
    dimensions = [name.strip() for name in options.dimensions.split(",")] if options.dimensions else []
    widths = assignments(tuple(options.halo.split(",")) if options.halo else (), "--halo", "x=2,y=2")
    if not all(width.strip().isdecimal() for width in widths.values()):
        raise InputError(f"--halo takes whole numbers of cells, such as x=2,y=2, not {options.halo!r}")
    halo = {name: int(width) for name, width in widths.items()}
    at = assignments(options.at, "--at", "slot=tau")
    if len(at) < len(options.at):
        raise InputError(f"--at names a dimension twice, in {' and '.join(options.at)}")
    for name in halo.keys() & at.keys():
        raise InputError(f"{name} is named by both --halo and --at")
    hook = None if options.hook is None else Hook(Path(options.hook).expanduser())
    if hook is not None and hook.reconciles and options.increments:
        raise InputError("a hook's reconcile repairs whole states, so it cannot be used with --increments")
    return [
        Restart(stored=stored_member(path, options.field, dimensions), halo=halo, at=at, hook=hook) for path in paths
    ]


def note_checksums(members: Sequence[Restart], fields: Iterable[str]) -> None:
    """Say which of these fields, and of the variables that a hook has changed, have lost theirs."""
    changed = set(fields).union(*(member.reconciled for member in members))
    with members[0].stored.described() as stored:
        names = sorted(name for name in changed if name in stored and "checksum" in stored[name].attrs)
    if names:
        logging.getLogger("dafw").info(f"dropped the checksum attribute of {', '.join(names)}, which would be stale")


def print_dry_run(job: Job, first: Restart) -> None:
    """Print each field's grid, files and slices in the `first` member, and what would become of the rows."""
    print(f"{len(job.request.members)} members, as read from {first.label}:\n{job.layout.space}")
    with first.stored.described() as stored:
        for placement in job.layout.placements:
            name = placement.name
            if name not in stored:
                print(f"{name} is derived by the hook, and is not written.")
                continue
            facts = [", ".join(f"{dimension}: {size}" for dimension, size in stored[name].sizes.items())]
            if isinstance(first.stored, Joined):
                entry = first.stored.catalogue.entries[name]
                pieces = f"{len(entry.parts)} pieces" if entry.parts[1:] else first.stored.path / entry.parts[0].file
                facts.append(f"{entry.path} in {pieces}")
            facts += [f"halo of {width} in {own}" for own, width in first.halo.items() if own in placement.sizes]
            facts += [f"seen at {own} = {index}" for own, index in first.view.seen.items() if own in placement.sizes]
            facts += [f"all {placement.slices} slices change"] * (placement.slices > 1)
            print(f"{name} is stored as {'; '.join(facts)}.")
    rows = job.rows
    counts = Counter(zip(rows.kind.codes.tolist(), rows.status.tolist(), strict=True))
    lines = [
        [repr(str(rows.kind.distinct[kind]))[1:-1], RowStatus(status).text, f"{count:,}"]
        for (kind, status), count in sorted(counts.items())
    ]
    print()
    print_table(["kind", "status", "rows"], lines, "Nothing was written. A background check would come after this.")
