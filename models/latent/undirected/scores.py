"""Each series' innovations as standard normal scores, from which links can be learned whatever the family.

1. Each series, or a count's log, is regressed on its last two values and the model's trend, season and covariates.
   Under a common shock the other series' mean is among those.
2. The residuals are divided by their own local volatility, and under a common shock by their common one.
3. Their ranks give the scores, as in a Gaussian copula.

Ties among counts are broken at random, and a missing score is drawn at random. Neither can then make two series alike.

What a source passes on is its level, which is scored likewise but without its own lags. A persistent level also matches
any autocorrelation that is left in a target's scores. So the more there is of that, the more the source's innovation
stands in for its level.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from spillover.data.panel import Panel
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.filters.numerics.smoothing import lagged
from spillover.models import gaps
from spillover.models.latent.options import LatentOptions
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.terms.basic import Harmonic

_OWN_LAGS = 1, 2  # more would remove the slow swings that neighbours share; `independent_share` allows for the rest
_WINDOW = 10  # the sd, in time steps, of the Gaussian weights of a local volatility
_CALMEST = 0.05  # the share of a series' variance that is added to its local one, so that a lull is not magnified
_REWEIGHTINGS = 2  # of the panel's mean
_CLEARLY_LESS = 0.9  # of the correlation that the plain mean leaves
_NEARLY_NONE = 4.0  # times what chance gives
_LEAST_LOADING = 0.1  # a series' correlation with that mean counts as at least this
_MOST_LOADING = 0.97  # and at most this
_PRIOR_NODES = 3  # of usual size, added to those from which a time step's volatility is estimated


class NormalScores(NamedTuple):
    innovations: np.ndarray  # (T, N)
    sources: np.ndarray  # (T, N) what each series passes on
    independent_share: float  # the effective share of the time steps


def are_counts(panel: Panel) -> bool:
    seen = panel.values[~np.isnan(panel.values)]
    return bool((seen >= 0).all() and not (seen % 1).any())


def _mean_of_others(values: np.ndarray, is_seen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each series, of those that are observed; zero if none is."""
    weights = is_seen * weights
    sums, totals = ((each.sum(axis=1, keepdims=True) - each) for each in (weights * values, weights))
    return sums / np.where(totals > _LEAST_LOADING / 2, totals, np.inf)


def _correlation_left(values: np.ndarray, is_seen: np.ndarray, others: np.ndarray) -> float:
    """The mean square of the pairs' correlations given the `others`, as a multiple of what chance gives."""
    residuals = _net_of([lagged(values, 1), others, lagged(others, 1)], values, is_seen)
    sizes = np.linalg.norm(residuals, axis=0)
    unit = residuals[:, sizes > 0] / sizes[sizes > 0]
    count, shorter = unit.shape[1], min(unit, unit.T, key=len)
    return float(np.sum((shorter @ shorter.T) ** 2) - count) * len(values) / max(count * (count - 1), 1)


