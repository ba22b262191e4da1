"""An approximate online filter for the slots.

The exact filter would track all S^L joint states of a target's slots. This one keeps an independent distribution for
each slot. At each time step:

1. Predict: move each distribution towards the prior of a fresh draw, by the switching rate.
2. Update each slot in turn by Bayes' rule, with the other slots' contributions fixed at their expectations.

It is exact for a single slot.
"""

import math

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion
from spillover.filters.numerics.elementary import TINY
from spillover.filters.runtime.compiled import Array, kernel, step
from spillover.filters.slots.state import Targets


@step
def _log_density(density: Density, targets: Targets, node: int, t: int, total: float, weight: float) -> float:
    if math.isnan(targets.response[node, t]):
        return 0.0
    predictor = targets.base[node, t] + (targets.slope[t] * total / weight if weight > 0 else 0.0)
    return expansion(density, targets.response[node, t], predictor, targets.variance[node, t])[0]


@step
def _write_edges(probabilities: Array, weights: Array, degree: int, means: Array, present: Array) -> None:
    """Write the expected weight of each of one node's edges, and the probability that it is present."""
    total, none = 0.0, 1.0
    for slot in range(len(weights)):
        total += weights[slot] * (1 - probabilities[slot, 0])
        none *= probabilities[slot, 0]
    for edge in range(degree):
        mean, absent = 0.0, 1.0
        for slot in range(len(weights)):
            mean += weights[slot] * probabilities[slot, edge + 1]
            absent *= 1 - probabilities[slot, edge + 1]
        means[edge], present[edge] = mean * (1 - none) / max(total, TINY), 1 - absent


@kernel
def follow(
    density: Density,
    targets: Targets,
    probabilities: Array,
    weights: Array,
    prior: Array,
    rate: float,
    nodes: Array,
    found: Array,
) -> None:
    """Filter these `nodes`, updating the (N, L, S) `probabilities` in place.

    `found` is (3, T, E), and receives the edges' predicted weights, filtered weights and filtered probabilities.
    """
    count, states = probabilities.shape[1:]
    logs, expected = np.empty(states), np.empty(count)
    for node in nodes:
        own, start = probabilities[node], targets.first_edge[node]
        degree = targets.first_edge[node + 1] - start
        for t in range(len(targets.slope)):
            for slot in range(count):
                expected[slot] = 0.0
                for state in range(degree + 1):
                    own[slot, state] += rate * (prior[node, state] - own[slot, state])
                    expected[slot] += own[slot, state] * targets.lags[targets.source_of[node, state], t]
            _write_edges(own, weights[node], degree, found[0, t, start:], found[2, t, start:])
            for slot in range(count):
                total, weight, none = 0.0, 0.0, 1.0
                for other in range(count):
                    if other != slot:
                        total += weights[node, other] * expected[other]
                        weight += weights[node, other] * (1 - own[other, 0])
                        none *= own[other, 0]
                top = logs[0] = _log_density(density, targets, node, t, total * (1 - none), weight)
                for state in range(1, degree + 1):
                    added = weights[node, slot] * targets.lags[targets.source_of[node, state], t]
                    logs[state] = _log_density(density, targets, node, t, total + added, weight + weights[node, slot])
                    top = max(top, logs[state])
                norm = expected[slot] = 0.0
                for state in range(degree + 1):
                    own[slot, state] *= math.exp(logs[state] - top)
                    norm += own[slot, state]
                for state in range(degree + 1):
                    own[slot, state] /= norm
                    expected[slot] += own[slot, state] * targets.lags[targets.source_of[node, state], t]
            _write_edges(own, weights[node], degree, found[1, t, start:], found[2, t, start:])
