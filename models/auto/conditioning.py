"""Scenarios for `Auto`, whose forecast is a set of marginal distributions joined by a Gaussian copula.

The copula's correlations are those of its past errors, as normal scores, so conditioning it is a regression of the free
series' past errors on the given ones'. There may be far more given values than past origins, and least squares would
then fit noise. So, a horizon at a time:

1. Each given series' scores are interpolated to its free horizons, by the correlations between horizons.
2. What that leaves is predicted by a few ridge regressions on all the given series. Each past origin is predicted from
   origins whose forecasts do not overlap with its own.
3. Those predictions are stacked (Wolpert 1992) with the given scores of a series' neighbours and of its node's other
   variables, under weights that a variable's series share.
4. The draws are the prediction plus random combinations of the residuals, each at the scale of a recent origin's. The
   residuals are out of sample, so the intervals include the regression's own error.

Shapes: n past origins, H horizons, N series. The scenario is one more row, after the origins.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtr

from spillover.data.panel import Panel
from spillover.models.auto.direct.distribution import SCORES, QuantilePredictive, normal_scores
from spillover.models.auto.direct.forecast import DirectForecasts
from spillover.models.parts.families import Family

MOST_ORIGINS = 300  # the cost grows as their cube
_INNER = np.abs(SCORES) <= 2.5  # the knots that are the draws' quantiles
_TAIL_GROWTH = 1.35  # of each gap between the outer ones, so that an extreme value does not get an absurd score
_LEAST_GAP = 1e-3  # of the mean gap, which keeps the map invertible where many draws are equal
_NUGGET = 0.02  # of a score's variance is independent, as in the free forecast
_FOLDS = 5  # of consecutive origins; each is predicted from most of the others
_SCALE_DECAY = 0.97  # of the chance that a draw takes an origin's scale, since calm and rough spells last
_PRIOR_SERIES = 2  # of usual size, added to those from which an origin's scale is estimated
_PENALTIES = 1.0, 10.0  # of the ridge regressions, as ratios of noise to signal
_WINDOWS = 0.0, 0.6  # how a given value's weight in them decays with each horizon between it and the target
_STACKING_PENALTY = 0.01  # of each predictor's sum of squares, since they are nearly collinear


def _quantiles(draws: np.ndarray) -> np.ndarray:
    """(SCORES, N) of the (draw, N) values."""
    inner = np.sort(draws.T.copy())[:, (ndtr(SCORES[_INNER]) * len(draws)).astype(int)].T
    gaps = np.diff(inner, axis=0)
    gaps = np.maximum(gaps, _LEAST_GAP * (gaps.mean(axis=0) + (gaps.sum(axis=0) == 0)))
    growth = _TAIL_GROWTH ** np.arange(1, (~_INNER).sum() // 2 + 1)[:, None]
    below, above = (growth * np.maximum(gaps[end], gaps.mean(axis=0)) for end in (0, -1))
    knots = np.cumsum(np.vstack([np.zeros(len(draws.T)), below[::-1], gaps, above]), axis=0)
    return knots + inner[len(inner) // 2] - knots[len(knots) // 2]


def _at_ranks(draws: np.ndarray, scores: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """The (draw, N) `draws` that have these normal scores, so that scores which do not move leave each distribution as
    it is. Past the most extreme draw, the values are those `beyond`."""
    places = ndtr(scores) * len(draws)
    found = np.take_along_axis(np.sort(draws.T.copy()).T, np.minimum(places.astype(int), len(draws) - 1), axis=0)
    found = np.where(places < 0.5, np.minimum(found, beyond), found)
    return np.where(places > len(draws) - 0.5, np.maximum(found, beyond), found)


def past_errors(direct: DirectForecasts, is_summed: np.ndarray) -> np.ndarray:
    """(n, H, N) of the latest origins whose outcomes are all known. Those of differences are added up where a series
    `is_summed`."""
    steps = [direct.predictive(len(direct.panel.times), ahead + 1) for ahead in range(direct.longest or 0)]
    count = min(len(each.loadings) for each in steps)
    errors = np.stack([each.loadings[:count][-MOST_ORIGINS:] for each in steps], axis=1)
    spreads = np.array([np.ptp(each.quantiles[np.abs(SCORES) <= 1], axis=0) for each in steps])
    return np.where(is_summed, np.cumsum(errors * spreads, axis=1), errors)


def _interpolated(errors: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(n + 1, H, N): each series' expected scores, given only its own at the places of the (H, N) `scores`."""
    rows = np.concatenate([errors, np.nan_to_num(scores)[None]])
    found = np.zeros(rows.shape)
    patterns, members = np.unique(~np.isnan(scores.T), axis=0, return_inverse=True)
    pooled = np.tensordot(errors, errors, ((0, 2), (0, 2))) / errors[:, 0].size
    for index, is_given in enumerate(patterns):
        if is_given.any():
            own = pooled[is_given][:, is_given] + _NUGGET * np.eye(is_given.sum())
            gain = np.linalg.solve(own, pooled[is_given]).T
            gain[is_given] = np.eye(is_given.sum())
            found[..., members == index] = gain @ rows[..., members == index][:, is_given]
    return found


