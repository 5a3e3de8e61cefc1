"""The errors that dafw raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class DafwError(Exception):
    """Base of all errors that dafw raises on purpose. The message alone names the cause."""


class InputError(DafwError, ValueError):
    """A setting, name or file cannot be used."""


class NumericalError(DafwError, ArithmeticError):
    """A run cannot go on, for example because a model returned NaN."""


class InvariantError(NumericalError):
    """An invariant failed although every component promised it."""


class StorageError(DafwError):
    """A model's working files cannot be written. No member is to blame."""


class DafwWarning(UserWarning):
    """Something was left out or assumed, and the rest goes on."""


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of the message of any of these errors."""
    try:
        yield
    except DafwError as error:
        error.args = (f"{where}: {error}",)
        raise


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the near matches first."""
    names = sorted(known)
    near = difflib.get_close_matches(str(name).lower(), names, n=3, cutoff=0.5)
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return InputError(f"unknown {what} {name!r}.{hint} Known: {listed or 'none'}.")
