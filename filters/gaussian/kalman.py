"""The Kalman filter and smoother, with each likelihood in information form so that no cost depends on the nodes.

    x_t = F x_{t-1} + N(0, diag q_t),    time step t contributes exp(h_t' x_t - x_t' J_t x_t / 2)

J is the `information` and h the `potential`. For Gaussian observations, J = X' R^-1 X and h = X' R^-1 y. Z is the
integral of all the contributions over the path's prior: the marginal likelihood, up to a constant.

1. `gains` runs the covariance recursion, which does not depend on h.
2. `means` filters the means, and smooths them by the backward recursion for r (Durbin and Koopman 2012).
3. `smoothed_covariances` combines each filtered covariance with a backward information filter.

Neither J nor a covariance is ever inverted, so time steps without data and innovation variances of zero need no
special case. Shapes: T time steps, S states.
"""

from typing import Any, NamedTuple

import numpy as np

from spillover.filters.numerics.algebra import apply, apply_square, cholesky
from spillover.filters.runtime.compiled import Array, kernel, step

UNROLLED = (3, 6)  # the default model's states, without and with mean reversion
LARGEST_PRODUCT = 1e100  # a running determinant is moved into its log beyond this, well before it can overflow


class Dynamics(NamedTuple):
    transition: Array  # (S,) the diagonal of F
    step_sd: Array  # (T, S) the square root of q
    mean: Any  # (S,) of the initial state x_0; an array, or see `unrolled`
    covariance: Array  # (S, S)


class Gains(NamedTuple):
    """The part of the filter that does not depend on h."""

    covariance: Array  # (T, S, S) filtered
    root: Array  # (T, S, S) V, with V V' the filtered covariance
    log_determinant: Array  # (T,) of I + J P, with P the predicted covariance


class Means(NamedTuple):
    filtered: Array  # (T, S)
    smoothed: Array  # (T + 1, S), starting with the initial state
    score: Array  # (T, S) r, the gradient of log Z with respect to the predicted mean
    exponent: Array  # (T,) twice a time step's share of log Z, before its determinant


class Moments(NamedTuple):
    mean: Array  # (T, S)
    covariance: Array  # (T, S, S)


class Solution(NamedTuple):
    filtered: Moments
    smoothed: Moments
    log_normaliser: Array  # (T,) each time step's share of log Z


def unrolled(dynamics: Dynamics) -> Dynamics:
    """The dynamics with the mean as a tuple, if its length is one of `UNROLLED`.

    A tuple's length is known at compilation, so the kernels' loops are unrolled, which halves their time. Each length
    costs a compilation, so rarer ones share the general kernel.
    """
    return dynamics._replace(mean=tuple(dynamics.mean.tolist())) if len(dynamics.mean) in UNROLLED else dynamics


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
    digit when precise observations say nothing about some direction in which the prior is vague.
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
        if determinant > LARGEST_PRODUCT:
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


@kernel
def gains(information: Array, dynamics: Dynamics) -> Gains:
    n_steps, size = len(information), len(dynamics.mean)
    covariance, root = np.zeros((n_steps, size, size)), np.empty((n_steps, size, size))
    log_determinant, predicted = np.empty(n_steps), np.empty((size, size))
    for t in range(n_steps):
        previous = covariance[t - 1] if t else dynamics.covariance
        predict(previous, dynamics.transition, dynamics.step_sd[t], predicted)
        log_determinant[t] = update(predicted, information[t], root[t], covariance[t])
    return Gains(covariance, root, log_determinant)


@kernel
def means(information: Array, potential: Array, dynamics: Dynamics, gain: Gains) -> Means:
    """Filter forward, then smooth back: r_t = h_t - J_t x_t + F r_{t+1}, with x_t the smoothed mean."""
    n_steps, size = len(information), len(dynamics.mean)
    transition, filtered, exponent = dynamics.transition, np.empty((n_steps, size)), np.empty(n_steps)
    residual, move, ahead = np.empty(size), np.empty(size), np.zeros(size)
    for t in range(n_steps):
        for i in range(size):
            filtered[t, i] = transition[i] * (filtered[t - 1, i] if t else dynamics.mean[i])
        total = 0.0
        for i in range(size):
            slope = potential[t, i]
            for j in range(size):
                slope -= information[t, i, j] * filtered[t, j]
            residual[i] = slope
            total += filtered[t, i] * (potential[t, i] + slope)
        exponent[t] = total + apply_square(gain.root[t], residual, move)
        for i in range(size):
            filtered[t, i] += move[i]
    smoothed, score = np.empty((n_steps + 1, size)), np.empty((n_steps, size))
    for t in range(n_steps - 1, -1, -1):
        apply_square(gain.root[t], ahead, move)
        for i in range(size):
            smoothed[t + 1, i] = filtered[t, i] + move[i]
        for i in range(size):
            slope = potential[t, i] + ahead[i]
            for j in range(size):
                slope -= information[t, i, j] * smoothed[t + 1, j]
            score[t, i], ahead[i] = slope, transition[i] * slope
    apply(dynamics.covariance, ahead, move)
    for i in range(size):
        smoothed[0, i] = dynamics.mean[i] + move[i]
    return Means(filtered, smoothed, score, exponent)


@kernel
def smoothed_covariances(information: Array, dynamics: Dynamics, gain: Gains) -> Array:
    """Each filtered covariance, updated by the information in the later observations."""
    n_steps, size = len(information), len(dynamics.mean)
    smoothed, later = np.zeros((n_steps, size, size)), np.zeros((size, size))
    root, column = np.empty((size, size)), np.empty(size)
    for t in range(n_steps - 1, -1, -1):
        update(gain.covariance[t], later, root, smoothed[t])
        for i in range(size):
            for j in range(size):
                later[i, j] += information[t, i, j]
        _step_back(later, dynamics.transition, dynamics.step_sd[t], column)
    return smoothed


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


def solve(information: Array, potential: Array, dynamics: Dynamics) -> Solution:
    """Filter and smooth. To continue with later data, start new `Dynamics` from the last filtered moments."""
    gain = gains(information, dynamics)
    mean = means(information, potential, dynamics, gain)
    return Solution(
        Moments(mean.filtered, gain.covariance),
        Moments(mean.smoothed[1:], smoothed_covariances(information, dynamics, gain)),
        (mean.exponent - gain.log_determinant) / 2,
    )