def _ridge(kernel: np.ndarray, penalty: float, overlap: int) -> np.ndarray:
    """(n + 1, n): each row's prediction as weights on the origins, none of which is within `overlap` of its fold."""
    origins = np.arange(len(kernel) - 1)
    kernel = kernel / (kernel.diagonal()[:-1].mean() or 1.0)
    found = np.zeros((len(kernel), len(origins)))
    folds = [fold for fold in np.array_split(origins, _FOLDS) if len(fold)]
    splits = [(fold, origins[(origins < fold[0] - overlap) | (origins > fold[-1] + overlap)]) for fold in folds]
    for held, used in [*splits, (np.array([len(origins)]), origins)]:
        if len(used):
            factor = cho_factor(kernel[np.ix_(used, used)] + penalty * np.eye(len(used)), check_finite=False)
            found[np.ix_(held, used)] = cho_solve(factor, kernel[np.ix_(used, held)], check_finite=False).T
    return found


def _links(panel: Panel, is_given: np.ndarray) -> list[sparse.csr_array]:
    """Matrices that take, for each series, one variable's mean over the given series at its node, at its neighbours, or
    at theirs."""
    variables, size = panel._variables, len(panel._sites)
    routes = [sparse.eye_array(size, format="csr")] * bool(variables)
    for network in panel.networks.values():
        either = abs(network.weights[-1][:size, :size])
        either = either + either.T
        routes += [either, either @ either]
    found = []
    for route in routes:
        for members in variables.members(len(is_given)):
            link = sparse.block_array([[route] * variables.count] * variables.count, format="csr") * (
                members * is_given
            )
            link = sparse.csr_array(link - sparse.diags_array(link.diagonal()))
            lengths = np.sqrt(link.power(2).sum(axis=1))
            if lengths.any():
                found.append(sparse.csr_array(link / np.where(lengths > 0, lengths, 1)[:, None]))
    return found


