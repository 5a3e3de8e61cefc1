"""The Scenario: a model, observations, a filter and scores, checked to work together."""

from __future__ import annotations

import functools
import html
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from dafw import fields
from dafw._components import Component, brief, check_declarations, components_in, declares, resolve, settings_of
from dafw._components.description import DESCRIPTION_VERSION, describe
from dafw._components.settings import with_settings
from dafw._cycle.parts.truth import Twin
from dafw._cycle.run import DrivenRun
from dafw._cycle.state import Setup
from dafw._grids.frame import DIRECTIONS
from dafw._interfaces import ERROR_SCALE, Filter, ForwardModel, Metric
from dafw._observing import Batch, Clock, Gaussian, Likelihood, Observations, epoch_of, interpolate
from dafw._observing.combined import is_biased, one_operator, ready
from dafw._observing.converting import in_model_units
from dafw._observing.correlated import CorrelatedGaussian, correlated_parts
from dafw._observing.placing import require_on_grid
from dafw._observing.schedule import Schedule
from dafw._results import Description
from dafw._state import Prior, Space, Window, regrid
from dafw._support import Array, InputError, unknown_name, xr

DEFAULT_FILTER: Any = "dafw_particle:bootstrap"
DEFAULT_METRICS = tuple(f"dafw_scores:{name}" for name in ("crps", "rmse", "spread", "ess", "minimum", "mass-drift"))


def _several(value: Any) -> tuple[Any, ...]:
    if isinstance(value, str):
        return tuple(part.strip() for part in value.split(",") if part.strip())
    return tuple(value) if isinstance(value, Iterable) else () if value is None else (value,)


def _observations(value: Any) -> Any:
    if isinstance(value, Observations) and value.time is None:
        raise InputError("the observations have no time, and a run needs one for each row")
    return Observations(time=[], value=[]) if value is None else value


def _metrics(value: Any) -> tuple[Metric, ...]:
    return tuple(resolve(Metric, item, "Scenario.metrics") for item in _several(value))


def _filter(value: Any) -> Filter:
    return resolve(Filter, "dafw_particle:none" if value is None else value, "Scenario.filter")  # type: ignore[no-any-return]


def _likelihood(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: resolve(Likelihood, part, f"the likelihood of {name}") for name, part in value.items()}
    return resolve(Likelihood, value, "Scenario.likelihood")


def _priors(value: Any) -> dict[str, Prior]:
    if not isinstance(value, Mapping):
        raise InputError(f"Scenario.parameters must map names to priors, not be {value!r}")
    return {
        name: resolve(Prior, prior, f"the parameter {name!r}") for name, prior in value.items() if prior is not None
    }


def _window(value: Any) -> float | None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0):
        raise InputError(f"Scenario.window must be a positive length of model time, or inf, not {value!r}")
    return None if value is None else float(value)


