"""Runs cases over seeds, into one result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from dafw._errors import DafwError, InputError
from dafw._experiments import as_cases
from dafw._layout import Labelled, Layout, assemble
from dafw._memory import require_memory
from dafw._recorder import recorded_values
from dafw._registry import manager
from dafw._run import Run, check_seed, require_working_memory
from dafw._scenario import Scenario

if TYPE_CHECKING:
    import xarray as xr


def run_experiment(
    cases: Mapping[str, Scenario] | Scenario, seeds: Iterable[int] = (0,), *, title: str = "dafw experiment"
) -> xr.Dataset:
    """Run every case with every seed. The result has `case` and `seed` in front of each run's dimensions."""
    cases = as_cases(cases, "run_experiment")
    seeds = seeds if isinstance(seeds, range) else list(seeds)
    for scenario in cases.values():
        require_working_memory(scenario)
    require_memory(3 * len(seeds) * sum(map(recorded_values, cases.values())), "the result", "keep less")
    seeds = [check_seed(seed) for seed in seeds]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"seeds must be different from each other, and at least one, not {seeds}")
    leading: dict[str, Labelled] = {
        "case": (np.array(list(cases), dtype=object), {"long_name": "case"}),
        "seed": (np.array(seeds), {"long_name": "random seed", "units": "1"}),
    }
    layout = Layout(leading, {(number,): scenario for number, scenario in enumerate(cases.values())}, title)
    total, completed = len(seeds) * sum(len(scenario._schedule) for scenario in cases.values()), 0
    pieces = {}
    for key in layout.keys():  # noqa: SIM118
        run = Run(layout.scenario(key), seeds[key[1]])
        while not run.finished:
            try:
                run._advance(seconds=0.2)
            except DafwError as error:
                error.args = (f"case {list(cases)[key[0]]}, seed {run.seed}: {error}",)
                raise
            manager().hook.dafw_progress(completed=completed + run.completed, total=total)
        completed += run.completed
        pieces[key] = run._recorder.drain() + run._closing_pieces()
    return assemble(layout, pieces)
