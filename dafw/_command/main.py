"""The entry point of the `dafw` command."""

import atexit
import gc
import io
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from dafw._command.cli import commands, discard_output
from dafw._support import DafwError, DafwWarning

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_OWN_FAULT = 70  # Python's own status for a traceback is 1, which means something else here


def _of_a_file(error: OSError) -> str:
    """An error of reading or writing in words."""
    if error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
    if innermost.f_globals["__name__"].startswith(("dafw._command", "click", "rich")):  # these only print
        discard_output()
        return f"could not write the standard output: {error.strerror}"
    return f"could not read or write: {error}"


def _in_users_code(error: Exception) -> traceback.FrameSummary | None:
    """The innermost frame that belongs to neither dafw nor an installed library."""
    found = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        path, module = frame.f_code.co_filename, str(frame.f_globals.get("__name__"))
        if not (module.startswith("dafw") or "-packages" in path or path.startswith(("<", _STANDARD_LIBRARY))):
            found = traceback.FrameSummary(path, line, module) if Path(path).is_file() else found
    return found


@contextmanager
def _escaping(stream: Any) -> Iterator[None]:
    """Show a character that the stream's encoding lacks as an escape, such as \\u03c3."""
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    usual = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        with suppress(OSError):  # this flushes, and a pipe's reader may have left
            stream.reconfigure(errors=usual)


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

    with warnings.catch_warnings(), _escaping(sys.stdout), _escaping(sys.stderr):
        warnings.showwarning = show
        try:
            commands.main(arguments, prog_name="dafw")
        except (DafwError, MemoryError) as error:
            click.echo(f"error: {error if isinstance(error, DafwError) else f'out of memory. {error}'}", err=True)
            sys.exit(2)
        except Exception as error:
            if (frame := _in_users_code(error)) is not None:
                message = f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {error}"
            elif isinstance(error, UnicodeEncodeError):  # netCDF refuses such a file name
                message = f"{error.object!r} cannot be written in {error.encoding}; rename it, or set PYTHONUTF8=1"
            elif isinstance(error, OSError):
                message = _of_a_file(error)
            elif arguments is None:
                traceback.print_exc()
                sys.exit(_OWN_FAULT)
            else:
                raise
            click.echo(f"error: {message}", err=True)
            sys.exit(2)
