"""Whether the data that updates added contradict the hyperparameters that a filter holds.

While those are right, the filter's one-step errors relate to each other, and to their regressors, as they did in the
training period. Links that change faster than the filter can follow are left in the errors. So several windows of the
latest errors are tested against the training period's, with Bonferroni's correction:

1. each pair's rank correlation, by Fisher's z, singly and all together;
2. a new common factor, by the largest canonical correlation (Johnstone 2008);
3. the errors' size, and that of their sum, by Welch's test.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, gammaincc, logit, ndtr, ndtri, stdtr

from spillover.models.core.innovations import Innovations

FEWEST_STEPS = 8  # in each period, below which a correlation's z is far from normal
_LEVEL = 0.002  # of all the tests of an update together; strict, since updates are repeated
_CLEAN = 0.05  # the p-value above which the training period is taken to have no common factor
_LONGEST_PERIOD = 240  # time steps, which bounds the cost
_MOST_SERIES = 300  # in one block of pairs, likewise
_LEAST_RATIO = 1.25  # of mean squares; a smaller change is not worth a refit
_WINDOWS = (15, 30, 60, 120)  # time steps; doubling, so that one nearly fits a change of any age
_TESTS = 5  # of each window
_TRACY_WIDOM = 46.446, 0.18605, 9.848  # the shape, scale and shift of the gamma that approximates it (Chiani 2014)


def _scores(values: np.ndarray) -> np.ndarray:
    """Each column's normal scores, so that a few outliers decide nothing. A missing value's is zero."""
    seen = ~np.isnan(values)
    ranks = values.argsort(axis=0).argsort(axis=0)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    if seen.all():
        return ndtri((np.arange(len(values)) + 0.5) / len(values))[ranks] * varies
    return np.where(seen & varies, ndtri(np.minimum((ranks + 0.5) / np.maximum(seen.sum(axis=0), 1), 1 - 1e-9)), 0.0)


def _unit(scores: np.ndarray) -> np.ndarray:
    return scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)


class _Correlations(NamedTuple):
    fisher: np.ndarray  # (N, N) of each error with each regressor
    variance: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, regressors: np.ndarray) -> "_Correlations":
        """The variance is inflated for common volatility and for autocorrelation."""
        counts = 1.0 * ~np.isnan(errors).T @ ~np.isnan(regressors)
        one = _unit(_scores(errors))
        other = one if regressors is errors else _unit(_scores(regressors))
        sizes = [np.mean(each**2, axis=1) for each in (one, other)]
        volatility = len(one) * (sizes[0] @ sizes[1]) / max(sizes[0].sum() * sizes[1].sum(), 1e-300)
        volatility /= 1 + 2 / one.shape[1] * (errors is regressors)  # what normal errors would show
        memory = np.outer(*(np.sum(each[1:] * each[:-1], axis=0) for each in (one, other))).clip(0, 0.9)
        with np.errstate(divide="ignore"):
            variance = max(volatility, 1) * (1 + memory) / (1 - memory) / np.maximum(counts - 3, 0)
        return cls(np.arctanh((one.T @ other).clip(-0.999, 0.999)), variance)


def _redundancy(values: np.ndarray) -> float:
    """How many of the columns each one moves with, in effect."""
    unit = _unit(_scores(values))
    size = unit.shape[1]
    return max(float(np.square(unit.T @ unit).sum() / size - (size - 1) / len(unit)), 1.0)


def _link_p_values(found: Innovations, learned: slice, windows: list[slice]) -> Iterator[float]:
    """For each window, of the link that changed most, and of all together."""
    size = found.errors.shape[1]
    is_link = np.tri(size, k=-1, dtype=bool) if found.lags is None else np.ones((size, size), dtype=bool)
    redundancy = _redundancy(found.errors[learned])
    redundancy *= redundancy if found.lags is None else _redundancy(found.lags[learned])

    def over(period: slice) -> _Correlations:
        errors = found.errors[period]
        return _Correlations.of(errors, errors if found.lags is None else found.lags[period])

    usual = over(learned)
    for window in windows:
        latest = over(window)
        variance = usual.variance + latest.variance
        shifts = ((latest.fisher - usual.fisher) / np.sqrt(variance))[is_link & np.isfinite(variance)]
        if not len(shifts):
            continue
        dof = min(len(found.errors[window]), len(found.errors[learned])) * 4  # Fisher's z has slightly heavy tails
        yield 2 * len(shifts) * stdtr(dof, -np.abs(shifts).max())
        yield chdtrc(max(len(shifts) / redundancy, 1), shifts @ shifts / min(redundancy, len(shifts)))


def _factor_p_value(errors: np.ndarray, lags: np.ndarray) -> float:
    """Of the largest canonical correlation, by the Tracy-Widom distribution of its logit."""
    length, size = errors.shape
    if length < 3 * size:
        return 1.0
    one, other = (orth(_scores(each)) for each in (errors, lags))
    largest = min(np.linalg.norm(one.T @ other, 2) ** 2, 1 - 1e-12) if one.size and other.size else 0.0
    angle = 2 * np.arcsin(np.sqrt((size - 0.5) / (length - 2)))
    scale = np.cbrt(16 / ((length - 2) * np.sin(2 * angle) * np.sin(angle)) ** 2)
    standard = (logit(largest) - 2 * np.log(np.tan(angle))) / scale
    shape, width, shift = _TRACY_WIDOM
    return float(gammaincc(shape, max(standard + shift, 0) / width))


def _factor_p_values(found: Innovations, learned: slice, windows: list[slice]) -> list[float]:
    """A new factor spreads thinly over the links. It is looked for if the training period's errors showed none."""
    if found.lags is None or _factor_p_value(found.errors[learned], found.lags[learned]) < _CLEAN:
        return []
    most = learned.stop - learned.start  # a longer window could show one that was too weak to see before
    windows = [slice(each.start, min(each.stop, each.start + most)) for each in windows]
    return [_factor_p_value(found.errors[each], found.lags[each]) for each in windows]


