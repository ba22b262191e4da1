"""One-step residuals, and statistics of them whose mean is zero in every row if the model is right.

Each row is then a fresh trial, however its cells depend on each other, so a t test over the rows is valid.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtr

from spillover.inference.results.fit import Fit
from spillover.inference.results.predictive import in_sample

_DRAWS, _FEWEST_DRAWS, _BUDGET = 400, 100, 10**8  # the budget is in draws x cells
_REPLICAS = 40  # draws that stand in for the observed row, to find what the model expects of a statistic


class Residuals(NamedTuple):
    pit: np.ndarray  # (T, N) randomised, NaN where the cell or its forecast is missing
    extra_zeros: np.ndarray  # (T, N) whether the cell is zero, less the chance of that
    common: np.ndarray  # (T,) the mean product of two nodes' scores, less its expectation
    linked: np.ndarray  # (T,) the same for neighbours, about the row's mean; NaN without a network
    neighbours: np.ndarray  # (T, N) W times the scores

    @property
    def scores(self) -> np.ndarray:
        return ndtri(self.pit)


class Trial(NamedTuple):
    value: float
    p_value: float


def randomised_rank(draws: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniform if `observed` is one more of the (draw, N) `draws`, ties or not."""
    below, equal = (draws < observed).sum(axis=0), (draws == observed).sum(axis=0)
    rank = (below + rng.random(len(observed)) * (equal + 1)) / (len(draws) + 1)
    return np.where(np.isnan(observed + draws[0]), np.nan, rank)


def _products(scores: np.ndarray, weights: sparse.csr_array | None) -> np.ndarray:
    """The last two statistics for (..., N) scores that are zero where unseen, times the number seen."""
    seen = scores != 0
    count = seen.sum(axis=-1)
    common = (scores.sum(axis=-1) ** 2 - (scores**2).sum(axis=-1)) / np.maximum(count - 1, 1)
    apart = (scores - scores.sum(axis=-1, keepdims=True) / np.maximum(count, 1)[..., None]) * seen
    linked = np.nan * common if weights is None else (apart * (weights @ apart.T).T).sum(axis=-1)
    return np.array([common, linked]) / np.maximum(count, 1)


def of(fit: Fit, rng: np.random.Generator) -> Residuals:
    panel = fit.panel
    count = int(np.clip(_BUDGET // panel.values.size, _FEWEST_DRAWS, _DRAWS))
    network = next(iter(panel.networks.values()), None)
    matrices = network.replaced(normalize=True).at(fit.times) if network else [None] * len(fit.times)
    rows = []
    modelled = panel.values[fit._posterior.first_step :]
    for origin, observed, weights in zip(in_sample(fit._posterior, rng), modelled, matrices, strict=True):
        draws = next(origin.roll(1, count, rng)).cells
        pit = randomised_rank(draws, observed, rng)
        scores, shuffled = np.nan_to_num(ndtri(pit)), draws + 1e-3 * rng.random(draws.shape) * (draws % 1 == 0)
        ranks = (
            np.argsort(np.argsort(shuffled, axis=0), axis=0)[:_REPLICAS] + rng.random((_REPLICAS, len(pit)))
        ) / count
        expected = _products(ndtri(ranks) * ~np.isnan(pit), weights).mean(axis=1)
        excess = _products(scores, weights) - expected if (~np.isnan(pit)).sum() > 1 else np.full(2, np.nan)
        zeros = np.where(np.isnan(pit), np.nan, (observed == 0) - (draws == 0).mean(axis=0))
        rows.append((pit, zeros, *excess, np.nan * scores if weights is None else weights @ scores))
    return Residuals(*map(np.array, zip(*rows, strict=True)))


def trial(cells: np.ndarray) -> Trial:
    """The mean of (T, ...) values, and its two-sided p-value with the rows as independent clusters."""
    cells = cells.reshape(len(cells), -1)
    counts, totals = (~np.isnan(cells)).sum(axis=1), np.nansum(cells, axis=1)
    if (rows := int((counts > 0).sum())) < 3:
        return Trial(np.nan, 1.0)
    mean = totals.sum() / counts.sum()
    se = np.sqrt(((totals - mean * counts) ** 2).sum() * rows / (rows - 1)) / counts.sum()
    if np.ptp(cells[~np.isnan(cells)]) == 0:  # say, no cell in the tails: the rows' spread says nothing
        return Trial(float(mean), float((1 - min(abs(mean), 1)) ** rows))
    return Trial(float(mean), float(2 * stdtr(rows - 1, -abs(mean) / max(se, 1e-300))))


def worst(trials: list[Trial]) -> Trial:
    """The clearest of several, with Bonferroni's correction."""
    value, p_value = min(trials, key=lambda each: each.p_value)
    return Trial(value, min(p_value * len(trials), 1.0))
