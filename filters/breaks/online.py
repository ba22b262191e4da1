"""The mixture Kalman filter (Chen and Liu 2000): one Gaussian posterior for each of many histories of breaks.

Given a history of break indicators the model is linear and Gaussian, so the filtered posterior is a mixture

    p(x_t | y_1..t) = sum_p weight_p N(mean_p, covariance_p)

At each time step:

1. Every history takes a Kalman step as if there were no break.
2. One state at a time, every history branches into a break and none. A break is a rank-one change of its moments.
3. The branches are resampled as by Fearnhead and Clifford (2003), which keeps each heavy one at its own weight and
   leaves the marginal likelihood unbiased.

No history is dropped while all of them fit. Under the threshold rules the filter runs on the surrogate model of
`innovations`, and so is an approximation.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.breaks.innovations import InnovationDistribution, Scales, scales_of
from spillover.filters.gaussian import kalman
from spillover.filters.gaussian.kalman import Dynamics, Moments
from spillover.filters.numerics.algebra import apply_square, assign, dot
from spillover.filters.runtime.compiled import Array, kernel, step

RECENT = 5  # time steps for which a break counts as recent: its date is often uncertain when its presence is not


class Histories(NamedTuple):
    weight: Array  # (P,)
    mean: Array  # (P, S)
    covariance: Array  # (P, S, S)
    age: Array  # (P, S) time steps since the last break


class Filtered(NamedTuple):
    moments: Moments
    probability: Array  # (T, S) of a break at each time step, given the data up to it
    recent: Array  # (T, S) likewise, of one in the last `RECENT` time steps
    log_normaliser: Array  # (T,)
    last: Histories


def start(dynamics: Dynamics) -> Histories:
    age = np.full((1, len(dynamics.mean)), RECENT, dtype=np.int64)
    return Histories(np.ones(1), dynamics.mean[None].copy(), dynamics.covariance[None].copy(), age)


@kernel
def _advance(old: Histories, information: Array, potential: Array, transition: Array, regular_sd: Array) -> float:
    """The Kalman step without a break, in place. Return the log of the common factor taken out of the weights."""
    size, logs = len(regular_sd), np.empty(len(old.weight))
    predicted, root, residual, move = np.empty((size, size)), np.empty((size, size)), np.empty(size), np.empty(size)
    for p in range(len(logs)):
        mean = old.mean[p]
        kalman.predict(old.covariance[p], transition, regular_sd, predicted)
        total = -kalman.update(predicted, information, root, old.covariance[p])
        for i in range(size):
            mean[i] *= transition[i]
            old.age[p, i] += 1
        for i in range(size):
            residual[i] = potential[i] - dot(information[i], mean)
            total += mean[i] * (potential[i] + residual[i])
        logs[p] = (total + apply_square(root, residual, move)) / 2
        for i in range(size):
            mean[i] += move[i]
    for p in range(len(logs)):
        logs[p] += math.log(old.weight[p])
    top = logs.max()
    for p in range(len(logs)):
        old.weight[p] = logs[p] - top  # kept as logs: a break may revive a history whose weight would underflow
    return top


@kernel
def _resample(logs: Array, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Keep each branch with probability min(1, weight / floor), at the weight max(weight, floor)."""
    top = logs.max()
    weights, floor, whole = np.exp(logs - top), 0.0, -1
    if (weights > 0).sum() > most:
        floor = weights.sum() / most
        while True:
            count, rest = 0, 0.0
            for weight in weights:
                count, rest = (count + 1, rest) if weight >= floor else (count, rest + weight)
            if count <= whole or count >= most:
                break
            whole, floor = count, rest / (most - count)
    kept, kept_logs, count, position = np.empty(len(logs), np.int64), np.empty(len(logs)), 0, rng.random()
    for index, weight in enumerate(weights):
        position -= weight / floor if 0 < weight < floor else 0.0
        if weight > 0 and (weight >= floor or position < 0):
            kept[count], kept_logs[count], count = index, top + math.log(max(weight, floor)), count + 1
            position += 1.0 if position < 0 else 0.0
    return kept[:count], kept_logs[:count]


