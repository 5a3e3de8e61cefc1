"""Compiles a small loop around a scalar function: a limiter's, or the flux of a conservation law.

The kernels call such loops through their addresses, so they are compiled once whatever the function.
"""

import functools
import secrets
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.extending import intrinsic

import dafw
from dafw_transport._machinery.capture import bound_copy, fingerprint
from dafw_transport._machinery.half_slope import compiled_half_slope, inlined

POINTER = numba.types.CPointer(numba.float64)
_compiled: dict[str, Any] = {}  # also keeps the machine code alive
_lock = threading.Lock()


class Scalar(NamedTuple):
    """A user's function, and how templates get it."""

    title: str  # for messages
    kind: str
    function: Any
    called_as: str
    compiled: Callable[[str], Any]  # given a tag that keeps it apart from others


def bound_address(limiter: dafw.Limiter, signature: Any, *templates: Any) -> int:
    """The address of the last template, compiled for this limiter or loaded from the disk cache.

    A template may call `half_slope(back, ahead)`, and the templates before it.
    """
    name, function = limiter.function()
    compile_it = functools.partial(compiled_half_slope, name, function)
    return address_with(
        Scalar(
            f"{type(limiter).__name__}.{name}",
            kind=name,
            function=function,
            called_as="half_slope",
            compiled=compile_it,
        ),
        signature,
        templates,
    )


def address_with(scalar: Scalar, signature: Any, templates: Sequence[Any]) -> int:
    """The same for any scalar function of a user's."""
    if numba.config.DISABLE_JIT:
        raise dafw.DafwError(
            "the transport models need numba's compiler, which NUMBA_DISABLE_JIT has switched off; unset that variable"
        )
    stamp = fingerprint(scalar.function)
    tag = f"{templates[-1].__name__.strip('_')}_{scalar.kind}_{stamp or secrets.token_hex(12)}"
    with _lock:
        if tag not in _compiled:
            try:
                bindings = {scalar.called_as: scalar.compiled(tag)}
                _compiled[tag] = _compile(bindings, tag, signature, templates, cache=stamp is not None)
            except (numba.core.errors.NumbaError, numba.core.errors.UnsupportedBytecodeError, TypeError) as error:
                lines = [line for line in str(error).splitlines() if line.strip() and "Failed in" not in line]
                raise dafw.InputError(
                    f"{scalar.title} cannot be compiled; it may use only numbers, arithmetic, "
                    f"min, max, abs, math, NumPy scalars and other such functions. numba says: {' '.join(lines[:2])}"
                ) from error
        loop = _compiled[tag]
        return int(loop.library.get_pointer_to_function(loop.fndesc.llvm_cfunc_wrapper_name))


def _compile(bindings: dict[str, Any], tag: str, signature: Any, templates: Sequence[Any], cache: bool) -> Any:
    for template in templates[:-1]:
        bindings[template.__name__] = inlined(bound_copy(template, tag, bindings))
    last = bound_copy(templates[-1], tag, bindings)
    loop: Any = dafw.compiled(last, cache=cache, no_cpython_wrapper=True)
    loop.compile(signature)
    return loop.overloads[signature.args]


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
