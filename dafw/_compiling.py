"""numba compilation with a disk cache that is safe to rely on."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, overload

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # a notebook cell
        return ""


@overload
def compiled(function: Function, /, **options: Any) -> Function: ...
@overload
def compiled(**options: Any) -> Callable[[Function], Function]: ...
def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` for a plugin's kernels: it releases the GIL, and caches on disk where it can.

    The cache also notices an edit to a compiled function or intrinsic that is imported from another file.
    """
    import numba

    if function is None:
        return functools.partial(compiled, **options)
    options = {"nogil": True, "error_model": "numpy"} | options
    called: list[Any] = [function.__globals__.get(name) for name in function.__code__.co_names]
    sources = [
        vars(item)[key] for item in called for key in ("py_func", "_defn") if key in getattr(item, "__dict__", ())
    ]
    stamps = [item.__qualname__ + _file_digest(item.__code__.co_filename) for item in sources]
    if stamps:  # numba names the cache file after the function
        function.__qualname__ += "_" + hashlib.sha256("".join(stamps).encode()).hexdigest()[:12]
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, or no source file
        return numba.njit(**options)(function)
