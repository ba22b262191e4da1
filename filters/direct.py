"""Direct forecasts: online regressions of the outcome `delay` steps ahead on what was known at the forecast origin.

    outcome[t, i] = x[t, i]' (shared + departure[i]) + error

The outcome of origin t is observed at time t + delay. The regressions are refitted on a fixed schedule:

1. Discount the sums of squares and products, so that they are exponentially weighted.
2. Add the outcomes that have been observed since the last refit, with Student's t weights against outliers.
3. Solve a ridge regression for the shared coefficients, and another for each node's departure from the first few.
4. Predict with those coefficients until the next refit.

So every prediction is out of sample, and does not change when the panel is extended. `locations` fits the centre of the
forecast distribution, and `spreads` its scale.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.algebra import solve_positive
from spillover.filters.runtime.compiled import Array, kernel

# The schedule. More frequent refits use new outcomes sooner, and cost more.
_FIRST_REFIT = 6  # the time step of the first
_INTERVALS = 2, 16  # the fewest and the most time steps between two
_GROWTH = 20  # within those limits, an interval is one part in so many of the time elapsed
_FIRST_ORIGIN = 2  # earlier origins have no past changes to regress on

# The locations. A larger precision, or a longer half-life, trades variance for bias.
_EARLY_STEPS = 40  # until then the coefficients move so much that the robust weights are computed twice
_SHARED_PRECISION = 40.0  # of the prior on the shared coefficients, times the root of the delay
_RELATIVE_RIDGE = 0.003  # of a regressor's own sum of squares, added to that, since the regressors are nearly collinear
_NODE_PRECISION = 150.0  # of the prior on a node's departures
_DOF = 2.5  # of the Student's t weights; fewer resist outliers better, at a loss of efficiency
_SIZE_HALF_LIFE = 30  # time steps, for the running median absolute error
_LEAST_SIZE = 1e-3  # with the next, bounds on that median, so that the weights stay finite and positive
_LARGEST_SIZE = 100.0
_MEDIAN_TO_SD = 1.5  # about a normal's sd over its median absolute value

# The spreads, with the same trade-off.
_SPREAD_PRECISION = 15.0  # of the prior on all coefficients but the constant
_SPREAD_HALF_LIFE = 200  # time steps
_SCORING_STEPS = 2  # of Fisher scoring at each refit; it starts from the last estimate, so few are needed
_LARGEST_RATIO = 6.0  # caps a size over its expectation, so that one outlier cannot dominate
_LARGEST_LOG = 3.0  # caps the absolute log of a predicted spread, against extrapolation
_DISTINCT_NODES = 20  # nodes beyond this many are down-weighted, since their errors are correlated


class Refit(NamedTuple):
    arrived: slice  # the origins whose outcomes have been observed since the previous refit
    served: slice  # the origins that are predicted until the next refit


def refit_schedule(n_steps: int, delay: int) -> list[Refit]:
    start, learned, found = _FIRST_REFIT, _FIRST_ORIGIN, []
    while start < n_steps:
        end = start + min(max(start // _GROWTH, _INTERVALS[0]), _INTERVALS[1])
        known = max(start - delay + 1, learned)
        found.append(Refit(slice(learned, known), slice(start, min(end, n_steps))))
        start, learned = end, known
    return found


@kernel
def _predicted(columns: Array, shared: Array, departures: Array) -> Array:
    n_steps, nodes, count = columns.shape
    found = np.dot(columns.reshape(-1, count), shared.astype(np.float32)).reshape(n_steps, nodes)
    for t in range(n_steps):
        for i in range(nodes):
            for k in range(departures.shape[1]):
                found[t, i] += columns[t, i, k] * departures[i, k]
    return found


@kernel
def _with_products(sums: Array, columns: Array, outcomes: Array, weights: Array) -> Array:
    """The (K, K + 1) `sums` of X'WX and X'Wy, with these (origin, N) observations added."""
    count = columns.shape[2]
    rows, used = np.empty((weights.size, count + 1), dtype=np.float32), 0
    for t in range(len(weights)):
        for i in range(weights.shape[1]):
            if weights[t, i] > 0:
                root = np.float32(math.sqrt(weights[t, i]))
                for k in range(count):
                    rows[used, k] = root * columns[t, i, k]
                rows[used, count] = root * outcomes[t, i]
                used += 1
    return sums + np.dot(rows[:used].T, rows[:used])[:count]


@kernel
def _ridge(sums: Array, precision: Array, prior_mean: Array) -> Array:
    count = len(sums)
    information, potential = sums[:, :count].copy(), np.empty(count)
    for k in range(count):
        information[k, k] += precision[k]
        potential[k] = sums[k, count] + precision[k] * prior_mean[k]
    return solve_positive(information, potential)


@kernel
def _departures(sums: Array, decay: float, columns: Array, outcomes: Array, weights: Array, shared: Array) -> Array:
    """Update each node's first few rows of X'WX and X'Wy, and regress what the `shared` coefficients leave."""
    nodes, own, count = len(sums), sums.shape[1], len(shared)
    found, left = np.empty((nodes, own)), np.empty((own, own + 1))
    precision, prior_mean = np.full(own, _NODE_PRECISION), np.zeros(own)
    for i in range(nodes):
        for j in range(own):
            row = sums[i, j]
            for k in range(count + 1):
                row[k] *= decay
            for t in range(len(weights)):
                if weights[t, i] > 0:
                    weighed = weights[t, i] * columns[t, i, j]
                    row[count] += weighed * outcomes[t, i]
                    for k in range(count):
                        row[k] += weighed * columns[t, i, k]
            left[j, own] = row[count] - np.dot(row[:count], shared)
            for k in range(own):
                left[j, k] = row[k]
        for j, each in enumerate(_ridge(left, precision, prior_mean)):
            found[i, j] = each
    return found