def _stacked(predictors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The (n + 1, N) least-squares combination of the (K, n + 1, N) predictors of the (n, N) targets."""
    past = predictors[:, :-1].reshape(len(predictors), -1)
    gram = past @ past.T
    weights = np.linalg.lstsq(gram + _STACKING_PENALTY * np.diag(gram.diagonal()), past @ targets.ravel())[0]
    return np.tensordot(weights, predictors, 1)


def _regressed(errors: np.ndarray, scores: np.ndarray, panel: Panel, overlaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (H, N) expected scores given those that are not NaN, and the (n, H, N) residuals."""
    known, horizon = _interpolated(errors, scores), len(scores)
    is_given = ~np.isnan(scores).all(axis=0)
    links = _links(panel, is_given)
    kernels = np.array([each[:, is_given] @ each[:, is_given].T for each in known.swapaxes(0, 1)])
    groups = [(each > 0) & (is_given == kind) for each in panel._variables.members(len(is_given)) for kind in (0, 1)]
    means, residuals = known[-1].copy(), errors - known[:-1]
    for step in np.flatnonzero(np.isnan(scores).any(axis=1)).tolist():
        windows = (np.tensordot(decay ** np.abs(np.arange(horizon) - step), kernels, 1) for decay in _WINDOWS)
        ridges = [_ridge(kernel, penalty, step * overlaps) for kernel in windows for penalty in _PENALTIES]
        for group in groups:
            if len(series := np.flatnonzero(group & np.isnan(scores[step]))):
                targets = residuals[:, step, series]
                predictors = [each @ targets for each in ridges]
                predictors += [known[:, at] @ link[series].T for link in links for at in range(step + 1)[-2:]]
                predicted = _stacked(np.array(predictors), targets)
                means[step, series] += predicted[-1]
                residuals[:, step, series] -= predicted[:-1]
    return means, residuals


def _scales(residuals: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The size of each origin's (n, N) residuals. They are small on most days and large on a few, which normal draws
    of the same variance would not show."""
    varies = variance > 0
    squares = (residuals[:, varies] ** 2 / variance[varies]).sum(axis=1)
    return np.sqrt((squares + _PRIOR_SERIES) / (varies.sum() + _PRIOR_SERIES))


def conditioned(
    paths: np.ndarray,
    table: np.ndarray,
    errors: np.ndarray | None,
    panel: Panel,
    family: Family,
    rng: np.random.Generator,
) -> np.ndarray:
    """The (draw, H, N) paths given the (H, N) `table`. Without past `errors`, some of the paths stand in for them."""
    is_discrete, overlaps = not family.is_continuous, errors is not None
    # A whole number stands for the interval that rounds to it.
    by_step = [each + rng.uniform(-0.5, 0.5, each.shape) if is_discrete else each for each in paths.swapaxes(0, 1)]
    quantiles = np.array([_quantiles(each) for each in by_step])
    if errors is None:
        errors = normal_scores(quantiles[None], np.stack([each[:MOST_ORIGINS] for each in by_step], axis=1))[0]
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    errors = errors / np.where(sizes > 0, sizes, 1)
    means, residuals = _regressed(errors, normal_scores(quantiles, table)[0], panel, overlaps)
    shared = rng.standard_normal((len(paths), len(errors))) * np.sqrt((1 - _NUGGET) / len(errors))
    own = rng.standard_normal((len(paths), paths.shape[2]))
    shared, own = shared - shared.mean(axis=0), own - own.mean(axis=0)
    recency = (_SCALE_DECAY if overlaps else 1.0) ** np.arange(len(errors))[::-1]
    picked = rng.choice(len(errors), len(paths), p=recency / recency.sum())
    floor = np.where(paths.min(axis=(0, 1)) >= 0, 0.0, -np.inf)
    is_share = (floor == 0).all() and np.nanmax(panel.original) <= 1 and paths.max() <= 1
    ceiling = 1.0 if family.is_bounded or (is_share and not is_discrete) else np.inf
    found = np.empty(paths.shape)
    for step, each in enumerate(quantiles):
        variance = np.mean(residuals[:, step] ** 2, axis=0)
        scales = _scales(residuals[:, step], variance)[:, None]
        scores = (
            shared @ (residuals[:, step] / scales) + np.sqrt(np.where(sizes[step] > 0, _NUGGET * variance, 1)) * own
        )
        scores = means[step] + scales[picked] * scores
        beyond = QuantilePredictive(each, np.empty(0), is_discrete, floor, ceiling).at(scores)
        found[:, step] = _at_ranks(paths[:, step], scores, beyond)
    return found
