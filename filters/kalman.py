"""The Kalman filter and smoother on each row's information, so that nothing depends on the number of nodes.

    x_t = F x_{t-1} + N(0, diag q_t),    row t contributes exp(h_t' x_t - x_t' J_t x_t / 2)

For a Gaussian row, J = X' R^-1 X and h = X' R^-1 y. Neither J nor a covariance is ever inverted, so empty
rows and zero drift need no special case. Shapes: T rows, S states.
"""

from typing import NamedTuple

import numpy as np

from spillover.filters.algebra import apply, apply_square, cholesky
from spillover.filters.compiled import Array, kernel, step


class Dynamics(NamedTuple):
    transition: Array  # (S,) the diagonal of F
    step_sd: Array  # (T, S) the square root of q
    mean: Array  # (S,) of the state before the first row
    covariance: Array  # (S, S)


class Gains(NamedTuple):
    """The part of the filter that does not depend on h."""

    covariance: Array  # (T, S, S) filtered
    root: Array  # (T, S, S) V, with V V' the filtered covariance
    log_determinant: Array  # (T,) of I + J P, with P the predicted covariance


class Means(NamedTuple):
    filtered: Array  # (T, S)
    smoothed: Array  # (T + 1, S), starting with the state before the first row
    pull: Array  # (T, S) r, the gradient of log Z with respect to the predicted mean
    exponent: Array  # (T,) twice a row's share of log Z, before its determinant


class Spreads(NamedTuple):
    covariance: Array  # (T, S, S) smoothed
    curvature: Array  # (T, S, S) N


class Moments(NamedTuple):
    mean: Array  # (T, S)
    covariance: Array  # (T, S, S)


class Solution(NamedTuple):
    filtered: Moments
    smoothed: Moments
    log_normaliser: Array  # (T,) each row's share of log Z, the integral over the path


class Gradient(NamedTuple):
    log_normaliser: float
    information: Array  # (T, S, S)
    potential: Array  # (T, S)
    transition: Array  # (S,)
    step_sd: Array  # (T, S)


