"""Products with a (T, K, N) design whose coefficients are a time step's factor times a node's, and with a network.

The first three are the derivatives of one number, ``sum design[t, k, i] by_step[t, k] by_node[k, i] values[t, i]``,
so each is the others' adjoint. None copies the design.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.numerics.algebra import long_dot
from spillover.filters.runtime.compiled import Array, kernel


@kernel
def predictor(design: Array, by_step: Array, by_node: Array) -> Array:
    """(T, N): the sum over the columns."""
    n_steps, columns, nodes = design.shape
    out = np.zeros((n_steps, nodes))
    for t in range(n_steps):
        for k in range(columns):
            factor = by_step[t, k]
            if factor != 0:
                for i in range(nodes):
                    out[t, i] += design[t, k, i] * factor * by_node[k, i]
    return out


@kernel
def step_sums(design: Array, by_node: Array, values: Array) -> Array:
    """(T, K): the sum over the nodes."""
    n_steps, columns, nodes = design.shape
    out, product = np.empty((n_steps, columns)), np.empty(nodes)
    for t in range(n_steps):
        for k in range(columns):
            for i in range(nodes):
                product[i] = by_node[k, i] * values[t, i]
            out[t, k] = long_dot(design[t, k], product)
    return out


@kernel
def node_sums(design: Array, by_step: Array, values: Array) -> Array:
    """(K, N): the sum over the time steps."""
    n_steps, columns, nodes = design.shape
    out = np.zeros((columns, nodes))
    for t in range(n_steps):
        for k in range(columns):
            factor = by_step[t, k]
            if factor != 0:
                for i in range(nodes):
                    out[k, i] += design[t, k, i] * factor * values[t, i]
    return out


@kernel
def node_grams(design: Array, by_step: Array, weight: Array) -> Array:
    """(K, K, N): each node's X' diag(weight) X, for the columns times `by_step`."""
    n_steps, columns, nodes = design.shape
    out = np.zeros((columns, columns, nodes))
    for t in range(n_steps):
        for k in range(columns):
            for j in range(k + 1):
                factor = by_step[t, k] * by_step[t, j]
                if factor != 0:
                    for i in range(nodes):
                        out[k, j, i] += factor * weight[t, i] * design[t, k, i] * design[t, j, i]
    for k in range(columns):
        for j in range(k):
            for i in range(nodes):
                out[j, k, i] = out[k, j, i]
    return out


def versions(networks: Sequence[sparse.csr_array | None], nodes: int) -> tuple[list[sparse.csr_array], Array]:
    """The distinct matrices, and which of them each time step has. None is a network without edges."""
    distinct = {id(each): each for each in networks}
    index = {key: place for place, key in enumerate(distinct)}
    matrices = [sparse.csr_array((nodes, nodes)) if each is None else each for each in distinct.values()]
    return matrices, np.array([index[id(each)] for each in networks])


class StackedNetworks(NamedTuple):
    """Each time step's W, as one of V stacked CSR matrices. Indices are floats, which are all that the Ops pass."""

    version: Array  # (T,)
    pointers: Array  # (V, N + 1)
    sources: Array
    weights: Array

    @classmethod
    def by_step(cls, networks: Sequence[sparse.csr_array | None], nodes: int) -> "StackedNetworks":
        matrices, version = versions(networks, nodes)
        starts = np.cumsum([0, *(each.nnz for each in matrices)])
        return cls(
            np.asarray(version, dtype=float),
            np.array([each.indptr + start for each, start in zip(matrices, starts, strict=False)], dtype=float),
            np.concatenate([each.indices for each in matrices], dtype=float),
            np.concatenate([each.data for each in matrices], dtype=float),
        )


@kernel
def gather(values: Array, version: Array, pointers: Array, sources: Array, weights: Array) -> Array:
    """W_t y_t at each time step, for (T, N) values y."""
    out = np.empty(values.shape)
    for t in range(len(values)):
        own = pointers[int(version[t])]
        for i in range(values.shape[1]):
            total = 0.0
            for edge in range(np.uint64(own[i]), np.uint64(own[i + 1])):
                total += weights[edge] * values[t, np.uint32(sources[edge])]
            out[t, i] = total
    return out


@kernel
def scatter(values: Array, version: Array, pointers: Array, sources: Array, weights: Array) -> Array:
    """`gather` with W_t transposed."""
    out = np.zeros(values.shape)
    for t in range(len(values)):
        own = pointers[int(version[t])]
        for i in range(values.shape[1]):
            value = values[t, i]
            for edge in range(np.uint64(own[i]), np.uint64(own[i + 1])):
                out[t, np.uint32(sources[edge])] += weights[edge] * value
    return out
