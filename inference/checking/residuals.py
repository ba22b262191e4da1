"""One-step residuals, and statistics of them whose mean is zero at every time step if the model is right.

A residual is the normal score, ndtri(PIT), of an observation's probability integral transform under its one-step
forecast. Such a statistic is a martingale difference, however the nodes depend on each other. So a t test with errors
clustered by time step is valid.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtr

from spillover.data.network import mean_of
from spillover.inference.results.fit import Fit
from spillover.inference.results.predictive import in_sample

_DRAWS = 400  # of each forecast, which resolves the PIT to 0.0025
_FEWEST_DRAWS = 100  # the least that can test the 1% tails
_BUDGET = 10**8  # draws x observations, which bounds the time on a large panel
_REPLICAS = 40  # draws that are scored as if observed, to find what the model expects of a statistic
_TIE_BREAK = 1e-3  # a jitter that orders equal counts at random, and no others


class Residuals(NamedTuple):
    pit: np.ndarray  # (T, N) randomised, NaN where the observation or its forecast is missing
    extra_zeros: np.ndarray  # (T, N) whether the observation is zero, less the probability of that
    common: np.ndarray  # (T,) the mean product of two nodes' scores, less its expectation
    linked: np.ndarray  # (T,) the same for neighbours, about the time step's mean; NaN without a network
    neighbours: np.ndarray  # (T, N) W times the scores

    @property
    def scores(self) -> np.ndarray:
        return ndtri(self.pit)


class MeanTest(NamedTuple):
    value: float
    p_value: float


def randomised_rank(draws: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniform if `observed` is one more of the (draw, N) `draws`, ties or not."""
    below, equal = (draws < observed).sum(axis=0), (draws == observed).sum(axis=0)
    rank = (below + rng.random(len(observed)) * (equal + 1)) / (len(draws) + 1)
    return np.where(np.isnan(observed + draws[0]), np.nan, rank)


def _products(scores: np.ndarray, weights: sparse.csr_array | None) -> np.ndarray:
    """The mean products behind `common` and `linked`, from (..., N) scores that are zero where missing."""
    seen = scores != 0
    count = seen.sum(axis=-1)
    common = (scores.sum(axis=-1) ** 2 - (scores**2).sum(axis=-1)) / np.maximum(count - 1, 1)
    apart = (scores - scores.sum(axis=-1, keepdims=True) / np.maximum(count, 1)[..., None]) * seen
    linked = np.nan * common if weights is None else (apart * (weights @ apart.T).T).sum(axis=-1)
    return np.array([common, linked]) / np.maximum(count, 1)


def of(fit: Fit, rng: np.random.Generator) -> Residuals:
    panel = fit.panel
    count = int(np.clip(_BUDGET // panel.values.size, _FEWEST_DRAWS, _DRAWS))
    networks = [each.replaced(normalize=True).at(fit.times) for each in panel.networks.values()]
    matrices = (mean_of(each[t] for each in networks) for t in range(len(fit.times)))
    rows = []
    modelled = panel.values[fit._posterior.first_step :]
    for origin, observed, weights in zip(in_sample(fit._posterior, rng), modelled, matrices, strict=True):
        draws = next(origin.roll(1, count, rng)).values
        pit = randomised_rank(draws, observed, rng)
        scores, shuffled = np.nan_to_num(ndtri(pit)), draws + _TIE_BREAK * rng.random(draws.shape) * (draws % 1 == 0)
        order = np.argsort(np.argsort(shuffled, axis=0), axis=0)[:_REPLICAS]
        ranks = (order + rng.random(order.shape)) / count
        expected = _products(ndtri(ranks) * ~np.isnan(pit), weights).mean(axis=1)
        excess = _products(scores, weights) - expected if (~np.isnan(pit)).sum() > 1 else np.full(2, np.nan)
        zeros = np.where(np.isnan(pit), np.nan, (observed == 0) - (draws == 0).mean(axis=0))
        rows.append((pit, zeros, *excess, np.nan * scores if weights is None else weights @ scores))
    return Residuals(*map(np.array, zip(*rows, strict=True)))


def mean_test(values: np.ndarray) -> MeanTest:
    """The mean of (T, ...) values, and its two-sided p-value with errors clustered by time step."""
    values = values.reshape(len(values), -1)
    counts, totals = (~np.isnan(values)).sum(axis=1), np.nansum(values, axis=1)
    if (rows := int((counts > 0).sum())) < 3:
        return MeanTest(np.nan, 1.0)
    mean = totals.sum() / counts.sum()
    se = np.sqrt(((totals - mean * counts) ** 2).sum() * rows / (rows - 1)) / counts.sum()
    if np.ptp(values[~np.isnan(values)]) == 0:  # say, no value in the tails, so there is no spread to test with
        return MeanTest(float(mean), float((1 - min(abs(mean), 1)) ** rows))
    return MeanTest(float(mean), float(2 * stdtr(rows - 1, -abs(mean) / max(se, 1e-300))))


def worst(tests: list[MeanTest]) -> MeanTest:
    """The most significant of several tests, with Bonferroni's correction."""
    value, p_value = min(tests, key=lambda each: each.p_value)
    return MeanTest(value, min(p_value * len(tests), 1.0))
