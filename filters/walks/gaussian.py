"""The Gaussian filter and smoother for a random walk, given a quadratic log likelihood at each time step.

With P the predicted covariance and d the distance from the predicted mean, the log likelihood is taken to be
value + g'd - |H d|^2 / 2. Then the update is

    P <- P - P H' (I + H P H')^-1 H P,    mean <- mean + P g

H has m rows, far fewer than the n coordinates, so a time step costs m n^2 and not n^3. The smoother is the backward
recursion of Durbin and Koopman (2012), whose means need no covariance to be stored.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel
from spillover.filters.walks.walk import GaussianState, Walk

_FEW = 2  # rows of a factor; up to here, loops beat a matrix product
_SMOOTHING_FLOPS = 1e10  # the budget of operations for exact smoothed covariances; the rest are interpolated
_FEWEST_EXACT = 25  # time steps with an exact one whatever the cost, so that the interpolation follows the curve


class Quadratic(NamedTuple):
    """A time step's log likelihood at a distance d from the predicted mean: value + gradient' d - |factor d|^2 / 2.

    Where a row of the factor repeats information that another block holds, its `share` is what it adds.
    """

    value: float
    gradient: Array  # (B, n)
    factor: Array  # (B, m, n)
    share: Array | float = 1.0  # (m,)


class Update(NamedTuple):
    """What the smoother needs of a time step. With L L' = I + H P H' for the factor H, `factor` is L^-1 H."""

    log_density: float
    log_narrowing: float  # log det L: the fall in the log volume of the state's distribution
    mean: Array  # (B, n) filtered
    gradient: Array  # (B, n)
    factor: Array  # (B, m, n)
    gain: Array  # (B, m, n) the factor times the predicted covariance


class Path(NamedTuple):
    """The log likelihood along `means`, plus `log_mass`, is Laplace's approximation to the log marginal likelihood."""

    means: Array  # (T, B, n) smoothed
    log_mass: float


@kernel
def _condition(covariance: Array, factor: Array, gradient: Array) -> tuple[Array, Array, Array, Array]:
    """Update the covariance in place. Returns the whitened factor, the gain, log diag L, and the mean's move."""
    blocks, rank, size = factor.shape
    white, gain = factor.copy(), np.empty(factor.shape)
    log_root, move = np.zeros(rank), np.empty(gradient.shape)
    for b in range(blocks):
        matrix, h, g = covariance[b], white[b], gain[b]
        np.dot(h, matrix, g)
        for k in range(rank):  # Gram-Schmidt, which is the Cholesky factorisation of I + H P H'
            for j in range(k):
                overlap = np.dot(factor[b, k], g[j])
                for i in range(size):
                    h[k, i] -= overlap * h[j, i]
                    g[k, i] -= overlap * g[j, i]
            root = np.sqrt(1 + np.dot(factor[b, k], g[k]))
            log_root[k] += np.log(root)
            for i in range(size):
                h[k, i] /= root
                g[k, i] /= root
        if rank > _FEW:
            explained = np.dot(g.T, g)
            for i in range(size):
                for j in range(size):
                    matrix[i, j] -= explained[i, j]
        else:
            for k in range(rank):
                for i in range(size):
                    line, along, weight = matrix[i], g[k], g[k, i]
                    for j in range(size):
                        line[j] -= weight * along[j]
        np.dot(matrix, gradient[b], move[b])
    return white, gain, log_root, move


def run(walk: Walk, observe: Callable[[int, Array], Quadratic], n_steps: int) -> Iterator[tuple[GaussianState, Update]]:
    """Yield each time step's filtered state. `observe(t, mean)` expands its likelihood about the predicted mean.

    The covariance is one array that changes in place, so copy it to keep it.
    """
    mean, covariance = walk.start
    for t in range(n_steps):
        walk.add_innovation_covariance(covariance)
        value, gradient, factor, share = observe(t, mean)
        gradient = np.ascontiguousarray(gradient)
        factor, gain, log_root, move = _condition(covariance, np.ascontiguousarray(factor), gradient)
        narrowing = float((share * log_root).sum())
        log_density, mean = float(value + np.vdot(gradient, move) / 2 - narrowing), mean + move
        if not np.isfinite(log_density):
            raise FloatingPointError("the filter overflowed")
        yield GaussianState(mean, covariance), Update(log_density, narrowing, mean, gradient, factor, gain)


def smooth(walk: Walk, updates: Sequence[Update]) -> Path:
    """Durbin and Koopman's backward recursion, which needs no covariances."""
    means, score, square = [updates[-1].mean], np.zeros(walk.mean.shape), 0.0
    for update in reversed(updates):
        score = score + update.gradient
        score -= np.vecmat(np.matvec(update.gain, score), update.factor)
        step = walk.step_towards(score)
        means.append(means[-1] - step)
        square += np.vdot(score, step)
    square += np.vdot(score, means.pop() - walk.mean)
    return Path(np.array(means[::-1]), -square / 2 - sum(update.log_narrowing for update in updates))


def smooth_variances(
    walk: Walk, updates: Sequence[Update], last: GaussianState, read: Callable[[int, Array], Array]
) -> Array:
    """(T, k): what `read` takes from each time step's smoothed covariance.

    Each covariance costs n^3, so for a large state they are computed at evenly spaced times, and interpolated.
    """
    covariance, count = last.covariance.copy(), len(updates)
    affordable = int(_SMOOTHING_FLOPS / (4 * covariance.size * covariance.shape[-1]))
    exact = np.unique(np.linspace(0, count - 1, min(max(affordable, _FEWEST_EXACT), count)).round().astype(int))
    information, found = np.zeros(covariance.shape), []
    for t in reversed(range(count)):
        if t in exact:
            found.append(read(t, covariance - covariance @ information @ covariance))
        factor, gain = updates[t].factor, updates[t].gain
        product = gain @ information
        half = factor.mT @ ((np.eye(gain.shape[1]) + product @ gain.mT) @ factor / 2 - product)
        information += half
        information += half.mT
        covariance += gain.mT @ gain  # the filter, undone: cheaper than keeping T covariances
        walk.add_innovation_covariance(covariance, -1.0)
    return np.array([np.interp(np.arange(count), exact, unit) for unit in np.eye(len(exact))]).T @ np.array(found[::-1])
