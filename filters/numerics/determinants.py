"""log det(I - rho W) for every rho at once, from the traces of the powers of W.

    log det(I - rho W) = -sum_k rho^k tr(W^k) / k

The rows of W sum to at most one in size, so the traces settle, and the terms past the last are summed as if they had.
"""

from typing import Any

import numpy as np
from scipy import sparse

from spillover.filters.runtime.compiled import Array

ORDERS = np.arange(1.0, 201)
MOST_DENSE = 1000  # nodes
_FEWEST_PROBES, _PROBED_ENTRIES, _PROBED_ORDERS = 4, 200_000, 40


def traces(weights: sparse.csr_array) -> Array:
    """Of each of the `ORDERS`. Past `MOST_DENSE` nodes, those from the third on are Hutchinson's estimates."""
    size = weights.shape[0]
    if size <= MOST_DENSE:
        eigenvalues = np.linalg.eigvals(weights.toarray())
        return np.cumprod(np.tile(eigenvalues, (len(ORDERS), 1)), axis=0).real.sum(axis=1)
    count = max(_PROBED_ENTRIES // size, _FEWEST_PROBES)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (size, count))
    found = np.empty(len(ORDERS))
    moved = probes
    for order in range(_PROBED_ORDERS):
        moved = weights @ moved
        found[order:] = np.vdot(probes, moved) / count
    found[:2] = weights.trace(), weights.multiply(weights.T).sum()
    return found


def log_determinant(traces: Any, rho: Any, wrap: Any = np.asarray, xp: Any = np) -> Any:
    """For (..., order) `traces`. With ``wrap=ops.data`` and ``xp=pytensor.tensor``, `rho` may be a tensor."""
    settled = traces[..., -2:].mean(axis=-1)
    terms = wrap((traces - settled[..., None]) / ORDERS) * rho ** wrap(ORDERS)
    return wrap(settled) * xp.log1p(-rho) - terms.sum(axis=-1)
