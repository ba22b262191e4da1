"""Nowcasts of counts that are still being reported.

The model has not seen those time steps, so its paths through them are a prior for the final counts x_i. The reports r_i
are a part of them, and the parts are alike among the nodes:

    r_i ~ Binomial(x_i, p_i),    p_i ~ Beta with mean p and intraclass correlation rho

Nothing is known of p: it is uniform, or else exactly one. For each incomplete time step in turn:

1. The total. Its prior is a Student t on the log scale, fitted to the paths, and p is integrated out. Each
   path is rescaled to the posterior quantile at its own rank, which gives it its own p.
2. The shares. Each path draws rho from its posterior, and simulates reports. It then moves by the linear regression of
   counts on reports, times the real reports less its own (Matheron's rule), but never below the real ones. What is
   still to be reported is then scaled to the path's total.
3. Later time steps follow, by their regression on that node's count over the paths, on the log scale.
"""

import numpy as np
from scipy.special import softmax, stdtr, stdtrit

_TAILS = 5  # degrees of freedom of the total's prior, so that reports above every path still leave it a spread
_MATCHED = 0.9  # that prior has the paths' median, and the distance between this quantile and its mirror image
_LEAST_SCALE = 0.01  # of the log total, for paths that all agree
_COMPLETE = 0.15  # the prior probability that nothing more will be reported
_CELLS = 300  # in each of the two grids for the total
_CORRELATIONS = np.geomspace(0.03, 0.6, 8)  # equally likely values of rho, from nodes nearly in step to all or nothing
_NEARLY = 1e-6  # keeps p within (0, 1)
_STRAGGLER = 0.002  # a report below all but this share of the simulated ones is late for reasons of its own


def _totals(drawn: np.ndarray, reported: float) -> np.ndarray:
    """Posterior draws of the total, in the order of the prior's."""
    low, centre, high = np.quantile(np.log1p(drawn), [1 - _MATCHED, 0.5, _MATCHED])
    scale = max((high - low) / 2 / stdtrit(_TAILS, _MATCHED), _LEAST_SCALE)
    of_prior = np.expm1(centre + scale * stdtrit(_TAILS, (np.arange(_CELLS) + 0.5) / _CELLS))
    reach = max(of_prior[-1], 10 * (reported + 1))
    edges = np.unique(
        [reported - 0.5, *(reported + np.geomspace(0.5, reach, _CELLS)), *of_prior[of_prior > reported + 0.5]]
    )
    prior = -np.diff(stdtr(_TAILS, (centre - np.log1p(edges)) / scale))
    # Under a uniform p, every number of reports up to the total is equally likely.
    likelihood = (1 - _COMPLETE) / ((edges[1:] + edges[:-1]) / 2 + 1)
    likelihood[0] += _COMPLETE
    cumulative = np.append(0, np.cumsum(prior * likelihood))
    ranks = (drawn.argsort(kind="stable").argsort() + 0.5) / len(drawn)
    return np.maximum(np.interp(ranks * cumulative[-1], cumulative, edges), reported)


def _final_counts(drawn: np.ndarray, reports: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Steps 1 and 2, for (draw, N) counts."""
    before = drawn.sum(axis=1, keepdims=True)
    totals = _totals(before[:, 0], reports.sum())[:, None]
    usual = (drawn.mean(axis=0) + _NEARLY) / (drawn.mean(axis=0) + _NEARLY).sum()
    shares = np.where(before > 0, drawn / np.maximum(before, _NEARLY), usual)
    counts = _rounded(shares * totals, rng)
    mean, variance = shares.mean(axis=0) * totals, shares.var(axis=0) * totals**2
    p = np.clip(reports.sum() / np.maximum(totals, _NEARLY), _NEARLY, 1 - _NEARLY)

    def report_variance(rho: np.ndarray | float) -> np.ndarray:
        return p**2 * variance + p * (1 - p) * ((1 - rho) * mean + rho * (mean**2 + variance)) + _NEARLY

    squares = (reports - p * mean) ** 2
    deviances = [(np.log(each) + squares / each).sum(axis=1) for each in map(report_variance, _CORRELATIONS)]
    chances = softmax(-np.transpose(deviances) / 2, axis=1).cumsum(axis=1)
    rho = _CORRELATIONS[(chances[:, :-1] < rng.random((len(drawn), 1))).sum(axis=1)][:, None]
    fractions = rng.beta(p * (1 / rho - 1), (1 - p) * (1 / rho - 1), counts.shape)
    simulated = rng.binomial(counts.astype(np.int64), fractions)
    is_usual = (simulated <= reports).mean(axis=0) >= _STRAGGLER
    moved = counts + is_usual * p * variance / report_variance(rho) * (reports - simulated)
    late = np.maximum(moved - reports, 0) + _NEARLY * usual
    return reports + late * (totals - reports.sum()) / late.sum(axis=1, keepdims=True)


def _rounded(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At random, so that the means stay."""
    return np.floor(values + rng.random(values.shape))


def nowcast(paths: np.ndarray, reports: np.ndarray, is_whole: bool, rng: np.random.Generator) -> np.ndarray:
    """(draw, time, node) paths of counts, given the (time, node) `reports` of their first time steps, NaN where there
    is none. Unless the paths are to be whole numbers, a positive value stays positive."""
    paths = paths.copy()
    is_forecast = (np.abs(paths[:, : len(reports)]) < 2**53).all(axis=(0, 1))
    for step, reported in enumerate(reports):
        if not (known := is_forecast & (reported >= 0)).any():
            continue
        old, later = np.maximum(paths[:, step, known], 0), paths[:, step + 1 :, known]
        new = _final_counts(old, reported[known], rng)
        new = _rounded(new, rng) if is_whole else np.where(new > 0, new, np.minimum(old, 0.5))
        own, logs = np.log1p(old), np.log1p(np.maximum(later, 0))
        centred = own - own.mean(axis=0)
        slopes = np.einsum("dn,dtn->tn", centred, logs) / ((centred**2).sum(axis=0) + _NEARLY)
        factors = np.exp(np.nan_to_num(slopes) * (np.log1p(new) - own)[:, None])
        moved = later * factors + np.maximum(factors - 1, 0)
        paths[:, step, known] = new
        paths[:, step + 1 :, known] = _rounded(moved, rng) if is_whole else moved
    return paths
