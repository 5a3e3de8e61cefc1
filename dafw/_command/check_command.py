"""`dafw check`."""

import inspect
import sys
import textwrap
from pathlib import Path

import click

from dafw._components import Component, catalogue, registered
from dafw._components.registry import EXPERIMENT, components_named
from dafw._experiments.loading import FILE_MODULE, executed
from dafw._support import InputError


def chosen_components(name: str) -> list[type[Component]]:
    """Those that are registered under this name, or that a Python file of this name defines."""
    if not name.endswith(".py"):
        return components_named(name)
    with executed(Path(name)) as names:
        classes = [item for item in names.values() if inspect.isclass(item) and item.__module__ == FILE_MODULE]
    # An unfinished component is reported, but not a base class that only serves the others.
    bases = {base for item in classes for base in item.__mro__[1:] if inspect.isabstract(base)}
    found = [item for item in classes if issubclass(item, Component) and item not in bases]
    if not found:
        raise InputError(f"{name} defines no subclass of a dafw interface")
    return found


@click.command("check")
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option("--variables", is_flag=True, help="Also try filters and jitterers on a state of two variables.")
def check_command(names: tuple[str, ...], variables: bool) -> None:
    """Test components against their contracts and promises.

    A NAME is a registered component, or a Python file whose components are all tested. With none, everything
    registered is tested. The exit status is 1 if a check fails.
    """
    from dafw.testing import checks

    everything = [item for kind in catalogue() if kind != EXPERIMENT for item in registered(kind).values()]
    components = [item for name in names for item in chosen_components(name)] if names else everything
    found, failed = checks(*dict.fromkeys(components), variables=variables), 0
    for item in found:
        try:
            item()
        except AssertionError as error:
            failed += 1
            click.echo(f"FAILED {item.name}\n{textwrap.indent(str(error), ' ' * 7)}")
        else:
            click.echo(f"ok     {item.name}")
    click.echo(f"{failed} of {len(found)} checks failed" if failed else f"all {len(found)} checks hold")
    sys.exit(1 if failed else 0)