def _size_p_value(squares: np.ndarray, learned: slice, window: slice) -> float:
    """Of a change in their mean, by Welch's test on their cube roots, which are nearly normal."""
    usual, latest = (each[each > 0] for each in (squares[learned], squares[window]))
    if min(len(usual), len(latest)) < FEWEST_STEPS or abs(np.log(latest.mean() / usual.mean())) < np.log(_LEAST_RATIO):
        return 1.0
    usual, latest = np.cbrt(usual), np.cbrt(latest)
    variance = usual.var(ddof=1) / len(usual) + max(usual.var(ddof=1), latest.var(ddof=1)) / len(latest)
    return float(2 * ndtr(-abs(latest.mean() - usual.mean()) / np.sqrt(variance + 1e-300)))


def contradiction(found: Innovations, n_learned: int) -> str:
    """What changed after the first `n_learned` of these, in words; nothing if no change is clear."""
    length = len(found.errors)
    added = min(length - n_learned, _LONGEST_PERIOD)
    # The first fifth mostly shows the prior.
    learned = slice(max(n_learned // 5, n_learned - _LONGEST_PERIOD), n_learned)
    if min(added, learned.stop - learned.start) < FEWEST_STEPS:
        return ""
    sizes = {added} | {size for size in _WINDOWS if 1.5 * size <= added}
    windows = [slice(length - size, length) for size in sizes]
    level = _LEVEL / (_TESTS * len(windows))
    blocks = [slice(start, start + _MOST_SERIES) for start in range(0, found.errors.shape[1], _MOST_SERIES)]
    of_links = [each for block in blocks for each in _link_p_values(found.of_series(block), learned, windows)]
    of_links += _factor_p_values(found, learned, windows)
    if min(of_links, default=1.0) < level / len(blocks):
        return "the series move each other in new ways"
    errors = np.nan_to_num(found.errors)
    counts = np.maximum((~np.isnan(found.errors)).sum(axis=1), 1)
    squares = {
        "the size of the errors has changed": np.square(errors).sum(axis=1) / counts,
        "what the series' errors have in common has changed": errors.sum(axis=1) ** 2 / counts,
    }
    for words, each in squares.items():
        if min(_size_p_value(each, learned, window) for window in windows) < level:
            return words
    return ""
