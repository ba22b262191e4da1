"""Q^-1 for each period under changes of rank one, by Sherman and Morrison's formula.

Applying each change would be limited by memory's speed. So a few are kept aside, and applied together by one product.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

from spillover.filters.runtime.compiled import Array, kernel, step

_MOST_PENDING = 32  # more make each entry dearer to read, and the products more efficient


def inverted(precisions: Array) -> Array:
    """By Cholesky's factor, which takes a third of the time of a general inverse."""
    found = np.empty(precisions.shape)
    for precision, out in zip(precisions, found, strict=True):
        lower, _ = lapack.dpotri(cholesky(precision.T, lower=True, check_finite=False), lower=True, overwrite_c=True)
        np.add(lower, lower.T, out=out)
        np.fill_diagonal(out, lower.diagonal())
    return found


def log_determinants(precisions: Array) -> Array:
    return np.array([2 * np.log(cholesky(each.T, check_finite=False).diagonal()).sum() for each in precisions])


class Inverses(NamedTuple):
    """Period k's is dense[k] - U diag(c) U', with U and c the first pending[k] of its `vectors` and `factors`."""

    dense: Array  # (K, N, N)
    vectors: Array  # (K, N, pending)
    factors: Array  # (K, pending)
    pending: Array  # (K,)

    @classmethod
    def of(cls, precisions: Array) -> "Inverses":
        periods, nodes, _ = precisions.shape
        kept = np.zeros((periods, nodes, _MOST_PENDING)), np.zeros((periods, _MOST_PENDING))
        return cls(inverted(precisions), *kept, np.zeros(periods, dtype=np.int64))


@step
def variance(inverses: Inverses, k: int, i: int, j: int, sign: float) -> float:
    """b' Q^-1 b, where b is one at i and `sign` at j."""
    dense, vectors = inverses.dense, inverses.vectors
    total = dense[k, i, i] + sign * (2 * dense[k, i, j] + sign * dense[k, j, j])
    for r in range(inverses.pending[k]):
        total -= inverses.factors[k, r] * (vectors[k, i, r] + sign * vectors[k, j, r]) ** 2
    return total


@kernel
def add(inverses: Inverses, k: int, i: int, j: int, sign: float, weight: float) -> None:
    """Add `weight` b b' to period k's Q."""
    dense, vectors, factors, count = inverses.dense[k], inverses.vectors[k], inverses.factors[k], inverses.pending[k]
    factor = weight / (1 + weight * variance(inverses, k, i, j, sign))
    earlier = np.dot(vectors, factors * (vectors[i] + sign * vectors[j]))
    for node in range(len(dense)):
        vectors[node, count] = dense[i, node] + sign * dense[j, node] - earlier[node]
    factors[count] = factor
    inverses.pending[k] = (count + 1) % _MOST_PENDING
    if count + 1 == _MOST_PENDING:
        dense -= np.dot(vectors * factors, vectors.T)
        factors *= 0
