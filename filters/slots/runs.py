"""One target's slots as runs of rows in one state, under a quadratic stand-in for its likelihood.

Slots seldom switch, so a path is a run or two, and the stand-in's value on a run is one vectorised sum: some thirty
times cheaper than the cells' own density.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion
from spillover.filters.runtime.compiled import Array, kernel, reduction, step
from spillover.filters.slots.state import Slots, Targets

PULL, CURVATURE, SUM, WEIGHT = range(4)  # the lines of `Runs.rows`
_NO_WEIGHT = 1e-100  # so that a mean of no sources is zero


@kernel
def expanded(density: Density, targets: Targets, reference: Array) -> Array:
    """(N, 2, T) pulls g and curvatures h: about the (N, T) `reference`, a cell's log density in its sources' mean c is
    c (g - h c / 2) and a constant."""
    nodes, rows = reference.shape
    found = np.zeros((nodes, 2, rows))
    for node in range(nodes):
        for t in range(rows):
            if not math.isnan(targets.cells[node, t]):
                slope = targets.slope[t]
                predictor = targets.base[node, t] + slope * reference[node, t]
                _, score, curvature = expansion(density, targets.cells[node, t], predictor, targets.variance[node, t])
                found[node, CURVATURE, t] = curvature * slope**2
                found[node, PULL, t] = score * slope + found[node, CURVATURE, t] * reference[node, t]
    return found


class Runs(NamedTuple):
    """Room for one target at a time."""

    counts: Array  # (L,)
    starts: Array  # (L, T + 1); after the last run's comes T
    states: Array  # (L, T + 1)
    weights: Array  # (L,)
    rows: Array  # (4, T): the stand-in, and the other slots' weighted sum of lags and their weight
    lags: Array  # as in `Targets`
    sources: Array  # (S,) its row of `source_of`


@kernel
def room_for(targets: Targets, slots: Slots) -> Runs:
    _, count, rows = slots.paths.shape
    starts, states = np.zeros((count, rows + 1), np.int64), np.zeros((count, rows + 1), np.int64)
    sources = np.zeros(targets.source_of.shape[1], np.int64)
    return Runs(np.zeros(count, np.int64), starts, states, np.zeros(count), np.zeros((4, rows)), targets.lags, sources)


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
        for t in range(runs.rows.shape[1]):
            runs.rows[line, t] = quadratic[node, line, t]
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
    rows = runs.rows
    for t in range(rows.shape[1]):
        rows[SUM, t] = 0.0
        rows[WEIGHT, t] = _NO_WEIGHT
    for other in range(len(runs.counts)):
        for run in range(runs.counts[other]):
            if other != slot and runs.states[other, run] > 0:
                weight, source = runs.weights[other], runs.sources[runs.states[other, run]]
                # An unsigned index cannot count from the end, and only then is the loop vectorised.
                for t in range(np.uint64(runs.starts[other, run]), np.uint64(runs.starts[other, run + 1])):
                    rows[SUM, t] += weight * runs.lags[source, t]
                    rows[WEIGHT, t] += weight


@reduction
def _stand_in(rows: Array, lags: Array, source: int, weight: float, start: int, end: int) -> float:
    total = 0.0
    for t in range(np.uint64(start), np.uint64(end)):
        mean = (rows[SUM, t] + weight * lags[source, t]) / (rows[WEIGHT, t] + weight)
        total += mean * (rows[PULL, t] - 0.5 * rows[CURVATURE, t] * mean)
    return total


@step
def stand_in(runs: Runs, state: int, weight: float, start: int, end: int) -> float:
    """Its value on these rows, if the slot that `sum_others` left out has this state and weight."""
    return _stand_in(runs.rows, runs.lags, runs.sources[state], weight * (state > 0), start, end)


@kernel
def excess(density: Density, targets: Targets, runs: Runs, node: int) -> float:
    """The target's log likelihood less the stand-in, up to a constant."""
    sum_others(runs, -1)
    total = -stand_in(runs, 0, 0.0, 0, runs.rows.shape[1])
    for t in range(runs.rows.shape[1]):
        if not math.isnan(targets.cells[node, t]):
            predictor = targets.base[node, t] + targets.slope[t] * runs.rows[SUM, t] / runs.rows[WEIGHT, t]
            total += expansion(density, targets.cells[node, t], predictor, targets.variance[node, t])[0]
    return total
