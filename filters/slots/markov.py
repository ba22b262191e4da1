"""One slot as a hidden Markov chain, given the others: forward filtering, then backward sampling or smoothing.

A transition is "stay, or start afresh", so a row costs as much as there are states, and not their square. The
likelihood is the stand-in of `runs`.
"""

import numpy as np

from spillover.filters.numerics.elementary import exp
from spillover.filters.runtime.compiled import Array, kernel, reduction, step
from spillover.filters.slots.runs import CURVATURE, PULL, SUM, WEIGHT, Runs, read, read_path, room_for, sum_others
from spillover.filters.slots.state import Slots, Targets


@reduction
def _total(values: Array) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total


@kernel
def _filtered(runs: Runs, weight: float, chances: Array, rate: float) -> Array:
    """(T, state) probabilities given the rows so far. `chances` are those of a fresh draw."""
    rows, count = runs.rows, len(chances)
    filtered, predicted, joint = np.empty((rows.shape[1], count)), np.empty(count), np.empty(count)
    for k in range(count):
        predicted[k] = chances[k]
    for t in range(len(filtered)):
        pull, half_curvature = rows[PULL, t], rows[CURVATURE, t] / 2
        mean = rows[SUM, t] / rows[WEIGHT, t]
        top = joint[0] = mean * (pull - half_curvature * mean)
        share = weight / (rows[WEIGHT, t] + weight)
        rest = mean * (1 - share)
        for k in range(1, count):
            mean = rest + share * runs.lags[np.uint64(runs.sources[k]), t]
            joint[k] = mean * (pull - half_curvature * mean)
            top = max(top, joint[k])
        for k in range(count):
            joint[k] = predicted[k] * exp(joint[k] - top)
        scale = 1 / _total(joint)
        for k in range(count):
            filtered[t, k] = joint[k] * scale
            predicted[k] = (1 - rate) * joint[k] * scale + rate * chances[k]
    return filtered


@step
def _drawn(filtered: Array, t: int, uniform: float) -> int:
    last = 0
    for k in range(filtered.shape[1]):
        if filtered[t, k] > 0 and uniform >= 0:
            uniform -= filtered[t, k]
            last = k
    return last


@kernel
def redraw(runs: Runs, slot: int, chances: Array, rate: float, rng: np.random.Generator) -> None:
    """A Gibbs step for the slot's whole path."""
    filtered = _filtered(runs, runs.weights[slot], chances, rate)
    path = np.empty(len(filtered), np.int16)
    state = path[-1] = _drawn(filtered, len(path) - 1, rng.random())
    for t in range(len(path) - 2, -1, -1):
        stayed = (1 - rate) * filtered[t, state]
        if rng.random() * (stayed + rate * chances[state]) > stayed:
            state = _drawn(filtered, t, rng.random())
        path[t] = state
    read_path(runs, slot, path)


@kernel
def _smooth(filtered: Array, chances: Array, rate: float) -> None:
    """In place."""
    count = len(chances)
    ratios, fresh = np.empty(count), np.empty(count)
    for t in range(len(filtered) - 2, -1, -1):
        for k in range(count):
            ratios[k] = filtered[t + 1, k] / ((1 - rate) * filtered[t, k] + rate * chances[k] + 1e-300)
            fresh[k] = chances[k] * ratios[k]
        switched = rate * _total(fresh)
        for k in range(count):
            filtered[t, k] *= (1 - rate) * ratios[k] + switched


@kernel
def add_chances(
    targets: Targets, quadratic: Array, slots: Slots, chances: Array, rate: float, nodes: Array, sums: Array
) -> None:
    """Add to (2, T, E) `sums` each edge's expected weight and its probability in each slot, given the other slots. For
    an edge that is seldom there, this is far more precise than counting."""
    runs = room_for(targets, slots)
    for node in nodes:
        read(runs, targets, quadratic, slots, node)
        first, end = targets.first_edge[node], targets.first_edge[node + 1]
        for slot in range(len(runs.counts)):
            own = chances[node, slot, : end - first + 1]
            sum_others(runs, slot)
            smoothed = _filtered(runs, runs.weights[slot], own, rate)
            _smooth(smoothed, own, rate)
            for t in range(len(smoothed)):
                share = runs.weights[slot] / (runs.rows[WEIGHT, t] + runs.weights[slot])
                weights, probabilities = sums[0, t, first:end], sums[1, t, first:end]
                for k in range(len(weights)):
                    weights[k] += share * smoothed[t, k + 1]
                    probabilities[k] += smoothed[t, k + 1]
