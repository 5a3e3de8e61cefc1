"""The two promises: programs keep working, and stored data keeps opening.

After adding to the public API, run `python tests/test_release.py` to extend the list.
"""

import importlib
import inspect
import re
import shutil
from pathlib import Path

import attrs
import click
import numpy as np
import pytest
import xarray as xr

import dafw
import dafw.testing
from dafw._cli import commands
from dafw._registry import catalogue
from dafw._variables import variables_of
from helpers import PROJECT

PINNED = Path(__file__).with_name("public_api.txt")
FILES = Path(__file__).with_name("files")
MODULES = [
    "dafw",
    "dafw.fields",
    "dafw.testing",
    *(f"dafw_{name}" for name in ("classic", "kalman", "particle", "scores", "transport")),
]


BUILT_BY_DAFW = (dafw.Problem, dafw.testing.Check)  # their constructors are not public


def signature(function):
    parameters = [item.replace(annotation=item.empty) for item in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature(parameters))
    return re.sub(r"<(?:function|class) '?(?:[\w.]+\.)?(\w+)[^>]*>", r"\1", text)


def members(kind, exported):
    """What a class adds to those of its bases that are listed themselves."""
    inherited = {
        name
        for base in kind.__mro__[1:]
        if base in exported or not base.__module__.startswith("dafw")
        for name in dir(base)
    }
    arguments = {field.name for field in attrs.fields(kind)} if attrs.has(kind) else set()
    for name in sorted({*dir(kind), *inspect.get_annotations(kind)} - inherited - arguments):
        if not name.startswith("_"):
            value = getattr(kind, name, None)
            yield name + (signature(value) if inspect.isroutine(value) else "")


def public_api():
    named = {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for module in MODULES
        for name in importlib.import_module(module).__all__
    }
    classes = [value for value in named.values() if inspect.isclass(value) and value.__module__.startswith("dafw")]
    for name, value in named.items():
        if any(value is kind for kind in classes):
            bases = [
                base.__name__ for base in value.__mro__[1:] if base in classes or base in (ValueError, ArithmeticError)
            ]
            yield (
                name
                + (signature(value) if inspect.isfunction(value.__init__) and value not in BUILT_BY_DAFW else "")
                + "".join(f" is {base}" for base in bases[:1])
            )
            yield from (f"{name}.{member}" for member in members(value, classes))
        else:
            yield name + (signature(value) if inspect.isfunction(value) else "")
    for name, command in commands.commands.items():
        for parameter in command.params:
            spelling = " ".join(parameter.opts) if isinstance(parameter, click.Option) else parameter.name.upper()
            yield f"command {name} {spelling}"
    for kind, entries in catalogue().items():
        for name, owners in entries.items():
            if any(owner.startswith("dafw") for owner in owners):
                yield f"{kind} {name}"
                yield from (
                    f"case {name} {case}" for case in (dafw.load_experiment(name) if kind == "experiment" else ())
                )
    yield from (
        f"metric variable {metric().name}"
        for metric in classes
        if issubclass(metric, dafw.Metric) and metric is not dafw.Metric
    )
    yield from {f"diagnostic {name}" for kind in classes for name in getattr(kind, "long_names", ())}
    for name, variable in variables_of(dafw.load_experiment("twin")["koren-free"]).items():
        yield f"variable {name}({', '.join(variable.dimensions)})"


def test_public_names_and_signatures_are_those_pinned():
    assert sorted(public_api()) == PINNED.read_text().splitlines()


def test_every_public_name_is_in_the_reference_and_has_a_docstring():
    page = (PROJECT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            assert f"`{name}`" in page
            assert getattr(module, name).__doc__


def stored_scenario(times):
    """The scenario of the stored files, which hold its first three analyses with seed 7."""
    base = dafw.load_experiment("jittering")["rerun"]
    table = dafw.Observations.regular(0.125 * np.arange(1, times + 1), [0.1, 0.6])
    return base.replace({"model.cells": 8, "members": 4, "filter": "pcn", "lag": 1}, observations=table)


def test_a_result_of_format_1_opens_whole_and_goes_on(tmp_path):
    stored = xr.load_dataset(FILES / "result-format-1.nc")
    assert stored.attrs["dafw_format_version"] == 1
    assert stored.time.values.tolist() == [0.125, 0.25, 0.375]  # numbers, not dates
    assert stored.state.shape == (1, 1, 3, 4, 8)
    assert dafw.summarise(stored).crps.item() == pytest.approx(stored.crps.mean().item())
    assert dafw.plot(FILES / "result-format-1.nc").axes
    shutil.copy(FILES / "result-format-1.nc", tmp_path / "a.nc")
    with dafw.run_experiment(stored_scenario(5), [7], output=tmp_path / "a.nc", resume=True) as result:
        assert set(stored.variables) <= set(result.variables)
        np.testing.assert_array_equal(result.state[:, :, :3], stored.state)
        np.testing.assert_allclose(result.state[0, 0], stored_scenario(5).run(7).state, atol=1e-9)


def test_a_checkpoint_of_format_1_goes_on():
    run = dafw.Run.resume(stored_scenario(5), FILES / "checkpoint-format-1.npz")
    assert (run.seed, run.completed) == (7, 3)
    run.step(), run.step()
    expected = stored_scenario(5).run(7)
    for name in ("state", "smoothed_state", "truth", "crps", "log_evidence"):
        np.testing.assert_allclose(run.result()[name], expected[name], atol=1e-9)


def test_a_newer_format_is_refused_by_name(tmp_path):
    dafw.save(xr.load_dataset(FILES / "result-format-1.nc").assign_attrs(dafw_format_version=2), tmp_path / "a.nc")
    with pytest.raises(dafw.InputError, match="format version 2"):
        dafw.plot(tmp_path / "a.nc")


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(public_api())))
