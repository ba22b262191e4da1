"""Specification tests that select the terms of the adjusted model, by least squares for each node.

`Survey` tests the cross-sectional mean and the principal components: the mean's lag order (Schwarz 1978), its changing
volatility, a common shock, and the number of factors (Ahn and Horenstein 2013). `PilotResiduals` tests the residuals of

    y[i, t] = a[i] + others' mean at t and t-1 + y[i, t-1] + (W y)[i, t-1] + harmonics + trend + error

for longer own lags, trends, correlation along the network, changing variances and heavy tails.

Each test errs towards adding a term, since one that is not needed costs only a little precision.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.filters.numerics.smoothing import exponential_means
from spillover.models import gaps
from spillover.models.parts import factors
from spillover.models.parts.past import Past, StepInputs, spread
from spillover.models.parts.terms.memories import EstimatedVolatileShock, MeanChanges

_MOST_NODES = 600  # a larger panel is thinned to this, which bounds the cost
_FEWEST_STEPS = 20  # for any test, and for each factor
_LONGEST_LAG = 4  # that is tested; every regression loses this many time steps
_SEASONAL_COMPONENTS = 2  # a wave whose phase varies by node spans two principal components
_MOST_FACTORS = 3  # each costs every node a loading
NODES_FOR_A_FACTOR = 8  # with fewer, a principal component is mostly those nodes' own noise
_CLEAR_GAP = 1.6  # the ratio of successive eigenvalues that marks the last factor
_RECENT_DECAY = 0.8  # a memory of about five time steps, so that short bursts of volatility show
_CRITICAL_Z = 2.0  # standard errors, at which a test rejects
_VAGUEST_LOADING = 3.0  # the largest standard error at which a loading, typically 1, is worth estimating
_SMALLEST_CORRELATION = 0.035  # a partial autocorrelation below this is ignored, however significant
_DETRENDING_BIAS = 1.5  # over T: about the downward bias in an autocorrelation from a fitted level and trend
_NULL_TREND_STATISTIC = 1.1  # the mean of chi-squared(1), with a tenth to spare for finite samples
_HEAVY_KURTOSIS = 3.4  # the normal's is 3, and a slight excess is not worth Student's t
_SPARE_STEPS = 3  # a node is tested only if it has more observations than this beyond its regressors
_NEGLIGIBLE = 1e-9  # the share of the largest sd or eigenvalue below which one is rounding error


def recent_means(values: np.ndarray) -> np.ndarray:
    """Each node's exponentially weighted mean before each time step, as a test for changing volatility needs."""
    return np.pad(exponential_means(values, _RECENT_DECAY)[:-1], ((1, 0), (0, 0)), constant_values=np.nan)


