"""log Z and its gradient, by a backward information filter that integrates out one scalar innovation at a time.

The model and notation are those of `kalman`.

1. `backward` gives each innovation a message: the likelihood of the observations from its time step on, as a Gaussian
   function of it and of the state before it. Integrating out all the innovations leaves log Z.
2. `scores` runs forward through the messages, and gives the smoothed moments.
3. `gradient` turns those into the gradient of log Z, by Fisher's identity.

There are no matrix square roots, so this is several times cheaper than the Kalman smoother, but it gives no filtered
moments. The initial state counts as one more set of innovations: standard normals, which `root` maps to its prior.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian.kalman import LARGEST_PRODUCT, Dynamics, unrolled
from spillover.filters.numerics.algebra import cholesky
from spillover.filters.runtime.compiled import Array, kernel


class Messages(NamedTuple):
    """With y the state just before innovation k of a time step, the likelihood of that innovation u is proportional to
    ``exp((slope[k] - curvature[k] @ y) * u - curvature[k, k] * u^2 / 2)``."""

    curvature: Array  # (T + 1, S, S)
    slope: Array  # (T + 1, S)
    root: Array  # (S, S)
    log_normaliser: float


class Scores(NamedTuple):
    score: Array  # (T, S) r, the gradient of log Z in each innovation's mean
    curvature: Array  # (T, S) the diagonal of N, its curvature there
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
    n_steps, size = len(potential), len(dynamics.mean)
    transition, step_sd = dynamics.transition, dynamics.step_sd
    kept, slopes, root = np.empty((n_steps + 1, size, size)), np.empty((n_steps + 1, size)), np.empty((size, size))
    curvature, slope, column = np.zeros((size, size)), np.zeros(size), np.empty(size)
    total, determinant = 0.0, 1.0
    cholesky(dynamics.covariance, root)
    for t in range(n_steps, -1, -1):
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
            if determinant > LARGEST_PRODUCT:
                total, determinant = total - math.log(determinant) / 2, 1.0
        for i in range(size):
            slope[i] *= transition[i]
            for j in range(size):
                curvature[i, j] *= transition[i] * transition[j]
    return Messages(kept, slopes, root, total - math.log(determinant) / 2)


@kernel
def scores(messages: Messages, dynamics: Dynamics, n_steps: int) -> Scores:
    """The smoother for the first `n_steps` time steps. A state is multiplied by its transition only as it takes its
    innovation, so that the gradient in the transition needs no division by it."""
    size, kept = len(dynamics.mean), messages.curvature
    score, curvature, of_transition = np.empty((n_steps + 1, size)), np.empty((n_steps + 1, size)), np.zeros(size)
    means, covariances = np.empty((n_steps + 1, size)), np.empty((n_steps + 1, size, size))
    mean, covariance, weights, cross = np.zeros(size), np.zeros((size, size)), np.empty(size), np.empty(size)
    for t in range(n_steps + 1):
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
            score[t, k] = slope * narrowing
            curvature[t, k] = narrowing * (kept[t, k, k] - narrowing * spread)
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
    return Scores(score[1:], curvature[1:], of_transition, means[1:], covariances[1:])


@kernel
def gradient(information: Array, potential: Array, dynamics: Dynamics) -> Gradient:
    """log Z and its gradient, which is the smoother: dh = E[x], dJ = -E[x x'] / 2."""
    n_steps, size = len(potential), len(dynamics.mean)
    messages = backward(information, potential, dynamics)
    score, of_step_sd, of_transition, mean, of_information = scores(messages, dynamics, n_steps)
    for t in range(n_steps):
        for i in range(size):
            of_step_sd[t, i] = dynamics.step_sd[t, i] * (score[t, i] ** 2 - of_step_sd[t, i])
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
