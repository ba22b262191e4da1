"""The regressions that are averaged. Each predicts one series from its donors x_j, which are controls.

    y_t = m_t + a + b m_t + sum_j c_j (x_jt - m_t) + covariates + error_t,    m_t = sum_j w_j x_jt

The donor weights w are fixed from the pre-period. The prior shrinks b and the departures c_j towards zero, so the
donors' coefficients sum to about one. The error is a local level with a damped trend, plus AR(1) noise.

A specification is a scale (levels or logs), a family of donor weights, a strength of shrinkage and an error process.
Each is linear and Gaussian, so its marginal likelihood and its forecasts are in closed form.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from spillover.filters import local_level
from spillover.filters.local_level import ErrorProcess
from spillover.filters.numerics.smoothing import exponential_means


def _process(walk: float, persistence: float, slope: float) -> ErrorProcess:
    """One whose changes have unit variance: a share `slope` from the trend, and of the rest, `walk` from the level."""
    return ErrorProcess((1 - slope) * walk, slope, (1 - slope) * (1 - walk) / (2 - 2 * persistence), persistence)


_WALKS = 0, 0.15  # the level's share of the error's changes: none, or a slow drift; a pure random walk is added below
_PERSISTENCES = 0, 0.7  # of the noise: white, or clearly autocorrelated
_SLOPES = 0, 0.4  # the damped trend's share: none, or a large one


def processes(persistences: Sequence[float]) -> np.ndarray:
    without_trend = [*product(_WALKS, persistences), (1, 0)]
    return np.array([_process(*each, slope) for each in without_trend for slope in _SLOPES])


PROCESSES = processes(_PERSISTENCES)
FAMILIES = "near", "anchored", "factors"
SHRINKAGES = 0.0, 1.0, 10.0, 1000.0  # prior variances of the departures' coefficients, from none to nearly free
SHAPE = len(FAMILIES), len(PROCESSES), len(SHRINKAGES)  # of one scale's specifications
_RECENT_DECAY = 0.5  # of the donors' recent mean, which averages out noise without lagging far behind
_COMPONENTS = 3  # principal components in the family "factors"; few, so that a short pre-period can fit them
_STEPS_PER_DONOR = 2  # with fewer observations the weakest shrinkage would only fit noise
_RESOLUTION = 1e-9  # of a series' size; a fit closer than that is taken to be exact

# Prior variances, in units of the variance of the error's changes.
_FREE = 1e6  # nearly flat, for a free intercept and the covariates
_ANCHORED = 2.0  # for the intercept, where the donors should match the series' level
_LOADING = 0.1  # for b
_WIDE = 10.0  # for the linear trend of a series without donors


class Covariates(NamedTuple):
    own: np.ndarray  # (T, K)
    of_donors: list[np.ndarray]  # (T, donor) for each that differs by series, since the donors' mean carries those


class Equation(NamedTuple):
    """series = offset + design @ coefficients + error"""

    offset: np.ndarray  # (T,)
    design: np.ndarray  # (T, K)
    priors: np.ndarray  # (shrinkage, K) variances
    weights: np.ndarray  # (donor,) in the offset
    to_donors: np.ndarray  # (donor, K): what each coefficient adds to those


def change_sizes(values: np.ndarray, least: np.ndarray | float = 0.0) -> np.ndarray:
    """Each column's root mean square change; infinite if that is not above the `least`, so that dividing drops it."""
    sizes = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=0))
    return np.where(sizes > least, sizes, np.inf)


def least_variance(series: np.ndarray) -> float:
    """Whole numbers have at least that of rounding."""
    if not (series % 1 > 0).any():
        return 1 / 12
    return (_RESOLUTION * (np.nanmax(np.abs(series)) or 1.0)) ** 2


