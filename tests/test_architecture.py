"""The import rules."""

import ast
import importlib

import pytest

from helpers import PROJECT

PLUGINS = sorted(path.name for path in (PROJECT / "plugins").glob("dafw_*") if path.is_dir() and "." not in path.name)
PUBLIC_MODULES = {"dafw.fields", "dafw.testing", "dafw_scenarios"}


def uses(folder):
    """(file, module, name) for every import of one of our packages, and for every `dafw.name`."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, item.name, None) for item in node.names if item.name.startswith("dafw"))
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import, which these rules cannot see"
                yield from (
                    (path.name, node.module, item.name) for item in node.names if node.module.startswith("dafw")
                )
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "dafw":
                yield path.name, "dafw", node.attr


def is_public(module, name):
    if module in PUBLIC_MODULES:
        return not str(name).startswith("_")
    return "." not in module and (name is None or name in importlib.import_module(module).__all__)


def test_the_core_imports_no_plugin():
    found = list(uses(PROJECT / "dafw"))
    assert found
    assert [use for use in found if use[1].startswith("dafw_")] == []


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_plugin_imports_only_the_cores_public_names(plugin):
    foreign = [use for use in uses(PROJECT / "plugins" / plugin) if use[1].split(".")[0] != plugin]
    assert foreign
    assert [use for use in foreign if use[1].startswith("dafw_") or not is_public(*use[1:])] == []


@pytest.mark.parametrize("folder", ["scenarios", "examples", "benchmarks"])
def test_users_code_needs_only_public_names(folder):
    assert [use for use in uses(PROJECT / folder) if not is_public(*use[1:])] == []


def test_built_in_plugins_load_through_entry_points():
    assert {entry.value for entry in importlib.metadata.entry_points(group="dafw")} >= {*PLUGINS, "dafw_scenarios"}
