"""Conditioning joint draws on some of their values, by Matheron's rule.

If y is jointly normal, y_g are the values to be given and v what they are given as, then

    y + (v - y_g) K,        K = Cov(y_g)^-1 Cov(y_g, y)

is a draw from the conditional distribution (Hoffman and Ribak 1991; Waggoner and Zha 1999 for a VAR). Any other gain K
leaves the draws with the error of that linear predictor, so an approximate K widens the intervals.

Only the given values' rows of the covariance are formed. `by_operator` computes them from a model's linear dynamics,
and `by_sample` estimates them from the draws. What the dynamics omit, such as an uncertain intercept, `corrected` finds
by regression on the draws.

Shapes: D draws, H time steps, N nodes, G given values, B draws of the dynamics.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, solve_triangular

from spillover.models.core.propagation import Operator, OperatorTerm

_MOST_DENSE_NOISE = 2000  # nodes; beyond them the noise's covariance is applied without being formed
_ROUNDING = 1e-10  # of a given value's variance, added so that values which determine each other can all be given
_DRAWS_PER_DIRECTION = 40  # in the correction's regression
_ITERATIONS = 2  # of the search for its directions, which need only be rough
_SIGNIFICANT = 12.0  # a squared t statistic from which one of its many slopes counts by itself
_SINGLE_FROM = 10**9  # multiplications, from which a product is worth taking in single precision


class Given(NamedTuple):
    """The values of a scenario, in the order of time."""

    steps: np.ndarray  # (G,)
    nodes: np.ndarray  # (G,)
    values: np.ndarray  # (G,), or (D, G) if they differ by draw

    @classmethod
    def of(cls, table: np.ndarray) -> "Given":
        """From (H, N) values, NaN where they are free."""
        steps, nodes = np.nonzero(~np.isnan(table))
        return cls(steps, nodes, table[steps, nodes])

    def within(self, paths: np.ndarray) -> np.ndarray:
        """(D, G) of the (D, H, N) paths."""
        return np.take(paths.reshape(len(paths), -1), self.steps * paths.shape[2] + self.nodes, axis=1)


def _lagged(terms: Sequence[OperatorTerm], along: Callable, series: np.ndarray, t: int, direction: int) -> np.ndarray:
    """The sum of the terms, each applied to the `series` as many time steps from t as its order."""
    reached = (each for each in terms if each.order and 0 <= t + direction * each.order < len(series))
    return sum((along(each, series[t + direction * each.order]) for each in reached), np.zeros((1, 1, 1)))


def _noise_product(operator: Operator) -> Callable[[np.ndarray], np.ndarray]:
    if operator.size > _MOST_DENSE_NOISE and operator.noise_product:
        return lambda values: np.array([operator.noise_times(each.T).T for each in values])
    noise = operator.noise()
    if np.count_nonzero(noise) == np.count_nonzero(noise.diagonal()):
        return noise.diagonal()[:, None].__mul__
    return noise.__matmul__


def by_operator(operator: Operator, given: Given, horizon: int, unit: np.ndarray, is_summed: np.ndarray) -> np.ndarray:
    """(B, H, N, G) covariances of all values with the given ones. The values are the modelled ones times each node's
    `unit`, and are cumulative sums where the node `is_summed`.

    A backward pass finds how each given value depends on the errors, and a forward pass spreads their covariance.
    """
    steps = np.arange(horizon)[:, None]
    found = np.zeros((horizon, operator.count, operator.size, len(given.steps)))
    reaches = np.where(is_summed[given.nodes], steps <= given.steps, steps == given.steps)
    found[:, :, given.nodes, np.arange(len(given.steps))] = (reaches * unit[given.nodes])[:, None]
    noise_times = _noise_product(operator)
    # A given value does not depend on later errors, so only the last columns of a time step are not zero.
    firsts = np.searchsorted(given.steps, range(given.steps.max() + 1))
    for t, first in reversed(list(enumerate(firsts))):
        live = found[..., first:]
        live[t] = operator.solve(live[t] + _lagged(operator.terms, operator.along_transpose, live, t, 1), True)
    for t, first in enumerate(firsts):
        live = found[..., first:]
        live[t] = noise_times(live[t] + _lagged(operator.ma_terms, operator.along_transpose, live, t, 1))
    errors = found.copy() if operator.ma_terms else found
    for t in range(horizon):
        found[t] += _lagged(operator.terms, operator.along, found, t, -1)
        if operator.ma_terms:
            found[t] += _lagged(operator.ma_terms, operator.along, errors, t, -1)
        found[t] = operator.solve(found[t])
    if is_summed.any():
        found[:, :, is_summed] = found[:, :, is_summed].cumsum(axis=0)
    found *= unit[:, None]
    return found.swapaxes(0, 1)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.size * right.shape[1] < _SINGLE_FROM:
        return left @ right
    return left.astype(np.float32, copy=False) @ right.astype(np.float32, copy=False)


def by_sample(paths: np.ndarray, given: Given) -> np.ndarray:
    """(1, H, N, G) of the (D, H, N) paths. Covariances between different nodes are shrunk as more values are given."""
    shrinkage = len(given.steps) / (len(given.steps) + len(paths))
    centred = paths - paths.mean(axis=0)
    found = _product(centred.reshape(len(paths), -1).T, given.within(centred)).reshape(*paths.shape[1:], -1)
    found = found * np.where(np.arange(paths.shape[2])[:, None] == given.nodes, 1, 1 - shrinkage) / len(paths)
    return found[None]


def _root(covariances: np.ndarray, given: Given) -> np.ndarray:
    """The lower Cholesky factor of the given values' covariance; its upper triangle is not meaningful."""
    own = covariances[given.steps, given.nodes]
    own[np.diag_indices(len(own))] += _ROUNDING * own.diagonal() + (own.diagonal() == 0)
    return cho_factor(own, lower=True, overwrite_a=True, check_finite=False)[0]


