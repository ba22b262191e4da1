"""Noise variances that are learned online and forget: variance_ti = common_t * relative_ti.

Both factors are discounted means of past squared errors. A node's relative variance is pooled towards one.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel


class Discounts(NamedTuple):
    common: float
    node: float
    pooling: float  # how many rows' worth of weight pulls a node towards the common variance


class Tally(NamedTuple):
    """Discounted sums of squares and of weights, changed in place. The last entry is the common factor's."""

    squares: Array  # (N + 1,)
    weights: Array  # (N + 1,)


def start(nodes: int, variance: float) -> Tally:
    """The given common variance with the weight of one row, and nodes that are all alike."""
    return Tally(np.append(np.zeros(nodes), variance), np.append(np.zeros(nodes), 1.0))


@kernel
def predict(tally: Tally, discounts: Discounts, out: Array) -> None:
    common = tally.squares[-1] / tally.weights[-1]
    for i in range(len(out)):
        out[i] = common * (tally.squares[i] + discounts.pooling) / (tally.weights[i] + discounts.pooling)


@kernel
def update(tally: Tally, discounts: Discounts, variance: Array, squares: Array) -> None:
    """Take in a row's squared errors, NaN where missing, which `predict` gave this `variance`."""
    nodes, seen, ratio = len(squares), 0, 0.0
    for i in range(nodes):
        if not math.isnan(squares[i]):
            seen, ratio = seen + 1, ratio + squares[i] / variance[i]
    if seen == 0:
        return
    before = tally.squares[-1] / tally.weights[-1]
    tally.squares[-1] = discounts.common * tally.squares[-1] + before * ratio / nodes
    tally.weights[-1] = discounts.common * tally.weights[-1] + seen / nodes
    common = tally.squares[-1] / tally.weights[-1]
    for i in range(nodes):
        if not math.isnan(squares[i]):
            tally.squares[i] = discounts.node * tally.squares[i] + squares[i] / common
            tally.weights[i] = discounts.node * tally.weights[i] + 1


@kernel
def score(tally: Tally, discounts: Discounts, squares: Array) -> float:
    """The Gaussian one-step log score of (T, N) squared errors, without its constant."""
    variance, total = np.empty(squares.shape[1]), 0.0
    for t in range(len(squares)):
        predict(tally, discounts, variance)
        for i in range(len(variance)):
            if not math.isnan(squares[t, i]):
                total -= 0.5 * (math.log(variance[i]) + squares[t, i] / variance[i])
        update(tally, discounts, variance, squares[t])
    return total
