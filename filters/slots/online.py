"""Following the slots row by row."""

import math

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion
from spillover.filters.runtime.compiled import Array, kernel, step
from spillover.filters.slots.state import Targets


@step
def _log_density(density: Density, targets: Targets, node: int, t: int, total: float, weight: float) -> float:
    if math.isnan(targets.cells[node, t]):
        return 0.0
    predictor = targets.base[node, t] + (targets.slope[t] * total / weight if weight > 0 else 0.0)
    return expansion(density, targets.cells[node, t], predictor, targets.variance[node, t])[0]


@step
def _add_beliefs(chances: Array, weights: Array, degree: int, means: Array, probabilities: Array) -> None:
    """One node's expected weights by edge, and the chances that its edges are there."""
    total, none = 0.0, 1.0
    for slot in range(len(weights)):
        total += weights[slot] * (1 - chances[slot, 0])
        none *= chances[slot, 0]
    for edge in range(degree):
        mean, absent = 0.0, 1.0
        for slot in range(len(weights)):
            mean += weights[slot] * chances[slot, edge + 1]
            absent *= 1 - chances[slot, edge + 1]
        means[edge], probabilities[edge] = mean * (1 - none) / max(total, 1e-300), 1 - absent


@kernel
def follow(
    density: Density,
    targets: Targets,
    chances: Array,
    weights: Array,
    prior: Array,
    rate: float,
    nodes: Array,
    found: Array,
) -> None:
    """An approximate online filter, which takes a target's slots as independent: each is updated in turn, with the
    others at their expectations. It moves the (N, L, S) `chances` in place, and fills in (3, T, E): the weights
    expected before each row, those after it, and the edges' probabilities after it."""
    count, states = chances.shape[1:]
    logs, expected = np.empty(states), np.empty(count)
    for node in nodes:
        own, start = chances[node], targets.first_edge[node]
        degree = targets.first_edge[node + 1] - start
        for t in range(len(targets.slope)):
            for slot in range(count):
                expected[slot] = 0.0
                for state in range(degree + 1):
                    own[slot, state] += rate * (prior[node, state] - own[slot, state])
                    expected[slot] += own[slot, state] * targets.lags[targets.source_of[node, state], t]
            _add_beliefs(own, weights[node], degree, found[0, t, start:], found[2, t, start:])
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
            _add_beliefs(own, weights[node], degree, found[1, t, start:], found[2, t, start:])
