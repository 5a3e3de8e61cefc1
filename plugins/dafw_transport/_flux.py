"""The limited flux through a row of faces: the only code that is compiled for each limiter.

The kernels call it through its address, so they are compiled once whatever the limiter.
"""

import math
import secrets
import threading
import types
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

import dafw
from dafw_transport._capture import fingerprint, frozen_copy

_POINTER = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.void(_POINTER, numba.intp, _POINTER, _POINTER, numba.intp)
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_compiled: dict[str, Any] = {}  # also keeps the machine code alive
_lock = threading.Lock()

# Stand-ins: each limiter's copy of the two templates below gets its own.
psi: Any = None
slope: Any = None


def _slope_from_psi(back: float, ahead: float) -> float:
    # Bounding |r| keeps psi finite. A psi that grows with r still gets its limit at back = 0.
    floor = abs(ahead) * 1e-30 + 1e-300
    safe = back if abs(back) > floor else math.copysign(floor, back)
    value = psi(ahead / safe)
    # Shrinking by a few last digits stops the rounding of r from pushing a face value below zero.
    return value * ((back if abs(value) < 1e15 else safe) * (1 - 2.0**-51))  # type: ignore[no-any-return]


def _fluxes(cells: Any, stride: int, courant: Any, flux: Any, count: int) -> None:
    # Face i lies between cells[i + stride] and cells[i + 2 * stride].
    for i in range(count):
        first, second, third, fourth = cells[i], cells[i + stride], cells[i + 2 * stride], cells[i + 3 * stride]
        number = courant[i]
        forward = number >= 0
        behind = first if forward else fourth
        upwind = second if forward else third
        downwind = third if forward else second
        flux[i] = number * (upwind + 0.5 * slope(upwind - behind, downwind - upwind))


def _bound(template: Any, name: str, **bindings: Any) -> Any:
    copy = types.FunctionType(template.__code__, {**template.__globals__, **bindings}, template.__name__)
    copy.__qualname__ = name  # numba names the cache file after it, so no two limiters share an index
    return copy


def flux_address(limiter: dafw.Limiter) -> int:
    """The address of the flux function for this limiter, compiled or loaded from the disk cache."""
    name, function = limiter.function()
    stamp = fingerprint(function)
    tag = f"{name}_{stamp or secrets.token_hex(12)}"
    with _lock:
        if tag not in _compiled:
            try:
                _compiled[tag] = _compile(name, function, tag, cache=stamp is not None)
            except (numba.core.errors.NumbaError, numba.core.errors.UnsupportedBytecodeError, TypeError) as error:
                lines = [line for line in str(error).splitlines() if line.strip() and "Failed in" not in line]
                raise dafw.InputError(
                    f"{type(limiter).__name__}.{name} cannot be compiled; it may use only numbers, arithmetic, "
                    f"min, max, abs, math, NumPy scalars and other such functions. numba says: {' '.join(lines[:2])}"
                ) from error
        return int(_compiled[tag].address)


def _compile(name: str, function: Any, tag: str, cache: bool) -> Any:
    inlined = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
    limited = frozen_copy(function, tag, inlined)
    if name == "psi":
        limited = inlined(_bound(_slope_from_psi, f"slope_{tag}", psi=limited))
    row = _bound(_fluxes, f"fluxes_{tag}", slope=limited)
    try:
        return numba.cfunc(_SIGNATURE, cache=cache, **_OPTIONS)(row)
    except (RuntimeError, OSError):  # no writable cache folder
        return numba.cfunc(_SIGNATURE, **_OPTIONS)(row)


@intrinsic  # type: ignore[untyped-decorator]
def call_fluxes(context: Any, address: Any, cells: Any, stride: Any, courant: Any, flux: Any, count: Any) -> Any:
    """Call a flux function from compiled code. `cells`, `courant` and `flux` are addresses too."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, cells, stride, courant, flux, count = arguments
        pointer = context.get_value_type(_POINTER)
        kind = ir.FunctionType(ir.VoidType(), [pointer, stride.type, pointer, pointer, count.type])
        cells, courant, flux = (builder.inttoptr(item, pointer) for item in (cells, courant, flux))
        builder.call(builder.inttoptr(address, kind.as_pointer()), [cells, stride, courant, flux, count])
        return context.get_dummy_value()

    return numba.void(*[numba.intp] * 6), generate
