"""Standard normals mapped to a draw of the path, and the gradient of that map.

With p a path from the prior, less its mean, and S the smoother's mean as a function of the potential,

    x = p + S (h - J p - sqrt(J) e)

is a draw from the posterior given (J, h). This is the simulation smoother of Durbin and Koopman (2002). As a change of
variables, it gives NUTS a target that is close to a standard normal. `noise` is (2T + 1, S): the initial state, the T
innovations, and then the T vectors e.
"""

from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian import kalman, messages
from spillover.filters.gaussian.kalman import Dynamics, Gains
from spillover.filters.numerics.algebra import assign, square_roots
from spillover.filters.runtime.compiled import Array, kernel

_MOST_NOISE = 10**5  # path entries whose standard normals are drawn in one batch, which bounds the memory


class Roots(NamedTuple):
    information: Array  # (T, S, S)
    covariance: Array  # (S, S) of the initial state


class Transported(NamedTuple):
    path: Array  # (T + 1, S), starting with the initial state
    score: Array  # (T, S) the smoother's r for the right-hand side above


class Cotangents(NamedTuple):
    potential: Array
    transition: Array
    step_sd: Array
    noise: Array


def roots_of(information: Array, covariance: Array) -> Roots:
    return Roots(square_roots(information), square_roots(covariance[None])[0])


@kernel
def transport(
    information: Array, potential: Array, dynamics: Dynamics, gain: Gains, roots: Roots, noise: Array
) -> Transported:
    n_steps, size = potential.shape
    path, right = np.empty((n_steps + 1, size)), np.empty((n_steps, size))
    for i in range(size):
        path[0, i] = 0.0
        for j in range(size):
            path[0, i] += roots.covariance[i, j] * noise[0, j]
    for t in range(n_steps):
        for i in range(size):
            path[t + 1, i] = dynamics.transition[i] * path[t, i] + dynamics.step_sd[t, i] * noise[t + 1, i]
        for i in range(size):
            total = potential[t, i]
            for j in range(size):
                total -= information[t, i, j] * path[t + 1, j]
                total -= roots.information[t, i, j] * noise[n_steps + 1 + t, j]
            right[t, i] = total
    shift = kalman.means(information, right, dynamics, gain)
    for t in range(n_steps + 1):
        for i in range(size):
            path[t, i] += shift.smoothed[t, i]
    return Transported(path, shift.score)


@kernel
def log_ratio(information: Array, potential: Array, dynamics: Dynamics, path: Array) -> float:
    """log prior(x) - log proposal(x) = log Z - sum(h'x - x'J x / 2). Adding the likelihood makes it exact."""
    total = messages.backward(information, potential, dynamics).log_normaliser
    n_steps, size = potential.shape
    for t in range(n_steps):
        for i in range(size):
            slope = potential[t, i]
            for j in range(size):
                slope -= 0.5 * information[t, i, j] * path[t + 1, j]
            total -= slope * path[t + 1, i]
    return total


@kernel
def pullback(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    gain: Gains,
    roots: Roots,
    noise: Array,
    forward: Transported,
    of_path: Array,
    of_ratio: float,
) -> Cotangents:
    """The gradient of ``sum(of_path * x) + of_ratio * log_ratio``, for the T time steps of x.

    The prior's mean must be zero. Then S is linear and symmetric, so one more smoothing, of the cotangent,
    gives all of it.
    """
    n_steps, size = potential.shape
    path, cotangent = forward.path, np.empty((n_steps, size))
    for t in range(n_steps):
        for i in range(size):
            slope = potential[t, i]
            for j in range(size):
                slope -= information[t, i, j] * path[t + 1, j]
            cotangent[t, i] = of_path[t, i] - of_ratio * slope
    back = kalman.means(information, cotangent, dynamics, gain)
    of_normaliser = messages.gradient(information, potential, dynamics)
    out = Cotangents(np.empty((n_steps, size)), np.zeros(size), np.empty((n_steps, size)), np.zeros(noise.shape))
    for t in range(n_steps):
        for i in range(size):
            score, sd = back.score[t, i], dynamics.step_sd[t, i]
            out.potential[t, i] = back.smoothed[t + 1, i] + of_ratio * (of_normaliser.potential[t, i] - path[t + 1, i])
            out.transition[i] += score * path[t, i] + forward.score[t, i] * back.smoothed[t, i]
            out.step_sd[t, i] = score * (noise[t + 1, i] + 2 * sd * forward.score[t, i])
            out.step_sd[t, i] += of_ratio * of_normaliser.step_sd[t, i]
            out.noise[t + 1, i] = sd * score
            for j in range(size):
                out.noise[n_steps + 1 + t, j] -= roots.information[t, i, j] * back.smoothed[t + 1, i]
    for i in range(size):
        out.transition[i] += of_ratio * of_normaliser.transition[i]
        for j in range(size):
            out.noise[0, j] += roots.covariance[i, j] * dynamics.transition[i] * back.score[0, i]
    return out


def draw_paths(information: Array, potential: Array, dynamics: Dynamics, count: int, rng: np.random.Generator) -> Array:
    """`count` independent paths from the posterior: (count, T, S)."""
    gain, roots = kalman.gains(information, dynamics), roots_of(information, dynamics.covariance)
    n_steps, size = potential.shape
    paths = np.empty((count, n_steps, size))
    batch = max(_MOST_NOISE // potential.size, 1)
    for first in range(0, count, batch):
        noise = rng.standard_normal((min(batch, count - first), 2 * n_steps + 1, size))
        _transport_each(information, potential, dynamics, gain, roots, noise, paths[first:])
    return paths


@kernel
def _transport_each(
    information: Array, potential: Array, dynamics: Dynamics, gain: Gains, roots: Roots, noise: Array, paths: Array
) -> None:
    for index in range(len(noise)):
        assign(paths[index], transport(information, potential, dynamics, gain, roots, noise[index]).path[1:])


def propose_path(
    information: Array, potential: Array, dynamics: Dynamics, rng: np.random.Generator
) -> tuple[Array, float]:
    """One path from the approximate posterior, and its log importance weight apart from the exact likelihood."""
    gain, roots = kalman.gains(information, dynamics), roots_of(information, dynamics.covariance)
    noise = rng.standard_normal((2 * len(potential) + 1, potential.shape[1]))
    path = transport(information, potential, dynamics, gain, roots, noise).path
    return path[1:], log_ratio(information, potential, dynamics, path)
