"""The interface of a file format. Its docstrings are the contract."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ClassVar

from dafw._components import Component
from dafw._support import pd, xr


class DataFile:
    """A file as a `Format` sees it. dafw builds it.

    Attributes:
        path: where it is.
        start: its first 64 KiB, as bytes.
        values: the names that the user gave as `value`, for a format that reads only what is asked for.
    """

    path: Path
    start: bytes
    values: tuple[str, ...]

    def __init__(
        self,
        path: Path,
        start: bytes,
        values: Sequence[str],
        decode: Callable[[bool], str],
        open_dataset: Callable[[], xr.Dataset],
        warnings: list[str],
    ) -> None:
        self.path, self.start, self.values = path, start, tuple(values)
        self._decode, self._open_dataset, self._warnings = decode, open_dataset, warnings

    @functools.cached_property
    def head(self) -> str:
        """The `start` as text, which may end within a line. It is empty for a file that is not text."""
        return self._decode(False)

    @functools.cached_property
    def text(self) -> str:
        """The whole file, decoded, with a plain newline at the end of each line."""
        return self._decode(True)

    @functools.cached_property
    def dataset(self) -> xr.Dataset:
        """A netCDF file's variables, not yet loaded or decoded. Those in groups are named as in 'group/variable'."""
        return self._open_dataset()

    def warn(self, message: str) -> None:
        """Tell the user of something that was assumed or left out."""
        self._warnings.append(message)


class Format(Component):
    """A kind of observation file, which is recognised by its content and read by its own specification."""

    kind: ClassVar[str] = "format"

    @abstractmethod
    def recognises(self, file: DataFile) -> bool:
        """Whether the file is of this kind, judged quickly by its `head` or `start`."""

    @abstractmethod
    def read(self, file: DataFile) -> pd.DataFrame | xr.Dataset:
        """The file's table, whose index is the row's number in the file. A fault raises `InputError`.

        Cells may stay text. Keep the file's own columns first, so that users can name them, and add those of
        time, value, sigma, x, y, z, station, below_limit, units, flag and substance that the format defines.
        With a substance column, the user's `value` chooses among its entries.

        The frame's `attrs` may hold these mappings from a column: "units" to its units; "flags" to the column of its
        quality flags; "sources", for an added column, to the file's own that it was made of; "alike" to the columns
        in which the chosen rows must agree; and "warnings" to a column that ends a sentence about some rows, such as
        "is a blank, and is left out", which is shown if they are chosen. A row with a warning and no time is left
        out. `attrs["separator"]` helps to tell the decimal mark.

        A Dataset is read by its CF attributes.
        """