def _truth(value: Any) -> ForwardModel | Twin | None:
    value = Twin() if value is Twin else value
    return value if value is None or isinstance(value, Twin) else resolve(ForwardModel, value, "Scenario.truth")


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Scenario:
    """One assimilation experiment. A component may be given as an instance, a class or a registered name.

    Attributes:
        model: the `ForwardModel` of the members.
        observations: the table of `Observations`. With none, the run records its `output_times`, or else its start.
        likelihood: the law of their errors, or one for each variable by name.
        operator: a function (state, batch, space) -> (member, observation). It gets all rows of one time, in the
            order in which they were given. By default it interpolates. Variables may have their own, by name.
        filter: the `Filter`. "none" gives a free ensemble.
        members: the size of the ensemble.
        truth: `Twin()`, another model, or None for measured data.
        parameters: a `Prior` for each parameter of the model that is to be estimated.
        metrics: the scores to record.
        start: the model time of the initial state.
        epoch: the calendar time of the start. By default that of the first observation.
        output_times: model times to record besides those of the observations.
        withheld: stations, by name or by x, that are scored and never assimilated.
        outlier_threshold: rejects a value that lies more standard deviations than this from the forecast.
        lag: how many later analyses a fixed-lag smoother lets act on each state.
        leads: times after the last analysis to forecast.
        spin_up: how long after the start summaries ignore the scores.
        keep: "members" records every member; "summaries" only their mean, spread and quantiles.
        keep_every: records the fields at every n-th time only. Scores are kept at all times.
        true_likelihood: in a twin, the errors that are really drawn, where they differ from the filter's `likelihood`.
        seen: in a twin, a function (true state, batch, space, rng) that says which rows of a time are observed.
        window: gathers the observations of each stretch of this length into one analysis. `math.inf` takes them all.
        max_failures: the share of members for which the model may crash or return NaN. They are replaced by copies.
        score_weights: how the scores of a field weigh its cells: by their length or "area", or all "equal".
        layout: "dataset" gives fields in the result the order and labels of the Dataset that their `Space` was read
            from, and "state" those that the model sees.
    """

    model: ForwardModel = fields.component(ForwardModel)
    observations: Observations = attrs.field(default=None, converter=_observations)
    likelihood: Any = attrs.field(default=Gaussian, converter=_likelihood)
    operator: Any = interpolate
    filter: Filter = attrs.field(default=DEFAULT_FILTER, converter=_filter)
    members: int = fields.count(64)
    truth: ForwardModel | Twin | None = attrs.field(default=None, converter=_truth)
    parameters: Mapping[str, Prior] = attrs.field(factory=dict, converter=_priors)
    metrics: tuple[Metric, ...] = attrs.field(default=DEFAULT_METRICS, converter=_metrics)
    start: float = fields.number(0.0)
    epoch: Any = None
    output_times: Array = fields.array(())
    withheld: tuple[str | float, ...] = attrs.field(default=(), converter=_several)
    outlier_threshold: float | None = fields.positive(None)
    lag: int = fields.count(0, least=0)
    leads: Array = fields.array(())
    spin_up: float = fields.non_negative(0.0)
    keep: str = fields.choice("members", "summaries")
    keep_every: int = fields.count(1)
    true_likelihood: Any = attrs.field(default=None, converter=attrs.converters.optional(_likelihood))
    seen: Callable[[Array, Batch, Space, np.random.Generator], Any] | None = None
    window: float | None = attrs.field(default=None, converter=_window)
    max_failures: float = fields.fraction(0.0)
    score_weights: str = fields.choice("area", "equal")
    layout: str = fields.choice("dataset", "state")

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.observations, Observations):
            raise InputError(f"Scenario.observations must be Observations, not {type(self.observations).__name__}")
        if not all(map(callable, self.operator.values() if isinstance(self.operator, Mapping) else [self.operator])):
            raise InputError(f"Scenario.operator must be a function, not {self.operator!r}")
        if not isinstance(self.model.space, Space):
            raise InputError(f"{type(self.model).__name__}.space must be a dafw.Space, not {self.model.space!r}")
        if len(self.observations) and self.observations.value is None and self.truth is None:
            raise InputError("the observations have no values, so they need a truth: give truth=dafw.Twin()")
        if (np.diff(self.leads.ravel(), prepend=0.0) <= 0).any():
            raise InputError(f"Scenario.leads must be positive and increasing, not {self.leads}")
        for name in self.parameters.keys() - {*self.model.parameter_names, ERROR_SCALE}:
            raise unknown_name(f"parameter of {type(self.model).__name__}", name, self.model.parameter_names)
        names = [metric.name for metric in self.metrics]
        if len(set(names)) < len(names):
            raise InputError(f"two metrics are named {max(names, key=names.count)!r}; give one another name")
        if (truth := self._truth_model) is not None and truth.space != self.model.space:
            regrid(np.zeros((1, truth.space.size)), truth.space, self.model.space)
        if self.operator is interpolate or isinstance(self.operator, Mapping):  # another may measure anything
            own = self.operator if isinstance(self.operator, Mapping) else ()
            table = in_model_units(self.observations, self.model.space, self.likelihood, own)
            object.__setattr__(self, "observations", table)
        self._check_variables_and_twin()
        self._check_estimation()
        self._check_totals()
        for component in self._components():
            check_declarations(component)
            self._check_localisation(component)
            component.validate(self)

    def _check_localisation(self, component: Component) -> None:
        """One analysis cannot tell a misspelt variable from one that is observed at other times."""
        space, rows = self.model.space, self._schedule.whole
        for field in attrs.fields(type(component)) if attrs.has(type(component)) else ():  # type: ignore[arg-type]
            if field.metadata.get("localises") and isinstance(setting := getattr(component, field.name), Mapping):
                known = {
                    *DIRECTIONS,
                    *space.coordinates,
                    *space.slices,
                    *(() if rows.variable is None else np.unique(rows.variable).tolist()),
                    *(() if rows.kind is None else np.unique(rows.kind).tolist()),
                }
                for name in setting.keys() - known:
                    raise unknown_name(f"axis or variable in {type(component).__name__}.{field.name}", name, known)

    def _check_totals(self) -> None:
        own_volumes = type(self.model).volumes is not ForwardModel.volumes
        for field in self.model.space.fields if "mass" in self.keeps and not own_volumes else ():
            if field.variable.conserved and not field.has_volumes:
                raise InputError(
                    f"the total of {field.name} cannot be kept, as its Dataset does not tell the sizes of the cells; "
                    "name them with volumes= in Space.from_dataset"
                )

    def _check_estimation(self) -> None:
        if self.lag and (self.window or self._whole_record):
            raise InputError("a window already smooths all its times, so set lag to 0")
        if (prior := self.parameters.get(ERROR_SCALE)) is None or ERROR_SCALE in self.model.parameter_names:
            return
        if prior.size or prior.transform(np.array([-8.0]))[0] <= 0:
            raise InputError(f"{ERROR_SCALE} is one positive number, so give it a prior such as LogNormal")
        for part in self._likelihoods:
            if not declares(part, "additive") or getattr(part, "relative_to", None) == "predicted":
                raise InputError(f"{ERROR_SCALE} needs Gaussian or Student-t errors that are the same for all members")

    @property
    def _likelihoods(self) -> list[Likelihood]:
        return list(self.likelihood.values()) if isinstance(self.likelihood, Mapping) else [self.likelihood]

    @property
    def _whole_record(self) -> bool:
        return any(isinstance(part, Filter) and part.whole_record is True for part in components_in(self.filter))

    def _check_variables_and_twin(self) -> None:
        table, variables = self.observations, self._schedule.variables
        observed = [] if variables is None else np.unique(variables).tolist()
        for title in ("likelihood", "true_likelihood", "operator"):
            parts = getattr(self, title)
            if isinstance(parts, Mapping):
                for name in parts.keys() - {*observed, *self.model.space.slices}:
                    raise unknown_name(f"variable in Scenario.{title}", name, {*observed, *self.model.space.slices})
                if len(table) and (not observed or (title != "operator" and set(observed) - parts.keys())):
                    raise InputError(f"Scenario.{title} needs an entry for each observed variable: {observed}")
        if (self.seen or self.true_likelihood) and table.value is not None and len(table):
            raise InputError(
                "seen and true_likelihood are for a twin's observations, and these have values; set them to None"
            )
        if self.true_likelihood and table.sigma is not None:
            raise InputError("a row's sigma would serve the truth and the filter alike; give each likelihood its own")
        if not (self.seen is None or callable(self.seen)):
            raise InputError(f"Scenario.seen must be a function, not {self.seen!r}")

    @property
    def keeps(self) -> frozenset[str]:
        """The invariants that both model and filter promise, and that a run therefore enforces."""
        return frozenset(self.model.keeps) & frozenset(self.filter.keeps)

    @property
    def has_noise(self) -> bool:
        """Whether the model takes any noise between analyses."""
        windows = map(self._schedule.window, range(len(self._schedule)))
        moving = [window for window in windows if window.duration > 0] or [Window(self.start, self.start + 1)]
        return any(np.prod(self.model.noise_shape(window)) for window in moving)

    def replace(self, settings: Mapping[str, Any] | None = None, /, **changes: Any) -> Scenario:
        """A copy with other fields. `settings` reaches nested ones by dotted path: {"model.limiter": "mc"}."""
        return with_settings(self, {**(settings or {}), **changes})

    def run(self, seed: int = 0) -> xr.Dataset:
        """Run to the end, and return the labelled result."""
        return DrivenRun(self, seed).to_the_end()

    def _components(self) -> list[Component]:
        return list(components_in((self.model, self.likelihood, self.filter, *self.metrics)))

    @functools.cached_property
    def _schedule(self) -> Schedule:
        table, space, interpolates = self.observations, self.model.space, self.operator is interpolate
        clock = Clock(self.start, epoch_of(table, self.epoch), self.model.time_units)
        # An operator or a likelihood may go by position alone.
        given_order = not (interpolates and all(declares(part, "ignores_order") for part in self._likelihoods))
        errors = components_in((self.likelihood, self.true_likelihood))
        given_order |= any(isinstance(part, CorrelatedGaussian) and part.covariance is not None for part in errors)
        schedule = Schedule(table, clock, space, self.output_times, withheld=self.withheld, given_order=given_order)
        if interpolates or isinstance(self.operator, Mapping):
            require_on_grid(table, schedule.places, space, () if interpolates else self.operator)
        return schedule

    @functools.cached_property
    def _truth_model(self) -> ForwardModel | None:
        return with_settings(self.model, self.truth.changes) if isinstance(self.truth, Twin) else self.truth

    @functools.cached_property
    def _setup(self) -> Setup:
        model, settings, likelihood = self.model, settings_of(self), ready(self.likelihood)
        shared: dict[str, Any] = {name: settings[name] for name in Description._fields if name in settings}
        configuration = describe(settings) | {"description_version": DESCRIPTION_VERSION}
        configuration["free"] = declares(self.filter, "ignores_observations")
        shared |= {"biased": is_biased(likelihood), "configuration": configuration}
        return Setup(
            description=Description(model.space, model.mass_units, self._schedule, **shared),
            model=model,
            truth=self._truth_model,
            true_likelihood=ready(self.true_likelihood or self.likelihood),
            seen=self.seen,
            likelihood=likelihood,
            operator=one_operator(self.operator),
            filter=self.filter,
            outlier_threshold=self.outlier_threshold,
            metrics=self.metrics,
            long_names={name: text for part in self._components() for name, text in part.long_names.items()},
            keeps=self.keeps,
            window=self.window or (math.inf if self._whole_record else None),
            correlated=bool(correlated_parts(likelihood)),
            whole_record=self._whole_record,
            max_failures=self.max_failures,
        )

    def _rows(self) -> list[tuple[str, str]]:
        always = ("model", "observations", "likelihood", "filter", "members", "truth")
        rows = [(name, brief(getattr(self, name))) for name in always]
        rows += [(f"parameters.{name}", repr(prior)) for name, prior in self.parameters.items()]
        rows += [("metrics", ", ".join(metric.name for metric in self.metrics))]
        rows += [
            (field.name, brief(getattr(self, field.name)))
            for field in attrs.fields(Scenario)
            if field.name not in (*always, "parameters", "metrics")
            and describe(getattr(self, field.name)) != describe(field.default)
        ]
        return [*rows, ("keeps", ", ".join(sorted(self.keeps)) or "nothing")]

    def __repr__(self) -> str:
        return "\n".join(["Scenario", *(f"  {name}: {text}" for name, text in self._rows())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(f"<tr>{cell('th', html.escape(a))}{cell('td', html.escape(b))}</tr>" for a, b in self._rows())
        return f"<table><caption>Scenario</caption>{rows}</table>"
