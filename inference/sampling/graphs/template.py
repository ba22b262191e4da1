"""A graph with its data and its sizes taken out.

PyMC writes a panel's values and lengths into the graph, so no two panels share one. Here every part of a graph that
does not depend on its inputs is evaluated once, and becomes a further input of unknown length. What is left is the
same for all panels, and its description is the key to its compiled code.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarType
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.type import TensorType

from spillover.filters.runtime.cache import digest

# These stay in the graph: PyTensor's rewrites, such as that of log(1 + x), look for them.
_FORMULA_NUMBERS = (0, 0.5, 1, 2, np.inf)
# Their versions are in the key. An Op from anywhere else could change unnoticed.
_KNOWN_PACKAGES = ("pytensor", "pymc", "spillover")


@dataclass(frozen=True, eq=False)
class Template:
    """The `outputs` as a function of the `inputs` and of the `placeholders`, whose values are the `data`."""

    inputs: list[Variable]
    placeholders: list[Variable]
    outputs: list[Variable]
    data: list[np.ndarray]

    @classmethod
    def of(cls, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> "Template":
        varying, nodes = set(inputs), []
        for node in toposort(outputs, blockers=inputs):
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
                nodes.append(node)
        used = [each for node in nodes for each in _operands(node)] + list(outputs)
        fixed = [each for each in dict.fromkeys(used) if each not in varying and _is_numeric(each)]

        replaced = {each: _of_any_length(each) for each in inputs}
        placeholders, data = [], []
        for variable, value in zip(fixed, _evaluated(fixed), strict=True):
            if _is_formula_number(variable, value):
                replacement = pt.constant(value, dtype=value.dtype)
            else:
                replacement = _of_any_length(pt.as_tensor(variable))
                placeholders.append(replacement)
                data.append(value)
            replaced[variable] = (
                pt.scalar_from_tensor(replacement) if isinstance(variable.type, ScalarType) else replacement
            )
        for node in nodes:
            operands = [replaced.get(each, each) for each in _operands(node)]
            replaced.update(zip(node.outputs, _rebuilt(node, operands), strict=True))
        return cls([replaced[each] for each in inputs], placeholders, [replaced[each] for each in outputs], data)

    @cached_property
    def key(self) -> str | None:
        """Equal only for graphs that compute the same. None if that cannot be told."""
        try:
            return digest(_describe_graph([*self.inputs, *self.placeholders], self.outputs))
        except _Opaque:
            return None


def _operands(node: Any) -> list[Variable]:
    return node.inputs[:1] if isinstance(node.op, SpecifyShape) else node.inputs


def _rebuilt(node: Any, operands: list[Variable]) -> list[Variable]:
    """The node's outputs on other operands. Of a stated shape, only the axes of length one are kept."""
    if isinstance(node.op, SpecifyShape):
        axes = np.flatnonzero(node.outputs[0].type.broadcastable).tolist()
        return [pt.specify_broadcastable(operands[0], *axes)]
    return node.op.make_node(*operands).outputs


def _is_numeric(variable: Variable) -> bool:
    return isinstance(variable.type, TensorType | ScalarType)


def _is_formula_number(variable: Variable, value: np.ndarray) -> bool:
    is_single = isinstance(variable.type, ScalarType) or all(variable.type.broadcastable)
    if not is_single:
        return False
    # A whole number of full width counts something, and there may happen to be two of them.
    return abs(value.item()) <= 1 if value.dtype == np.int64 else abs(value.item()) in _FORMULA_NUMBERS


def _of_any_length(variable: Variable) -> Variable:
    return pt.tensor(dtype=variable.type.dtype, shape=[1 if each else None for each in variable.type.broadcastable])


def _evaluated(variables: list[Variable]) -> list[np.ndarray]:
    computed = [each for each in variables if each.owner]
    as_written = Mode(linker="py", optimizer=None)
    with np.errstate(all="ignore"):  # a switch evaluates the branch that it does not take, too
        values = dict(zip(computed, pytensor.function([], computed, mode=as_written)(), strict=True))
    for each in variables:
        if not each.owner:
            values[each] = each.get_value(borrow=True) if isinstance(each, SharedVariable) else each.data
    return [np.asarray(values[each], dtype=each.type.dtype, order="C") for each in variables]


class _Opaque(Exception):
    """The graph holds something whose behaviour its description would not determine."""


def _describe_graph(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> list[Any]:
    numbers = {each: number for number, each in enumerate(inputs)}

    def name(variable: Variable) -> Any:
        if variable in numbers:
            return numbers[variable]
        if not isinstance(variable, Constant):
            raise _Opaque
        value = np.asarray(variable.data).tolist() if _is_numeric(variable) else variable.data
        return repr(variable.type), repr(value)

    lines: list[Any] = [repr(each.type) for each in inputs]
    for node in toposort(outputs, blockers=inputs):
        operands = [name(each) for each in node.inputs]
        lines.append((_describe(node.op), operands, [repr(each.type) for each in node.outputs]))
        for each in node.outputs:
            numbers[each] = len(numbers)
    return [*lines, [name(each) for each in outputs]]


def _describe(value: Any) -> Any:
    """An Op, or one of the properties that define it."""
    if isinstance(value, tuple | list):
        return [_describe(each) for each in value]
    if not isinstance(value, pytensor.graph.Op):
        return repr(value)
    kind = type(value)
    # A bare OpFromGraph may have been given a gradient of its own.
    if kind.__module__.partition(".")[0] not in _KNOWN_PACKAGES or kind is OpFromGraph:
        raise _Opaque
    if getattr(sys.modules[kind.__module__], kind.__name__, None) is not kind:
        raise _Opaque
    properties = [getattr(value, name) for name in getattr(value, "__props__", ())]
    if isinstance(value, HasInnerGraph):
        properties += [getattr(value, "info", None), _describe_graph(value.inner_inputs, value.inner_outputs)]
    elif not hasattr(value, "__props__") and not isinstance(value, pytensor.scalar.ScalarOp):
        raise _Opaque
    return kind.__module__, kind.__qualname__, str(value), _describe(properties)
