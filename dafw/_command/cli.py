"""The commands and their options."""

import contextlib
import inspect
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click

from dafw._command.analyse_command import analyse_command
from dafw._command.check_command import check_command
from dafw._command.console import notes_shown, print_diagnosis, print_findings, print_scores, print_table, progress_bar
from dafw._command.observation_options import observation_options, observations_command
from dafw._command.observation_rows import print_statistics_diagnosis
from dafw._command.stopping import stoppable
from dafw._command.values import assignments, value_of
from dafw._components import catalogue, registered
from dafw._components.registry import EXPERIMENT
from dafw._cycle.scenario import Scenario
from dafw._cycle.state import setup_of
from dafw._experiments.cluster import connected
from dafw._experiments.experiment import run_experiment
from dafw._experiments.loading import apply_settings, load_experiment
from dafw._reading.formats.entry import read_observations
from dafw._results import KINDS, animate, diagnose, export, narrowed, opened_result, plot
from dafw._results.statistics_file import is_statistics
from dafw._support import InputError, check_writable, mpl, set_threads, unknown_name

_BROKEN_PIPE = 141  # as if by SIGPIPE


class _Commands(click.Group):
    """click would exit with status 1 on Ctrl-C and on a closed pipe, and that status means something else here."""

    def invoke(self, context: click.Context) -> Any:
        try:
            try:
                with stoppable():
                    return super().invoke(context)
            finally:
                sys.stdout.flush()
        except BrokenPipeError:  # as after `dafw list | head`
            discard_output()
            sys.exit(_BROKEN_PIPE)