@step
def predict(covariance: Array, transition: Array, step_sd: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = transition[i] * covariance[i, j] * transition[j]
        out[i, i] += step_sd[i] ** 2


@step
def update(predicted: Array, information: Array, root: Array, covariance: Array) -> float:
    """Write the filtered `covariance` and its `root`; return log det(I + J P).

    With P = U U' and R R' = I + U'J U, the root is U R'^-1. Inverting I + J P directly would lose every
    digit when a sharp row says nothing of some direction in which the prior is vague.
    """
    size, inner = len(root), covariance
    cholesky(predicted, root)
    for i in range(size):
        for j in range(i + 1):
            inner[i, j] = 1.0 if i == j else 0.0
    for j in range(size):
        for a in range(j, size):
            product = 0.0
            for b in range(j, size):
                product += information[a, b] * root[b, j]
            for i in range(j, a + 1):
                inner[i, j] += root[a, i] * product
    determinant, log_determinant = 1.0, 0.0
    for j in range(size):
        for k in range(j):
            for i in range(j, size):
                inner[i, j] -= inner[i, k] * inner[j, k]
            for i in range(size):
                root[i, j] -= root[i, k] * inner[j, k]
        determinant, scale = determinant * inner[j, j], 1 / np.sqrt(inner[j, j])
        if determinant > 1e100:
            determinant, log_determinant = 1.0, log_determinant + np.log(determinant)
        for i in range(size):
            inner[i, j] *= scale
            root[i, j] *= scale
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += root[i, k] * root[j, k]
            covariance[i, j] = covariance[j, i] = total
    return log_determinant + np.log(determinant)


@step
def _gains(size: int, information: Array, dynamics: Dynamics) -> Gains:
    rows = len(information)
    covariance, root = np.zeros((rows, size, size)), np.empty((rows, size, size))
    log_determinant, predicted = np.empty(rows), np.empty((size, size))
    for t in range(rows):
        previous = covariance[t - 1] if t else dynamics.covariance
        predict(previous, dynamics.transition, dynamics.step_sd[t], predicted)
        log_determinant[t] = update(predicted, information[t], root[t], covariance[t])
    return Gains(covariance, root, log_determinant)


@step
def _means(size: int, information: Array, potential: Array, dynamics: Dynamics, gain: Gains) -> Means:
    """Filter forward, then smooth back: r_t = h_t - J_t x_t + F r_{t+1}, with x_t the smoothed mean."""
    rows = len(information)
    transition, filtered, exponent = dynamics.transition, np.empty((rows, size)), np.empty(rows)
    surprise, move, ahead = np.empty(size), np.empty(size), np.zeros(size)
    for t in range(rows):
        for i in range(size):
            filtered[t, i] = transition[i] * (filtered[t - 1, i] if t else dynamics.mean[i])
        total = 0.0
        for i in range(size):
            slope = potential[t, i]
            for j in range(size):
                slope -= information[t, i, j] * filtered[t, j]
            surprise[i] = slope
            total += filtered[t, i] * (potential[t, i] + slope)
        exponent[t] = total + apply_square(gain.root[t], surprise, move)
        for i in range(size):
            filtered[t, i] += move[i]
    smoothed, pull = np.empty((rows + 1, size)), np.empty((rows, size))
    for t in range(rows - 1, -1, -1):
        apply_square(gain.root[t], ahead, move)
        for i in range(size):
            smoothed[t + 1, i] = filtered[t, i] + move[i]
        for i in range(size):
            slope = potential[t, i] + ahead[i]
            for j in range(size):
                slope -= information[t, i, j] * smoothed[t + 1, j]
            pull[t, i], ahead[i] = slope, transition[i] * slope
    apply(dynamics.covariance, ahead, move)
    for i in range(size):
        smoothed[0, i] = dynamics.mean[i] + move[i]
    return Means(filtered, smoothed, pull, exponent)


@step
def _spreads(size: int, information: Array, dynamics: Dynamics, gain: Gains) -> Spreads:
    """Going back, B is the information in the rows from t on. It smooths the covariance, and with C that
    smoothed covariance, N = B - B C B is the curvature of log Z in the predicted mean."""
    rows = len(information)
    out = Spreads(np.zeros((rows, size, size)), np.empty((rows, size, size)))
    later, root, product = np.zeros((size, size)), np.empty((size, size)), np.empty((size, size))
    for t in range(rows - 1, -1, -1):
        update(gain.covariance[t], later, root, out.covariance[t])
        for i in range(size):
            for j in range(size):
                later[i, j] += information[t, i, j]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += later[i, k] * root[k, j]
                product[i, j] = total
        for i in range(size):
            for j in range(i + 1):
                total = later[i, j]
                for k in range(size):
                    total -= product[i, k] * product[j, k]
                out.curvature[t, i, j] = out.curvature[t, j, i] = total
        _step_back(later, dynamics.transition, dynamics.step_sd[t], product[0])
    return out


@step
def _step_back(information: Array, transition: Array, step_sd: Array, column: Array) -> None:
    """Turn information on a state into information on the one before: F (B^-1 + Q)^-1 F, a state at a time."""
    size = len(column)
    for k in range(size):
        weight = step_sd[k] ** 2 / (1 + step_sd[k] ** 2 * information[k, k])
        for i in range(size):
            column[i] = information[i, k]
        for i in range(size):
            for j in range(size):
                information[i, j] -= weight * (column[i] * column[j])
    for i in range(size):
        for j in range(size):
            information[i, j] *= transition[i] * transition[j]


# The default model has three states. A constant size lets the compiler unroll the loops, which halves the time.


@kernel
def gains(information: Array, dynamics: Dynamics) -> Gains:
    size = len(dynamics.mean)
    return _gains(3, information, dynamics) if size == 3 else _gains(size, information, dynamics)


@kernel
def means(information: Array, potential: Array, dynamics: Dynamics, gain: Gains) -> Means:
    if len(dynamics.mean) == 3:
        return _means(3, information, potential, dynamics, gain)
    return _means(len(dynamics.mean), information, potential, dynamics, gain)


@kernel
def spreads(information: Array, dynamics: Dynamics, gain: Gains) -> Spreads:
    size = len(dynamics.mean)
    return _spreads(3, information, dynamics, gain) if size == 3 else _spreads(size, information, dynamics, gain)


@kernel
def total_log_normaliser(gain: Gains, mean: Means) -> float:
    total = 0.0
    for t in range(len(mean.exponent)):
        total += mean.exponent[t] - gain.log_determinant[t]
    return total / 2


@kernel
def add_score(
    dynamics: Dynamics,
    gain: Gains,
    mean: Means,
    curvature: Array,
    weight: float,
    transition: Array,
    step_sd: Array,
) -> None:
    """Add `weight` times the gradient of log Z to those for the `transition` and the `step_sd`."""
    rows, size = step_sd.shape
    for t in range(rows):
        for i in range(size):
            pull = mean.pull[t, i]
            step_sd[t, i] += weight * dynamics.step_sd[t, i] * (pull**2 - curvature[t, i, i])
            total = pull * mean.smoothed[t, i]
            for k in range(size):
                previous = gain.covariance[t - 1, k, i] if t else dynamics.covariance[k, i]
                total -= curvature[t, i, k] * dynamics.transition[k] * previous
            transition[i] += weight * total


@kernel
def gradient(information: Array, potential: Array, dynamics: Dynamics) -> Gradient:
    """log Z and its gradient, which is the smoother: dh = E[x], dJ = -E[x x'] / 2."""
    rows, size = potential.shape
    gain = gains(information, dynamics)
    mean = means(information, potential, dynamics, gain)
    second, curvature = spreads(information, dynamics, gain)
    path = mean.smoothed[1:]
    for t in range(rows):
        for i in range(size):
            for j in range(size):
                second[t, i, j] = -0.5 * (second[t, i, j] + path[t, i] * path[t, j])
    transition, step_sd = np.zeros(size), np.zeros((rows, size))
    add_score(dynamics, gain, mean, curvature, 1.0, transition, step_sd)
    return Gradient(total_log_normaliser(gain, mean), second, path, transition, step_sd)


def log_normaliser(information: Array, potential: Array, dynamics: Dynamics) -> float:
    gain = gains(information, dynamics)
    return total_log_normaliser(gain, means(information, potential, dynamics, gain))


def solve(information: Array, potential: Array, dynamics: Dynamics) -> Solution:
    """Filter and smooth. To carry on later, start new `Dynamics` from the last filtered moments."""
    gain = gains(information, dynamics)
    mean = means(information, potential, dynamics, gain)
    return Solution(
        Moments(mean.filtered, gain.covariance),
        Moments(mean.smoothed[1:], spreads(information, dynamics, gain).covariance),
        (mean.exponent - gain.log_determinant) / 2,
    )
