"""What the command line shows: progress, and tables."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from dafw._hooks import hookimpl
from dafw._registry import use_plugin
from dafw._summary import compare, summarise

if TYPE_CHECKING:
    import xarray as xr


@contextmanager
def progress_bar(wanted: bool) -> Iterator[None]:
    """Show the progress of the runs inside the block, if there is a terminal to show it on."""
    if not wanted or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("analyses", total=None)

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
    console.print(table)
    if caption:
        console.print(caption)


def _cell(values: xr.DataArray) -> str:
    numbers = values.values[~np.isnan(values.values)]
    how = values.attrs.get("dafw_summary")
    if not numbers.size:
        return "-"
    if how in ("min", "max"):
        return f"{getattr(numbers, how)():.2g}"
    mean = f"{numbers.mean():.{2}f}" if how is None or abs(numbers.mean()) >= 10 else f"{numbers.mean():#.3g}"
    return mean if numbers.size == 1 else f"{mean} +- {numbers.std(ddof=1):.2g}"


def _print_comparison(result: xr.Dataset, baseline: str) -> None:
    table = compare(result, baseline).drop_sel(case=baseline).to_dataframe().reset_index()
    runs = list(table.columns[: list(table.columns).index("difference")])
    rows = [
        [*(str(row[name]) for name in runs), f"{row.difference:+.3g}", f"{row.lower:+.3g} to {row.upper:+.3g}"]
        for _, row in table.iterrows()
    ]
    print()
    print_table([*runs, "difference", "95% interval"], rows, f"CRPS minus that of {baseline}, paired by seed.")


def print_scores(result: xr.Dataset, baseline: str | None, physical: bool) -> None:
    """Print the scores of each case and, given several seeds, how each differs from the baseline."""
    summary = summarise(result)
    if not physical:  # a model with no invariant has no mass to speak of
        summary = summary.drop_vars(["minimum", "mass_drift"], errors="ignore")
    runs = [str(name) for name in summary.log_evidence.dims if name != "seed"]
    names = [str(name) for name, score in summary.items() if score.ndim == summary.log_evidence.ndim]
    summary, rows = summary.compute(), []
    for position in np.ndindex(*(summary.sizes[name] for name in runs)):
        case = summary.isel(dict(zip(runs, position, strict=True)))
        rows.append([str(case[name].item()) for name in runs] + [_cell(case[name]) for name in names])
    seeds = summary.sizes["seed"]
    over = f" +- standard deviation over {seeds} seeds" if seeds > 1 else ""
    print_table(runs + names, rows, f"Time means{over}{'; minimum and mass_drift are the worst values' * physical}.")
    if seeds > 1 and summary.sizes["case"] > 1 and "crps" in summary:
        _print_comparison(result, baseline or str(result.case.values[0]))
