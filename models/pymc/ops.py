"""The filters' compiled kernels as PyTensor Ops, with their gradients, so that NUTS can differentiate through them."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from spillover.filters.gaussian import flat, pooled
from spillover.filters.gaussian.transport import roots_of
from spillover.filters.likelihoods import fused
from spillover.filters.likelihoods.expansion import RegressionData
from spillover.filters.numerics import determinants, products, softmax
from spillover.filters.runtime import cache

_SHARED_FROM = 10**6  # bytes; see `data`


def data(values: Any) -> Any:
    """An array as a tensor.

    For PyMC's own samplers small arrays are best as constants, but numba cannot cache a function that holds a
    constant of a megabyte. `fit` turns both kinds into arguments.
    """
    array = np.array(values, dtype=np.float64, order="C")
    return pt.constant(array) if array.nbytes < _SHARED_FROM else pytensor.shared(array, borrow=True, shape=array.shape)


class KernelOp(Op):
    """An Op that calls one kernel on float64 arrays, followed by any `constants`."""

    __props__ = ("constants",)
    kernel: ClassVar[Any]
    output_ndims: ClassVar[tuple[int, ...]]
    differentiable_inputs: ClassVar[int] = 0  # they come first, and so do these outputs
    differentiable_outputs: ClassVar[int] = 1

    def __init__(self, *constants: Any) -> None:
        self.constants = constants

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.output_ndims]
        return Apply(self, [pt.as_tensor(each).astype("float64") for each in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list[Any]]) -> None:
        arrays = (np.require(each, requirements=["C", "W"]) for each in inputs)
        found = type(self).kernel(*arrays, *self.constants)
        for output, value in zip(outputs, found if len(outputs) > 1 else [found], strict=True):
            output[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [
            [i < self.differentiable_inputs and j < self.differentiable_outputs for j in range(len(node.outputs))]
            for i in range(len(node.inputs))
        ]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        fixed = inputs[self.differentiable_inputs :]
        return [*self.gradients(inputs, outputs, cotangents), *(disconnected_type() for _ in fixed)]

    def gradients(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """By default the kernel returns one number, and then its gradients."""
        return [cotangents[0][0] * gradient for gradient in outputs[1:]]


@intrinsic
def _plain(typing_context: Any, arguments: Any) -> Any:
    """A tuple with its arrays C-contiguous and writable, so that one compiled kernel serves every graph."""
    plain = types.Tuple([types.Array(each.dtype, each.ndim, "C") for each in arguments])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = []
        for index, (given, wanted) in enumerate(zip(arguments, plain, strict=True)):
            array = builder.extract_value(values[0], index)
            if given.layout == "C":
                context.nrt.incref(builder, given, array)
            else:
                array = context.compile_internal(builder, _copy, wanted(given), [array])
            arrays.append(array)
        return context.make_tuple(builder, plain, arrays)

    return plain(arguments), generate


def _copy(array: np.ndarray) -> np.ndarray:
    return array.copy()


@register_funcify_default_op_cache_key(KernelOp)
def _compile(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], int]:
    kernel, constants = type(op).kernel, op.constants
    # Code from PyTensor's cache calls the kernel by name, so it must be there first.
    kernel.load(*(np.empty((1,) * each.ndim) for each in node.inputs), *constants)

    @numba_njit
    def call(*inputs: Any) -> Any:
        return kernel(*_plain(inputs), *constants)

    return call, int(cache.VERSION, 16)


def _or_zeros(outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
    """The cotangents of the first two outputs, of which a graph may use only one."""
    pairs = zip(outputs[:2], cotangents[:2], strict=True)
    return [output.zeros_like() if isinstance(each.type, DisconnectedType) else each for output, each in pairs]


class _LogNormaliser(KernelOp):
    kernel = flat.log_normaliser
    output_ndims = (1, 3, 2, 1, 2)
    differentiable_inputs = 4


class _TransportPullback(KernelOp):
    kernel = flat.transport_pullback
    output_ndims = (2, 1, 2, 2)


class _Transport(KernelOp):
    kernel = flat.transport
    output_ndims = (2, 1, 2, 3, 3, 1)
    differentiable_inputs = 4
    differentiable_outputs = 2

    def gradients(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        of_path, of_ratio = _or_zeros(outputs, cotangents)
        return _TransportPullback(*self.constants)(*inputs, outputs[0], *outputs[2:], of_path, of_ratio)


class _FusedLikelihood(KernelOp):
    kernel = fused.log_likelihood
    output_ndims = (1, 2, 2, 1, 2, 1, 1, 1, 1)
    differentiable_inputs = 8


class _PooledPullback(KernelOp):
    kernel = pooled.pullback
    output_ndims = (1, 2, 2, 2)


class _Pooled(KernelOp):
    kernel = pooled.standardised
    output_ndims = (2, 1, 2)
    differentiable_inputs = 4
    differentiable_outputs = 2

    def gradients(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        sds, standard, _, potential = inputs
        return _PooledPullback()(sds, standard, potential, outputs[0], outputs[2], *_or_zeros(outputs, cotangents))


class _MixPullback(KernelOp):
    kernel = softmax.pullback
    output_ndims = (3,)


class _Mix(KernelOp):
    kernel = softmax.mix
    output_ndims = (2, 2, 3, 3)
    differentiable_inputs = 1

    def gradients(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [_MixPullback()(*inputs[1:], *outputs, cotangents[0])]


class _Scatter(KernelOp):
    kernel = products.scatter
    output_ndims = (2,)


class _Gather(KernelOp):
    kernel = products.gather
    output_ndims = (2,)
    differentiable_inputs = 1

    def gradients(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [_Scatter()(cotangents[0], *inputs[1:])]


class _LogDeterminants(KernelOp):
    kernel = determinants.along_path
    output_ndims = (1, 1)
    differentiable_inputs = 1


def gather(values: Any, networks: products.StackedNetworks) -> Any:
    """W_t y_t at each time step."""
    return _Gather()(values, *map(data, networks))


def log_determinants(given: determinants.LogDeterminants, path: Any) -> Any:
    """Their sum over the time steps, under a (T, K) path of states."""
    rho = data(given.intercept) + data(given.slope) * path[:, given.column]
    return _LogDeterminants()(rho, *map(data, (given.share, given.version, given.traces)))[0][0]


def pooled_effects(sds: Any, standard: Any, information: Any, potential: Any) -> tuple[Any, Any]:
    """The (E, N) effects that `filters.gaussian.pooled` makes of `standard`, and their log density."""
    effects, log_density, _ = _Pooled()(sds, standard, information, potential)
    return effects, log_density[0]


def mix(logits: Any, knots: np.ndarray, sources: np.ndarray, values: np.ndarray) -> Any:
    """(T, N): W y at each time step, as `filters.numerics.softmax` computes it."""
    return _Mix()(logits, data(knots), data(sources), data(softmax.arranged(values)))[0].T


class Whitened(NamedTuple):
    """Errors that are multiplied by I - rho W for each network, and then by the (T, N) `scale`."""

    scale: np.ndarray
    rhos: Sequence[Any] = ()
    networks: Sequence[Sequence[Any]] = ()  # each one's W at each time step

    def edges(self) -> products.StackedNetworks:
        """Its `version` is by time step and network."""
        if not self.networks:
            return products.StackedNetworks(np.zeros((len(self.scale), 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
        found = products.StackedNetworks.by_step([*chain(*self.networks)], self.scale.shape[1])
        return found._replace(version=found.version.reshape(len(self.networks), -1).T)


def fused_log_likelihood(
    family: int,
    regression: RegressionData,
    path: Any,
    *,
    deviation: Any = None,
    loading: tuple[Any, np.ndarray] | None = None,
    whitened: Whitened | None = None,
    shift: Any = None,
    precisions: tuple[Any, Any] | None = None,
    shape: Any = 0.0,
    zero_share: Any = 0.0,
) -> Any:
    """The terms of the observations' log likelihood that hold the predictor; see `filters.likelihoods.fused`. A
    `loading` comes with the mask of the columns that it multiplies."""
    absent, whitened = data(np.zeros((0, 0))), whitened or Whitened(np.zeros((0, 0)))
    by_node, is_loaded = loading or (data([]), np.zeros(0))
    return _FusedLikelihood()(
        path,
        absent if deviation is None else deviation,
        by_node,
        absent if shift is None else shift,
        *(precisions or [data([])] * 2),
        pt.stack([shape, zero_share]),
        pt.stack(list(whitened.rhos)) if whitened.rhos else data([]),
        data(np.nan_to_num(regression.response)),
        data(~np.isnan(regression.response)),
        data(regression.design),
        data(regression.offset),
        *map(data, (is_loaded, whitened.scale, *whitened.edges(), [family])),
    )[0][0]


def log_normaliser(information: Any, potential: Any, transition: Any, step_sd: Any, covariance: np.ndarray) -> Any:
    """log Z of `filters.gaussian.kalman`: the path integrated out, from a start of N(0, `covariance`)."""
    op = _LogNormaliser(flat.zeros_for(len(covariance)))
    return op(information, potential, transition, step_sd, data(covariance))[0][0]


def transport(
    information: np.ndarray, potential: Any, transition: Any, step_sd: Any, covariance: np.ndarray, noise: Any
) -> tuple[Any, Any]:
    """The (T, S) path that `filters.gaussian.transport` makes of `noise`, and its log prior-to-proposal ratio."""
    fixed = map(data, (information, covariance, *roots_of(information, covariance)))
    path, log_ratio, *_ = _Transport(flat.zeros_for(len(covariance)))(potential, transition, step_sd, noise, *fixed)
    return path[1:], log_ratio[0]
