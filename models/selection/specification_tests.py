"""What a panel needs beside its family: a quick look by least squares, node by node.

Each test errs towards adding a part, since one that is not needed costs only a little precision.
"""

from functools import cached_property

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.filters.numerics.smoothing import exponential_means
from spillover.models import gaps
from spillover.models.parts import factors
from spillover.models.parts.past import Past, StepInputs, spread
from spillover.models.parts.terms import MeanChanges, VolatileShock

_MOST_NODES, _FEWEST_STEPS, _LONGEST_LAG, _COMPONENTS = 600, 20, 4, 2
_MOST_FACTORS, _NODES_FOR_A_FACTOR, _CLEAR_GAP = 3, 8, 1.6
_RECENT_DECAY = 0.8  # a memory of about five time steps, so that short bursts of volatility show
_CLEAR = 2.0  # standard errors
_VAGUEST_LOADING = 3.0  # its standard error; the typical loading is 1
_SMALLEST_CORRELATION, _HEAVY_KURTOSIS = 0.035, 3.4


def recent_means(values: np.ndarray) -> np.ndarray:
    """Each node's exponentially weighted mean before each time step, as a test for changing volatility needs."""
    return np.pad(exponential_means(values, _RECENT_DECAY)[:-1], ((1, 0), (0, 0)), constant_values=np.nan)


def _standardised(cells: np.ndarray, used: np.ndarray) -> np.ndarray:
    sds = np.sqrt((used * cells**2).sum(axis=0) / np.maximum(used.sum(axis=0), 1))
    return np.divide(used * cells, sds, out=np.zeros(cells.shape), where=sds > 1e-9 * sds.max())


