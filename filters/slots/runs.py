"""One target's slots as runs of time steps in one state, and a quadratic surrogate for its likelihood.

The likelihood depends on the slots only through c_t, the weighted mean of the sources' lags. Expanded about a
reference value of c_t, the log likelihood is a constant plus

    sum_t c_t (g_t - h_t c_t / 2)

Slots seldom switch, so a path is a run or two, and the surrogate's value on a run is one vectorised sum: some thirty
times cheaper than the exact density.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion
from spillover.filters.runtime.compiled import Array, kernel, reduction, step
from spillover.filters.slots.state import Slots, Targets

LINEAR, CURVATURE, SUM, WEIGHT = range(4)  # the rows of `Runs.terms`; the first two are g and h
_NO_WEIGHT = 1e-100  # so that a mean of no sources is zero


@kernel
def expanded(density: Density, targets: Targets, reference: Array) -> Array:
    """The surrogate's (N, 2, T) coefficients g and h, from an expansion about the (N, T) `reference` values of c."""
    nodes, n_steps = reference.shape
    found = np.zeros((nodes, 2, n_steps))
    for node in range(nodes):
        for t in range(n_steps):
            if not math.isnan(targets.response[node, t]):
                slope = targets.slope[t]
                predictor = targets.base[node, t] + slope * reference[node, t]
                _, score, curvature = expansion(
                    density, targets.response[node, t], predictor, targets.variance[node, t]
                )
                found[node, CURVATURE, t] = curvature * slope**2
                found[node, LINEAR, t] = score * slope + found[node, CURVATURE, t] * reference[node, t]
    return found


class Runs(NamedTuple):
    """A workspace that holds one target's slots at a time."""

    counts: Array  # (L,)
    starts: Array  # (L, T + 1); after the last run's comes T
    states: Array  # (L, T + 1)
    weights: Array  # (L,)
    terms: Array  # (4, T): the surrogate's coefficients, and the other slots' weighted sum of lags and total weight
    lags: Array  # as in `Targets`
    sources: Array  # (S,) its row of `source_of`


@kernel
def workspace(targets: Targets, slots: Slots) -> Runs:
    _, count, n_steps = slots.paths.shape
    starts, states = np.zeros((count, n_steps + 1), np.int64), np.zeros((count, n_steps + 1), np.int64)
    sources = np.zeros(targets.source_of.shape[1], np.int64)
    return Runs(
        np.zeros(count, np.int64), starts, states, np.zeros(count), np.zeros((4, n_steps)), targets.lags, sources
    )


@step
def read_path(runs: Runs, slot: int, path: Array) -> None:
    count = 0
    for t in range(len(path)):
        if t == 0 or path[t] != path[t - 1]:
            runs.starts[slot, count] = t
            runs.states[slot, count] = path[t]
            count += 1
    runs.starts[slot, count] = len(path)
    runs.counts[slot] = count


@kernel
def read(runs: Runs, targets: Targets, quadratic: Array, slots: Slots, node: int) -> None:
    for slot in range(len(runs.counts)):
        read_path(runs, slot, slots.paths[node, slot])
        runs.weights[slot] = slots.weights[node, slot]
    for line in range(2):
        for t in range(runs.terms.shape[1]):
            runs.terms[line, t] = quadratic[node, line, t]
    for state in range(len(runs.sources)):
        runs.sources[state] = targets.source_of[node, state]


@kernel
def write(runs: Runs, slots: Slots, node: int) -> None:
    for slot in range(len(runs.counts)):
        slots.weights[node, slot] = runs.weights[slot]
        for run in range(runs.counts[slot]):
            state = runs.states[slot, run]
            for t in range(np.uint64(runs.starts[slot, run]), np.uint64(runs.starts[slot, run + 1])):
                slots.paths[node, slot, t] = state


@kernel
def sum_others(runs: Runs, slot: int) -> None:
    """Fill in the `SUM` and the `WEIGHT` of all slots but this one; -1 leaves none out."""
    terms = runs.terms
    for t in range(terms.shape[1]):
        terms[SUM, t] = 0.0
        terms[WEIGHT, t] = _NO_WEIGHT
    for other in range(len(runs.counts)):
        for run in range(runs.counts[other]):
            if other != slot and runs.states[other, run] > 0:
                weight, source = runs.weights[other], runs.sources[runs.states[other, run]]
                # An unsigned index cannot count from the end, and only then is the loop vectorised.
                for t in range(np.uint64(runs.starts[other, run]), np.uint64(runs.starts[other, run + 1])):
                    terms[SUM, t] += weight * runs.lags[source, t]
                    terms[WEIGHT, t] += weight


@reduction
def _surrogate(terms: Array, lags: Array, source: int, weight: float, start: int, end: int) -> float:
    total = 0.0
    for t in range(np.uint64(start), np.uint64(end)):
        mean = (terms[SUM, t] + weight * lags[source, t]) / (terms[WEIGHT, t] + weight)
        total += mean * (terms[LINEAR, t] - 0.5 * terms[CURVATURE, t] * mean)
    return total


@step
def surrogate(runs: Runs, state: int, weight: float, start: int, end: int) -> float:
    """The surrogate log likelihood from `start` to `end`, if the slot left out by `sum_others` has this state."""
    return _surrogate(runs.terms, runs.lags, runs.sources[state], weight * (state > 0), start, end)


@kernel
def excess(density: Density, targets: Targets, runs: Runs, node: int) -> float:
    """The target's log likelihood less the surrogate's, up to a constant."""
    sum_others(runs, -1)
    total = -surrogate(runs, 0, 0.0, 0, runs.terms.shape[1])
    for t in range(runs.terms.shape[1]):
        if not math.isnan(targets.response[node, t]):
            predictor = targets.base[node, t] + targets.slope[t] * runs.terms[SUM, t] / runs.terms[WEIGHT, t]
            total += expansion(density, targets.response[node, t], predictor, targets.variance[node, t])[0]
    return total
