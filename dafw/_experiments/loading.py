"""Finds an experiment by name or path, and applies the user's choices to its cases."""

import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dafw._components import UnknownSetting, lookup
from dafw._components.registry import EXPERIMENT
from dafw._cycle.scenario import Scenario
from dafw._support import DafwWarning, InputError, PathLike, located

FILE_MODULE = "__scenario__"


@contextmanager
def executed(path: Path) -> Iterator[dict[str, Any]]:
    """The names that a user's file defines. An error from its code, in the block too, is given its line."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    # As under `python FILE`, the file may import its neighbours.
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        yield runpy.run_path(str(path), run_name=FILE_MODULE)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error


def _from_file(path: Path) -> Any:
    with executed(path) as names:
        found = names.get("cases", names.get("scenario"))
        found = found() if callable(found) else found
    if found is None:
        raise InputError(f"{path} must define `cases`: a dict of Scenarios by name, or a function that returns one")
    return found


def as_cases(found: Any, source: str) -> dict[str, Scenario]:
    """Scenarios by case name, from a mapping or from one Scenario."""
    cases = {"default": found} if isinstance(found, Scenario) else found
    valid = isinstance(cases, Mapping) and all(isinstance(a, str) and isinstance(b, Scenario) for a, b in cases.items())
    if not valid or not cases:
        raise InputError(
            f"{source}: the cases must be a Scenario, or a dict of them by name, not this {type(found).__name__}"
        )
    return dict(cases)


def load_experiment(name: PathLike) -> dict[str, Scenario]:
    """The cases of a registered experiment, or of a Python file that defines `cases`, by name."""
    text = str(name)
    is_path = isinstance(name, Path) or text.endswith(".py") or Path(text).name != text
    return as_cases(_from_file(Path(text).expanduser()) if is_path else lookup(EXPERIMENT, text)(), text)


def _applies(scenario: Scenario, path: str, settings: Mapping[str, Any]) -> UnknownSetting | None:
    parents = {other: value for other, value in settings.items() if f"{path}.".startswith(f"{other}.")}
    try:
        scenario.replace(parents)
    except UnknownSetting as error:
        return error
    except InputError:  # the value may be right only together with the others
        pass
    return None


def apply_settings(cases: Mapping[str, Scenario], settings: Mapping[str, Any]) -> dict[str, Scenario]:
    """Change every case that has a setting. One that no case has is an error."""
    usable = {name: dict(settings) for name in cases}
    for path in settings:
        lacking = {name: error for name in cases if (error := _applies(cases[name], path, settings))}
        if len(lacking) == len(cases):
            raise list(lacking.values())[-1]
        if lacking:
            warnings.warn(f"{path} does not apply to {', '.join(lacking)}", DafwWarning, stacklevel=2)
        if any(path == f"model.{name}" for case in cases.values() for name in case.parameters):
            advice = f"change its prior, or fix it with parameters.{path.removeprefix('model.')}=none"
            if path.replace("model.", "parameters.") not in settings:
                warnings.warn(f"{path} has no effect where it is estimated; {advice}", DafwWarning, stacklevel=2)
        for name in lacking:
            del usable[name][path]
    changed = {}
    for name, scenario in cases.items():
        with located(f"case {name}"):
            changed[name] = scenario.replace(usable[name])
    return changed
