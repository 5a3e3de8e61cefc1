"""The user's file with `derive` and `reconcile`."""

from __future__ import annotations

import runpy
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dafw._offline.members import Change
from dafw._support import InputError, xr

_FUNCTIONS = ("derive", "reconcile")


class Hook:
    """Calls the functions of the file at `path`. Their errors name their line, and the member."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"the hook {path} is not a file")
        with self._blamed("on loading"):
            defined = runpy.run_path(str(path), run_name="dafw_hook")
        self._functions: dict[str, Callable[..., Any]] = {name: defined[name] for name in _FUNCTIONS if name in defined}
        if not self._functions:
            raise InputError(f"the hook {path} defines neither derive(member) nor reconcile(analysed, forecast)")
        self.derives, self.reconciles = (name in self._functions for name in _FUNCTIONS)

    @contextmanager
    def _blamed(self, when: str) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
            lines = lines or ([error.lineno] if isinstance(error, SyntaxError) else [])
            where = f"{self.path}, line {lines[-1]}" if lines else str(self.path)
            raise InputError(f"the hook {where}, failed {when}: {type(error).__name__}: {error}") from error

    def _call(self, name: str, label: str, *datasets: xr.Dataset) -> xr.Dataset:
        with self._blamed(f"in {name}, on the member {label}"):
            result = self._functions[name](*datasets)
        if not isinstance(result, xr.Dataset):
            raise InputError(f"{name} of the hook {self.path} returned no Dataset for {label}, but {result!r:.40}")
        return result

    def derived(self, member: xr.Dataset, label: str) -> xr.Dataset:
        """The member with what `derive` adds."""
        return self._call("derive", label, member.copy()) if self.derives else member

    def reconciled(self, forecast: xr.Dataset, changes: Mapping[str, Change], label: str) -> Iterator[Change]:
        """Every difference from the forecast, once `reconcile` has seen the member with these changes.

        The `forecast` is read only where it is used, so one member is in memory.
        """
        analysed = forecast.compute()
        for name, change in changes.items():
            values = analysed[name].values
            values = np.ascontiguousarray(values, values.dtype if values.dtype.kind == "f" else float)
            values.reshape(-1)[change.positions] = change.values
            analysed[name] = analysed[name].copy(data=values.reshape(analysed[name].shape))
        result = self._call("reconcile", label, analysed, forecast.copy())
        for name in changes.keys() - set(result.variables):
            raise InputError(f"reconcile of the hook {self.path} must return the whole member, and has lost {name}")
        for name, stored in ((str(key), item) for key, item in forecast.variables.items()):
            if name in result.variables and stored.dtype.kind in "fiub":
                bounds = changes[name].bounds if name in changes else None
                change = self._difference(name, result.variables[name], stored, label)._replace(bounds=bounds)
                if len(change.positions):
                    yield change

    def _difference(self, name: str, new: xr.Variable, stored: xr.Variable, label: str) -> Change:
        blamed = f"on the member {label}, reconcile of the hook {self.path} has given {name}"
        if dict(new.sizes) != dict(stored.sizes):
            raise InputError(f"{blamed} the dimensions {dict(new.sizes)}, and the file has {dict(stored.sizes)}")
        values, before = np.ravel(new.transpose(*stored.dims).values), np.ravel(stored.values)
        positions = np.flatnonzero((values != before) & ~np.isnan(before))  # what is missing stays so
        values = values[positions].astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"{blamed} {np.count_nonzero(~np.isfinite(values)):,} values that are not finite")
        return Change(name, positions, values, None)
