"""Calling a compiled graph."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pymc
import pytensor
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from pytensor.graph.basic import Variable

from spillover.filters.runtime import sampler_callbacks
from spillover.filters.runtime.cache import CodeCache, digest, digest_of_sources
from spillover.filters.runtime.compiled import Array
from spillover.inference.sampling.graphs.template import Template
from spillover.models.pymc import ops

_VERSION = digest(
    digest_of_sources(Path(__file__).parent), Path(ops.__file__).read_bytes(), pymc.__version__, pytensor.__version__
)
_ARGUMENT_TYPES = sampler_callbacks.ARGUMENTS
_LOADED: dict[str, Any] = {}


class GraphFunction:
    """The `outputs` as a function of one flat point, which holds the `inputs` one after another.

    `inputs` maps each float64 variable to its shape. If some are `differentiated`, these must come first, and the
    function gives its one output as a float, and a flat gradient in them. A call releases the interpreter's lock,
    and any number of threads may share the function.
    """

    def __init__(
        self, inputs: dict[Variable, tuple[int, ...]], outputs: Sequence[Variable], differentiated: int = 0
    ) -> None:
        template = Template.of(list(inputs), outputs)
        table: list[int] = []
        self.size = 0
        for shape in inputs.values():
            table += [self.size * np.dtype(np.float64).itemsize, *shape]
            self.size += int(np.prod(shape))
        for array in template.data:
            table += [array.ctypes.data, *array.shape]
        self._data = template.data  # the table holds only their addresses
        self._table = np.array(table, dtype=np.int64)
        self._code = _compiled(template, differentiated)
        self._call = self._code.entry_point

    @cached_property
    def context(self) -> np.ndarray:
        """What `sampler_callbacks` need to call a function that is differentiated."""
        if self._code.signature.return_type != sampler_callbacks.RESULT:
            raise TypeError(f"A sampler cannot call a function that gives {self._code.signature.return_type}.")
        address = self._code.library.get_pointer_to_function(self._code.fndesc.mangled_name)
        return np.array([address, self._table.ctypes.data, len(self._table)])

    def __call__(self, point: Array) -> Any:
        point = np.ascontiguousarray(point, dtype=np.float64)
        if point.shape != (self.size,):
            raise ValueError(f"The point must have {self.size} entries, not the shape {point.shape}.")
        return self._call(point, self._table)


@global_compiler_lock
def _compiled(template: Template, differentiated: int) -> Any:
    if template.key is None:
        return _compiled_afresh(template, differentiated)
    name = f"graph.{digest(template.key, len(template.inputs), differentiated, _VERSION)}"
    if name not in _LOADED:
        stored = CodeCache(name)
        code = stored.load_overload(_ARGUMENT_TYPES, cpu_target.target_context)
        if code is None:
            code = _compiled_afresh(template, differentiated)
            stored.save_overload(_ARGUMENT_TYPES, code)
        _LOADED[name] = code
    return _LOADED[name]


def _compiled_afresh(template: Template, differentiated: int) -> Any:
    from spillover.inference.sampling.graphs.translation import translated

    function = numba.njit(translated(template, differentiated, _VERSION), nogil=True, no_cfunc_wrapper=True)
    function.compile(_ARGUMENT_TYPES)
    return function.overloads[_ARGUMENT_TYPES]
