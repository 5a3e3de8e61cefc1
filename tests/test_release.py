"""The two promises: programs keep working, and stored data keeps opening.

After adding to the public API, run `python tests/test_release.py` to extend the list.
"""

import functools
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
import stored
from dafw._command.cli import commands
from dafw._components.registry import catalogue
from dafw._cycle.state import setup_of
from dafw._results.checkpoint_file import CheckpointFile
from dafw._results.description import FORMAT_VERSION, variables_of
from helpers import PROJECT

PINNED = Path(__file__).with_name("public_api.txt")
FILES = Path(__file__).with_name("files")
FORMATS = sorted(FILES.glob("format-*"))
MODULES = [
    "dafw",
    "dafw.fields",
    "dafw.testing",
    *(f"dafw_{name}" for name in ("classic", "formats", "kalman", "particle", "scores", "transport")),
]


# Their constructors are not public.
BUILT_BY_DAFW = (dafw.Field, dafw.Problem, dafw.Unwhitened, dafw.Record, dafw.DataFile, dafw.testing.Check)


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
            yield name + (signature(value) if inspect.isroutine(value) and callable(value) else "")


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
    for name, variable in variables_of(setup_of(dafw.load_experiment("twin")["koren-free"]).description).items():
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
    old = xr.load_dataset(FILES / "result-format-1.nc")
    assert old.attrs["dafw_format_version"] == 1
    assert old.time.values.tolist() == [0.125, 0.25, 0.375]  # numbers, not dates
    assert old.state.shape == (1, 1, 3, 4, 8)
    assert dafw.summarise(old).crps.item() == pytest.approx(old.crps.mean().item())
    assert dafw.plot(FILES / "result-format-1.nc").axes
    shutil.copy(FILES / "result-format-1.nc", tmp_path / "a.nc")
    with dafw.run_experiment(stored_scenario(5), [7], output=tmp_path / "a.nc", resume=True) as result:
        assert set(old.variables) <= set(result.variables)
        np.testing.assert_array_equal(result.state[:, :, :3], old.state)
        np.testing.assert_allclose(result.state[0, 0], stored_scenario(5).run(7).state, atol=1e-9)


def test_a_checkpoint_of_format_1_goes_on():
    run = dafw.Run.resume(stored_scenario(5), FILES / "checkpoint-format-1.npz")
    assert (run.seed, run.completed) == (7, 3)
    run.step(), run.step()
    expected = stored_scenario(5).run(7)
    for name in ("state", "smoothed_state", "truth", "crps", "log_evidence"):
        np.testing.assert_allclose(run.result()[name], expected[name], atol=1e-9)


def assert_goes_on(name, result, expected):
    """The rows so far are as stored, and the rest are what the present code gives where no method was corrected."""
    assert result.log_evidence.notnull().all()
    for variable in ("state", "smoothed_state", "truth", "analysis") if name == "smoother" else ("truth",):
        if variable in expected:
            np.testing.assert_allclose(result[variable], expected[variable], atol=1e-9)


@pytest.mark.filterwarnings("ignore::dafw.DafwWarning")
@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", stored.SCENARIOS)
def test_stored_results_open_whole_and_go_on(folder, name, tmp_path, command):
    old, path = xr.load_dataset(folder / f"{name}.nc"), shutil.copy(folder / f"{name}.nc", tmp_path / "a.nc")
    assert dafw.summarise(old).rmse.notnull().all()
    assert dafw.plot(path).axes
    assert command("diagnose", path)[0] in (0, 1)
    assert command("export", path, "--case", "σ second", "-o", "one.nc")[0] == 0
    with stored.experiment(name, stored.LATER, output=path, resume=True) as result:
        assert result.attrs["dafw_format_version"] == FORMAT_VERSION
        for variable in old.data_vars.keys() - {
            "configuration",
            *["observation_x"] * (name == "smoother"),
        }:  # once invented
            if not variable.startswith(("lead_", "smoothed_")):  # those depend on where a run stops
                xr.testing.assert_equal(result[variable].reindex_like(old), old[variable])
        expected = stored.SCENARIOS[name](stored.LATER).run(stored.SEED)
        assert_goes_on(name, result.isel(case=0, seed=0).reindex_like(expected), expected)
        assert dafw.summarise(result).rmse.notnull().all()


@pytest.mark.filterwarnings("ignore::dafw.DafwWarning")
@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", stored.SCENARIOS)
def test_stored_checkpoints_go_on(folder, name):
    scenario = stored.SCENARIOS[name](stored.LATER)
    run = dafw.Run.resume(scenario, folder / f"{name}.npz")
    assert run.completed == stored.STORED
    run.step(), run.step()
    assert_goes_on(name, run.result(), scenario.run(stored.SEED))


def test_a_setting_that_a_stored_run_lacks_counts_as_its_default(tmp_path):
    def checkpoint_without(*paths):
        archive = CheckpointFile.read(FILES / "format-1" / "summaries.npz")
        for *parents, name in (path.split(".") for path in paths):
            del functools.reduce(dict.get, parents, archive.header["scenario"]["settings"])[name]
        archive.write(tmp_path / "a.npz")
        return tmp_path / "a.npz"

    scenario = stored.summaries(stored.LATER)
    lacking = checkpoint_without("lag", "leads", "operator", "filter.rotation", "parameters.forcing.sigma")
    assert dafw.Run.resume(scenario, lacking).completed == stored.STORED
    with pytest.raises(dafw.InputError, match="filter.rotation was False and is now True"):
        dafw.Run.resume(scenario.replace({"filter.rotation": True}), lacking)
    with pytest.raises(dafw.InputError, match="filter.adaptive was False and is now True"):
        dafw.Run.resume(scenario, checkpoint_without("filter.adaptive"))


def test_a_result_of_format_1_is_saved_with_true_units_and_summarised_by_pooling(tmp_path):
    old = xr.load_dataset(FILES / "format-1" / "summaries.nc")
    dafw.save(old, tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").time.attrs == {"long_name": "time of the analysis", "units": "1"}
    scored = old.isel(time=slice(1, None))
    pooled = np.sqrt((scored.spread**2).sum("time") / (scored.rmse**2).sum("time"))
    np.testing.assert_allclose(dafw.summarise(old).spread_over_error, pooled)


def test_a_newer_format_is_refused_by_name(tmp_path):
    dafw.save(xr.load_dataset(FILES / "result-format-1.nc").assign_attrs(dafw_format_version=99), tmp_path / "a.nc")
    with pytest.raises(dafw.InputError, match="format version 99"):
        dafw.plot(tmp_path / "a.nc")


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(public_api())))
