"""log det(I - rho W) for every rho at once, from the traces of the powers of W.

    log det(I - rho W) = -sum_k rho^k tr(W^k) / k

The rows of W sum to at most one in absolute value, so the traces are bounded. The series is cut off, and its remainder
is summed in closed form with every later trace set to the mean of the last two. For a small network the traces come
from the eigenvalues. For a large one they are Monte Carlo estimates z'W^k z from random sign vectors z (Hutchinson
1989; Barry and Pace 1999).
"""

from typing import Any

import numpy as np
from scipy import sparse

from spillover.filters.runtime.compiled import Array

ORDERS = np.arange(1.0, 201)  # the powers k that are summed term by term; more matter only for rho near one
MOST_DENSE = 1000  # nodes up to which dense algebra, whose cost is cubic, is used
_PROBED_ENTRIES = 200_000  # nodes times random vectors; more reduce the Monte Carlo error, and cost more
_FEWEST_PROBES = 4  # random vectors, however large the network
_PROBED_ORDERS = 40  # powers that are estimated, at one sparse product each; higher ones repeat the last


def traces(weights: sparse.csr_array) -> Array:
    """tr(W^k) for each of the `ORDERS`. Past `MOST_DENSE` nodes, those from the third on are estimates."""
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
    """From (..., order) `traces`. With ``wrap=ops.data`` and ``xp=pytensor.tensor``, `rho` may be a tensor."""
    limit = traces[..., -2:].mean(axis=-1)
    terms = wrap((traces - limit[..., None]) / ORDERS) * rho ** wrap(ORDERS)
    return wrap(limit) * xp.log1p(-rho) - terms.sum(axis=-1)
