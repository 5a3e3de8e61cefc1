"""The runs that an experiment asks for: cases, times seeds, times sweeps."""

import itertools
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dafw._cycle.run import check_seed, require_working_memory
from dafw._cycle.scenario import Scenario
from dafw._cycle.state import setup_of
from dafw._experiments.loading import apply_settings
from dafw._results import Key, Labelled, Layout
from dafw._support import InputError

_MOST_RUNS = 10**6


def _labels(path: str, values: list[Any]) -> Labelled:
    """The coordinate of a sweep, from its values or the labels that they were given."""
    numeric = all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values)
    names = [
        value if numeric or isinstance(value, str) else getattr(value, "__name__", repr(value)) for value in values
    ]
    if not names or len(set(names)) < len(names):
        raise InputError(f"the sweep of {path} needs at least one value, and no value twice, not {names}")
    attributes = {"long_name": f"value of {path}"} | ({"units": "1"} if numeric else {})
    return np.array(names, dtype=None if numeric else object), attributes


class Plan(Layout):
    """The layout of a result, with the scenario of each run. `scenarios` are keyed without the seed."""

    def __init__(self, leading: Mapping[str, Labelled], scenarios: Mapping[Key, Scenario], title: str) -> None:
        super().__init__(leading, {key: setup_of(scenario).description for key, scenario in scenarios.items()}, title)
        self.scenarios = scenarios


def _checked_seeds(seeds: Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        raise InputError(f"seeds must be a list or a range, such as range(10), not {seeds!r}")
    seeds = [check_seed(seed) for seed in itertools.islice(seeds, _MOST_RUNS + 1)]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("there must be at least one seed, and no seed twice")
    return seeds


def _require_same_dimensions(scenarios: Iterable[Scenario]) -> None:
    shapes = {
        tuple((field.suffix, *(axis.name for axis in field.space.axes)) for field in scenario.model.space.fields)
        + (("kept_time" if scenario.keep_every > 1 else "time",),)
        for scenario in scenarios
    }
    if len(shapes) > 1:
        listed = " and ".join(map(str, sorted(shapes)))
        raise InputError(f"the cases cannot share a result, as their states lie on {listed}")


def plan(cases: Mapping[str, Scenario], seeds: Iterable[int], sweep: Mapping[str, Iterable[Any]], title: str) -> Plan:
    """Every run, checked to fit in memory and to share a result."""
    seeds = _checked_seeds(seeds)
    for path, values in sweep.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"the sweep of {path} must be a list of values, not {values!r}")
    labels = {path: list(values) for path, values in sweep.items()}  # the keys of a mapping
    swept = {path: list(own.values()) if isinstance(own, Mapping) else labels[path] for path, own in sweep.items()}
    if len(cases) * len(seeds) * math.prod(map(len, swept.values())) > _MOST_RUNS:
        raise InputError(f"one result holds at most {_MOST_RUNS:,} runs; split the seeds or the sweep")
    leading: dict[str, Labelled] = {
        "case": (np.array(list(cases), dtype=object), {"long_name": "case"}),
        "seed": (np.array(seeds), {"long_name": "random seed", "units": "1"}),
    }
    leading |= {re.sub(r"\W", "_", path): _labels(path, own) for path, own in labels.items()}
    if len(leading) < 2 + len(swept):
        raise InputError(f"the sweeps {', '.join(swept)} cannot be told apart from each other, or from case and seed")
    scenarios = {}
    for point in itertools.product(*map(enumerate, swept.values())):
        settings = {path: value for path, (_, value) in zip(swept, point, strict=True)}
        for number, scenario in enumerate(apply_settings(cases, settings).values()):
            require_working_memory(setup_of(scenario))
            scenarios[(number, *(position for position, _ in point))] = scenario
    _require_same_dimensions(scenarios.values())
    return Plan(leading, scenarios, title)