@step
def _break_effect(
    now: Histories, p: int, k: int, information: Array, potential: Array, scales: Scales, direction: Array
) -> tuple[float, float, float]:
    """The effect on history p of a break in state k: the gain, the score, and the log posterior odds of the break.

    The larger innovation variance is a rank-one change, which moves the mean by gain * score along `direction`.
    """
    size, score, curvature = len(direction), potential[k], 0.0
    for i in range(size):
        direction[i] = 1.0 if i == k else 0.0
        for j in range(size):
            direction[i] -= now.covariance[p, i, j] * information[k, j]
        score -= information[k, i] * now.mean[p, i]
        curvature += information[k, i] * direction[i]
    added, probability = (
        scales.break_sd[k] ** 2 - scales.regular_sd[k] ** 2,
        scales.probability[k, int(now.age[p, k] == 1)],
    )
    gain = added / (1 + added * curvature)
    return (
        gain,
        score,
        (math.log((probability / (1 - probability)) ** 2 / (1 + added * curvature)) + gain * score**2) / 2,
    )


@kernel
def _taken(old: Histories, kept: Array, weights: Array) -> Histories:
    return Histories(weights, old.mean[kept], old.covariance[kept], old.age[kept])


@kernel
def _branch(
    old: Histories,
    information: Array,
    potential: Array,
    scales: Scales,
    due: Array,
    most: int,
    rng: np.random.Generator,
) -> Histories:
    """Branch on the first of the states that are `due`, and resample. The resampling weights look ahead to the other
    states, because a break in one of those may explain the observations as well."""
    (count, size), k = old.mean.shape, due[0]
    new, direction = _taken(old, np.arange(2 * count) % count, np.empty(2 * count)), np.empty(size)
    for p in range(count):
        gain, score, log_odds = _break_effect(old, p, k, information, potential, scales, direction)
        new.weight[p] = old.weight[p] + math.log1p(-scales.probability[k, int(old.age[p, k] == 1)])
        new.weight[count + p], new.age[count + p, k] = new.weight[p] + log_odds, 0
        for i in range(size):
            new.mean[count + p, i] += gain * score * direction[i]
            for j in range(size):
                new.covariance[count + p, i, j] += gain * (direction[i] * direction[j])
    lookahead = np.zeros(2 * count)
    for p in range(2 * count):
        for later in due[1:]:
            lookahead[p] = max(lookahead[p], _break_effect(new, p, later, information, potential, scales, direction)[2])
    kept, weights = _resample(new.weight + lookahead, most, rng)
    return _taken(new, kept, weights - lookahead[kept])


@kernel
def _summarise(now: Histories, out: Filtered, t: int) -> None:
    """Normalise the log weights into weights, and write the mixture's moments and break probabilities at time t."""
    top, (count, size) = now.weight.max(), now.mean.shape
    total = np.exp(now.weight - top).sum()
    out.log_normaliser[t] += top + math.log(total)
    mean, covariance = out.moments.mean[t], np.zeros((size, size))
    for p in range(count):
        now.weight[p] = weight = math.exp(now.weight[p] - top) / total
        for i in range(size):
            mean[i] += weight * now.mean[p, i]
            out.probability[t, i] += weight * (now.age[p, i] == 0)
            out.recent[t, i] += weight * (now.age[p, i] < RECENT)
    for p in range(count):
        for i in range(size):
            for j in range(size):
                between = (now.mean[p, i] - mean[i]) * (now.mean[p, j] - mean[j])
                covariance[i, j] += now.weight[p] * (now.covariance[p, i, j] + between)
    assign(out.moments.covariance[t], covariance)


@kernel
def run(
    information: Array,
    potential: Array,
    transition: Array,
    prior: InnovationDistribution,
    before: Histories,
    most: int,
    rng: np.random.Generator,
) -> Filtered:
    """Filter with no more than `most` histories. To continue with later data, pass the result's `last` as `before`."""
    (n_steps, size), scales = potential.shape, scales_of(prior)
    now = Histories(before.weight.copy(), before.mean.copy(), before.covariance.copy(), before.age.copy())
    moments = Moments(np.zeros((n_steps, size)), np.empty((n_steps, size, size)))
    out = Filtered(moments, np.zeros((n_steps, size)), np.zeros((n_steps, size)), np.empty(n_steps), now)
    for t in range(n_steps):
        out.log_normaliser[t] = _advance(now, information[t], potential[t], transition, scales.regular_sd)
        due = np.flatnonzero((scales.probability[:, 0] > 0) & (prior.may_start | (t > 0)))
        for first in range(len(due)):
            now = _branch(now, information[t], potential[t], scales, due[first:], most, rng)
        _summarise(now, out, t)
    return Filtered(moments, out.probability, out.recent, out.log_normaliser, now)
