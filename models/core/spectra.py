"""The size of an operator: its spectral radius and its norm.

The spectral radius is that of the companion matrix (Lütkepohl 2005). Below 1, every disturbance dies out. It is found

1. from the eigenvalues of W, if the operator is a polynomial in one network: each gives a scalar autoregression;
2. or else from the dense companion matrix, if that is small;
3. or else from the growth of a simulated response, as in the power method.

The norm of a large operator is found by power iteration too.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import repeat

import numpy as np
from scipy import sparse

from spillover.filters.numerics.elementary import TINY
from spillover.models.core.propagation import Matrix, Operator, Propagation, responses
from spillover.models.core.summaries import long_run_factor

# Eigenvalues cost the cube of a matrix's size, which these limits keep cheap.
_SMALL = 30  # the size of a dense matrix that is decomposed for each draw
_MOST_SPECTRUM = 1000  # nodes of a network that is decomposed once
_SHORT = 3  # lags of the scalar autoregression that is solved for each draw and eigenvalue
# Iterations, which trade time against accuracy when the leading eigenvalues are close.
_STEPS = 120  # of a simulated response
_STEPS_PER_LAG = 8  # or this many for each lag, so that every quarter of the response spans the longest twice
_ITERATIONS = 40  # for the norm
_TOLERANCE = 1e-4  # of the contemporaneous solve in each, which is far below their own error
_START_OFFSET = 0.3  # tilts the random start towards the constant vector, which tends to lead for positive weights


class _Held:
    """A matrix as a cache's key."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix

    def __hash__(self) -> int:
        return id(self.matrix)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.matrix is self.matrix


@lru_cache(maxsize=2)
def _spectrum(held: _Held) -> np.ndarray:
    values = np.linalg.eigvals(held.matrix.toarray())
    return np.unique(values[values.imag >= 0].round(13))


def _companion_radius(blocks: list[np.ndarray]) -> np.ndarray:
    """For (..., n, n) coefficients of each lag."""
    top = np.concatenate(blocks, axis=-1)
    if (size := top.shape[-1]) == 1:
        return np.abs(top[..., 0, 0])
    below = np.broadcast_to(np.eye(size - top.shape[-2], size), (*top.shape[:-2], size - top.shape[-2], size))
    return np.abs(np.linalg.eigvals(np.concatenate([top, below], axis=-2))).max(axis=-1)


def spectral_radius(operator: Operator) -> np.ndarray:
    """(draw,): the factor by which a disturbance grows per time step in the long run."""
    orders = range(1, operator.reach + 1)
    network = replace(operator, terms=[term._replace(order=1) for term in operator.terms]).shared_network
    if not orders:
        return np.zeros(operator.count)
    if network is not None and operator.size <= _MOST_SPECTRUM and len(orders) <= _SHORT:
        values = _spectrum(_Held(network))
        blocks = np.zeros((1 + len(orders), operator.count, len(values), 1, 1), dtype=values.dtype)
        for term in operator.terms:
            blocks[term.order, ..., 0, 0] += term.scale * values**term.hops
        return _companion_radius(list(blocks[1:] / (1 - blocks[0]))).max(axis=1)
    if operator.size * len(orders) <= _SMALL:
        identity = np.eye(operator.size)[None]
        return _companion_radius([operator.solve(operator.apply(order, identity)) for order in orders])
    operator = replace(operator, tolerance=_TOLERANCE)
    start = np.random.default_rng(0).random((1, operator.size, 1))
    with np.errstate(all="ignore"):
        simulated = responses(repeat(operator, max(_STEPS, _STEPS_PER_LAG * len(orders))), start)
        return long_run_factor(np.array([np.abs(each).max(axis=(1, 2)) for each in simulated]))


def growth_at(propagation: Propagation, position: int) -> np.ndarray:
    return spectral_radius(next(propagation.at([position])))


def operator_norm(operator: Operator) -> np.ndarray:
    """(draw,): the sum over the lags of the largest singular value. Below 1, no disturbance can ever grow."""
    operator = replace(operator, tolerance=_TOLERANCE)
    total = np.zeros(operator.count)
    for order in sorted({term.order for term in operator.terms} - {0}):
        if operator.size <= _SMALL:
            total += np.linalg.norm(operator.apply_transpose(order, np.eye(operator.size)[None]), 2, axis=(1, 2))
            continue
        vector = _START_OFFSET + np.random.default_rng(0).standard_normal((1, operator.size, 1))
        for _ in range(_ITERATIONS):
            vector = vector / np.fmax(np.linalg.norm(vector, axis=1, keepdims=True), TINY)
            vector = operator.apply_transpose(order, operator.solve(operator.apply(order, vector)))
        total += np.sqrt(np.linalg.norm(vector[..., 0], axis=1))
    return total


def norm(matrix: Matrix) -> np.ndarray:
    """The largest singular value of a network, or of each draw of one."""
    if not sparse.issparse(matrix):
        return np.linalg.norm(matrix, 2, axis=(1, 2))
    shared = sparse.csr_array(matrix)
    if shared.shape[0] <= _SMALL or not shared.count_nonzero():
        return np.array([np.linalg.norm(shared.toarray(), 2) if shared.count_nonzero() else 0.0])
    from scipy.sparse.linalg import svds

    return svds(shared, 1, return_singular_vectors=False, rng=0)
