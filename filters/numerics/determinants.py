"""log det(I - rho W) for every rho at once, from the traces of the powers of W.

    log det(I - rho W) = -sum_k rho^k tr(W^k) / k

The rows of W sum to at most one in absolute value, so the traces are bounded. The series is cut off, and its remainder
is summed in closed form with every later trace set to the mean of the last two. For a small network the traces come
from the eigenvalues. For a large one they are Monte Carlo estimates z'W^k z from random sign vectors z (Hutchinson
1989; Barry and Pace 1999).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.runtime.compiled import Array, kernel

ORDERS = np.arange(1.0, 201)  # the powers k that are summed term by term; more matter only for rho near one
MOST_DENSE = 1000  # nodes up to which dense algebra, whose cost is cubic, is used
_PROBED_ENTRIES = 200_000  # nodes times random vectors; more reduce the Monte Carlo error, and cost more
_FEWEST_PROBES = 4  # random vectors, however large the network
_PROBED_ORDERS = 40  # powers that are estimated, at one sparse product each; higher ones repeat the last
_POWER_STEPS = 300  # for a spectral radius; a step at most halves an entry, so none underflows
_EDGE = 0.999  # of the range of rho; past it the log determinant is continued by a parabola, so that it stays finite
_STEEPNESS = 1 / (1 - _EDGE) ** 2  # that parabola's least curvature: the same as that of log(1 - rho) at the edge


class LogDeterminants(NamedTuple):
    """The term ``share_t log det(I - rho_t W_t)`` of a spatial lag model's log likelihood at each time step, where
    ``rho_t = intercept + slope x_t[column]``."""

    column: int
    intercept: float
    slope: float
    share: Array  # (T,), or empty if the model has no such term
    version: Array  # (T,) which of the traces each time step has; floats, which are all that the Ops pass
    traces: Array  # (V, order)


NO_DETERMINANTS = LogDeterminants(0, 0.0, 0.0, np.zeros(0), np.zeros(0), np.zeros((0, 0)))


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


def spectral_radius(weights: sparse.csr_array) -> float:
    """An upper bound, tight if no weight is negative: the Collatz-Wielandt ratio after power iteration."""
    sizes, vector = abs(weights), np.ones(weights.shape[0])
    typical = sizes.sum(axis=1).max(initial=0) or 1.0
    for _ in range(_POWER_STEPS):
        vector = vector + sizes @ vector / typical  # the shift keeps a bipartite network from oscillating
        vector /= vector.max()
    return float((sizes @ vector / vector).max()) or 1.0


def log_determinant(traces: Any, rho: Any, wrap: Any = np.asarray, xp: Any = np) -> Any:
    """From (..., order) `traces`. With ``wrap=ops.data`` and ``xp=pytensor.tensor``, `rho` may be a tensor."""
    limit = traces[..., -2:].mean(axis=-1)
    terms = wrap((traces - limit[..., None]) / ORDERS) * xp.expand_dims(rho, -1) ** wrap(ORDERS)
    return wrap(limit) * xp.log1p(-rho) - terms.sum(axis=-1)


@kernel
def expansion(traces: Array, rho: float) -> tuple[float, float, float]:
    """The log determinant for one network's `traces`, its slope in rho, and a curvature that is not negative."""
    inside = min(max(rho, -_EDGE), _EDGE)
    limit = (traces[-1] + traces[-2]) / 2
    value, slope, curvature = limit * math.log1p(-inside), -limit / (1 - inside), limit / (1 - inside) ** 2
    power, lower_power = 1.0, 0.0
    for k in range(len(traces)):
        term = traces[k] - limit
        value -= term * power * inside / (k + 1)
        slope -= term * power
        curvature += term * lower_power * k
        power, lower_power = power * inside, power
    beyond = rho - inside
    curvature = max(curvature, _STEEPNESS if beyond else 0.0)
    return value + beyond * (slope - beyond * curvature / 2), slope - beyond * curvature, curvature


@kernel
def along_path(rho: Array, share: Array, version: Array, traces: Array) -> tuple[Array, Array]:
    """The sum of the `LogDeterminants` at a (T,) path of rho, as an array of one, and its gradient."""
    total, gradient = np.zeros(1), np.empty(len(rho))
    for t in range(len(rho)):
        value, slope, _ = expansion(traces[int(version[t])], rho[t])
        total[0] += share[t] * value
        gradient[t] = share[t] * slope
    return total, gradient
