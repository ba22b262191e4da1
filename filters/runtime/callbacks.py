"""Small functions of floats that a kernel calls by address, so that it is compiled once for all of them."""

import inspect
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spillover.filters.runtime import cache
from spillover.filters.runtime.compiled import CachedFunction

_RESULTS = types.float64, types.UniTuple(types.float64, 3)


class Callback:
    """A compiled function of floats that returns one float or three. It cannot make arrays, and may live anywhere."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @cached_property
    def _compiled(self) -> Any:
        source = inspect.getsourcefile(self.function)
        if source is None or not Path(source).is_file():
            raise TypeError(f"{self.function.__name__} must be defined in a file, which keys its compiled code.")
        captured = [each.cell_contents for each in self.function.__closure__ or ()]
        if not all(isinstance(each, Real) for each in captured):
            raise TypeError(f"{self.function.__name__} may capture only numbers, which can key its compiled code.")
        version = cache.digest(Path(source).read_bytes(), *map(repr, captured))
        dispatcher = CachedFunction(self.function, version, no_cpython_wrapper=True, _nrt=False, fastmath={"contract"})
        arguments = (types.float64,) * self.function.__code__.co_argcount
        dispatcher.compile(arguments)
        compiled = dispatcher.overloads[arguments]
        if compiled.signature.return_type not in _RESULTS:
            raise TypeError(f"{self.function.__name__} must return one float or three, such as 0.0 and not 0.")
        return compiled

    @cached_property
    def _address(self) -> int:
        return self._compiled.library.get_pointer_to_function(self._compiled.fndesc.mangled_name)

    def address(self, arguments: int, results: int) -> int:
        """For a caller that passes and takes so many floats. A mismatch would corrupt memory, so it is refused."""
        signature = self._compiled.signature
        if (len(signature.args), getattr(signature.return_type, "count", 1)) != (arguments, results):
            raise TypeError(f"{self.function.__name__} must take {arguments} floats and return {results}.")
        return self._address


def _call(result: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = list(arguments)
        pointer = builder.inttoptr(values[0], ir.PointerType(context.call_conv.get_function_type(result, kinds)))
        floats = [builder.extract_value(values[1], index) for index in range(len(kinds))]
        return context.call_conv.call_function(builder, pointer, result, kinds, floats)[1]

    return result(types.int64, arguments), generate


@intrinsic
def call_for_one(typing_context: Any, address: Any, arguments: Any) -> Any:
    return _call(_RESULTS[0], types.UniTuple(types.float64, len(arguments)))


@intrinsic
def call_for_three(typing_context: Any, address: Any, arguments: Any) -> Any:
    return _call(_RESULTS[1], types.UniTuple(types.float64, len(arguments)))
