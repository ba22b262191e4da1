"""log Z and its gradient, by a backward information filter that takes one scalar step at a time.

The model is that of `kalman`. Going back, each step of the path receives a message: what the rows from there on
say of it. Going forward, the messages give the smoothed moments, and those give the gradient. There are no square
roots, so this is several times cheaper than the Kalman smoother, but it has no filtered moments to offer. The state
before the first row counts as a row of steps too: standard normals, which `root` turns into its prior.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian.kalman import Dynamics, unrolled
from spillover.filters.numerics.algebra import cholesky
from spillover.filters.runtime.compiled import Array, kernel


class Messages(NamedTuple):
    """With y the state just before step k of a row, the rest of the path weighs that step u by
    ``exp((slope[k] - curvature[k] @ y) * u - curvature[k, k] * u^2 / 2)``."""

    curvature: Array  # (T + 1, S, S)
    slope: Array  # (T + 1, S)
    root: Array  # (S, S)
    log_normaliser: float


class Scores(NamedTuple):
    pull: Array  # (T, S) r, the gradient of log Z in each step's mean
    bend: Array  # (T, S) the diagonal of N, its curvature there
    transition: Array  # (S,) the gradient in the transition
    mean: Array  # (T, S) smoothed
    covariance: Array  # (T, S, S) smoothed


class Gradient(NamedTuple):
    log_normaliser: float
    information: Array  # (T, S, S)
    potential: Array  # (T, S)
    transition: Array  # (S,)
    step_sd: Array  # (T, S)


@kernel
def backward(information: Array, potential: Array, dynamics: Dynamics) -> Messages:
    rows, size = len(potential), len(dynamics.mean)
    transition, step_sd = dynamics.transition, dynamics.step_sd
    kept, slopes, root = np.empty((rows + 1, size, size)), np.empty((rows + 1, size)), np.empty((size, size))
    curvature, slope, column = np.zeros((size, size)), np.zeros(size), np.empty(size)
    total, determinant = 0.0, 1.0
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
            own_slope = slopes[t, k] = slope[k]
            for i in range(size):
                kept[t, k, i] = column[i] = curvature[k, i]
            variance = step_sd[t - 1, k] ** 2 if t else 1.0
            if variance == 0:
                continue
            widening = 1 + variance * column[k]
            share = variance / widening
            for i in range(size):
                slope[i] -= share * own_slope * column[i]
                for j in range(size):
                    curvature[i, j] -= share * (column[i] * column[j])
            total += share * own_slope**2 / 2
            determinant *= widening
            if determinant > 1e100:
                total, determinant = total - math.log(determinant) / 2, 1.0
        for i in range(size):
            slope[i] *= transition[i]
            for j in range(size):
                curvature[i, j] *= transition[i] * transition[j]
    return Messages(kept, slopes, root, total - math.log(determinant) / 2)


@kernel
def scores(messages: Messages, dynamics: Dynamics, rows: int) -> Scores:
    """For the first so many rows. A state is multiplied by its transition only as it takes its step, so that the
    gradient in the transition needs no division by it."""
    size, kept = len(dynamics.mean), messages.curvature
    pull, bend, of_transition = np.empty((rows + 1, size)), np.empty((rows + 1, size)), np.zeros(size)
    means, covariances = np.empty((rows + 1, size)), np.empty((rows + 1, size, size))
    mean, covariance, weights, cross = np.zeros(size), np.zeros((size, size)), np.empty(size), np.empty(size)
    for t in range(rows + 1):
        for k in range(size):
            slope, spread = messages.slope[t, k], 0.0
            for i in range(size):
                weights[i] = kept[t, k, i] * (dynamics.transition[i] if i >= k else 1.0)
                slope -= weights[i] * mean[i]
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += covariance[i, j] * weights[j]
                cross[i] = total
                spread += weights[i] * total
            variance, decay = dynamics.step_sd[t - 1, k] ** 2 if t else 1.0, dynamics.transition[k]
            narrowing = 1 / (1 + variance * kept[t, k, k])
            share = variance * narrowing
            pull[t, k] = slope * narrowing
            bend[t, k] = narrowing * (kept[t, k, k] - narrowing * spread)
            of_transition[k] += narrowing * (slope * mean[k] - cross[k])
            mean[k] = decay * mean[k] + share * slope
            own = decay * (decay * covariance[k, k] - 2 * share * cross[k]) + share * (1 + share * spread)
            for i in range(size):
                covariance[i, k] = covariance[k, i] = decay * covariance[k, i] - share * cross[i]
            covariance[k, k] = own
        if t == 0:
            _from_standard(mean, covariance, dynamics.mean, messages.root)
        for i in range(size):
            means[t, i] = mean[i]
            for j in range(size):
                covariances[t, i, j] = covariance[i, j]
    return Scores(pull[1:], bend[1:], of_transition, means[1:], covariances[1:])


@kernel
def gradient(information: Array, potential: Array, dynamics: Dynamics) -> Gradient:
    """log Z and its gradient, which is the smoother: dh = E[x], dJ = -E[x x'] / 2."""
    rows, size = len(potential), len(dynamics.mean)
    messages = backward(information, potential, dynamics)
    pull, of_step_sd, of_transition, mean, of_information = scores(messages, dynamics, rows)
    for t in range(rows):
        for i in range(size):
            of_step_sd[t, i] = dynamics.step_sd[t, i] * (pull[t, i] ** 2 - of_step_sd[t, i])
            for j in range(size):
                of_information[t, i, j] = -0.5 * (of_information[t, i, j] + mean[t, i] * mean[t, j])
    return Gradient(messages.log_normaliser, of_information, mean, of_transition, of_step_sd)


def log_normaliser(information: Array, potential: Array, dynamics: Dynamics) -> float:
    return backward(information, potential, unrolled(dynamics)).log_normaliser


@kernel
def _sandwich(outer: Array, inner: Array, transposed: bool) -> None:
    """Replace `inner` by A inner A', where A is `outer` or its transpose."""
    size = len(inner)
    half = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            for k in range(size):
                half[i, j] += (outer[k, i] if transposed else outer[i, k]) * inner[k, j]
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += half[i, k] * (outer[k, j] if transposed else outer[j, k])
            inner[i, j] = inner[j, i] = total


@kernel
def _to_standard(curvature: Array, slope: Array, mean: Array, root: Array) -> float:
    """Rewrite a message about x, in place, as one about e in x = mean + root e. Return its log at the mean."""
    size, at_mean, constant = len(slope), np.empty(len(slope)), 0.0
    for i in range(size):
        at_mean[i] = slope[i]
        for j in range(size):
            at_mean[i] -= curvature[i, j] * mean[j]
        constant += mean[i] * (slope[i] + at_mean[i]) / 2
    for j in range(size):
        slope[j] = 0.0
        for i in range(size):
            slope[j] += root[i, j] * at_mean[i]
    _sandwich(root, curvature, True)
    return constant


@kernel
def _from_standard(mean: Array, covariance: Array, prior_mean: Array, root: Array) -> None:
    for i in range(len(mean) - 1, -1, -1):  # `root` is lower triangular, so this can be done in place
        total = prior_mean[i]
        for j in range(i + 1):
            total += root[i, j] * mean[j]
        mean[i] = total
    _sandwich(root, covariance, False)
