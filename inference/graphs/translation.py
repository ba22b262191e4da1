"""From a template to the source of one numba function. Only a graph that is not in the cache comes here."""

from collections.abc import Callable, Sequence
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
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key, numba_typify

from spillover.filters.algebra import put
from spillover.filters.cache import CodeCache, digest
from spillover.inference.graphs.template import Template


def translated(template: Template, differentiated: int, version: str) -> Callable[..., Any]:
    """A Python function of (point, table) for numba to compile; `function.GraphFunction` says what it does."""
    # PyTensor's own cache is not safe from damage, and fastmath would let a seed give different draws.
    with pytensor.config.change_flags(numba__cache=False, numba__fastmath=False, cxx=""):
        graph = _rewritten(template, differentiated)
        operations = [_operation(node, version) for node in graph.toposort()]
    scope: dict[str, Any] = {"__name__": __package__, "np": np, "view": _view, "put": put}
    names: dict[Variable, str] = {}

    def name(variable: Variable) -> str:
        if variable not in names:
            names[variable] = f"v{len(names)}"
            if isinstance(variable, Constant):
                scope[names[variable]] = numba_typify(variable.data, variable=variable)
        return names[variable]

    lines, position = [], 0
    for index, variable in enumerate(graph.inputs):
        if graph.clients[variable]:
            scope[f"type{index}"] = types.Array(from_dtype(np.dtype(variable.dtype)), variable.ndim, "C")
            origin = "point" if index < len(template.inputs) else "None"
            lines.append(f"{name(variable)} = view(type{index}, {origin}, table, {position})")
        position += 1 + variable.ndim
    for index, node in enumerate(graph.toposort()):
        scope[f"op{index}"] = operations[index]
        lines.append(f"{', '.join(map(name, node.outputs))} = op{index}({', '.join(map(name, node.inputs))})")
    outputs = list(map(name, graph.outputs))
    if differentiated:
        lines.append(f"gradient, filled = np.empty({' + '.join(f'{each}.size' for each in outputs[1:])}), 0")
        lines += [f"filled = put({each}, gradient, filled)" for each in outputs[1:]]
        lines.append(f"return {outputs[0]}.item(), gradient")
    else:
        lines.append(f"return ({', '.join(outputs)},)")
    exec("\n    ".join(["def graph(point, table):", *lines]), scope)
    return scope["graph"]


def _rewritten(template: Template, differentiated: int) -> FunctionGraph:
    outputs: Sequence[Variable] = template.outputs
    if differentiated:
        value = rewrite_pregrad(outputs[0])
        outputs = [value, *pt.grad(value, template.inputs[:differentiated], disconnected_inputs="ignore")]
    mode = get_mode("NUMBA").including("local_check_parameter_to_ninf_switch")
    function = pytensor.function(
        [*template.inputs, *template.placeholders],
        [pytensor.Out(each, borrow=differentiated > 0) for each in outputs],
        mode=mode,
        on_unused_input="ignore",
    )
    return function.maker.fgraph


def _operation(node: Any, version: str) -> Any:
    """Kinds of model have most of their operations in common, so each is cached by itself too."""
    function, key = numba_funcify_and_cache_key(node.op, node=node)
    if key is not None and isinstance(function, Dispatcher):
        function._cache = CodeCache(f"operation.{digest(key, version)}")
    return function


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
        strides, stride = [], item_size
        for length in reversed(shape):
            strides.insert(0, stride)
            stride = builder.mul(stride, length)
        array = context.make_array(result)(context, builder)
        pointer = builder.inttoptr(address, array.data.type)
        populate_array(array, data=pointer, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
        return array._getvalue()

    return result(array_type, origin, table, position), generate
