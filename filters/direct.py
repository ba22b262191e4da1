"""Online regressions of what a panel does `delay` rows after an origin on what was known at the origin.

The outcome of origin t arrives with row t + delay. Each regression keeps faded sums of squares and products, takes in
the outcomes that have arrived at fixed rows, and until the next of those predicts with the coefficients that it has
then. So every prediction is out of sample, and is the same however many rows follow.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array

_FIRST_REFIT, _LONGEST_STRETCH, _GROWTH = 6, 32, 10  # a stretch is a tenth of the rows before it
_FIRST_ORIGIN = 2  # earlier ones have no changes behind them
_EARLY_ROWS = 40  # until then the coefficients move so much that new outcomes are weighed twice over
_SHARED_PRECISION, _NODE_PRECISION = 30.0, 400.0  # of the priors on the coefficients, and on a node's departures
_DOF, _SIZE_HALF_LIFE = 4.0, 30
_SIZES = 1e-3, 100.0  # the least and the most that a stretch's typical error is taken to be
_SPREAD_PRECISION, _SPREAD_HALF_LIFE, _LARGEST_RATIO, _LARGEST_LOG = 50.0, 200, 6.0, 3.0
_DISTINCT_NODES = 20  # more than these say less than their number, since their errors are correlated


class Stretch(NamedTuple):
    arrived: slice  # the origins whose outcomes have come since the stretch before
    served: slice  # those that are predicted next


def stretches(rows: int, delay: int) -> Iterator[Stretch]:
    start, learned = _FIRST_REFIT, _FIRST_ORIGIN
    while start < rows:
        end = start + int(np.clip(start // _GROWTH, 2, _LONGEST_STRETCH))
        known = max(start - delay + 1, learned)
        yield Stretch(slice(learned, known), slice(start, min(end, rows)))
        start, learned = end, known


def pooled_coefficients(information: Array, potential: Array, prior_mean: Array) -> tuple[Array, Array]:
    """From each node's (N, K, K) and (N, K) sums: the coefficients of all nodes' cells together, and each node's
    departure from them."""
    identity = np.eye(potential.shape[1])
    shared = np.linalg.solve(
        information.sum(axis=0) + _SHARED_PRECISION * identity, potential.sum(axis=0) + _SHARED_PRECISION * prior_mean
    )
    rest = potential - information @ shared
    return shared, np.linalg.solve(information + _NODE_PRECISION * identity, rest[..., None])[..., 0]


class Locations(NamedTuple):
    predictions: Array  # (N, T)
    shared: Array  # (stretch, K) coefficients


def locations(
    columns: Callable[[slice], Array],
    outcomes: Array,
    importance: Array,
    delay: int,
    half_life: float,
    prior_means: Array | None = None,
) -> Locations:
    """Of the (N, T) `outcomes`, which are NaN where unknown. `columns` gives some origins' (N, rows, K).

    An outcome is weighed by its `importance`, and as under Student's t, so that no outlier decides. Outcomes `delay`
    rows ahead overlap for so many rows, and so count for that much less. The `prior_means` are another delay's
    `shared` coefficients, which stand until this one's outcomes say otherwise.
    """
    nodes, rows = outcomes.shape
    count = columns(slice(0, 1)).shape[2]
    schedule = list(stretches(rows, delay))
    shared = np.zeros((len(schedule), count)) if prior_means is None else prior_means.copy()
    information, potential = np.zeros((nodes, count, count)), np.zeros((nodes, count))
    coefficients, predictions = np.zeros((nodes, count)), np.zeros((nodes, rows))
    past_sizes = past_rows = 0.0
    for index, (arrived, served) in enumerate(schedule):
        is_known = ~np.isnan(outcomes[:, arrived])
        if not past_rows:
            coefficients[:] = shared[index]
        if is_known.any():
            design, outcome = columns(arrived), np.where(is_known, outcomes[:, arrived], 0)
            length, prior_mean = outcome.shape[1], shared[index].copy()
            fade = 0.5 ** (length / min(half_life, served.start / 2))  # early regressors had little behind them
            information *= fade
            potential *= fade
            past_sizes *= 0.5 ** (length / _SIZE_HALF_LIFE)
            past_rows *= 0.5 ** (length / _SIZE_HALF_LIFE)
            for _ in range(2 if arrived.start < _EARLY_ROWS else 1):
                errors = outcome - np.matvec(design, coefficients)
                sizes = length * np.clip(np.median(np.abs(errors[is_known])), *_SIZES)
                variance = (1.5 * (past_sizes + sizes) / (past_rows + length)) ** 2
                weights = is_known * importance[:, arrived] / (variance + errors**2 / _DOF) / delay
                weighed = design * weights[..., None]
                sums = information + weighed.mT @ design, potential + np.vecmat(outcome, weighed)
                shared[index], departures = pooled_coefficients(*sums, prior_mean)
                coefficients = shared[index] + departures
            information, potential = sums
            past_sizes += sizes
            past_rows += length
        elif past_rows:
            shared[index] = shared[index - 1]
        predictions[:, served] = np.matvec(columns(served), coefficients)
    return Locations(predictions, shared)


def spreads(columns: Array, sizes: Array, delay: int) -> Array:
    """(T, N) expected `sizes`, by a gamma regression with a log link on (T, N, K) `columns` that all nodes share. The
    first column is constant. Each new stretch takes two steps of Fisher scoring."""
    rows, nodes, count = columns.shape
    prior = np.diag([1.0] + [_SPREAD_PRECISION] * (count - 1))
    weight = 1 / np.sqrt(delay * max(nodes / _DISTINCT_NODES, 1))
    information, potential, coefficients = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    logs = np.zeros((rows, nodes))
    for arrived, served in stretches(rows, delay):
        is_known = ~np.isnan(sizes[arrived])
        design, size = columns[arrived][is_known].astype(float), sizes[arrived][is_known]
        fade = 0.5 ** (len(is_known) / _SPREAD_HALF_LIFE)
        information = fade * information + weight * design.T @ design
        before = fade * potential
        for _ in range(2):
            predictor = design @ coefficients
            working = predictor + np.minimum(size * np.exp(-predictor), _LARGEST_RATIO) - 1
            potential = before + weight * working @ design
            coefficients = np.linalg.solve(information + prior, potential)
        logs[served] = columns[served] @ coefficients
    return np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))
