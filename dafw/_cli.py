"""The commands and their options."""

import ast
import inspect
from pathlib import Path
from typing import Any

import click

from dafw._batch import run_experiment
from dafw._console import print_scores, print_table, progress_bar
from dafw._errors import InputError, unknown_name
from dafw._experiments import apply_settings, load_experiment
from dafw._files import check_writable
from dafw._netcdf import save
from dafw._observation_options import observation_options, observations_command
from dafw._plotting import plot
from dafw._reading import read_observations
from dafw._registry import EXPERIMENT, catalogue, registered
from dafw._threads import set_threads

_WORDS = {"true": True, "false": False, "none": None, "null": None, "nan": float("nan"), "inf": float("inf")}


def _value(text: str) -> Any:
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _assignments(texts: tuple[str, ...], option: str) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{option} takes NAME=VALUE, such as members=256, not {text!r}")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts)}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="dafw")
def commands() -> None:
    """Data assimilation whose ensembles stay positive and keep their mass."""


commands.add_command(observations_command)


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


@commands.command("run")
@click.argument("experiment")
@click.option("-o", "--output", help="The netCDF file to write. Without it, only the scores are shown.")
@click.option("--case", "names", multiple=True, metavar="NAME", help="Run only this case. May be repeated.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="FIRST", help="The first seed.")
@click.option("--seeds", type=click.IntRange(1, 10**6), default=1, metavar="COUNT", help="How many seeds.")
@click.option("--set", "settings", multiple=True, metavar="PATH=VALUE", help="Change a field by its dotted path.")
@click.option("--baseline", metavar="CASE", help="The case that the others are compared with. By default, the first.")
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="Threads. By default, every core.")
@click.option("--quiet", is_flag=True, help="Show no progress and no scores.")
@click.option("--observations", metavar="FILE", help="Assimilate this file, with no truth. The options below read it.")
@click.option("--withhold", multiple=True, metavar="STATION", help="Only score this station, by name or x.")
@observation_options
def run_command(
    experiment: str,
    output: str | None,
    names: tuple[str, ...],
    seed: int,
    seeds: int,
    settings: tuple[str, ...],
    baseline: str | None,
    threads: int | None,
    quiet: bool,
    observations: str | None,
    withhold: tuple[str, ...],
    reading: dict[str, Any],
) -> None:
    """Run a registered EXPERIMENT, or a Python file that defines `cases`."""
    if output is not None:
        _check_output(output, experiment, observations)
    set_threads(threads)
    cases = load_experiment(experiment)
    for name in set(names) - cases.keys():
        raise unknown_name("case", name, cases)
    cases = {name: cases[name] for name in names or cases}
    if baseline is not None and baseline not in cases:
        raise unknown_name("baseline", baseline, cases)
    changes = {path: _value(text) for path, text in _assignments(settings, "--set").items()}
    if observations is not None:
        changes |= {"observations": read_observations(observations, **reading), "truth": None}
    elif reading:
        raise InputError("the options for reading a file need --observations FILE")
    cases = apply_settings(cases, changes | ({"withheld": withhold} if withhold else {}))
    with progress_bar(not quiet):
        result = run_experiment(cases, range(seed, seed + seeds), title=f"dafw experiment {Path(experiment).stem}")
    if output is not None:
        save(result, output)
    if not quiet:
        print_scores(result, baseline, any(case.model.keeps for case in cases.values()))


def _check_output(output: str, *inputs: str | None) -> None:
    target = check_writable(output)
    for path in inputs:
        if path is not None and target.exists() and Path(path).exists() and target.samefile(path):
            raise InputError(f"the output {output} would overwrite the input; choose another name")


@commands.command("plot")
@click.argument("result")
@click.option("-o", "--output", help="The picture to write. By default, RESULT with .png for its ending.")
def plot_command(result: str, output: str | None) -> None:
    """Draw the members and scores in a RESULT file."""
    import matplotlib as mpl

    mpl.use("agg")
    output = output or f"{result.removesuffix('.nc')}.png"
    _check_output(output, result)
    plot(result, output)