class Locations(NamedTuple):
    predictions: Array  # (T, N)
    shared: Array  # (refit, K) coefficients


def locations(
    columns: Array, own: int, outcomes: Array, importance: Array, delay: int, half_life: float, prior: Array | None
) -> Locations:
    """Predict the (T, N) `outcomes`, which are NaN where unknown, from (T, N, K) `columns` in single precision. Each
    node may depart from the coefficients of the first `own`.

    An outcome's weight is its `importance` times its Student's t weight. It is divided by `delay`, because outcomes
    that many steps ahead overlap. The `prior` means are the `shared` coefficients of another delay.
    """
    n_steps, nodes, count = columns.shape
    schedule = refit_schedule(n_steps, delay)
    shared = np.zeros((len(schedule), count)) if prior is None else prior.copy()
    sums, node_sums = np.zeros((count, count + 1)), np.zeros((nodes, own, count + 1))
    departures, predictions = np.zeros((nodes, own)), np.zeros((n_steps, nodes))
    past_sizes = past_steps = 0.0
    for index, (arrived, served) in enumerate(schedule):
        design, outcome, prior_mean = columns[arrived], outcomes[arrived], shared[index].copy()
        is_known, length = ~np.isnan(outcome), len(outcome)
        if past_steps:
            shared[index] = shared[index - 1]
        if is_known.any():
            decay = 0.5 ** (length / min(half_life, served.start / 2))  # early regressors rest on few data
            before = decay * sums
            past_sizes *= 0.5 ** (length / _SIZE_HALF_LIFE)
            past_steps = past_steps * 0.5 ** (length / _SIZE_HALF_LIFE) + length
            for _ in range(2 if arrived.start < _EARLY_STEPS else 1):
                squares = (outcome - _predicted(design, shared[index], departures)) ** 2
                ordered = np.sort(squares[is_known])
                sizes = length * min(max(math.sqrt(ordered[len(ordered) // 2]), _LEAST_SIZE), _LARGEST_SIZE)
                variance = (_MEDIAN_TO_SD * (past_sizes + sizes) / past_steps) ** 2
                weights = importance[arrived] / (delay * variance + delay / _DOF * squares)
                sums = _with_products(before, design, outcome, weights)
                precision = _SHARED_PRECISION * math.sqrt(delay) + _RELATIVE_RIDGE * sums.diagonal()
                shared[index] = _ridge(sums, precision, prior_mean)
            departures = _departures(node_sums, decay, design, outcome, weights, shared[index])
            past_sizes += sizes
        predictions[served] = _predicted(columns[served], shared[index], departures)
    return Locations(predictions, shared)


def spreads(columns: Array, sizes: Array, delay: int) -> Array:
    """The (T, N) expected `sizes`, by a gamma regression with a log link that all nodes share.

    The first of the (T, N, K) `columns` is constant.
    """
    n_steps, nodes, count = columns.shape
    prior = np.diag([1.0] + [_SPREAD_PRECISION] * (count - 1))
    weight = 1 / np.sqrt(delay * max(nodes / _DISTINCT_NODES, 1))
    information, potential, coefficients = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    logs = np.zeros((n_steps, nodes))
    for arrived, served in refit_schedule(n_steps, delay):
        is_known = ~np.isnan(sizes[arrived])
        design, size = columns[arrived][is_known].astype(float), sizes[arrived][is_known]
        decay = 0.5 ** (len(is_known) / _SPREAD_HALF_LIFE)
        information = decay * information + weight * (design.T @ design)
        before = decay * potential
        for _ in range(_SCORING_STEPS):
            predictor = design @ coefficients
            working = predictor + np.minimum(size * np.exp(-predictor), _LARGEST_RATIO) - 1
            potential = before + weight * working @ design
            coefficients = solve_positive(information + prior, potential)
        logs[served] = columns[served] @ coefficients.astype(np.float32)
    return np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))
