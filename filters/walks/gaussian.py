"""A Gaussian belief that meets each row as a quadratic, and its smoother."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel
from spillover.filters.walks.walk import Belief, Walk

_FEW = 2  # rows of a factor; up to here, loops beat a matrix product
_SMOOTHING_FLOPS, _FEWEST_EXACT = 1e10, 25


class Quadratic(NamedTuple):
    """A row's log likelihood at a distance d from the predicted mean: value + gradient' d - |factor d|^2 / 2.

    Where a row of the factor repeats information that another block holds, its `share` is what it adds.
    """

    value: float
    gradient: Array  # (B, n)
    factor: Array  # (B, m, n)
    share: Array | float = 1.0  # (m,)


class Update(NamedTuple):
    """What the smoother needs of a row. With L L' = I + H P H' for the factor H, `factor` is L^-1 H."""

    log_density: float
    log_narrowing: float  # log det L: by how much the row shrank the belief's volume
    mean: Array  # (B, n) filtered
    gradient: Array  # (B, n)
    factor: Array  # (B, m, n)
    gain: Array  # (B, m, n) the factor times the predicted covariance


class Path(NamedTuple):
    """The rows' log likelihood along `means`, plus `log_mass`, is Laplace's approximation to the log evidence."""

    means: Array  # (T, B, n) smoothed
    log_mass: float


@kernel
def _condition(covariance: Array, factor: Array, gradient: Array) -> tuple[Array, Array, Array, Array]:
    """In place, block by block. Gives the whitened factor, the gain, log diag L, and the mean's move."""
    blocks, rows, size = factor.shape
    white, gain = factor.copy(), np.empty(factor.shape)
    log_root, move = np.zeros(rows), np.empty(gradient.shape)
    for b in range(blocks):
        matrix, h, g = covariance[b], white[b], gain[b]
        np.dot(h, matrix, g)
        for k in range(rows):  # Gram and Schmidt's process, which is Cholesky's factorisation of I + H P H'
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
        if rows > _FEW:
            explained = np.dot(g.T, g)
            for i in range(size):
                for j in range(size):
                    matrix[i, j] -= explained[i, j]
        else:
            for k in range(rows):
                for i in range(size):
                    line, along, weight = matrix[i], g[k], g[k, i]
                    for j in range(size):
                        line[j] -= weight * along[j]
        np.dot(matrix, gradient[b], move[b])
    return white, gain, log_root, move


def run(walk: Walk, observe: Callable[[int, Array], Quadratic], rows: int) -> Iterator[tuple[Belief, Update]]:
    """Each row's filtered belief. `observe(t, mean)` expands row t about the predicted mean.

    The covariance is one array that changes in place, so copy it to keep it.
    """
    mean, covariance = walk.start
    for t in range(rows):
        walk.widen(covariance)
        value, gradient, factor, share = observe(t, mean)
        gradient = np.ascontiguousarray(gradient)
        factor, gain, log_root, move = _condition(covariance, np.ascontiguousarray(factor), gradient)
        narrowing = float((share * log_root).sum())
        log_density, mean = float(value + np.vdot(gradient, move) / 2 - narrowing), mean + move
        if not np.isfinite(log_density):
            raise FloatingPointError("the filter overflowed")
        yield Belief(mean, covariance), Update(log_density, narrowing, mean, gradient, factor, gain)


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


def smooth_variances(walk: Walk, updates: Sequence[Update], last: Belief, read: Callable[[int, Array], Array]) -> Array:
    """(T, k): what `read` takes from each row's smoothed covariance. Each costs n^3, so for a large state they are made
    at
    25 or more evenly spaced rows, and interpolated."""
    covariance, count = last.covariance.copy(), len(updates)
    affordable = int(_SMOOTHING_FLOPS / (4 * covariance.size * covariance.shape[-1]))
    exact = np.unique(np.linspace(0, count - 1, min(max(affordable, _FEWEST_EXACT), count)).round().astype(int))
    information, found = np.zeros(covariance.shape), []
    for t in reversed(range(count)):
        if t in exact:
            found.append(read(t, covariance - covariance @ information @ covariance))
        factor, gain = updates[t].factor, updates[t].gain
        pulled = gain @ information
        half = factor.mT @ ((np.eye(gain.shape[1]) + pulled @ gain.mT) @ factor / 2 - pulled)
        information += half
        information += half.mT
        covariance += gain.mT @ gain  # the filter, undone: cheaper than keeping T covariances
        walk.widen(covariance, -1.0)
    return np.array([np.interp(np.arange(count), exact, unit) for unit in np.eye(len(exact))]).T @ np.array(found[::-1])
