"""Time-varying noise variances, estimated online by discounting (West and Harrison 1997).

    variance[t, i] = common[t] * relative[t, i]

Each factor is an exponentially weighted mean of past squared errors. After each time step:

1. The common factor takes in the mean over nodes of the squared errors, each divided by its relative variance.
2. Each node's factor takes in its squared error, divided by the new common factor.

A relative variance is shrunk towards one. A missing observation neither updates nor discounts its node.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel


class Discounts(NamedTuple):
    common: float
    node: float
    pooling: float  # the weight, in time steps, with which a node is shrunk to the common variance


class DiscountedSums(NamedTuple):
    """Discounted sums of squares and of weights, changed in place. The last entry is the common factor's."""

    squares: Array  # (N + 1,)
    weights: Array  # (N + 1,)


def start(nodes: int, variance: float) -> DiscountedSums:
    """The given common variance with the weight of one time step, and relative variances of one."""
    return DiscountedSums(np.append(np.zeros(nodes), variance), np.append(np.zeros(nodes), 1.0))


@kernel
def predict(sums: DiscountedSums, discounts: Discounts, out: Array) -> None:
    common = sums.squares[-1] / sums.weights[-1]
    for i in range(len(out)):
        out[i] = common * (sums.squares[i] + discounts.pooling) / (sums.weights[i] + discounts.pooling)


@kernel
def update(sums: DiscountedSums, discounts: Discounts, variance: Array, squares: Array) -> None:
    """Add one time step's squared errors, NaN where missing. `variance` is what `predict` gave for it."""
    nodes, seen, ratio = len(squares), 0, 0.0
    for i in range(nodes):
        if not math.isnan(squares[i]):
            seen, ratio = seen + 1, ratio + squares[i] / variance[i]
    if seen == 0:
        return
    before = sums.squares[-1] / sums.weights[-1]
    sums.squares[-1] = discounts.common * sums.squares[-1] + before * ratio / nodes
    sums.weights[-1] = discounts.common * sums.weights[-1] + seen / nodes
    common = sums.squares[-1] / sums.weights[-1]
    for i in range(nodes):
        if not math.isnan(squares[i]):
            sums.squares[i] = discounts.node * sums.squares[i] + squares[i] / common
            sums.weights[i] = discounts.node * sums.weights[i] + 1


@kernel
def score(sums: DiscountedSums, discounts: Discounts, squares: Array) -> float:
    """The Gaussian one-step log score of (T, N) squared errors, without its constant."""
    variance, total = np.empty(squares.shape[1]), 0.0
    for t in range(len(squares)):
        predict(sums, discounts, variance)
        for i in range(len(variance)):
            if not math.isnan(squares[t, i]):
                total -= 0.5 * (math.log(variance[i]) + squares[t, i] / variance[i])
        update(sums, discounts, variance, squares[t])
    return total