def shifted(paths: np.ndarray, given: Given, covariances: np.ndarray) -> np.ndarray:
    """The (D, H, N) paths given the values, with an equal share of them under each of the B `covariances`."""
    found, gaps = paths.copy(), given.values - given.within(paths)
    is_free = np.ones(paths.shape[1:], dtype=bool)
    is_free[given.steps, given.nodes] = False
    precision = np.float32 if gaps.size * is_free.sum() >= _SINGLE_FROM else np.float64
    ends = np.linspace(0, len(paths), len(covariances) + 1).astype(int)
    for first, last, each in zip(ends, ends[1:], covariances, strict=False):
        root = _root(each, given).astype(precision, copy=False)
        whitened, with_free = (
            solve_triangular(root, part.astype(precision, copy=False).T, lower=True, check_finite=False)
            for part in (gaps[first:last], each[is_free])
        )
        shifts = np.split(whitened.T @ with_free, is_free.sum(axis=1).cumsum()[:-1], axis=1)
        for step, shift in enumerate(shifts):
            row = np.zeros((last - first, paths.shape[2]), precision)
            row[:, is_free[step]] = shift
            found[first:last, step] += row
    found[:, given.steps, given.nodes] = given.values
    return found


def corrected(
    found: np.ndarray, paths: np.ndarray, given: Given, covariances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`shifted` draws, in place, without what the free `paths`' values at the given places still predict of them.

    Under the right gain that is nothing. The regressors are the principal components of those values once whitened by
    the `covariances`, which is where these understate them most. The slopes are shrunk as James and Stein's, and by the
    non-negative garrote, so that sampling noise moves nothing.
    """
    count, free = len(paths), given.within(paths)
    if not (rank := min(len(given.steps), count // _DRAWS_PER_DIRECTION)):
        return found
    centre = free.mean(axis=0)
    free -= centre
    root = _root(covariances.mean(axis=0) if len(covariances) > 1 else covariances[0], given)
    basis = rng.standard_normal((len(centre), rank))
    for _ in range(_ITERATIONS):
        scores = free @ solve_triangular(root, basis, lower=True, trans="T", check_finite=False)
        basis = np.linalg.qr(solve_triangular(root, free.T @ scores, lower=True, check_finite=False))[0]
    basis = solve_triangular(root, basis, lower=True, trans="T", check_finite=False)
    scores, sizes, rotation = np.linalg.svd(free @ basis, full_matrices=False)
    kept = sizes > np.sqrt(_ROUNDING) * sizes[0]
    scores, at = scores[:, kept], (given.values - centre) @ basis @ rotation[kept].T / sizes[kept]
    flat = found.reshape(count, -1)
    centred = flat - flat.mean(axis=0)
    slopes, variance = _product(scores.T, centred), np.einsum("dk,dk->k", centred, centred) / count
    variance[given.steps * paths.shape[2] + given.nodes] = 0
    if not (varies := variance > 0).any():
        return found
    squares = slopes**2 / np.where(varies, variance, np.inf) + _ROUNDING
    by_chance = 1 + 2 * np.sqrt(2 / varies.sum())
    together = 1 - by_chance / squares[:, varies].mean(axis=1, keepdims=True)
    flat += _product(at - scores, slopes * np.maximum(together, 1 - _SIGNIFICANT / squares).clip(0) * varies)
    return found
