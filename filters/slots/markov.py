"""One slot as a hidden Markov chain, given the others: forward filtering, then backward sampling or smoothing.

With pi the distribution of a fresh draw, the transition and the filter are

    P(state k at t + 1 | state j at t) = (1 - rate) [j = k] + rate pi_k
    filtered_t(k)  proportional to  likelihood_t(k) ((1 - rate) filtered_{t-1}(k) + rate pi_k)

so the cost of a time step is linear in the number of states, and not quadratic. The likelihood is the surrogate of
`runs`.
"""

import numpy as np

from spillover.filters.numerics.elementary import TINY, exp
from spillover.filters.runtime.compiled import Array, kernel, reduction, step
from spillover.filters.slots.runs import CURVATURE, LINEAR, SUM, WEIGHT, Runs, read, read_path, sum_others, workspace
from spillover.filters.slots.state import Slots, Targets


@reduction
def _total(values: Array) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total


@kernel
def _filtered(runs: Runs, weight: float, probabilities: Array, rate: float) -> Array:
    """(T, state) probabilities given the data so far. `probabilities` are those of a fresh draw."""
    terms, count = runs.terms, len(probabilities)
    filtered, predicted, joint = np.empty((terms.shape[1], count)), np.empty(count), np.empty(count)
    for k in range(count):
        predicted[k] = probabilities[k]
    for t in range(len(filtered)):
        linear, half_curvature = terms[LINEAR, t], terms[CURVATURE, t] / 2
        mean = terms[SUM, t] / terms[WEIGHT, t]
        top = joint[0] = mean * (linear - half_curvature * mean)
        share = weight / (terms[WEIGHT, t] + weight)
        rest = mean * (1 - share)
        for k in range(1, count):
            mean = rest + share * runs.lags[np.uint64(runs.sources[k]), t]
            joint[k] = mean * (linear - half_curvature * mean)
            top = max(top, joint[k])
        for k in range(count):
            joint[k] = predicted[k] * exp(joint[k] - top)
        scale = 1 / _total(joint)
        for k in range(count):
            filtered[t, k] = joint[k] * scale
            predicted[k] = (1 - rate) * joint[k] * scale + rate * probabilities[k]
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
def redraw(runs: Runs, slot: int, probabilities: Array, rate: float, rng: np.random.Generator) -> None:
    """A Gibbs step for the slot's whole path."""
    filtered = _filtered(runs, runs.weights[slot], probabilities, rate)
    path = np.empty(len(filtered), np.int16)
    state = path[-1] = _drawn(filtered, len(path) - 1, rng.random())
    for t in range(len(path) - 2, -1, -1):
        stayed = (1 - rate) * filtered[t, state]
        if rng.random() * (stayed + rate * probabilities[state]) > stayed:
            state = _drawn(filtered, t, rng.random())
        path[t] = state
    read_path(runs, slot, path)


@kernel
def _smooth(filtered: Array, probabilities: Array, rate: float) -> None:
    """Turn the filtered probabilities into smoothed ones, in place."""
    count = len(probabilities)
    ratios, fresh = np.empty(count), np.empty(count)
    for t in range(len(filtered) - 2, -1, -1):
        for k in range(count):
            ratios[k] = filtered[t + 1, k] / ((1 - rate) * filtered[t, k] + rate * probabilities[k] + TINY)
            fresh[k] = probabilities[k] * ratios[k]
        switched = rate * _total(fresh)
        for k in range(count):
            filtered[t, k] *= (1 - rate) * ratios[k] + switched


@kernel
def add_chances(
    targets: Targets, quadratic: Array, slots: Slots, probabilities: Array, rate: float, nodes: Array, sums: Array
) -> None:
    """Add to (2, T, E) `sums` each edge's expected weight and its probability in each slot, given the other slots.

    For a rare edge, this Rao-Blackwellised estimate is far more precise than a count over the draws.
    """
    runs = workspace(targets, slots)
    for node in nodes:
        read(runs, targets, quadratic, slots, node)
        first, end = targets.first_edge[node], targets.first_edge[node + 1]
        for slot in range(len(runs.counts)):
            own = probabilities[node, slot, : end - first + 1]
            sum_others(runs, slot)
            smoothed = _filtered(runs, runs.weights[slot], own, rate)
            _smooth(smoothed, own, rate)
            for t in range(len(smoothed)):
                share = runs.weights[slot] / (runs.terms[WEIGHT, t] + runs.weights[slot])
                weights, present = sums[0, t, first:end], sums[1, t, first:end]
                for k in range(len(weights)):
                    weights[k] += share * smoothed[t, k + 1]
                    present[k] += smoothed[t, k + 1]
