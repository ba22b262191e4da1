"""From a template to the source of one numba function. Only a graph that is not in the cache comes here."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.link.numba.dispatch import basic as backend

from spillover.filters.numerics.algebra import put
from spillover.filters.runtime.cache import CodeCache, digest
from spillover.inference.sampling.graphs.template import Template

_OPERATIONS: dict[str, Any] = {}


def translated(template: Template, differentiated: int, version: str) -> Callable[..., Any]:
    """A Python function of (point, table) for numba to compile; `function.GraphFunction` says what it does."""
    # With fastmath, a seed could give other draws from a fresh compilation than from a cached one.
    with pytensor.config.change_flags(numba__cache=False, numba__fastmath=False, cxx=""):
        graph = _rewritten(template, differentiated)
        nodes = graph.toposort()
        with _operations_shared(version) as operation:
            operations = [operation(node.op, node=node)[0] for node in nodes]
    scope: dict[str, Any] = {"__name__": __package__, "np": np, "view": _view, "put": put}
    names: dict[Variable, str] = {}

    def name(variable: Variable) -> str:
        if variable not in names:
            names[variable] = f"v{len(names)}"
            if isinstance(variable, Constant):
                scope[names[variable]] = backend.numba_typify(variable.data, variable=variable)
        return names[variable]

    lines, position = [], 0
    for index, variable in enumerate(graph.inputs):
        if graph.clients[variable]:
            scope[f"type{index}"] = types.Array(from_dtype(np.dtype(variable.dtype)), variable.ndim, "C")
            origin = "point" if index < len(template.inputs) else "None"
            lines.append(f"{name(variable)} = view(type{index}, {origin}, table, {position})")
        position += 1 + variable.ndim
    for index, node in enumerate(nodes):
        scope[f"op{index}"] = operations[index]
        lines.append(f"{', '.join(map(name, node.outputs))} = op{index}({', '.join(map(name, node.inputs))})")
    outputs = list(map(name, graph.outputs))
    if differentiated:
        lines += _packing([(name(each), each.ndim) for each in graph.outputs[1:]])
        lines.append(f"return {outputs[0]}.item(), gradient")
    else:
        lines.append(f"return ({', '.join(outputs)},)")
    exec("\n    ".join(["def graph(point, table):", *lines]), scope)
    return scope["graph"]


def _packing(parts: list[tuple[str, int]]) -> list[str]:
    """Lines that join arrays, given by name and dimension, into one flat `gradient`."""
    sizes = " + ".join(f"{name}.size" if ndim else "1" for name, ndim in parts)
    lines = [f"gradient, filled = np.empty({sizes}), 0"]
    for name, ndim in parts:
        if ndim:
            lines.append(f"filled = put({name}, gradient, filled)")
        else:  # numba's loop over a strided array of no dimensions visits nothing
            lines += [f"gradient[filled] = {name}.item()", "filled += 1"]
    return lines


def _rewritten(template: Template, differentiated: int) -> FunctionGraph:
    outputs: Sequence[Variable] = template.outputs
    if differentiated:
        value = rewrite_pregrad(outputs[0])
        outputs = [value, *pt.grad(value, template.inputs[:differentiated], disconnected_inputs="ignore")]
    mode = get_mode("NUMBA").including("local_check_parameter_to_ninf_switch")
    inputs = [*template.inputs, *template.placeholders]
    results = [pytensor.Out(each, borrow=differentiated > 0) for each in outputs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # the loops then run one after the other
        return pytensor.function(inputs, results, mode=mode, on_unused_input="ignore").maker.fgraph


@contextmanager
def _operations_shared(version: str) -> Iterator[Callable[..., tuple[Any, str | None]]]:
    """Put our cache in place of PyTensor's, which is not safe from damage, and compiles every multiplication of a
    graph apart. Kinds of model have most of their operations in common."""

    def operation(op: Any, node: Any = None, **options: Any) -> tuple[Any, str | None]:
        function, key = backend.numba_funcify_and_cache_key(op, node=node, **options)
        if key is None or node is None:
            return function, key
        name = f"operation.{digest(key, [each.type for each in (*node.inputs, *node.outputs)], version)}"
        if name not in _OPERATIONS:
            if not isinstance(function, Dispatcher):
                function = _as_dispatcher(function)
            function._cache = CodeCache(name)
            _OPERATIONS[name] = function
        return _OPERATIONS[name], key

    theirs, backend.numba_funcify_ensure_cache = backend.numba_funcify_ensure_cache, operation
    try:
        yield operation
    finally:
        backend.numba_funcify_ensure_cache = theirs


def _as_dispatcher(function: Callable[..., Any]) -> Any:
    @backend.numba_njit
    def call(*arguments: Any) -> Any:
        return function(*arguments)

    return call


@intrinsic(prefer_literal=True)
def _view(typing_context: Any, array_type: Any, origin: Any, table: Any, position: Any) -> Any:
    """The array whose address and shape stand in the `table` from `position` on. The address counts from the array
    `origin`, if there is one. The view does not own its memory, so chains never contend for a reference count."""
    result = array_type.instance_type

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = context.make_array(table)(context, builder, arguments[2]).data
        address, *shape = (
            builder.load(cgutils.gep(builder, entries, position.literal_value + axis))
            for axis in range(1 + result.ndim)
        )
        if isinstance(origin, types.Array):
            start = context.make_array(origin)(context, builder, arguments[1]).data
            address = builder.add(address, builder.ptrtoint(start, address.type))
        item_size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(result.dtype)))
        strides: list[Any] = []
        stride = item_size
        for length in reversed(shape):
            strides.insert(0, stride)
            stride = builder.mul(stride, length)
        array = context.make_array(result)(context, builder)
        pointer = builder.inttoptr(address, array.data.type)
        populate_array(array, data=pointer, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
        return array._getvalue()

    return result(array_type, origin, table, position), generate
