"""The entry point of the `dafw` command."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from dafw._cli import commands
from dafw._errors import DafwError, DafwWarning


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with status 2 and a plain message on a mistake."""
    if arguments is None:
        # The process is ours. Collecting among the libraries' many lasting objects would be a fifth of a short run.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    usual = warnings.showwarning

    def show(message: Any, category: Any, *rest: Any, **more: Any) -> None:
        if issubclass(category, DafwWarning):
            click.echo(f"warning: {message}", err=True)
        else:
            usual(message, category, *rest, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            commands.main(arguments, prog_name="dafw")
        except (DafwError, MemoryError) as error:
            click.echo(f"error: {error if isinstance(error, DafwError) else f'out of memory. {error}'}", err=True)
            sys.exit(2)
