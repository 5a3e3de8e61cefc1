"""Compiles a small loop around a limiter's scalar function.

The kernels call such loops through their addresses, so they are compiled once whatever the limiter.
"""

import contextlib
import functools
import hashlib
import math
import secrets
import threading
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

import dafw
from dafw_transport._capture import fingerprint, frozen_copy
from dafw_transport._limiters import HALF_SLOPES

POINTER = numba.types.CPointer(numba.float64)
_MOST_RATIO = 1e30
_compiled: dict[str, Any] = {}  # also keeps the machine code alive
_lock = threading.Lock()

limited: Any = None  # a stand-in: each limiter's copy of the two functions below gets its own


def _typed_clamp(_: Any, value: Any, most: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value, most), kind = arguments, ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        for name, limit in (("minnum", most), ("maxnum", builder.fneg(most))):
            value = builder.call(builder.module.declare_intrinsic(f"llvm.{name}", [value.type], kind), [value, limit])
        return value

    return numba.float64(numba.float64, numba.float64), generate


_clamped = intrinsic(_typed_clamp)  # NaN becomes the upper limit. As tests, the same takes twice the instructions.


def _half_of_slope(back: float, ahead: float) -> float:
    return 0.5 * limited(back, ahead)  # type: ignore[no-any-return]


def _half_from_psi(back: float, ahead: float) -> float:
    ratio = _clamped(ahead / back, _MOST_RATIO)
    # A psi that grows with r still gets its limit at back = 0. For any other, the compiler drops this.
    if max(abs(limited(_MOST_RATIO)), abs(limited(-_MOST_RATIO))) > 1e15 and abs(ratio) == _MOST_RATIO:
        back = ahead * math.copysign(1 / _MOST_RATIO, ratio)
    # Shrinking by a few last digits stops the rounding of r from pushing a face value below zero.
    return limited(ratio) * (back * (0.5 - 2.0**-52))  # type: ignore[no-any-return]


@functools.cache
def _own_digest() -> str:
    """Of the files that go into every loop. numba's cache watches only the loop's own file."""
    digest = hashlib.sha256()
    for name in ("_binding.py", "_vectors.py"):
        with contextlib.suppress(OSError):
            digest.update(Path(__file__).with_name(name).read_bytes())
    return digest.hexdigest()[:8]


def _bound(template: Any, tag: str, bindings: dict[str, Any]) -> Any:
    copy = types.FunctionType(template.__code__, {**template.__globals__, **bindings}, template.__name__)
    copy.__qualname__ += f"_{tag}"  # numba names the cache file after it, so no two limiters share an index
    return copy


def bound_address(limiter: dafw.Limiter, signature: Any, *templates: Any) -> int:
    """The address of the last template, compiled for this limiter or loaded from the disk cache.

    A template may call `half_slope(back, ahead)`, and the templates before it.
    """
    name, function = limiter.function()
    stamp = fingerprint(function)
    tag = f"{templates[-1].__name__}_{name}_{stamp or secrets.token_hex(12)}_{_own_digest()}"
    with _lock:
        if tag not in _compiled:
            try:
                _compiled[tag] = _compile(name, function, tag, signature, templates, cache=stamp is not None)
            except (numba.core.errors.NumbaError, numba.core.errors.UnsupportedBytecodeError, TypeError) as error:
                lines = [line for line in str(error).splitlines() if line.strip() and "Failed in" not in line]
                raise dafw.InputError(
                    f"{type(limiter).__name__}.{name} cannot be compiled; it may use only numbers, arithmetic, "
                    f"min, max, abs, math, NumPy scalars and other such functions. numba says: {' '.join(lines[:2])}"
                ) from error
        return int(_compiled[tag].address)


def _compile(name: str, function: Any, tag: str, signature: Any, templates: Sequence[Any], cache: bool) -> Any:
    def inlined(function: Any, fastmath: Any = False) -> Any:
        return numba.njit(
            function,
            forceinline=True,
            no_cpython_wrapper=True,
            no_cfunc_wrapper=True,
            error_model="numpy",
            fastmath=fastmath,
        )

    # The limiter is copied into several loops that must round alike, so the compiler gets few liberties. "arcp"
    # turns a division by a constant into a product, and two calls of psi can share no other divisor.
    if function in HALF_SLOPES:
        half = frozen_copy(HALF_SLOPES[function], tag, lambda part: inlined(part, {"contract"}))
    else:
        own = frozen_copy(function, tag, lambda part: inlined(part, name == "psi" and {"arcp"}))
        half = inlined(_bound(_half_from_psi if name == "psi" else _half_of_slope, tag, {"limited": own}))
    bindings = {"half_slope": half}
    for template in templates[:-1]:
        bindings[template.__name__] = inlined(_bound(template, tag, bindings))
    last = _bound(templates[-1], tag, bindings)
    try:
        return numba.cfunc(signature, cache=cache, error_model="numpy")(last)
    except (RuntimeError, OSError):  # no writable cache folder
        return numba.cfunc(signature, error_model="numpy")(last)


def caller(signature: Any) -> Any:
    """call(address, arguments), for compiled code to call a loop of this signature. Pointers are given as addresses."""
    given = numba.types.Tuple([numba.intp if kind == POINTER else kind for kind in signature.args])

    def typed(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kinds = [context.get_value_type(kind) for kind in signature.args]
            items = [builder.extract_value(values[1], number) for number in range(len(kinds))]
            items = [
                item if item.type == kind else builder.inttoptr(item, kind)
                for item, kind in zip(items, kinds, strict=True)
            ]
            builder.call(builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), kinds).as_pointer()), items)
            return context.get_dummy_value()

        return numba.void(numba.intp, given), generate

    return intrinsic(typed)
