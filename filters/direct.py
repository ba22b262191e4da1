"""Direct forecasts: online regressions of the outcome `delay` steps ahead on what was known at the forecast origin.

    outcome[i, t] = x[i, t]' (shared + departure[i]) + error

The outcome of origin t is observed at time t + delay. The regressions are refitted on a fixed schedule:

1. Discount the sums of squares and products, so that they are exponentially weighted.
2. Add the outcomes that have been observed since the last refit, with Student's t weights against outliers.
3. Solve a ridge regression for the shared coefficients, and another for each node's departure from them.
4. Predict with those coefficients until the next refit.

So every prediction is out of sample, and does not change when the panel is extended. `locations` fits the centre of the
forecast distribution, and `spreads` its scale.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array

# The schedule. More frequent refits use new outcomes sooner, and cost more.
_FIRST_REFIT = 6  # the time step of the first
_INTERVALS = 2, 32  # the fewest and the most time steps between two
_GROWTH = 10  # within those limits, an interval is a tenth of the time elapsed
_FIRST_ORIGIN = 2  # earlier origins have no past changes to regress on

# The locations. A larger precision, or a longer half-life, trades variance for bias.
_EARLY_STEPS = 40  # until then the coefficients move so much that the robust weights are computed twice
_SHARED_PRECISION = 30.0  # of the prior on the shared coefficients
_NODE_PRECISION = 400.0  # of the prior on a node's departures
_DOF = 4.0  # of the Student's t weights; fewer resist outliers better, at a loss of efficiency
_SIZE_HALF_LIFE = 30  # time steps, for the running median absolute error
_SIZES = 1e-3, 100.0  # bounds on that median, so that the weights stay finite and positive
_MEDIAN_TO_SD = 1.5  # about a normal's sd over its median absolute value

# The spreads, with the same trade-off.
_SPREAD_PRECISION = 50.0  # of the prior on all coefficients but the constant
_SPREAD_HALF_LIFE = 200  # time steps
_SCORING_STEPS = 2  # of Fisher scoring at each refit; it starts from the last estimate, so few are needed
_LARGEST_RATIO = 6.0  # caps a size over its expectation, so that one outlier cannot dominate
_LARGEST_LOG = 3.0  # caps the absolute log of a predicted spread, against extrapolation
_DISTINCT_NODES = 20  # nodes beyond this many are down-weighted, since their errors are correlated


class Refit(NamedTuple):
    arrived: slice  # the origins whose outcomes have been observed since the previous refit
    served: slice  # the origins that are predicted until the next refit


def refit_schedule(n_steps: int, delay: int) -> Iterator[Refit]:
    start, learned = _FIRST_REFIT, _FIRST_ORIGIN
    while start < n_steps:
        end = start + int(np.clip(start // _GROWTH, *_INTERVALS))
        known = max(start - delay + 1, learned)
        yield Refit(slice(learned, known), slice(start, min(end, n_steps)))
        start, learned = end, known


def pooled_coefficients(information: Array, potential: Array, prior_mean: Array) -> tuple[Array, Array]:
    """The coefficients shared by all nodes, and each node's departures, from its (N, K, K) X'X and (N, K) X'y."""
    identity = np.eye(potential.shape[1])
    shared = np.linalg.solve(
        information.sum(axis=0) + _SHARED_PRECISION * identity, potential.sum(axis=0) + _SHARED_PRECISION * prior_mean
    )
    rest = potential - information @ shared
    return shared, np.linalg.solve(information + _NODE_PRECISION * identity, rest[..., None])[..., 0]


class Locations(NamedTuple):
    predictions: Array  # (N, T)
    shared: Array  # (refit, K) coefficients


def locations(
    columns: Callable[[slice], Array],
    outcomes: Array,
    importance: Array,
    delay: int,
    half_life: float,
    prior_means: Array | None = None,
) -> Locations:
    """Predict the (N, T) `outcomes`, which are NaN where unknown. `columns` gives some origins' (N, origin, K) design.

    An outcome's weight is its `importance` times its Student's t weight. It is divided by `delay`, because outcomes
    that many steps ahead overlap. The `prior_means` are the `shared` coefficients of another delay, towards which
    these are shrunk.
    """
    nodes, n_steps = outcomes.shape
    count = columns(slice(0, 1)).shape[2]
    schedule = list(refit_schedule(n_steps, delay))
    shared = np.zeros((len(schedule), count)) if prior_means is None else prior_means.copy()
    information, potential = np.zeros((nodes, count, count)), np.zeros((nodes, count))
    coefficients, predictions = np.zeros((nodes, count)), np.zeros((nodes, n_steps))
    past_sizes = past_steps = 0.0
    for index, (arrived, served) in enumerate(schedule):
        is_known = ~np.isnan(outcomes[:, arrived])
        if not past_steps:
            coefficients[:] = shared[index]
        if is_known.any():
            design, outcome = columns(arrived), np.where(is_known, outcomes[:, arrived], 0)
            length, prior_mean = outcome.shape[1], shared[index].copy()
            decay = 0.5 ** (length / min(half_life, served.start / 2))  # early regressors rest on few data
            information *= decay
            potential *= decay
            past_sizes *= 0.5 ** (length / _SIZE_HALF_LIFE)
            past_steps *= 0.5 ** (length / _SIZE_HALF_LIFE)
            for _ in range(2 if arrived.start < _EARLY_STEPS else 1):
                errors = outcome - np.matvec(design, coefficients)
                sizes = length * np.clip(np.median(np.abs(errors[is_known])), *_SIZES)
                variance = (_MEDIAN_TO_SD * (past_sizes + sizes) / (past_steps + length)) ** 2
                weights = is_known * importance[:, arrived] / (variance + errors**2 / _DOF) / delay
                weighed = design * weights[..., None]
                sums = information + weighed.mT @ design, potential + np.vecmat(outcome, weighed)
                shared[index], departures = pooled_coefficients(*sums, prior_mean)
                coefficients = shared[index] + departures
            information, potential = sums
            past_sizes += sizes
            past_steps += length
        elif past_steps:
            shared[index] = shared[index - 1]
        predictions[:, served] = np.matvec(columns(served), coefficients)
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
        information = decay * information + weight * design.T @ design
        before = decay * potential
        for _ in range(_SCORING_STEPS):
            predictor = design @ coefficients
            working = predictor + np.minimum(size * np.exp(-predictor), _LARGEST_RATIO) - 1
            potential = before + weight * working @ design
            coefficients = np.linalg.solve(information + prior, potential)
        logs[served] = columns[served] @ coefficients
    return np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))