def _in_changes(columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """In units of their changes over the `seen` time steps; zero if they have none."""
    return columns / change_sizes(columns[seen], _RESOLUTION * np.abs(columns[seen]).max(axis=0))


class FreeDesign(NamedTuple):
    columns: np.ndarray
    priors: np.ndarray  # (1, K)


def free_design(regressors: np.ndarray, seen: np.ndarray) -> FreeDesign:
    """An intercept and these regressors, under nearly flat priors."""
    scaled = _in_changes(regressors, seen)
    columns = np.column_stack([np.ones(len(scaled)), scaled - scaled[seen[0]]])
    return FreeDesign(columns, np.full((1, columns.shape[1]), _FREE))


def _shares(family: str, known: np.ndarray, earlier: np.ndarray, least: float) -> np.ndarray:
    gaps = known[:, None] - earlier
    if family == "near":
        shares = 1 / (np.mean(np.diff(gaps, axis=0) ** 2, axis=0) + least)
    elif family == "anchored":
        shares = 1 / (np.mean(gaps**2, axis=0) + least)
    else:
        shares = np.ones(earlier.shape[1])
    return shares / shares.sum()


def _components(columns: np.ndarray) -> np.ndarray:
    """The first principal axes, from the smaller of the two matrices of products."""
    if len(columns) >= columns.shape[1]:
        return np.linalg.eigh(columns.T @ columns)[1][:, -_COMPONENTS:]
    axes = columns.T @ np.linalg.eigh(columns @ columns.T)[1][:, -_COMPONENTS:]
    return axes / np.maximum(np.linalg.norm(axes, axis=0), 1e-8)


def equation(
    family: str, series: np.ndarray, volatility: float, donors: np.ndarray, covariates: Covariates, most: int
) -> Equation:
    """From the `series`' pre-period, and (T, donor) `donors`. Up to the `most` donors of largest weight
    get a departure of their own.

    near      donors whose changes are nearer the series' get more weight, and the intercept is free
    anchored  those whose levels are nearer do, and there is hardly an intercept, as in synthetic control
    factors   all weigh the same, scaled to the series' `volatility`; the departures are their principal components

    A series with no donors gets a linear trend instead.
    """
    seen, least = np.flatnonzero(~np.isnan(series)), least_variance(series)
    known, earlier = series[seen], donors[seen]
    shares = _shares(family, known, earlier, least)
    units = np.ones(len(shares))
    if family == "factors":
        units = volatility / change_sizes(earlier)
    weights = shares * units
    mean = donors @ weights
    chosen = np.argsort(-shares, kind="stable")[:most]
    apart = earlier[:, chosen] * units[chosen] - mean[seen, None]
    spreads = np.sqrt(shares[chosen]) / change_sizes(apart, np.sqrt(least))
    to_donors = ((np.arange(len(shares))[:, None] == chosen) * units[:, None] - weights[:, None]) * spreads
    if family == "factors":
        to_donors = to_donors @ _components(np.diff(apart, axis=0) * spreads)
    departures = donors @ to_donors
    rest = np.sqrt(np.mean(np.diff(known - mean[seen]) ** 2) + least)
    given = np.column_stack([covariates.own, *(each @ weights for each in covariates.of_donors)])
    given = _in_changes(given, seen)
    # Noise in the donors' mean would attenuate its coefficient, and so lose their trend. Its recent past corrects that.
    others = np.column_stack([(exponential_means(mean[:, None], _RECENT_DECAY)[:, 0] - mean) / rest, given])
    if not donors.size:
        others = np.column_stack([others, np.arange(len(mean))])
    design = np.column_stack([np.ones(len(mean)), mean / rest, departures, others])
    design[:, 1:] -= design[seen[0], 1:]
    is_anchored = family == "anchored" and donors.size > 0
    if is_anchored:
        design[:, 2 : 2 + departures.shape[1]] = departures
    priors = np.full((len(SHRINKAGES), design.shape[1]), _WIDE)
    priors[:, 0] = _ANCHORED if is_anchored else _FREE
    priors[:, 1] = _LOADING
    priors[:, 3 + departures.shape[1] :][:, : given.shape[1]] = _FREE
    priors[:, 2 + departures.shape[1]] = 1 / max(len(shares), 1) ** 2  # the mean of many has little noise
    shrinkages = np.array(SHRINKAGES)
    if len(seen) < _STEPS_PER_DONOR * (len(shares) + 2):
        shrinkages[-1] = shrinkages[-2]
    priors[:, 2 : 2 + departures.shape[1]] = shrinkages[:, None]
    # The coefficients sum to about one, except among factors and under the weakest shrinkage.
    freed = slice(None) if family == "factors" else slice(-1, None)
    priors[freed, 1] += shrinkages[freed] * (rest / change_sizes(mean[seen])) ** 2
    offset = mean if is_anchored else mean + known[0] - mean[seen[0]]
    to_donors = np.column_stack([0 * weights, weights / rest, to_donors, np.zeros((len(weights), others.shape[1]))])
    return Equation(offset, design, priors, weights, to_donors)


class Forecasts(NamedTuple):
    """Of one series' post-period on one scale, for each specification of the `SHAPE`, flattened."""

    log_evidence: np.ndarray
    means: np.ndarray  # (specification, post-period)
    sum_sd: np.ndarray  # the Student-t scale of their weighted sum


def forecasts(equations: Sequence[Equation], series: np.ndarray, weights: np.ndarray) -> Forecasts:
    parts, n_steps = [], len(series)
    for each in equations:
        values = series - each.offset[:n_steps]
        found = local_level.scores(PROCESSES, each.priors, each.design, values, weights, least_variance(series))
        means = (found.forecasts + each.offset[n_steps:]).reshape(found.scale.size, -1)
        parts.append((found.log_evidence.ravel(), means, np.sqrt(found.scale * found.sum_variance).ravel()))
    return Forecasts(*map(np.concatenate, zip(*parts, strict=True)))
