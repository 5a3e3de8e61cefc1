"""What the command line shows: progress, and tables."""

from __future__ import annotations

import logging
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from dafw._components import hookimpl, use_plugin
from dafw._observing import time_text
from dafw._results import Finding, compare, desroziers_products, examined, summarise, warn_of_unlike_cases
from dafw._results.scored import against_measurements, along, suffixes
from dafw._support import xr


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


@contextmanager
def notes_shown(wanted: bool) -> Iterator[None]:
    """Show what dafw logs inside the block."""
    logger, notes = logging.getLogger("dafw"), _Notes()
    usual = logger.level
    if wanted:
        logger.setLevel(logging.INFO)
        logger.addHandler(notes)
    try:
        yield
    finally:
        logger.setLevel(usual)
        logger.removeHandler(notes)


@contextmanager
def progress_bar(wanted: bool, label: str = "analyses") -> Iterator[None]:
    """Show the progress of the runs inside the block, if there is a terminal to show it on."""
    if not wanted or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)

        class Listener:
            @hookimpl
            def dafw_progress(self, completed: int, total: int) -> None:
                bar.update(task, completed=completed, total=total)

        with use_plugin(Listener()):
            yield


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "") -> None:
    """Print a table whose cells are plain text and are never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*row)
    console = Console(width=10_000, markup=False, highlight=False, emoji=False)
    with console.capture() as captured:  # rich would exit with status 1 on a closed pipe
        console.print(table)
        if caption:
            console.print(caption)
    sys.stdout.write(captured.get())


def _cell(values: xr.DataArray) -> str:
    numbers = values.values[~np.isnan(values.values)]
    how = values.attrs.get("dafw_summary")
    if not numbers.size:
        return "-"
    if how in ("min", "max"):
        return f"{getattr(numbers, how)():.2g}"
    if values.name in ("rejected", "failed_members"):
        return f"{numbers.mean():.1f}".removesuffix(".0")
    mean = f"{numbers.mean():.{2}f}" if how is None or abs(numbers.mean()) >= 10 else f"{numbers.mean():#.3g}"
    return mean if numbers.size == 1 else f"{mean} +- {numbers.std(ddof=1):.2g}"


def _print_comparison(result: xr.Dataset, baseline: str, suffix: str) -> None:
    table = compare(result, baseline, f"crps{suffix}").drop_sel(case=baseline).to_dataframe().reset_index()
    runs = list(table.columns[: list(table.columns).index("difference")])
    rows = [
        [*(str(row[name]) for name in runs), f"{row.difference:+.3g}", f"{row.lower:+.3g} to {row.upper:+.3g}"]
        for _, row in table.iterrows()
    ]
    print()
    print_table(
        [*runs, "difference", "95% interval"],
        rows,
        f"CRPS{suffix.replace('_', ' of ', 1)} minus that of {baseline}, paired by seed.",
    )


def _caption(result: xr.Dataset, names: Sequence[str], physical: bool) -> str:
    """What the table of these scores means."""
    seeds = result.sizes["seed"]
    over = f" +- standard deviation over {seeds} seeds" if seeds > 1 else ""
    worst = "; minimum and mass_drift are the worst values" * physical
    counted = "; rejected counts the outliers, which are not scored" * ("rejected" in names)
    pooled = [name for name in names if result[name].attrs.get("dafw_pooling") == "squares"]
    measured = any(against_measurements(result, name).any() for name in pooled)
    squares = "; against measurements, rmse pools the squares" * measured
    return f"Means over time{over}{worst}{squares}{counted}."


def _print_differences(result: xr.Dataset, scores: xr.Dataset, baseline: str) -> None:
    """Those in CRPS. Where there are none to print, it still warns of cases that cannot be compared."""
    scored = [suffix for suffix in suffixes(result) if f"crps{suffix}" in scores]
    means = [str(name) for name, score in scores.items() if score.attrs.get("dafw_summary") == "mean"]
    if result.sizes["seed"] > 1 and scored:
        for suffix in scored:
            _print_comparison(result, baseline, suffix)
    elif means:
        warn_of_unlike_cases(result, baseline, means[0])


def print_scores(result: xr.Dataset, baseline: str | None, physical: bool) -> None:
    """Print the scores of each case and, given several seeds, how each differs from the baseline."""
    summary = summarise(result).compute()
    if not physical:  # a model with no invariant has no mass to speak of
        hidden = [name + end for name in ("minimum", "mass_drift") for end in suffixes(result)]
        summary = summary.drop_vars(hidden, errors="ignore")
    runs = [str(name) for name in summary.log_evidence.dims if name != "seed"]
    names = [str(name) for name, score in summary.items() if score.ndim == summary.log_evidence.ndim]
    rows = [
        [*map(str, labels.values()), *(_cell(case[name]) for name in names)] for labels, case in along(summary, runs)
    ]
    print_table(runs + names, rows, _caption(result, names, physical))
    if summary.sizes["case"] > 1:
        _print_differences(result, summary[names], baseline or str(result.case.values[0]))


def _but_seed(labels: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple(item for item in labels.items() if item[0] != "seed")


def print_findings(findings: Sequence[Finding], seeds: int) -> None:
    """Print each kind of finding once for each case, as its first seed has it, and then the advice."""
    cases: dict[Any, dict[str, list[Finding]]] = defaultdict(lambda: defaultdict(list))
    for finding in findings:
        cases[_but_seed(finding.run)][finding.kind].append(finding)

    def say(text: str) -> None:
        print(textwrap.fill(text, 110, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False))

    for labels, kinds in cases.items():
        print(f"\nFindings for {', '.join(f'{name} {label}' for name, label in labels) or 'the run'}:")
        for kind, found in kinds.items():
            affected = list(dict.fromkeys(item.run.get("seed") for item in found))
            share = f" in {len(affected)} of {seeds} seeds; in seed {affected[0]}" if seeds > 1 else ""
            for item in (item for item in found if item.run.get("seed") == affected[0]):
                say(f"{kind}{share} since time {time_text(item.since)}: {item.message}")
    if findings:
        print("\nWhat to try:")
        for kind, advice in {item.kind: item.advice for item in findings}.items():
            say(f"{kind}: {advice}")


def print_diagnosis(result: xr.Dataset) -> bool:
    """Print each case's statistics and findings, and return whether there are any."""
    findings, totals = [], defaultdict(lambda: np.zeros(4))  # type: ignore[var-annotated]
    for labels, table, found in examined(result):
        findings += found
        if table is not None and table.assimilates:
            used = table.assimilated
            terms = 1.0 + 0 * table.standard, table.standard, table.standard**2, desroziers_products(table)
            totals[_but_seed(labels)] += [term[used].sum() for term in terms]
    rows = []
    for case, (count, *sums) in totals.items():
        mean, square, product = (total / max(count, 1) for total in sums)
        numbers = [f"{mean:+.2f}", f"{square**0.5:.2f}", f"{max(product, 0) ** 0.5:.2f}"] if count else ["-"] * 3
        rows.append([*(str(label) for _, label in case), f"{count:.0f}", *numbers])
    names = [name for name, _ in next(iter(totals), ())]
    caption = "Innovations over their expected size, and Desroziers' error over the stated one. Sound: 0, 1 and 1."
    if rows:
        print_table([*names, "values", "mean innovation", "rms innovation", "error"], rows, caption)
    print_findings(findings, result.sizes.get("seed", 1))
    if not findings:
        print("\nNo findings.")
    return bool(findings)
