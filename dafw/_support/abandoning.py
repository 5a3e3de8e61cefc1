"""Lets a long wait on a worker end once nobody wants its result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_wanted: ContextVar[Callable[[], bool] | None] = ContextVar("dafw_wanted", default=None)


class Abandoned(BaseException):
    """The work is no longer wanted. Like KeyboardInterrupt, it is no failure of a member or a run."""


@contextmanager
def wanted_while(condition: Callable[[], bool]) -> Iterator[None]:
    """The calling thread's work in this block is wanted as long as the condition holds."""
    token = _wanted.set(condition)
    try:
        yield
    finally:
        _wanted.reset(token)


def require_wanted() -> None:
    """Raise `Abandoned` if the calling thread's work is no longer wanted."""
    condition = _wanted.get()
    if condition is not None and not condition():
        raise Abandoned
