"""The mixture Kalman filter: one Gaussian belief for each of many histories of breaks.

At each row every history branches, a state at a time, into a break and none. The branches are then thinned as by
Fearnhead and Clifford (2003), which keeps the likely ones whole and leaves the evidence unbiased. Nothing is lost
while all the histories fit. Under the threshold rules it filters the stand-in, and so is an approximation.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.breaks.innovations import InnovationDistribution, Scales, scales_of
from spillover.filters.gaussian import kalman
from spillover.filters.gaussian.kalman import Dynamics, Moments
from spillover.filters.numerics.algebra import apply_square, assign, dot
from spillover.filters.runtime.compiled import Array, kernel, step

RECENT = 5  # rows


class Histories(NamedTuple):
    weight: Array  # (P,)
    mean: Array  # (P, S)
    covariance: Array  # (P, S, S)
    age: Array  # (P, S) rows since the last break


class Filtered(NamedTuple):
    moments: Moments
    probability: Array  # (T, S) of a break at each row, given the rows up to it
    recent: Array  # (T, S) likewise, of one in the last `RECENT` rows
    log_normaliser: Array  # (T,)
    last: Histories


def start(dynamics: Dynamics) -> Histories:
    age = np.full((1, len(dynamics.mean)), RECENT, dtype=np.int64)
    return Histories(np.ones(1), dynamics.mean[None].copy(), dynamics.covariance[None].copy(), age)


@kernel
def _advance(old: Histories, information: Array, potential: Array, transition: Array, quiet: Array) -> float:
    """Take in a row as if nothing broke, in place. Return the log of the factor left out of the weights."""
    size, logs = len(quiet), np.empty(len(old.weight))
    predicted, root, surprise, move = np.empty((size, size)), np.empty((size, size)), np.empty(size), np.empty(size)
    for p in range(len(logs)):
        mean = old.mean[p]
        kalman.predict(old.covariance[p], transition, quiet, predicted)
        total = -kalman.update(predicted, information, root, old.covariance[p])
        for i in range(size):
            mean[i] *= transition[i]
            old.age[p, i] += 1
        for i in range(size):
            surprise[i] = potential[i] - dot(information[i], mean)
            total += mean[i] * (potential[i] + surprise[i])
        logs[p] = (total + apply_square(root, surprise, move)) / 2
        for i in range(size):
            mean[i] += move[i]
    for p in range(len(logs)):
        logs[p] += math.log(old.weight[p])
    top = logs.max()
    for p in range(len(logs)):
        old.weight[p] = logs[p] - top  # logs until the row is done: a break may yet redeem a hopeless history
    return top


@kernel
def _thin(logs: Array, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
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
def _weigh_break(
    now: Histories, p: int, k: int, information: Array, potential: Array, scales: Scales, direction: Array
) -> tuple[float, float, float]:
    """More variance in state k's step changes history p's belief by one rank: the mean moves by gain * pull along
    `direction`. Return the gain, the pull and the log odds of that break."""
    size, pull, curvature = len(direction), potential[k], 0.0
    for i in range(size):
        direction[i] = 1.0 if i == k else 0.0
        for j in range(size):
            direction[i] -= now.covariance[p, i, j] * information[k, j]
        pull -= information[k, i] * now.mean[p, i]
        curvature += information[k, i] * direction[i]
    added, chance = scales.wide[k] ** 2 - scales.quiet[k] ** 2, scales.chance[k, int(now.age[p, k] == 1)]
    gain = added / (1 + added * curvature)
    return gain, pull, (math.log((chance / (1 - chance)) ** 2 / (1 + added * curvature)) + gain * pull**2) / 2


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
    """Branch on the first of the states that are `due`. The thinning looks ahead to the others, whose break may
    explain the row as well."""
    (count, size), k = old.mean.shape, due[0]
    new, direction = _taken(old, np.arange(2 * count) % count, np.empty(2 * count)), np.empty(size)
    for p in range(count):
        gain, pull, log_odds = _weigh_break(old, p, k, information, potential, scales, direction)
        new.weight[p] = old.weight[p] + math.log1p(-scales.chance[k, int(old.age[p, k] == 1)])
        new.weight[count + p], new.age[count + p, k] = new.weight[p] + log_odds, 0
        for i in range(size):
            new.mean[count + p, i] += gain * pull * direction[i]
            for j in range(size):
                new.covariance[count + p, i, j] += gain * (direction[i] * direction[j])
    promise = np.zeros(2 * count)
    for p in range(2 * count):
        for later in due[1:]:
            promise[p] = max(promise[p], _weigh_break(new, p, later, information, potential, scales, direction)[2])
    kept, weights = _thin(new.weight + promise, most, rng)
    return _taken(new, kept, weights - promise[kept])


@kernel
def _close_row(now: Histories, out: Filtered, t: int) -> None:
    """Turn the log weights into weights, and average over the histories."""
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
                apart = (now.mean[p, i] - mean[i]) * (now.mean[p, j] - mean[j])
                covariance[i, j] += now.weight[p] * (now.covariance[p, i, j] + apart)
    assign(out.moments.covariance[t], covariance)


@kernel
def run(
    information: Array,
    potential: Array,
    transition: Array,
    law: InnovationDistribution,
    before: Histories,
    most: int,
    rng: np.random.Generator,
) -> Filtered:
    """Filter the rows with at `most` so many histories. To carry on later, start from the `last` of them."""
    (rows, size), scales = potential.shape, scales_of(law)
    now = Histories(before.weight.copy(), before.mean.copy(), before.covariance.copy(), before.age.copy())
    moments = Moments(np.zeros((rows, size)), np.empty((rows, size, size)))
    out = Filtered(moments, np.zeros((rows, size)), np.zeros((rows, size)), np.empty(rows), now)
    for t in range(rows):
        out.log_normaliser[t] = _advance(now, information[t], potential[t], transition, scales.quiet)
        due = np.flatnonzero((scales.chance[:, 0] > 0) & (law.ready | (t > 0)))
        for first in range(len(due)):
            now = _branch(now, information[t], potential[t], scales, due[first:], most, rng)
        _close_row(now, out, t)
    return Filtered(moments, out.probability, out.recent, out.log_normaliser, now)