def _common_shock(values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The other series' mean. Precise series share whatever part of the shock that misses, and would seem linked. So it
    is weighted as in a model of one factor, if that explains nearly all the correlation. If not, the weights would only
    pick out a cluster of linked series."""
    plain = weighted = _mean_of_others(values, is_seen, np.ones(values.shape[1]))
    for _ in range(_REWEIGHTINGS):
        sizes = np.linalg.norm(values * is_seen, axis=0) * np.linalg.norm(weighted * is_seen, axis=0)
        correlations = np.sum(values * is_seen * weighted, axis=0) / np.where(sizes > 0, sizes, 1)
        loadings = correlations.clip(_LEAST_LOADING, _MOST_LOADING)
        weighted = _mean_of_others(values, is_seen, loadings / (1 - loadings**2))
    before, after = (_correlation_left(values, is_seen, each) for each in (plain, weighted))
    return weighted if after < min(_CLEARLY_LESS * before, _NEARLY_NONE) else plain


def _controls(model: LatentOptions, panel: Panel, values: np.ndarray, is_seen: np.ndarray) -> list[np.ndarray]:
    times = np.arange(len(values))[:, None]
    columns = [times / len(values)] * model.trend
    columns += [each.at(times) for each in Harmonic.of_season(model.season, model.harmonics)] if model.season else []
    names = panel.covariates if model.covariates is None else model.covariates
    for name in dict.fromkeys([*names, *filter(None, [model.offset])]):
        covariate = panel.covariates[name].at(panel.times)
        is_logged = name == model.offset and FAMILIES[model.family].is_count
        columns.append(np.nan_to_num(np.log(np.where(covariate > 0, covariate, np.nan)) if is_logged else covariate))
    if model.common_shock:
        others = _common_shock(values, is_seen)
        columns += [others, lagged(others, 1)]
    return columns


def _net_of(columns: list[np.ndarray], values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    if not columns:
        return values * is_seen
    stacked = np.stack([np.broadcast_to(each, values.shape) for each in columns], axis=1)
    return NodeRegressions(stacked, is_seen).residuals(values) * is_seen


def _volatility(residuals: np.ndarray, is_seen: np.ndarray, is_shared: bool) -> np.ndarray:
    squares, weights = (gaussian_filter1d(each, _WINDOW, axis=0) for each in (residuals**2, 1.0 * is_seen))
    variances = squares / np.where(weights > 0, weights, 1) + _CALMEST * squares.mean(axis=0)
    variances[variances == 0] = 1
    if is_shared:
        total = np.sum(residuals**2 / variances, axis=1, keepdims=True)
        variances *= (total + _PRIOR_NODES) / (is_seen.sum(axis=1, keepdims=True) + _PRIOR_NODES)
    return np.sqrt(variances)


def _scored(values: np.ndarray, is_seen: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    ranks = np.lexsort((uniforms, np.where(is_seen, values, np.inf)), axis=0).argsort(axis=0)
    return ndtri(np.where(is_seen, (ranks + 0.5) / np.maximum(is_seen.sum(axis=0), 1), uniforms))


def inflation(first: np.ndarray, second: np.ndarray) -> float:
    """The factor by which autocorrelation multiplies the variance of the correlation between a series of `first` and
    another of `second`. By Bartlett's (1935) formula it is the sum over all lags of the products of their
    autocorrelations, and so the mean product of their spectra."""
    one, other = (np.abs(np.fft.fft(each, axis=0)) ** 2 for each in (first, second))
    one, other, size = one / one.mean(axis=0), other / other.mean(axis=0), first.shape[1]
    products = one.sum(axis=1) * other.sum(axis=1) - np.vecdot(one, other)
    return max(float(products.mean()) / (size * (size - 1)), 1.0)


def normal_scores(model: LatentOptions, panel: Panel, rng: np.random.Generator) -> NormalScores:
    values, is_seen = panel.values, ~np.isnan(panel.values) & ~panel.constant
    if are_counts(panel):
        values = np.log(values + rng.uniform(0.5, 1.5, values.shape))
    values = gaps.interpolated(np.where(is_seen.any(axis=0), values, 0.0))
    values = (values - values.mean(axis=0)) / np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    controls = _controls(model, panel, values, is_seen)
    is_seen[0] = False  # it has no lag
    residuals = _net_of([*(lagged(values, order) for order in _OWN_LAGS), *controls], values, is_seen)
    volatility, uniforms = _volatility(residuals, is_seen, model.common_shock), rng.random(values.shape)
    innovations = _scored(residuals / volatility, is_seen, uniforms)
    levels = _scored(_net_of(controls, values, is_seen) / volatility, is_seen, uniforms)
    sources = innovations + (levels - innovations) / inflation(innovations, levels) ** 2
    return NormalScores(innovations, sources / sources.std(axis=0), 1 / inflation(innovations, innovations))
