"""Works out from a result what each score was taken against, so that like is pooled and compared with like."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dafw._support import AnyArray, Array, xr


def suffixes(result: xr.Dataset) -> list[str]:
    """What ends the names of each variable's fields and scores. That is "" for a state with no variables."""
    return [f"_{name}" for name in result.attrs.get("dafw_variables", "").split()] or [""]


def along(result: xr.Dataset, dimensions: Sequence[str]) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """The part at each point of these dimensions, with its labels on them."""
    for position in np.ndindex(*(result.sizes[name] for name in dimensions)):
        part = result.isel(dict(zip(dimensions, position, strict=True)))
        yield {name: part[name].item() for name in dimensions}, part


def after_spin_up(result: xr.Dataset) -> xr.DataArray | bool:
    """The times that count in a summary."""
    return result.time > result.scored_after if "scored_after" in result else True


def place_names(result: xr.Dataset) -> list[str]:
    """The coordinates in which the observations have their places."""
    labelled = [str(name) for name in result.coords if f"observation_{name}" in result and name != "time"]
    # Depths that differ by column have no coordinate of their name.
    marked = [str(name) for name, item in result.variables.items() if "dafw_column" in item.attrs]
    return list(dict.fromkeys([*labelled, *(name.removeprefix("observation_") for name in marked)]))


def _by_time(result: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """The sum of `values` over the observations of each time."""
    times = result.time.values

    def add(when: AnyArray, row_values: Array) -> Array:
        index = result.indexes["time"].get_indexer(when)
        return np.bincount(index[index >= 0], row_values[index >= 0], len(times)).astype(float)

    sums = xr.apply_ufunc(
        add,
        result.observation_time.compute(),
        values.compute(),
        input_core_dims=[["observation"], ["observation"]],
        output_core_dims=[["time"]],
        vectorize=True,
    )
    return sums.assign_coords(time=result.time).drop_attrs()  # type: ignore[no-any-return]


def _settings(result: xr.Dataset, name: str) -> xr.DataArray:
    """One setting of each scenario, as JSON."""
    texts = result.configuration
    found = [json.dumps(json.loads(text).get(name)) for text in texts.values.ravel()]
    settings: xr.DataArray = texts.copy(data=np.array(found, dtype=object).reshape(texts.shape))
    return settings


def against_measurements(result: xr.Dataset, score: str) -> xr.DataArray:
    """Whether each scenario's score was taken against observations, and not against a truth."""
    return (_settings(result, "truth") == "null") | score.startswith("withheld_")


def _scored_rows(result: xr.Dataset, score: str) -> xr.DataArray | None:
    """Which observations went into a score. None where all cases were scored against a truth."""
    if not {"observation_value", "observation_time", "configuration"} <= set(result.variables):
        return None
    measured = _settings(result, "truth") == "null"
    if score.startswith("smoothed_") or not (score.startswith("withheld_") or measured.any()):
        return None

    def marked(column: str) -> Any:
        return result.get(f"observation_{column}", np.zeros(())) == 1

    chosen = marked("withheld") if score.startswith("withheld_") else measured & ~marked("rejected")
    if variable := result[score].attrs.get("dafw_variable"):
        chosen = chosen & (result.observation_variable == variable)
    rows: xr.DataArray = result.observation_value.notnull() & ~marked("below_limit") & chosen
    return rows


def points(result: xr.Dataset, score: str) -> xr.DataArray | None:
    """How many points each time of a score stands for, or None if all have the same number."""
    rows = _scored_rows(result, score)
    return None if rows is None else _by_time(result, rows).clip(min=1)


def _marks(result: xr.Dataset, rows: xr.DataArray) -> xr.DataArray:
    """For each time, a number that is the same only for the same values at the same places."""
    from pandas.util import hash_array

    def hashed(*columns: Array) -> Array:
        mixed = np.zeros(np.broadcast_shapes(*(column.shape for column in columns)), np.uint64)
        for column in np.broadcast_arrays(*columns):
            mixed = hash_array((mixed ^ (column + 0.0).view(np.uint64)).ravel()).reshape(mixed.shape)
        return (mixed >> np.uint64(32)).astype(float)  # small enough to add up without rounding

    places = [f"observation_{name}" for name in place_names(result)]
    columns = [result[name].compute() for name in ("observation_value", *places)]
    return _by_time(result, xr.apply_ufunc(hashed, *columns).where(rows, 0))


def same_rows(result: xr.Dataset, baseline: str, score: str) -> xr.DataArray | None:
    """The times at which a case and the baseline were scored on the same points. None if that is all of them."""
    if result[score].attrs.get("dafw_summary") != "mean":
        return None
    scored = result[score].notnull()
    scored = scored.any([name for name in scored.dims if str(name).endswith("_bin")]) & after_spin_up(result)
    theirs = scored.sel(case=baseline, drop=True)
    shared = scored & theirs
    if (rows := _scored_rows(result, score)) is not None:
        marks = _marks(result, rows)
        shared = shared & (marks == marks.sel(case=baseline, drop=True))
    return None if not _where(result, baseline, (scored | theirs) & ~shared) else shared


def _where(result: xr.Dataset, baseline: str, differs: xr.DataArray) -> str:
    """The cases in which a pair of whole runs differs."""
    if "failure" in result:
        whole = result.failure == ""
        differs = differs & whole & whole.sel(case=baseline, drop=True)
    by_case = differs.any([name for name in differs.dims if name != "case"])
    return ", ".join(map(str, result.case.values[by_case.values]))


def _other_truths(result: xr.Dataset, baseline: str, name: str) -> xr.DataArray:
    truth = result[name]
    grid = list(truth.dims[truth.dims.index("kept_time" if "kept_time" in truth.dims else "time") + 1 :])
    theirs = truth.sel(case=baseline, drop=True).compute()
    differs = []
    for case in result.case.values:  # one at a time, as the truth may be large
        own = truth.sel(case=case, drop=True).compute()
        both = own.notnull().any(grid) & theirs.notnull().any(grid)
        same = (abs(own - theirs) <= 1e-9 * abs(theirs).max()) | (own.isnull() & theirs.isnull())
        differs.append(bool((both & ~same).any()))
    return xr.DataArray(differs, dims="case")


def differing_inputs(result: xr.Dataset, baseline: str, score: str) -> Iterator[str]:
    """A message for each way in which cases were not scored as the baseline was."""
    truth = "_".join(["truth", *result[score].attrs.get("dafw_variable", "").split()])
    if truth in result and (cases := _where(result, baseline, _other_truths(result, baseline, truth))):
        yield (
            f"the truth of {cases} is not that of {baseline}, so their scores are not paired. A twin's truth "
            "depends on its model, its priors and all analysis times, output_times too; give truth= a model to fix it"
        )
        return
    if "observation_value" in result and _scored_rows(result, score) is None:
        marks = _marks(result, result.observation_value.notnull())
        if cases := _where(result, baseline, marks != marks.sel(case=baseline, drop=True)):
            yield f"the observations of {cases} are not those of {baseline}, so more than the method differs"
            return
    if (shared := same_rows(result, baseline, score)) is not None:
        own = shared.sel(case=baseline, drop=True)
        scored = result[score].notnull() & after_spin_up(result)
        yield (
            f"{_where(result, baseline, (scored | own) & ~shared)} and {baseline} were not scored on the same "
            "observations and times, so their summaries cannot be compared: a filter that rejects data looks better "
            "for it. Differences use only the times that they share, if there are any"
        )
