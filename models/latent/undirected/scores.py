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
_PRIOR_NODES = 3  # of usual size, added to those from which a time step's volatility is estimated


class NormalScores(NamedTuple):
    innovations: np.ndarray  # (T, N)
    sources: np.ndarray  # (T, N) what each series passes on
    independent_share: float  # the effective share of the time steps


def are_counts(panel: Panel) -> bool:
    seen = panel.values[~np.isnan(panel.values)]
    return bool((seen >= 0).all() and not (seen % 1).any())


def _controls(model: LatentOptions, panel: Panel, values: np.ndarray) -> list[np.ndarray]:
    times = np.arange(len(values))[:, None]
    columns = [times / len(values)] * model.trend
    columns += [each.at(times) for each in Harmonic.of_season(model.season, model.harmonics)] if model.season else []
    names = panel.covariates if model.covariates is None else model.covariates
    for name in dict.fromkeys([*names, *filter(None, [model.offset])]):
        covariate = panel.covariates[name].at(panel.times)
        is_logged = name == model.offset and FAMILIES[model.family].is_count
        columns.append(np.nan_to_num(np.log(covariate) if is_logged else covariate))
    if model.common_shock:
        others = (values.sum(axis=1, keepdims=True) - values) / (values.shape[1] - 1)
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
    is_seen[0] = False  # it has no lag
    controls = _controls(model, panel, values)
    residuals = _net_of([*(lagged(values, order) for order in _OWN_LAGS), *controls], values, is_seen)
    volatility, uniforms = _volatility(residuals, is_seen, model.common_shock), rng.random(values.shape)
    innovations = _scored(residuals / volatility, is_seen, uniforms)
    levels = _scored(_net_of(controls, values, is_seen) / volatility, is_seen, uniforms)
    sources = innovations + (levels - innovations) / inflation(innovations, levels) ** 2
    return NormalScores(innovations, sources / sources.std(axis=0), 1 / inflation(innovations, innovations))
