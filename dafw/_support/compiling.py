"""numba compilation with a disk cache that is safe to rely on."""

import functools
import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, overload

import numba
import numpy as np

from dafw._support.code_cache import CodeCache
from dafw._support.fingerprint import file_digest
from dafw._support.signals import keep_signals_while_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

keep_signals_while_compiling()


def _name_after_callees(function: Any) -> None:
    """Stored runs know a compiled function by this name, which keeps them from resuming with an edited callee."""
    called: list[Any] = [function.__globals__.get(name) for name in function.__code__.co_names]
    sources = [
        vars(item)[key] for item in called for key in ("py_func", "_defn") if key in getattr(item, "__dict__", ())
    ]
    if stamps := [item.__qualname__ + file_digest(item.__code__.co_filename) for item in sources]:
        function.__qualname__ += "_" + hashlib.sha256("".join(stamps).encode()).hexdigest()[:12]


@overload
def compiled(function: Function, /, **options: Any) -> Function: ...
@overload
def compiled(**options: Any) -> Callable[[Function], Function]: ...
def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` for a plugin's kernels: it releases the GIL, and caches on disk where it can.

    The cache notices an edit to any function or constant that the kernel reaches, in whatever file.
    `cache=False` turns it off.
    """
    if function is None:
        return functools.partial(compiled, **options)
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # compiled code overflows and divides by zero quietly
    options = {"nogil": True, "error_model": "numpy"} | options
    cache = options.pop("cache", True)
    _name_after_callees(function)
    dispatcher = numba.njit(**options)(function)
    if cache:
        with suppress(RuntimeError, OSError, ValueError):  # no writable cache folder, or no source file
            dispatcher._cache = CodeCache(dispatcher)
    return dispatcher


def lean(function: Function) -> Function:
    """`compiled`, for a short loop that allocates nothing. Counting references would be most of a call's cost."""
    return compiled(function, _nrt=False)
