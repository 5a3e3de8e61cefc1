"""The options that choose the rows of one analysis, and the table that says what became of them."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from dafw._command.console import print_table
from dafw._offline.observed.options import RowOptions
from dafw._results import diagnose
from dafw._results.statistics_file import by_kind, root_mean_square
from dafw._support import Array, pd, xr

_OPTIONS = (
    click.option("--window", nargs=2, metavar="START STOP", help="Use only the rows after START and up to STOP."),
    click.option(
        "--background-check",
        type=float,
        metavar="N",
        help="A row is an outlier if it departs from the forecast by over N expected standard deviations.",
    ),
    click.option(
        "--outliers",
        type=click.Choice(["drop", "widen"]),
        default="drop",
        help="Drop the outliers, which is the default, or widen their errors.",
    ),
    click.option(
        "--superobservations", metavar="cell|KM", help="Average the rows of one kind in each cell, or in boxes so wide."
    ),
)


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def row_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of `RowOptions`, and hand them to `command` as the argument `row_options`."""

    @functools.wraps(command)
    def gathered(*given: object, **arguments: Any) -> None:
        window, width = arguments.pop("window"), arguments.pop("superobservations")
        options = RowOptions(
            window=tuple(map(_number_or_text, window)) if window else None,
            background_check=arguments.pop("background_check"),
            outliers=arguments.pop("outliers"),
            superobservations=None if width is None else _number_or_text(width),
        )
        command(*given, **arguments, row_options=options)

    decorated: Callable[..., None] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def _mean(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def _change(measure: Callable[[Array], float], before: Array, after: Array) -> str:
    return " -> ".join("-" if np.isnan(size) else f"{size:.3g}" for size in (measure(before), measure(after)))


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def print_statistics(statistics: xr.Dataset) -> None:
    """Print each kind's departures before and after, the rows that were not used by reason, and what was clipped."""
    names = ("status", "sigma", "used_sigma", "below_limit", "departure_before", "departure_after")
    column = {name: statistics[name].values for name in (*names, "spread_before", "spread_after")}
    used, lines, reasons = column["status"] == "used", [], []
    for kind, rows in by_kind(statistics):
        own = rows[used[rows] & ~column["below_limit"][rows].astype(bool)]
        departures, spreads = (
            [column[f"{name}_{when}"][own] for when in ("before", "after")] for name in ("departure", "spread")
        )
        sizes = [
            _change(_mean, *departures),
            _change(root_mean_square, *departures),
            _change(root_mean_square, *spreads),
        ]
        error = f"{root_mean_square(column['used_sigma'][own]):.3g}" if len(own) else "-"
        lines.append([_printable(kind), f"{len(rows):,}", f"{used[rows].sum():,}", *sizes, error])
        counts = pd.Series(column["status"][rows[~used[rows]]]).value_counts()
        reasons += [[_printable(kind), str(reason), f"{count:,}"] for reason, count in counts.items()]
    header = ["kind", "rows", "used", "mean departure", "rms departure", "spread", "error"]
    print_table(
        header, lines, "A departure is the value minus the members' mean. Arrows lead from forecast to analysis."
    )
    if reasons:
        print()
        print_table(["kind", "not used", "rows"], reasons)
    widened = int((column["used_sigma"] > column["sigma"]).sum())
    if widened:
        print(f"The background check widened the errors of {widened:,} rows.")
    if "superobservation" in statistics and used.any():
        print(f"The {used.sum():,} rows were averaged into {statistics.superobservation.values.max() + 1:,}.")
    for name in map(str, statistics.data_vars):
        if name.startswith("clipped_") and statistics[name].item():
            print(f"{statistics[name].item():,.0f} values of {name.removeprefix('clipped_')} were clipped.")


def print_statistics_diagnosis(statistics: xr.Dataset) -> bool:
    """Print the table and the findings, and return whether there are any."""
    print_statistics(statistics)
    findings = diagnose(statistics)
    sections = {
        "Findings:": [f"{finding.kind}: {finding.message}" for finding in findings],
        "What to try:": list(dict.fromkeys(f"{finding.kind}: {finding.advice}" for finding in findings)),
    }
    for title, lines in sections.items() if findings else [("No findings.", [])]:
        print(f"\n{title}")
        for line in map(_printable, lines):
            print(textwrap.fill(line, 110, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False))
    return bool(findings)
