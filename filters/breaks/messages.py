"""What the rows from each one on say of its steps: a backward information filter, one scalar step at a time.

It needs no square roots, so it is several times cheaper than the Kalman smoother. The state before the first row
counts as a row of steps too: standard normals, which `root` turns into its prior.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.algebra import cholesky, dot
from spillover.filters.compiled import Array, kernel, step
from spillover.filters.kalman import Dynamics


class Messages(NamedTuple):
    """With y the state just before step k of a row, the rest of the path weighs that step u by
    ``exp((slope[k] - curvature[k] @ y) * u - curvature[k, k] * u^2 / 2)``."""

    curvature: Array  # (T + 1, S, S)
    slope: Array  # (T + 1, S)
    root: Array  # (S, S)
    log_normaliser: float


@step
def _backward(size: int, information: Array, potential: Array, dynamics: Dynamics) -> Messages:
    rows, total, determinant = len(potential), 0.0, 1.0
    kept, slopes, root = np.empty((rows + 1, size, size)), np.empty((rows + 1, size)), np.empty((size, size))
    curvature, slope, transition, step_sd = (
        np.zeros((size, size)),
        np.zeros(size),
        dynamics.transition,
        dynamics.step_sd,
    )
    cholesky(dynamics.covariance, root)
    for t in range(rows, -1, -1):
        if t:
            for i in range(size):
                slope[i] += potential[t - 1, i]
                for j in range(size):
                    curvature[i, j] += information[t - 1, i, j]
        else:
            total += _to_standard(curvature, slope, dynamics.mean, root)
        for k in range(size - 1, -1, -1):
            variance = step_sd[t - 1, k] ** 2 if t else 1.0
            widening = 1 + variance * curvature[k, k]
            share, slopes[t, k] = variance / widening, slope[k]
            total, determinant = total + share * slope[k] ** 2 / 2, determinant * widening
            for i in range(size):
                kept[t, k, i] = curvature[k, i]
            for i in range(size):
                slope[i] -= share * slopes[t, k] * kept[t, k, i]
                for j in range(size):
                    curvature[i, j] -= share * (kept[t, k, i] * kept[t, k, j])
            if determinant > 1e100:
                total, determinant = total - math.log(determinant) / 2, 1.0
        for i in range(size):
            slope[i] *= transition[i]
            for j in range(size):
                curvature[i, j] *= transition[i] * transition[j]
    return Messages(kept, slopes, root, total - math.log(determinant) / 2)


@kernel
def _to_standard(curvature: Array, slope: Array, mean: Array, root: Array) -> float:
    """Rewrite a message about x, in place, as one about e in x = mean + root e. Return its log at the mean."""
    size, old, old_slope, constant = len(slope), curvature.copy(), slope.copy(), 0.0
    for a in range(size):
        constant += mean[a] * (old_slope[a] - dot(old[a], mean) / 2)
        slope[a] = 0.0
        for i in range(size):
            slope[a] += root[i, a] * (old_slope[i] - dot(old[i], mean))
        for b in range(size):
            curvature[a, b] = 0.0
            for i in range(size):
                for j in range(size):
                    curvature[a, b] += root[i, a] * old[i, j] * root[j, b]
    return constant


@kernel
def backward(information: Array, potential: Array, dynamics: Dynamics) -> Messages:
    size = len(dynamics.mean)  # as in the Kalman filter, the usual size gets unrolled loops
    return (
        _backward(3, information, potential, dynamics)
        if size == 3
        else _backward(size, information, potential, dynamics)
    )


@kernel
def _from_standard(mean: Array, covariance: Array, dynamics: Dynamics, root: Array) -> None:
    size, old_mean, old = len(mean), mean.copy(), covariance.copy()
    for a in range(size):
        mean[a] = dynamics.mean[a] + dot(root[a], old_mean)
        for b in range(size):
            covariance[a, b] = 0.0
            for i in range(size):
                covariance[a, b] += root[a, i] * dot(old[i], root[b])


@step
def _scores(size: int, messages: Messages, dynamics: Dynamics, rows: int) -> tuple[Array, Array]:
    kept, slopes, transition, step_sd = messages.curvature, messages.slope, dynamics.transition, dynamics.step_sd
    pull, bend = np.empty((rows + 1, size)), np.empty((rows + 1, size))
    mean, covariance, cross = np.zeros(size), np.zeros((size, size)), np.empty(size)
    for t in range(rows + 1):
        for k in range(size):
            variance, slope, spread = step_sd[t - 1, k] ** 2 if t else 1.0, slopes[t, k], 0.0
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += covariance[i, j] * kept[t, k, j]
                cross[i], slope, spread = total, slope - kept[t, k, i] * mean[i], spread + kept[t, k, i] * total
            narrowing = 1 / (1 + variance * kept[t, k, k])
            pull[t, k], bend[t, k] = slope * narrowing, narrowing * (kept[t, k, k] - narrowing * spread)
            share = variance * narrowing
            mean[k] += share * slope
            for i in range(size):
                covariance[i, k] -= share * cross[i]
                covariance[k, i] -= share * cross[i]
            covariance[k, k] += share * (1 + share * spread)
        if t == 0:
            _from_standard(mean, covariance, dynamics, messages.root)
        for i in range(size):
            mean[i] *= transition[i]
            for j in range(size):
                covariance[i, j] *= transition[i] * transition[j]
    return pull[1:], bend[1:]


@kernel
def scores(messages: Messages, dynamics: Dynamics, rows: int) -> tuple[Array, Array]:
    """The smoother's r, and the diagonal of its N, for the first so many rows."""
    size = len(dynamics.mean)
    return _scores(3, messages, dynamics, rows) if size == 3 else _scores(size, messages, dynamics, rows)
