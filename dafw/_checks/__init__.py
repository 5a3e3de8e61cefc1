"""The checks of `dafw check`, and which each kind of component gets. It may import `_experiments` and below."""

from collections.abc import Callable
from typing import Any

from dafw._checks import analyses, likelihoods, models, schemes, statistics, tiles, variables
from dafw._checks.support import Rule

RULES: dict[str, Callable[[Any], list[Rule]]] = {
    "limiter": schemes.limiter_rules,
    "stepper": lambda _: [schemes.stepper_is_consistent, schemes.stepper_is_monotone],
    "noise": lambda _: [schemes.noise_contract],
    "model": models.model_rules,
    "filter": lambda filter: [*analyses.analysis_rules(filter), *tiles.tile_rules(filter)],
    "jitterer": analyses.analysis_rules,
    "resampler": lambda _: [statistics.index_range, statistics.zero_weights, statistics.unbiased],
    "metric": statistics.metric_rules,
    "likelihood": likelihoods.likelihood_rules,
    "prior": lambda _: [statistics.prior_contract],
}
VARIABLE_RULES: dict[str, list[Rule]] = {
    kind: [variables.each_variable, variables.unlike_units] for kind in ("filter", "jitterer")
}