def _standardised(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    sds = np.sqrt((used * values**2).sum(axis=0) / np.maximum(used.sum(axis=0), 1))
    return np.divide(used * values, sds, out=np.zeros(values.shape), where=sds > _NEGLIGIBLE * sds.max())


def _deviance(errors: np.ndarray) -> float:
    """Of Gaussian errors at their estimated variance, up to a constant."""
    return len(errors) * np.log(np.mean(errors**2) or 1.0)


class Survey:
    """Tests on the (T, N) `values`, which are the panel's on the scale on which lags enter. `beside` has those of
    the nodes' other variables, whose lags would otherwise pass for a longer memory."""

    def __init__(self, panel: Panel, values: np.ndarray, beside: Sequence[np.ndarray] = ()) -> None:
        self._beside = list(map(gaps.by_two_way_means, beside))
        self.panel = panel
        self.is_too_short = len(values) < _FEWEST_STEPS
        self._whole = gaps.by_two_way_means(values)
        self._mean = self._whole.mean(axis=1, keepdims=True)
        self._chosen = slice(None, None, int(np.ceil(values.shape[1] / _MOST_NODES)))
        self._values = self._whole[:, self._chosen]
        self._seen = ~np.isnan(values[:, self._chosen])

    def seasonal_series(self) -> list[np.ndarray]:
        """The mean, and the main contrasts: waves whose phase varies by node can cancel in the mean."""
        apart = self._values - self._mean
        contrasts = np.linalg.svd(apart - apart.mean(axis=0), full_matrices=False)[0][:, :_SEASONAL_COMPONENTS]
        is_seen = self._seen.any(axis=1)
        return [np.where(is_seen, each, np.nan) for each in (self._mean[:, 0], *contrasts.T)]

    def has_volatile_mean(self, season: float | None, harmonics: int) -> bool:
        """Whether the scale of a `VolatileShock` fits the errors of the mean better than a constant."""
        mean = self._mean
        term = EstimatedVolatileShock().fitted_to(mean)
        past = Past(1, [MeanChanges], log_lags=False, is_count=False)
        sds = np.empty(mean.shape)
        for t, value in enumerate(mean):
            sds[t] = term.column(past, StepInputs(t, {}, {}))
            past.push(value)
        columns = np.stack([self.lag(mean, 1), self.lag(mean, 2), *self._waves(mean.shape, season, harmonics)], axis=1)

        def deviance(sds: np.ndarray) -> float:
            errors = NodeRegressions(columns, sds**-2).residuals(self.lag(mean, 0)) / sds
            return _deviance(errors) + 2 * np.log(sds).sum()

        return bool(deviance(self.lag(sds, 0)) < deviance(self.lag(sds, 0) ** 0) - _CRITICAL_Z**2)

    def shows_loadings(self) -> bool:
        """Whether the panel's mean varies enough, relative to a typical node, to estimate that node's loading."""
        changes = np.diff(self._mean[:, 0])
        return bool(changes @ changes * _VAGUEST_LOADING**2 >= np.median(np.diff(self._values, axis=0).var(axis=0)))

    def has_common_shock(self, season: float | None, harmonics: int) -> bool:
        """Whether the sum of the nodes' errors varies more than if they were independent."""
        mean = np.broadcast_to(self._mean, self._values.shape)
        columns = [self.lag(mean, 1), self.lag(self._values, 1), *self._waves(mean.shape, season, harmonics)]
        used = self.lag(self._seen, 0)
        regressions = NodeRegressions(np.stack(columns, axis=1), used)
        errors = _standardised(regressions.residuals(self.lag(self._values, 0)), used)
        return bool((errors.sum(axis=1) ** 2).sum() > (1 + _CRITICAL_Z * np.sqrt(2 / len(errors))) * (errors**2).sum())

    def mean_order(self, season: float | None, harmonics: int) -> int:
        """The order of the autoregression of the panel's mean, by Schwarz's criterion."""
        mean = self._mean
        columns = self._waves(mean.shape, season, harmonics)
        columns += [self.lag(each.mean(axis=1, keepdims=True), 1) for each in self._beside]
        criteria = []
        for order in range(1, _LONGEST_LAG + 1):
            columns.append(self.lag(mean, order))
            errors = NodeRegressions(np.stack(columns, axis=1), np.ones(columns[0].shape)).residuals(self.lag(mean, 0))
            criteria.append(_deviance(errors) + order * np.log(len(errors)))
        return 1 + int(np.argmin(criteria))

    def factor_count(self, season: float | None, harmonics: int) -> int:
        """The number of principal components before a gap in the eigenvalues. Weaker ones cannot be told from the
        patterns that spillover itself makes."""
        values = np.where(self._seen, self._values, np.nan)
        most = min(_MOST_FACTORS, values.shape[1] // NODES_FOR_A_FACTOR, len(values) // _FEWEST_STEPS)
        timed = [*self._waves(values.shape, season, harmonics), self._positions(values.shape)]
        rest = factors.standardised_residuals(self.lag(values, 0), [each[:, 0] for each in timed])[0]
        eigenvalues = np.linalg.svd(rest, compute_uv=False)[: most + 1] ** 2
        is_gap = (eigenvalues[:-1] > _CLEAR_GAP * eigenvalues[1:]) & (eigenvalues[1:] > _NEGLIGIBLE * eigenvalues[0])
        return int(np.flatnonzero(is_gap).max(initial=-1)) + 1

    def _positions(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.lag(np.broadcast_to(np.arange(shape[0])[:, None], shape), 0)

    def _waves(self, shape: tuple[int, ...], season: float | None, harmonics: int) -> list[np.ndarray]:
        if not season:
            return []
        angles = 2 * np.pi * self._positions(shape) / season
        return [wave(order * angles) for order in range(1, harmonics + 1) for wave in (np.sin, np.cos)]

    def lag(self, values: np.ndarray, order: int) -> np.ndarray:
        return values[_LONGEST_LAG - order : len(values) - order]

    @cached_property
    def neighbours(self) -> dict[str, np.ndarray]:
        """W y, under the last version of each network."""
        networks = self.panel.networks
        return {name: spread(networks[name].weights[-1], self._whole)[:, self._chosen] for name in sorted(networks)}

    def errors(self, season: float | None, harmonics: int) -> "PilotResiduals":
        size = self._whole.shape[1]
        others = (self._whole.sum(axis=1, keepdims=True) - self._values) / max(size - 1, 1)
        columns = [self.lag(others, 0), self.lag(others, 1), self.lag(self._values, 1)]
        columns += [self.lag(each, 1) for each in self.neighbours.values()]
        for values in self._beside:
            around = [spread(each.weights[-1], values) for each in self.panel.networks.values()]
            columns += [self.lag(each[:, self._chosen], 1) for each in (values, *around)]
        columns += [*self._waves(others.shape, season, harmonics), self._positions(others.shape)]
        used = self.lag(self._seen, 0) & self.lag(self._seen, 1)
        return PilotResiduals(self, self._values, np.stack(columns, axis=1), used)


class PilotResiduals:
    """The residuals of each node's regression on the `columns`, the last of which is a trend."""

    def __init__(self, survey: Survey, values: np.ndarray, columns: np.ndarray, used: np.ndarray) -> None:
        self._survey = survey
        self._values = values
        self._columns = columns
        self._regressions = NodeRegressions(columns, used)
        self._raw = self._regressions.residuals(survey.lag(values, 0))
        self._errors = _standardised(self._raw, used)
        self._used = used & self._errors.any(axis=0) & (used.sum(axis=0) > columns.shape[1] + _SPARE_STEPS)
        self._errors *= self._used

    def _mean(self, products: np.ndarray) -> tuple[float, float]:
        """The mean over the observations, with its standard error clustered by time step."""
        count = max(self._used.sum(), 1)
        mean = products.sum() / count
        return mean, float(np.linalg.norm(products.sum(axis=1) - mean * self._used.sum(axis=1)) / count)

    def _partial_correlation(self, column: np.ndarray) -> tuple[float, float]:
        return self._mean(self._errors * _standardised(self._regressions.residuals(column), self._used))

    def own_order(self) -> int:
        """The longest lag that is significant, and large enough to matter."""
        found, given = 1, self
        for order in range(2, _LONGEST_LAG + 1):
            lag = self._survey.lag(self._values, order)
            correlation, se = given._partial_correlation(lag)
            correlation += _DETRENDING_BIAS / len(self._errors)
            if abs(correlation) > max(_SMALLEST_CORRELATION, (_CRITICAL_Z + 1) * se):
                found = order
                columns = np.concatenate([lag[:, None], given._columns], axis=1)
                given = PilotResiduals(self._survey, self._values, columns, self._regressions.weight > 0)
        return found

    def has_trends(self) -> bool:
        """Whether the nodes' t statistics for a trend are too large to be noise."""
        without = NodeRegressions(self._columns[:, :-1], self._regressions.weight)
        judged = self._used.any(axis=0)
        wider = (self._used * without.residuals(self._survey.lag(self._values, 0)) ** 2).sum(axis=0)[judged]
        squares = (self._used * self._raw**2).sum(axis=0)[judged]
        dof = self._used.sum(axis=0)[judged] - self._columns.shape[1] - 1
        statistics = dof * np.log(wider / squares)
        return bool(
            judged.any() and statistics.mean() > _NULL_TREND_STATISTIC + _CRITICAL_Z * np.sqrt(2 / judged.sum())
        )

    def followed_networks(self) -> list[str]:
        """Those along which the errors are correlated."""
        survey = self._survey
        found = {name: self._partial_correlation(survey.lag(each, 0)) for name, each in survey.neighbours.items()}
        return [name for name, (correlation, se) in found.items() if correlation > _CRITICAL_Z * se]

    def changes_in_size(self) -> bool:
        """Whether an error's size follows the recent ones of its node, or of the whole panel."""
        sizes = np.abs(self._errors)
        sizes = np.where(self._used, sizes - sizes.sum(axis=0) / np.maximum(self._used.sum(axis=0), 1), np.nan)
        recent = np.nan_to_num(recent_means(sizes))
        common = recent.mean(axis=1, keepdims=True)
        found = (self._mean(np.nan_to_num(sizes) * each) for each in (recent, common))
        return any(mean > _CRITICAL_Z * se for mean, se in found)

    def has_heavy_tails(self) -> bool:
        count = max(self._used.sum(), 1)
        return (self._errors**4).sum() / count > _HEAVY_KURTOSIS + _CRITICAL_Z * np.sqrt(24 / count)