class Survey:
    """Of the (rows, N) `cells`, which are the panel's on the scale on which lags enter."""

    def __init__(self, panel: Panel, cells: np.ndarray) -> None:
        self.panel = panel
        self.is_too_short = len(cells) < _FEWEST_STEPS
        self._whole = gaps.by_two_way_means(cells)
        self._chosen = slice(None, None, int(np.ceil(cells.shape[1] / _MOST_NODES)))
        self._cells = self._whole[:, self._chosen]
        self._seen = ~np.isnan(cells[:, self._chosen])

    def seasonal_series(self) -> list[np.ndarray]:
        """The mean, and the main contrasts: waves whose phase varies by node can cancel in the mean."""
        mean = self._whole.mean(axis=1)
        apart = self._cells - mean[:, None]
        contrasts = np.linalg.svd(apart - apart.mean(axis=0), full_matrices=False)[0][:, :_COMPONENTS]
        is_seen = self._seen.any(axis=1)
        return [np.where(is_seen, each, np.nan) for each in (mean, *contrasts.T)]

    def has_volatile_mean(self, season: float | None, harmonics: int) -> bool:
        """Whether the scale of a `VolatileShock` fits the errors of the mean better than a constant."""
        mean = self._whole.mean(axis=1, keepdims=True)
        term = VolatileShock().fitted_to(mean)
        past = Past(1, [MeanChanges], log_lags=False, is_count=False)
        sds = np.empty(mean.shape)
        for position, row in enumerate(mean):
            sds[position] = term.column(past, StepInputs(position, {}, {}))
            past.push(row)
        columns = np.stack([self.lag(mean, 1), self.lag(mean, 2), *self._waves(mean.shape, season, harmonics)], axis=1)

        def deviance(sds: np.ndarray) -> float:
            errors = NodeRegressions(columns, sds**-2).residuals(self.lag(mean, 0)) / sds
            return len(errors) * np.log(np.mean(errors**2) or 1.0) + 2 * np.log(sds).sum()

        return bool(deviance(self.lag(sds, 0)) < deviance(self.lag(sds, 0) ** 0) - _CLEAR**2)

    def shows_loadings(self) -> bool:
        """Whether the panel's mean moves enough, beside a typical node, to say anything of that node's loading."""
        changes = np.diff(self._whole.mean(axis=1))
        return bool(changes @ changes * _VAGUEST_LOADING**2 >= np.median(np.diff(self._cells, axis=0).var(axis=0)))

    def has_common_shock(self, season: float | None, harmonics: int) -> bool:
        """Whether the sum of the nodes' errors varies more than if they were independent."""
        mean = np.broadcast_to(self._whole.mean(axis=1, keepdims=True), self._cells.shape)
        columns = [self.lag(mean, 1), self.lag(self._cells, 1), *self._waves(mean.shape, season, harmonics)]
        used = self.lag(self._seen, 0)
        errors = _standardised(
            NodeRegressions(np.stack(columns, axis=1), used).residuals(self.lag(self._cells, 0)), used
        )
        return bool((errors.sum(axis=1) ** 2).sum() > (1 + _CLEAR * np.sqrt(2 / len(errors))) * (errors**2).sum())

    def mean_order(self, season: float | None, harmonics: int) -> int:
        """That of the autoregression of the panel's mean, by Schwarz's criterion."""
        mean = self._whole.mean(axis=1, keepdims=True)
        columns = self._waves(mean.shape, season, harmonics)
        criteria = []
        for order in range(1, _LONGEST_LAG + 1):
            columns.append(self.lag(mean, order))
            errors = NodeRegressions(np.stack(columns, axis=1), np.ones(columns[0].shape)).residuals(self.lag(mean, 0))
            criteria.append(len(errors) * np.log(np.mean(errors**2) or 1.0) + order * np.log(len(errors)))
        return 1 + int(np.argmin(criteria))

    def factor_count(self, season: float | None, harmonics: int) -> int:
        """The principal components that stand clear of the rest, by the ratio of successive eigenvalues (Ahn and
        Horenstein 2013). Weaker ones cannot be told from the patterns that spillover itself makes."""
        cells = np.where(self._seen, self._cells, np.nan)
        most = min(_MOST_FACTORS, cells.shape[1] // _NODES_FOR_A_FACTOR, len(cells) // _FEWEST_STEPS)
        timed = [*self._waves(cells.shape, season, harmonics), self._positions(cells.shape)]
        rest = factors.standardised_residuals(self.lag(cells, 0), [each[:, 0] for each in timed])[0]
        eigenvalues = np.linalg.svd(rest, compute_uv=False)[: most + 1] ** 2
        is_gap = (eigenvalues[:-1] > _CLEAR_GAP * eigenvalues[1:]) & (eigenvalues[1:] > 1e-9 * eigenvalues[0])
        return int(np.flatnonzero(is_gap).max(initial=-1)) + 1

    def _positions(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.lag(np.broadcast_to(np.arange(shape[0])[:, None], shape), 0)

    def _waves(self, shape: tuple[int, ...], season: float | None, harmonics: int) -> list[np.ndarray]:
        if not season:
            return []
        angles = 2 * np.pi * self._positions(shape) / season
        return [wave(order * angles) for order in range(1, harmonics + 1) for wave in (np.sin, np.cos)]

    def lag(self, cells: np.ndarray, order: int) -> np.ndarray:
        return cells[_LONGEST_LAG - order : len(cells) - order]

    @cached_property
    def neighbours(self) -> np.ndarray | None:
        """W y, under the last version of the first network."""
        network = next(iter(self.panel.networks.values()), None)
        return spread(network.weights[-1], self._whole)[:, self._chosen] if network else None

    def errors(self, season: float | None, harmonics: int) -> "RoughErrors":
        size = self._whole.shape[1]
        others = (self._whole.sum(axis=1, keepdims=True) - self._cells) / max(size - 1, 1)
        columns = [self.lag(others, 0), self.lag(others, 1), self.lag(self._cells, 1)]
        if self.neighbours is not None:
            columns.append(self.lag(self.neighbours, 1))
        columns += [*self._waves(others.shape, season, harmonics), self._positions(others.shape)]
        used = self.lag(self._seen, 0) & self.lag(self._seen, 1)
        return RoughErrors(self, self._cells, np.stack(columns, axis=1), used)


class RoughErrors:
    """Of each node's regression on the `columns`, the last of which is a trend."""

    def __init__(self, survey: Survey, cells: np.ndarray, columns: np.ndarray, used: np.ndarray) -> None:
        self._survey = survey
        self._cells = cells
        self._columns = columns
        self._regressions = NodeRegressions(columns, used)
        self._raw = self._regressions.residuals(survey.lag(cells, 0))
        self._errors = _standardised(self._raw, used)
        self._used = used & self._errors.any(axis=0) & (used.sum(axis=0) > columns.shape[1] + 3)
        self._errors *= self._used

    def _mean(self, products: np.ndarray) -> tuple[float, float]:
        """Over the cells, with its standard error by rows."""
        count = max(self._used.sum(), 1)
        mean = products.sum() / count
        return mean, float(np.linalg.norm(products.sum(axis=1) - mean * self._used.sum(axis=1)) / count)

    def _partial_correlation(self, column: np.ndarray) -> tuple[float, float]:
        return self._mean(self._errors * _standardised(self._regressions.residuals(column), self._used))

    def own_order(self) -> int:
        """The longest lag that is clear, and large enough to matter."""
        found, given = 1, self
        for order in range(2, _LONGEST_LAG + 1):
            lag = self._survey.lag(self._cells, order)
            correlation, se = given._partial_correlation(lag)
            correlation += 1.5 / len(self._errors)  # about the bias from each node's own level and trend
            if abs(correlation) > max(_SMALLEST_CORRELATION, (_CLEAR + 1) * se):
                found = order
                columns = np.concatenate([lag[:, None], given._columns], axis=1)
                given = RoughErrors(self._survey, self._cells, columns, self._regressions.weight > 0)
        return found

    def has_trends(self) -> bool:
        """Whether the nodes' t statistics for a trend are too large to be noise."""
        without = NodeRegressions(self._columns[:, :-1], self._regressions.weight)
        judged = self._used.any(axis=0)
        wider = (self._used * without.residuals(self._survey.lag(self._cells, 0)) ** 2).sum(axis=0)[judged]
        squares = (self._used * self._raw**2).sum(axis=0)[judged]
        dof = self._used.sum(axis=0)[judged] - self._columns.shape[1] - 1
        statistics = dof * np.log(wider / squares)
        return bool(judged.any() and statistics.mean() > 1.1 + _CLEAR * np.sqrt(2 / judged.sum()))

    def follows_network(self) -> bool:
        if self._survey.neighbours is None:
            return False
        correlation, se = self._partial_correlation(self._survey.lag(self._survey.neighbours, 0))
        return correlation > _CLEAR * se

    def changes_in_size(self) -> bool:
        """Whether an error's size follows its node's recent ones, or its row's."""
        sizes = np.abs(self._errors)
        sizes = np.where(self._used, sizes - sizes.sum(axis=0) / np.maximum(self._used.sum(axis=0), 1), np.nan)
        recent = np.nan_to_num(recent_means(sizes))
        common = recent.mean(axis=1, keepdims=True)
        found = (self._mean(np.nan_to_num(sizes) * each) for each in (recent, common))
        return any(mean > _CLEAR * se for mean, se in found)

    def has_heavy_tails(self) -> bool:
        count = max(self._used.sum(), 1)
        return (self._errors**4).sum() / count > _HEAVY_KURTOSIS + _CLEAR * np.sqrt(24 / count)
