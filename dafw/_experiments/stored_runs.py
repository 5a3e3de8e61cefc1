"""Reads runs back from a finished result, so that they can go on."""

from __future__ import annotations

import io
import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dafw._experiments.streaming import GROUP
from dafw._results import CheckpointFile, Key, Layout, opened_result, variables_of
from dafw._results.description import ResultVariable, RowBlock
from dafw._support import DafwError, Indices, InputError, LibraryLock, opened_handle, xr

_BLOCK_VALUES = 2**18


class UnusableResult(InputError):
    """A file that is no whole result with its checkpoints. The message names it."""


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong in the block."""
    try:
        yield
    except UnusableResult:
        raise
    except DafwError as error:
        raise UnusableResult(str(error) if path.name in str(error) else f"{path}: {error}") from error
    except (OSError, RuntimeError, LookupError, ValueError) as error:
        raise UnusableResult(f"{path} is damaged, or has been changed ({error})") from error


class StoredRuns:
    """The manifest, checkpoints and rows inside a finished result."""

    def __init__(self, path: Path, result: xr.Dataset, file: Any) -> None:
        if GROUP not in file.groups:
            raise UnusableResult(
                f"{path} holds no checkpoints. They are only in a file that a run itself wrote, "
                "and dafw.save and most other tools drop them"
            )
        group = file[GROUP]
        group.set_auto_mask(False)
        self._path, self._result, self._content, self._ends = path, result, group["content"], [0, *group["end"][:]]
        for name in json.loads(getattr(group, "dafw_result_variables", '["log_evidence"]')):
            if name not in result:
                raise UnusableResult(f"{path} has lost its variable {name}")

    def manifest(self) -> CheckpointFile:
        """What the runs were."""
        if (found := self.read(0)) is None:
            raise UnusableResult(f"{self._path} has lost the description of its runs")
        return found

    def read(self, number: int, *, header_only: bool = False) -> CheckpointFile | None:
        """The checkpoint of a run, if it has one. They are numbered from 1."""
        with _reading(self._path), LibraryLock():
            start, end = self._ends[number : number + 2]
            if end == start:
                return None
            return CheckpointFile.read(io.BytesIO(self._content[start:end]), header_only=header_only)

    def blocks(self, layout: Layout, key: Key, completed: int) -> Iterator[RowBlock]:
        """The rows of a run's first analyses."""
        description, labels = layout.description(key), layout.own_labels(key)
        made = {"time": completed, "kept_time": -(-completed // description.keep_every)}
        made["observation"] = description.schedule.rows(completed - 1).stop
        known = variables_of(description)
        with _reading(self._path):
            run = self._result.sel(
                {name: own[at] for (name, (own, _)), at in zip(layout.leading.items(), key, strict=True)}
            )
            places = {name: self._places(name, own[: made.get(name)]) for name, own in labels.items()}
            if np.isnan(run.log_evidence.values[places["time"]]).any():
                raise UnusableResult(f"{self._path} has lost some rows of {layout.describe(key)}")
            for name, stored in run.data_vars.items():
                from_blocks = "seed" in self._result[name].dims and name != "failure"
                if from_blocks and all(item in labels or str(item).endswith("_bin") for item in stored.dims):
                    yield from _blocks(stored, known.get(str(name)) or _described(stored), places)

    def _places(self, dimension: str, labels: Any) -> Indices:
        """Where the file has these labels."""
        if dimension not in self._result.indexes:  # no variable that lies on it is read
            return np.arange(len(labels))
        places: Indices = self._result.indexes[dimension].get_indexer(labels)
        if (places < 0).any():
            raise UnusableResult(f"{self._path} has lost its {dimension} {labels[places.argmin()]}")
        return places


def _described(stored: xr.DataArray) -> ResultVariable:
    """A score or diagnostic, from its attributes."""
    given, how = stored.attrs, stored.attrs.get("dafw_summary")
    return ResultVariable(
        dimensions=tuple(map(str, stored.dims)),
        long_name=given["long_name"],
        units=given.get("units", ""),
        worst=None if how == "mean" else how,
        is_score=how is not None,
        extras={key: given[key] for key in ("dafw_pooling", "dafw_variable") if key in given},
    )


def _blocks(stored: xr.DataArray, variable: ResultVariable, places: dict[str, Indices]) -> Iterator[RowBlock]:
    if not stored.dims:
        yield RowBlock(str(stored.name), variable, None, stored.values)
        return
    if set(stored.dims) == set(variable.dimensions):  # a file has the order of its first case
        stored = stored.transpose(*variable.dimensions)
    first, *others = map(str, stored.dims)
    count, size = len(places[first]), max(1, _BLOCK_VALUES // math.prod(stored.shape[1:]))
    for start in range(0, count, size):
        rows = np.arange(start, min(start + size, count))
        loaded = stored.isel({first: places[first][rows]}).load()
        values = loaded.isel({name: places[name] for name in others if name in places}).values
        filled = ~np.isnan(values).reshape(len(rows), -1).all(axis=1)
        yield RowBlock(str(stored.name), variable, rows[filled], values[filled])


@contextmanager
def stored_runs(path: Path) -> Iterator[StoredRuns]:
    """What a result holds for going on. Any other file raises `UnusableResult`."""
    with ExitStack() as stack:
        with _reading(path):
            result = stack.enter_context(opened_result(path))
            file = stack.enter_context(opened_handle(path, LibraryLock()))
            with LibraryLock():
                stored = StoredRuns(path, result, file)
        yield stored
