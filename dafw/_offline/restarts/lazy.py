"""An array that xarray reads only when it is used. This module imports xarray, so import it late."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import xarray as xr
from xarray.core import indexing

from dafw._offline.restarts.headers import Header
from dafw._support import AnyArray


class _Lazy(xr.backends.BackendArray):
    def __init__(self, header: Header, read: Callable[[], AnyArray]) -> None:
        self.shape, self.dtype, self._read = header.shape, header.dtype, read

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def _part(self, key: Any) -> Any:
        return self._read()[(*key, ...)]


def lazy_variable(header: Header, read: Callable[[], AnyArray]) -> xr.Variable:
    """The variable whose stored numbers `read` gives, all at once."""
    return xr.Variable(header.dimensions, indexing.LazilyIndexedArray(_Lazy(header, read)), dict(header.attributes))
