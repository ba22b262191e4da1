"""The Kalman filter and smoother on each row's information, so that nothing depends on the number of nodes.

    x_t = F x_{t-1} + N(0, diag q_t),    row t contributes exp(h_t' x_t - x_t' J_t x_t / 2)

For a Gaussian row, J = X' R^-1 X and h = X' R^-1 y. Neither J nor a covariance is ever inverted, so empty
rows and zero drift need no special case. Shapes: T rows, S states.
"""

from typing import NamedTuple

import numpy as np

from spillover.filters.algebra import apply, invert, multiply, multiply_symmetric
from spillover.filters.compiled import Array, kernel, step


class Dynamics(NamedTuple):
    transition: Array  # (S,) the diagonal of F
    step_sd: Array  # (T, S) the square root of q
    mean: Array  # (S,) of the state before the first row
    covariance: Array  # (S, S)


class Gains(NamedTuple):
    """The part of the filter that does not depend on h."""

    covariance: Array  # (T, S, S) filtered
    damping: Array  # (T, S, S) A = (I + J P)^-1, with P the predicted covariance
    log_determinant: Array  # (T,) of I + J P


class Means(NamedTuple):
    filtered: Array  # (T, S)
    smoothed: Array  # (T + 1, S), starting with the state before the first row
    pull: Array  # (T, S) r, the gradient of log Z with respect to the predicted mean
    exponent: Array  # (T,) twice a row's share of log Z, before its determinant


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
def update(predicted: Array, information: Array, damping: Array, covariance: Array) -> float:
    """Write A = (I + J P)^-1 and the filtered covariance P A; return log det(I + J P)."""
    multiply(information, predicted, covariance)
    for i in range(len(predicted)):
        covariance[i, i] += 1.0
    log_determinant = invert(covariance, damping)
    multiply_symmetric(predicted, damping, covariance)
    return log_determinant


@kernel
def gains(information: Array, dynamics: Dynamics) -> Gains:
    rows, size = dynamics.step_sd.shape
    covariance, damping = np.empty((rows, size, size)), np.empty((rows, size, size))
    log_determinant, predicted = np.empty(rows), np.empty((size, size))
    for t in range(rows):
        previous = covariance[t - 1] if t else dynamics.covariance
        predict(previous, dynamics.transition, dynamics.step_sd[t], predicted)
        log_determinant[t] = update(predicted, information[t], damping[t], covariance[t])
    return Gains(covariance, damping, log_determinant)


@kernel
def means(information: Array, potential: Array, dynamics: Dynamics, gain: Gains) -> Means:
    """Filter forward, then smooth back: r_t = A_t (h_t - J_t m_t + F r_{t+1})."""
    rows, size = potential.shape
    transition, covariance, damping = dynamics.transition, gain.covariance, gain.damping
    filtered, surprise, exponent = np.empty((rows, size)), np.empty((rows, size)), np.empty(rows)
    predicted, ahead = np.empty(size), np.zeros(size)
    for t in range(rows):
        for i in range(size):
            predicted[i] = transition[i] * (filtered[t - 1, i] if t else dynamics.mean[i])
        for i in range(size):
            surprise[t, i] = potential[t, i]
            for j in range(size):
                surprise[t, i] -= information[t, i, j] * predicted[j]
        total = 0.0
        for i in range(size):
            move = 0.0
            for j in range(size):
                move += covariance[t, i, j] * surprise[t, j]
            filtered[t, i] = predicted[i] + move
            total += predicted[i] * potential[t, i] + filtered[t, i] * surprise[t, i]
        exponent[t] = total
    smoothed, pull = np.empty((rows + 1, size)), np.empty((rows, size))
    for t in range(rows - 1, -1, -1):
        for i in range(size):
            mean, total = filtered[t, i], 0.0
            for j in range(size):
                mean += covariance[t, i, j] * ahead[j]
                total += damping[t, i, j] * (surprise[t, j] + ahead[j])
            smoothed[t + 1, i], pull[t, i] = mean, total
        for i in range(size):
            ahead[i] = transition[i] * pull[t, i]
    apply(dynamics.covariance, ahead, predicted)
    for i in range(size):
        smoothed[0, i] = dynamics.mean[i] + predicted[i]
    return Means(filtered, smoothed, pull, exponent)


@kernel
def curvatures(information: Array, transition: Array, gain: Gains) -> Array:
    """N_t = A_t (J_t + F N_{t+1} F A_t'), with a last entry of zero: (T + 1, S, S)."""
    rows, size = information.shape[:2]
    curvature, inner = np.zeros((rows + 1, size, size)), np.empty((size, size))
    for t in range(rows - 1, -1, -1):
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += curvature[t + 1, i, k] * transition[k] * gain.damping[t, j, k]
                inner[i, j] = information[t, i, j] + transition[i] * total
        multiply_symmetric(gain.damping[t], inner, curvature[t])
    return curvature


@kernel
def smoothed_covariances(transition: Array, gain: Gains, curvature: Array) -> Array:
    """P - P F N_{t+1} F P from the filtered P, which loses fewer digits to a vague prior."""
    rows, size = gain.covariance.shape[:2]
    smoothed, inner = np.empty((rows, size, size)), np.empty((size, size))
    for t in range(rows):
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += curvature[t + 1, i, k] * transition[k] * gain.covariance[t, k, j]
                inner[i, j] = (1.0 if i == j else 0.0) - transition[i] * total
        multiply_symmetric(gain.covariance[t], inner, smoothed[t])
    return smoothed


@kernel
def total_log_normaliser(gain: Gains, mean: Means) -> float:
    total = 0.0
    for t in range(len(mean.exponent)):
        total += mean.exponent[t] - gain.log_determinant[t]
    return total / 2


@kernel
def add_score(dynamics: Dynamics, gain: Gains, mean: Means, curvature: Array, weight: float,
              transition: Array, step_sd: Array) -> None:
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
    curvature = curvatures(information, dynamics.transition, gain)
    second = smoothed_covariances(dynamics.transition, gain, curvature)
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
    curvature = curvatures(information, dynamics.transition, gain)
    return Solution(
        Moments(mean.filtered, gain.covariance),
        Moments(mean.smoothed[1:], smoothed_covariances(dynamics.transition, gain, curvature)),
        (mean.exponent - gain.log_determinant) / 2,
    )
