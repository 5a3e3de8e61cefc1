"""Keeps the files of one member open, since opening a piece costs more than reading a variable of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Generic, TypeVar

_MOST = 64  # a member may have thousands of pieces, and a process may be allowed only 256 open files
_Opened = TypeVar("_Opened")


class OpenFiles(Generic[_Opened]):
    """Opens files by their names. The first of them stay open until the `stack` closes."""

    def __init__(self, stack: ExitStack, opening: Callable[[str], AbstractContextManager[_Opened]]) -> None:
        self._stack, self._opening = stack, opening
        self._kept: dict[str, _Opened] = {}

    @contextmanager
    def opened(self, file: str) -> Iterator[_Opened]:
        """What `opening` gives for this file."""
        if file not in self._kept and len(self._kept) < _MOST:
            self._kept[file] = self._stack.enter_context(self._opening(file))
        if file in self._kept:
            yield self._kept[file]
        else:
            with self._opening(file) as own:
                yield own
