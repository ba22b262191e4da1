"""The slots, the observations that they explain, and the network that they imply."""

from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel

WEIGHT_SHAPE = 2.0  # of the gamma prior on a slot's weight; a larger one favours equal weights


class Targets(NamedTuple):
    """The observations. Their linear predictor is `base` plus `slope` times the weighted mean of the sources' lags."""

    response: Array  # (N, T), NaN where left out
    base: Array  # (N, T)
    variance: Array  # (N, T)
    slope: Array  # (T,)
    lags: Array  # (N + 1, T); the last row is zero
    source_of: Array  # (N, S) the node in each state, and N for none
    first_edge: Array  # (N + 1,); state s of a node is the edge `first_edge[node] + s - 1`


class Slots(NamedTuple):
    paths: Array  # (N, L, T) states
    weights: Array  # (N, L)


@kernel
def column(slots: Slots, lags: Array, source_of: Array) -> Array:
    """(N, T): each target's weighted mean of its sources' lags."""
    nodes, count, n_steps = slots.paths.shape
    found = np.zeros((nodes, n_steps))
    for node in range(nodes):
        for t in range(n_steps):
            total = 0.0
            for slot in range(count):
                state = slots.paths[node, slot, t]
                if state > 0:
                    found[node, t] += slots.weights[node, slot] * lags[source_of[node, state], t]
                    total += slots.weights[node, slot]
            if total > 0:
                found[node, t] /= total
    return found


@kernel
def add_moments(slots: Slots, first_edge: Array, moments: Array) -> None:
    """Add to (3, E, T) sums each edge's weight, its square, and whether it is present."""
    nodes, count, n_steps = slots.paths.shape
    for node in range(nodes):
        for t in range(n_steps):
            total = 0.0
            for slot in range(count):
                total += slots.weights[node, slot] * (slots.paths[node, slot, t] > 0)
            for slot in range(count):
                state, share, is_first = slots.paths[node, slot, t], 0.0, True
                if state == 0:
                    continue
                for other in range(count):
                    if slots.paths[node, other, t] == state:
                        share += slots.weights[node, other] / total
                        is_first = is_first and other >= slot
                if is_first:
                    edge = first_edge[node] + state - 1
                    moments[0, edge, t] += share
                    moments[1, edge, t] += share**2
                    moments[2, edge, t] += 1
