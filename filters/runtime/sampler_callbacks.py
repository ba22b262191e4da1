"""C functions through which a sampler calls any compiled log density, with no Python between them.

They are compiled once for all models. The `context` is the address of three integers: the address of the density's
code, that of its table of data, and the table's length. Pointers are passed as integers.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from spillover.filters.runtime.compiled import CachedFunction

ARGUMENTS = types.float64[::1], types.int64[::1]  # of a density: the point and the table
RESULT = types.Tuple([types.float64, types.float64[::1]])  # its value and its gradient
_FAILED = 1  # a positive status makes the sampler reject the point, and count a divergence


@intrinsic
def _pointer(typing_context: Any, address: Any, kind: Any) -> Any:
    result = types.CPointer(kind.instance_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(result))

    return result(types.int64, kind), generate


@intrinsic
def _call_density(typing_context: Any, address: Any, point: Any, table: Any) -> Any:
    """Whether it raised an error, and otherwise its result."""
    both = types.Tuple([types.boolean, RESULT])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer = builder.inttoptr(values[0], ir.PointerType(convention.get_function_type(RESULT, ARGUMENTS)))
        status, result = convention.call_function(builder, pointer, RESULT, ARGUMENTS, values[1:])
        safe = builder.select(status.is_error, context.get_constant_null(RESULT), result)
        return context.make_tuple(builder, both, [status.is_error, safe])

    return both(types.int64, *ARGUMENTS), generate


def _log_density(size: int, point: int, gradient: int, value: int, context: int) -> int:
    code, table, length = carray(_pointer(context, np.int64), 3)
    failed, (found, slopes) = _call_density(
        code, carray(_pointer(point, np.float64), size), carray(_pointer(table, np.int64), length)
    )
    if failed:
        return _FAILED
    _pointer(value, np.float64)[0] = found
    out, is_finite = _pointer(gradient, np.float64), abs(found) < np.inf
    for i in range(size):
        out[i] = slopes[i]
        is_finite &= abs(slopes[i]) < np.inf
    return 0 if is_finite else _FAILED


def _keep_point(size: int, kept: int, point: int, out: int, context: int) -> int:
    source, target = _pointer(point, np.float64), _pointer(out, np.float64)
    for i in range(size):
        target[i] = source[i]
    return 0


@cache
def _compiled(function: Any) -> Any:
    dispatcher = CachedFunction(function, no_cfunc_wrapper=False, _nrt=True, fastmath=False)
    arguments = (types.int64,) * function.__code__.co_argcount
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def addresses() -> tuple[int, int]:
    """Of the log density with its gradient, and of the function that copies a point into the trace."""
    density, keeper = (
        each.library.get_pointer_to_function(each.fndesc.llvm_cfunc_wrapper_name)
        for each in map(_compiled, (_log_density, _keep_point))
    )
    return density, keeper
