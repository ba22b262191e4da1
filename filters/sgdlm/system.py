"""The simultaneous system: its regressors, its cycles, and the solution of (I - Gamma) y = b."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spillover.filters.numerics.elementary import TINY
from spillover.filters.runtime.compiled import Array, kernel

_DENSE_UP_TO = 30  # series; the dense solver's cost is cubic, so larger systems are solved iteratively
_RESIDUAL = 1e-8  # the relative residual at which the iteration has converged, far below Monte Carlo error
_MOST_ITERATIONS = 200  # after which a draw falls back on the dense solver


class Lags(NamedTuple):
    """Which regressors are lagged series: (Q, P - K) each, with the series -1 for the others."""

    series: Array
    order: Array


def design(lags: Lags, parents: Array, exogenous: Array, recent: Array, current: Array) -> Array:
    """The regression vectors F of some equations, (..., equations, P), from the (..., L, Q) `recent` values, newest
    first, and the (..., Q) `current` ones."""
    regressors = np.where(lags.series >= 0, recent[..., lags.order - 1, lags.series], exogenous)
    simultaneous = np.where(parents >= 0, current[..., parents], 0.0)
    shape = np.broadcast_shapes(regressors.shape[:-1], simultaneous.shape[:-1])
    return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in (regressors, simultaneous)], -1)


def parental(coefficients: Array, parents: Array) -> Array:
    """The parents' part of the last axis."""
    return coefficients[..., coefficients.shape[-1] - parents.shape[1] :]


def adjacency(parents: Array) -> sparse.csr_array:
    children, slots = np.nonzero(parents >= 0)
    return sparse.csr_array((np.ones(len(children)), (children, parents[children, slots])), (len(parents),) * 2)


def cycles(parents: Array) -> list[Array]:
    """The strongly connected components of two or more series. det(I - Gamma) is a product over them."""
    _, labels = connected_components(adjacency(parents), connection="strong")
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def among(parents: Array, members: Array, size: int) -> Array:
    """The parents as positions in `members`, or -1 if they are not among them; `size` series exist."""
    position = np.full(size + 1, -1)
    position[members] = np.arange(len(members))
    return position[parents]


def dense(gamma: Array, parents: Array, columns: int | None = None) -> Array:
    """Gamma as (..., equations, columns) from its (..., equations, K) entries."""
    children, slots = np.nonzero(parents >= 0)
    out = np.zeros((*gamma.shape[:-1], len(parents) if columns is None else columns))
    out[..., children, parents[children, slots]] = gamma[..., children, slots]
    return out


def is_stable(gamma: Array, parents: Array) -> Array:
    """Whether all eigenvalues lie inside the unit circle, for each of the (R, Q, K) draws."""
    stable = (np.abs(gamma) * (parents >= 0)).sum(axis=2).max(axis=1) < 1
    stable[~stable] = np.abs(np.linalg.eigvals(dense(gamma[~stable], parents))).max(axis=1) < 1
    return stable


@kernel
def _sweep(gamma: Array, parents: Array, right: Array, vectors: Array) -> Array:
    """One Gauss-Seidel pass from `vectors`, for several draws. An unused slot has a coefficient of zero."""
    size, slots, lanes = gamma.shape
    out, total = vectors.copy(), np.empty(lanes)
    for j in range(size):
        for lane in range(lanes):
            total[lane] = right[j, lane]
        for k in range(slots):
            parent = parents[j, k]
            for lane in range(lanes):
                total[lane] += gamma[j, k, lane] * out[parent, lane]
        for lane in range(lanes):
            out[j, lane] = total[lane]
    return out


def _iterate(gamma: Array, parents: Array, right: Array) -> Array:
    """BiCGSTAB, preconditioned by Gauss-Seidel; NaN for a draw that does not converge.

    The arrays are (Q, K, draws) and (Q, draws): with the draws last, they fill the vector registers.
    """

    def dot(left: Array, other: Array) -> Array:
        return np.einsum("qr,qr->r", left, other)

    solution, zero = np.zeros((2, *right.shape))
    right = _sweep(gamma, parents, right, zero)
    residual, direction, overlap = right.copy(), right.copy(), dot(right, right)
    goal, pending = _RESIDUAL**2 * overlap, np.ones(len(overlap), dtype=bool)
    for _ in range(_MOST_ITERATIONS):
        swept = direction - _sweep(gamma, parents, zero, direction)
        length = np.where(pending, overlap / dot(right, swept), 0)
        residual -= length * swept
        across = residual - _sweep(gamma, parents, zero, residual)
        smoothing = np.where(pending, dot(across, residual) / np.maximum(dot(across, across), TINY), 0)
        solution += length * direction + smoothing * residual
        residual -= smoothing * across
        pending = ~(dot(residual, residual) <= goal)
        if not pending.any():
            break
        previous, overlap = overlap, dot(right, residual)
        carry = np.where(pending, overlap / previous * length / smoothing, 0)
        direction = residual + carry * (direction - smoothing * swept)
    return np.where(pending, np.nan, solution)


def solve(gamma: Array, parents: Array, right: Array, unit: Array) -> Array:
    """y with (I - Gamma) y = `right` for each draw. `unit` is each series' size, for judging convergence."""
    size = len(parents)
    if size <= _DENSE_UP_TO:
        return np.linalg.solve(np.eye(size) - dense(gamma, parents), right[..., None])[..., 0]
    factors = np.where(parents >= 0, unit[parents] / unit[:, None], 0)[..., None]
    scaled = np.multiply(gamma.transpose(1, 2, 0), factors, order="C")
    sources = np.maximum(parents, 0).astype(np.uint32)
    with np.errstate(all="ignore"):
        solution = unit * _iterate(scaled, sources, np.ascontiguousarray((right / unit).T)).T
    for r in np.flatnonzero(np.isnan(solution[:, 0]) & np.isfinite(right).all(axis=1)):
        solution[r] = np.linalg.solve(np.eye(size) - dense(gamma[r], parents), right[r])
    return solution
