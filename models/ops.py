"""The filters' kernels as PyTensor Ops, compiled into the same numba function as the rest of a model."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from scipy.special import gammaln

from spillover.filters import flat, poisson, softmax
from spillover.filters.compiled import source_version
from spillover.filters.transport import roots_of

SHARED_FROM = 10**6  # bytes


def data(values: Any) -> Any:
    """An array as a tensor.

    nutpie compiles code for each shared variable afresh on every run, but numba cannot cache a function
    that holds a constant of a megabyte. So small arrays are constants, and only large ones are shared.
    """
    array = np.array(values, dtype=np.float64, order="C")
    return pt.constant(array) if array.nbytes < SHARED_FROM else pytensor.shared(array, borrow=True, shape=array.shape)


class KernelOp(Op):
    """An Op that calls one numba kernel on float64 arrays."""

    __props__ = ()
    kernel: ClassVar[Callable[..., tuple[Any, ...]]]
    output_ndims: ClassVar[tuple[int, ...]]

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.output_ndims]
        return Apply(self, [pt.as_tensor(each).astype("float64") for each in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list[Any]]) -> None:
        for output, value in zip(outputs, type(self).kernel(*map(np.asarray, inputs)), strict=True):
            output[0] = value


@register_funcify_default_op_cache_key(KernelOp)
def _compile(op: KernelOp, **_: Any) -> tuple[Callable[..., Any], int]:
    kernel = type(op).kernel

    @numba_njit
    def call(*inputs: Any) -> Any:
        return kernel(*inputs)

    @numba_njit
    def call_for_one(*inputs: Any) -> Any:
        return kernel(*inputs)[0]

    return call if len(op.output_ndims) > 1 else call_for_one, source_version()


class _LogNormaliser(KernelOp):
    kernel, output_ndims = flat.log_normaliser, (0, 3, 2, 1, 2)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [
            *(cotangents[0] * gradient for gradient in outputs[1:]),
            grad_not_implemented(self, 4, inputs[4]),
        ]


class _TransportPullback(KernelOp):
    kernel, output_ndims = flat.transport_pullback, (2, 1, 2, 2)


class _Transport(KernelOp):
    kernel, output_ndims = flat.transport, (2, 0, 2, 3, 3, 1)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 4] * 2 + [False] * 4 for index in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        of_path, of_ratio = (
            output.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:2], cotangents[:2], strict=True)
        )
        gradients = _TransportPullback()(*inputs, outputs[0], *outputs[2:], of_path, of_ratio)
        return [*gradients, *(disconnected_type() for _ in inputs[4:])]


class _ExpectedCount(KernelOp):
    kernel, output_ndims = poisson.expected_count, (0, 2)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1], *(grad_not_implemented(self, index, inputs[index]) for index in (1, 2))]


class _MixPullback(KernelOp):
    kernel, output_ndims = softmax.pullback, (3,)


class _Mix(KernelOp):
    kernel, output_ndims = softmax.mix, (2, 2, 3, 3)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0, False, False, False] for index in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [_MixPullback()(*inputs[1:], *outputs, cotangents[0]), *(disconnected_type() for _ in inputs[1:])]


def mix(logits: Any, knots: np.ndarray, sources: np.ndarray, values: np.ndarray) -> Any:
    """(T, N): W y for each row of `values`, as `spillover.filters.softmax` computes it."""
    mixed = _Mix()(logits, data(knots), data(sources), data(softmax.arranged(values)))[0]
    return pt.specify_shape(mixed, values.shape[::-1]).T


def poisson_log_likelihood(path: Any, response: np.ndarray, design: np.ndarray, offset: np.ndarray) -> Any:
    """Of (T, N) counts, NaN where left out, whose log mean is `offset` plus the (T, K, N) `design` times `path`."""
    counts = np.nan_to_num(response)
    constant = data((counts * offset - gammaln(counts + 1)).sum())
    expected = _ExpectedCount()(path, data(design), data(np.where(np.isnan(response), -np.inf, offset)))[0]
    return (path * data(np.einsum("tkn,tn->tk", design, counts))).sum() - expected + constant


def log_normaliser(information: Any, potential: Any, transition: Any, step_sd: Any, covariance: np.ndarray) -> Any:
    """log Z of `spillover.filters.kalman`: the path integrated out, from a start of N(0, `covariance`)."""
    return _LogNormaliser()(information, potential, transition, step_sd, data(covariance))[0]


def transport(
    information: np.ndarray, potential: Any, transition: Any, step_sd: Any, covariance: np.ndarray, noise: Any
) -> tuple[Any, Any]:
    """The (T, S) path that `spillover.filters.transport` makes of `noise`, and its log prior-to-proposal ratio."""
    fixed = map(data, (information, covariance, *roots_of(information, covariance)))
    path, log_ratio, *_ = _Transport()(potential, transition, step_sd, noise, *fixed)
    return path[1:], log_ratio