def discard_output() -> None:
    """Keep Python from trying again to write the standard output as it exits."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="dafw")
def commands() -> None:
    """Data assimilation whose ensembles stay positive and keep their mass."""


commands.add_command(observations_command)
commands.add_command(check_command)
commands.add_command(analyse_command)


@commands.command("list")
@click.argument("kind", required=False)
def list_command(kind: str | None) -> None:
    """List the registered experiments and components, or those of one KIND."""
    kinds = [kind] if kind else sorted(catalogue(), key=lambda kind: (kind != EXPERIMENT, kind))
    rows = [
        (kind, name, (inspect.getdoc(entry) if entry.__doc__ else "") or "")
        for kind in kinds
        for name, entry in registered(kind).items()
    ]
    print_table(("kind", "name", "description"), [(*row[:2], row[2].split("\n")[0]) for row in rows])


def _chosen_cases(options: Any) -> dict[str, Scenario]:
    cases = load_experiment(options.experiment)
    for name in set(options.case) - cases.keys():
        raise unknown_name("case", name, cases)
    cases = {name: cases[name] for name in options.case or cases}
    if options.baseline is not None and options.baseline not in cases:
        raise unknown_name("baseline", options.baseline, cases)
    changes = {path: value_of(text) for path, text in assignments(options.set, "--set").items()}
    if options.observations is not None:
        changes |= {"observations": read_observations(options.observations, **options.reading), "truth": None}
        changes |= {"seen": None, "true_likelihood": None}
    elif options.reading:
        raise InputError("the options for reading a file need --observations FILE")
    shorthands = {"withheld": options.withhold, "keep": options.keep, "keep_every": options.keep_every}
    return apply_settings(cases, changes | {name: value for name, value in shorthands.items() if value})


@commands.command("run")
@click.argument("experiment")
@click.option("-o", "--output", metavar="FILE", help="The netCDF file to write. Without it, only scores are shown.")
@click.option("--case", multiple=True, metavar="NAME", help="Run only this case. May be repeated.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="FIRST", help="The first seed.")
@click.option("--seeds", type=click.IntRange(1), default=1, metavar="COUNT", help="How many seeds.")
@click.option("--set", multiple=True, metavar="PATH=VALUE", help="Change a field by its dotted path.")
@click.option("--sweep", multiple=True, metavar="PATH=A,B,...", help="Run each value, on a dimension of its own.")
@click.option("--baseline", metavar="CASE", help="The case that the others are compared with. By default, the first.")
@click.option("--keep", type=click.Choice(["members", "summaries"]), help="What to record of the ensemble.")
@click.option("--keep-every", type=click.IntRange(1), metavar="N", help="Record the fields at every N-th time only.")
@click.option("--compress", is_flag=True, help="Compress the output, without loss.")
@click.option("--resume", is_flag=True, help="Go on from an interrupted run, or a finished one with newer data.")
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="By default all it may use; 1 on a worker.")
@click.option("--workers", type=click.IntRange(1, 1024), metavar="N", help="Start a local Dask cluster.")
@click.option("--scheduler", metavar="ADDRESS", help="Join a Dask cluster.")
@click.option("--blocks", type=click.IntRange(1), metavar="N", help="Give the workers N blocks of members, not runs.")
@click.option("--quiet", is_flag=True, help="Show no notes, progress, scores or findings.")
@click.option("--observations", metavar="FILE", help="Assimilate this file, with no truth. The options below read it.")
@click.option(
    "--withhold",
    multiple=True,
    metavar="STATION",
    help="The stations to score only, by name or x. Replaces the scenario's own list.",
)
@observation_options
def run_command(**given: Any) -> None:
    """Run a registered EXPERIMENT, or a Python file that defines `cases`."""
    options = SimpleNamespace(**given)
    if options.output is not None:
        _check_output(options.output, options.experiment, options.observations)
        _spare_other_files(Path(options.output).expanduser())
    set_threads(options.threads)
    with stoppable(" Add --resume to the same command to go on." if options.output else ""):
        cases = _chosen_cases(options)
        if options.output is None:  # only the scores are shown, so the fields need not fill the memory
            cases = {
                name: case.replace(keep_every=len(setup_of(case).description.schedule)) for name, case in cases.items()
            }
        sweeps = assignments(options.sweep, "--sweep")
        talks = not options.quiet
        with connected(options.workers, options.scheduler) as client, notes_shown(talks), progress_bar(talks):
            result = run_experiment(
                cases,
                range(options.seed, options.seed + options.seeds),
                sweep={path: [value_of(text) for text in texts.split(",")] for path, texts in sweeps.items()},
                output=options.output,
                resume=options.resume,
                compress=options.compress,
                client=client,
                blocks=options.blocks,
                title=f"dafw experiment {Path(options.experiment).stem}",
            )
    with result:
        if not options.quiet:
            print_scores(result, options.baseline, any(case.model.keeps for case in cases.values()))
            print_findings([item for item in diagnose(result) if item.kind != "failed"], options.seeds)
        if "failure" in result:
            sys.exit(1)


def _spare_other_files(path: Path) -> None:
    if path.exists() and path.suffix != ".nc":
        with path.open("rb") as file:
            if not b"\x89HDF".startswith(file.read(4)):
                raise InputError(f"{path} exists and is not a result, so it is left alone; choose a name ending in .nc")


def _check_output(output: str, *inputs: str | None) -> None:
    target = check_writable(output)
    for path in inputs:
        if path is not None and target.exists() and Path(path).exists() and target.samefile(path):
            raise InputError(f"the output {output} would overwrite the input; choose another name")


@commands.command("plot")
@click.argument("result")
@click.option("-o", "--output", help="The picture to write. By default, RESULT with .png or .gif for its ending.")
@click.option("--kind", type=click.Choice([*KINDS, "animation"]), default="overview", help="The kind of picture.")
@click.option("--variable", multiple=True, help="Draw only this variable. It may be repeated.")
@click.option("--show", multiple=True, help="The score, parameter or space-time field to draw. It may be repeated.")
@click.option("--level", type=float, help="In three dimensions, the vertical coordinate of the layer to draw.")
@click.option("--case", multiple=True, metavar="NAME", help="Draw only this case. It may be repeated.")
@click.option("--seed", multiple=True, metavar="N", help="Draw only this seed. It may be repeated.")
def plot_command(result: str, output: str | None, kind: str, show: tuple[str, ...], **options: Any) -> None:
    """Draw the members, scores or parameters in a RESULT file, or the statistics of an analysis."""
    mpl.use("agg")
    output = output or f"{result.removesuffix('.nc')}.{'gif' if kind == 'animation' else 'png'}"
    _check_output(output, result)
    with opened_result(result) as opened:
        chosen = narrowed(opened, {name: options.pop(name) for name in ("case", "seed")})
        if kind != "animation":
            plot(chosen, output, kind=kind, show=show, **options)
        elif show:
            raise InputError("an animation takes no --show")
        else:
            animate(chosen, output, **options)


@commands.command("diagnose")
@click.argument("result")
def diagnose_command(result: str) -> None:
    """Look for signs of failure in a RESULT file, or in statistics.nc. The exit status is 1 if there are any."""
    with opened_result(result) as opened:
        found = print_statistics_diagnosis(opened) if is_statistics(opened) else print_diagnosis(opened)
        sys.exit(1 if found else 0)


@commands.command("export")
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="FILE", help="The netCDF file to write.")
@click.option("--case", metavar="NAME", help="The case, if there are several.")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="The seed, if there are several.")
@click.option("--select", multiple=True, metavar="PATH=VALUE", help="The value of a sweep. May be repeated.")
def export_command(result: str, output: str, case: str | None, seed: int | None, select: tuple[str, ...]) -> None:
    """Write one run of a RESULT file with time first, for CDO and viewers."""
    _check_output(output, result)
    _spare_other_files(Path(output).expanduser())
    choices = {re.sub(r"\W", "_", path): value for path, value in assignments(select, "--select").items()}
    choices |= {name: str(value) for name, value in (("case", case), ("seed", seed)) if value is not None}
    export(result, output, choices)
