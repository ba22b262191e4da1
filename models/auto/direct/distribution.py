"""The predictive distribution of one time step: each node's quantiles, joined by a Gaussian copula.

    y[i] = Q[i](z[i]),    z ~ N(0, L'L + a diagonal that makes each variance one)

Q[i] is piecewise linear through the node's quantiles at the normal `SCORES`, and is extrapolated linearly. A count is
that, rounded and not below zero. The loadings L are the normal scores of past errors.

The inner quantiles are empirical, shrunk towards Student's t. In the tails the gaps between quantiles grow
geometrically, since there are too few errors to estimate them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, stdtrit

_GAP = 0.5  # between the knots, in normal scores: finer ones would be noisier
SCORES = np.arange(-5, 5 + _GAP, _GAP)
_INNER = SCORES[np.abs(SCORES) <= 2]  # the quantiles that are empirical; those beyond are extrapolated
_PRIOR_SHAPE = stdtrit(5, ndtr(_INNER)) / 0.949  # Student's t, scaled to a mean absolute value of one
_PRIOR_ERRORS = 20  # that prior's weight, times the horizon, since the errors of overlapping forecasts are dependent
_MOST_EMPIRICAL = 0.99  # the prior always keeps some weight, so that the quantiles strictly increase
_TAIL_GROWTH = 1.1, 1.35  # of each gap between the outer quantiles: always heavier than normal, and never wild
_COPULA_SHRINKAGE = 0.05, 0.9  # its bounds, which keep the correlation matrix regular and some of the dependence
_MEAN_POINTS = 101  # of the quadrature for the mean: five to each gap between knots


def shape_of(errors: np.ndarray, horizon: int) -> np.ndarray:
    """The quantiles at the `SCORES` of errors whose mean size is about one, shrunk towards Student's t."""
    known = errors[~np.isnan(errors)]
    inner = _PRIOR_SHAPE
    if len(known):
        empirical = np.sort(known)[(ndtr(_INNER) * len(known)).astype(int)]
        inner = inner + (empirical - inner) * min(len(known) / (len(known) + _PRIOR_ERRORS * horizon), _MOST_EMPIRICAL)
    gaps, powers = np.diff(inner), np.arange(1, (len(SCORES) - len(_INNER)) // 2 + 1)
    lower = gaps[0] * np.clip(gaps[0] / gaps[1], *_TAIL_GROWTH) ** powers
    upper = gaps[-1] * np.clip(gaps[-1] / gaps[-2], *_TAIL_GROWTH) ** powers
    return np.concatenate([inner[0] - lower.cumsum()[::-1], inner, inner[-1] + upper.cumsum()])


def jittered(counts: np.ndarray) -> np.ndarray:
    """(T, N) counts plus a jitter in (-0.5, 0.5) that breaks ties. It is the low-discrepancy sequence of the plastic
    number, so it depends only on each count's position."""
    times, nodes = np.indices(counts.shape)
    return counts + (0.7548776662 * times + 0.5698402910 * nodes) % 1 - 0.5


def _segments(quantiles: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of the (..., N) `places` among the knots: the knot that starts its segment, and that segment's first
    value and rise. The knots of `quantiles` are on its last axis but one."""
    first = places.clip(0, len(SCORES) - 2).astype(np.intp)
    start, end = (np.take_along_axis(quantiles, first + step, axis=-2) for step in (0, 1))
    return first, start, end - start


def normal_scores(quantiles: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal scores of (..., N) `values` under (..., SCORES, N) `quantiles`, and the slope of Q at each."""
    first, start, rise = _segments(quantiles, (quantiles <= values[..., None, :]).sum(axis=-2, keepdims=True) - 1)
    slope = np.maximum(rise[..., 0, :], 1e-300) / _GAP
    return SCORES[first[..., 0, :]] + (values - start[..., 0, :]) / slope, slope


def marginal_log_densities(quantiles: np.ndarray, values: np.ndarray, is_count: bool) -> tuple[np.ndarray, np.ndarray]:
    """Also gives the values' normal scores; a count's is that of the middle of its probability."""
    if not is_count:
        scores, slope = normal_scores(quantiles, values)
        return -(scores**2 + np.log(2 * np.pi)) / 2 - np.log(slope), scores
    lower = np.where(values > 0, normal_scores(quantiles, values - 0.5)[0], -np.inf)
    upper = normal_scores(quantiles, values + 0.5)[0]
    is_high = lower > 0  # then the upper tails are the more precise
    near, far = log_ndtr(np.where(is_high, -lower, upper)), log_ndtr(np.where(is_high, -upper, lower))
    return near + np.log1p(-np.exp(np.minimum(far - near, -1e-300))), ndtri((ndtr(lower) + ndtr(upper)) / 2)


class QuantilePredictive(NamedTuple):
    quantiles: np.ndarray  # (SCORES, N)
    loadings: np.ndarray  # (origin, N): past errors as normal scores; each node's have a sum of squares of 1, or 0
    is_count: bool
    floor: np.ndarray  # (N,) the least possible values
    ceiling: np.ndarray | float = np.inf

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The values with these (draw, N) normal scores."""
        places = (scores - SCORES[0]) / _GAP
        first, start, rise = _segments(self.quantiles, places)
        values = np.clip(start + (places - first) * rise, self.floor, self.ceiling)
        return values.round() if self.is_count else values

    @property
    def mean(self) -> np.ndarray:
        """(1, N), by the trapezoid rule."""
        scores = np.linspace(SCORES[0], SCORES[-1], _MEAN_POINTS)
        weights = np.exp(-(scores**2) / 2)
        values = self.at(np.broadcast_to(scores[:, None], (len(scores), self.quantiles.shape[1])))
        return (weights / weights.sum())[None] @ values

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint density is an approximation: few origins cannot estimate the correlations of many nodes, so the
        copula is shrunk towards independence."""
        marginal, scores = marginal_log_densities(self.quantiles, observed, self.is_count)
        seen = ~np.isnan(observed)
        origins = len(self.loadings)
        shrinkage = np.clip(seen.sum() / (seen.sum() + 2 * origins + 1), *_COPULA_SHRINKAGE)
        loadings = self.loadings[:, seen] * np.sqrt(1 - shrinkage)
        own = 1 - (loadings**2).sum(axis=0)
        scores = scores[seen].clip(SCORES[0], SCORES[-1])
        inner = np.eye(origins) + (loadings / own) @ loadings.T
        shared = loadings @ (scores / own)
        distance = scores @ (scores / own) - shared @ np.linalg.solve(inner, shared)
        copula = -(distance - scores @ scores + np.log(own).sum() + np.linalg.slogdet(inner)[1]) / 2
        return np.where(seen, marginal, np.nan), np.array([marginal[seen].sum() + copula])
