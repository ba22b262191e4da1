"""The data of a synthetic control: the series in levels, on each scale, and each one's donors.

Differences are undone, since the error's local level takes their place. So time steps here are those of the panel's
original values. Under an offset, the levels are rates.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from spillover.data.covariates import Covariate
from spillover.data.panel import Panel
from spillover.models import gaps
from spillover.models.selection import seasons
from spillover.models.selection.scales import Logs
from spillover.models.synthetic_control import specifications
from spillover.models.synthetic_control.specifications import FAMILIES, Covariates, Equation

_SHIFT = 0.1  # of a series' mean, added before logs if the panel has zeros
_MOST_ZEROS = 0.05  # of the values; more would pass for a close fit on logs
_LARGEST_LOG = 100.0  # keeps an exponential from overflowing
_FLOOR_SHARE = 1e-3  # the floor under logs, as a share of a series' least value: far below any that was fitted
_LEAST_VALUE_SHARE = 1e-6  # of the series' mean, taken as that least value if it has zeros
_CYCLES_WITHOUT_DONORS = 2  # suffice to search for a season, since nothing else can then carry it
MOST_MISSING = 0.5  # of some series at one time step, beyond which their interpolated mean is not relied on

type Donors = Callable[[int], np.ndarray]  # the controls that may predict a series


def own_season(known: np.ndarray, donors: np.ndarray, panel: Panel) -> np.ndarray:
    """(T, K) seasonal regressors, if what the donors leave of the series has a season: indicators of its phases, or
    harmonics if it is long."""
    times, shared = np.arange(len(donors)), donors[: len(known)].sum(axis=1)
    changes = np.diff([known, shared])
    changes = changes[:, ~np.isnan(changes[0])]
    slope = np.linalg.lstsq(np.column_stack([changes[1], np.ones(changes.shape[1])]), changes[0])[0][0]
    rest = known - slope * shared

    def harmonics(period: float) -> int:
        return int(period) if period <= seasons.LONGEST_PROFILE else seasons.MOST_HARMONICS

    is_noisy = np.nanvar(rest) > specifications.least_variance(known)
    cycles = seasons.FEWEST_SEARCHED_CYCLES if donors.size else _CYCLES_WITHOUT_DONORS
    if not (period := is_noisy and seasons.clearest_period([rest], panel, harmonics, cycles=cycles)):
        return np.zeros((len(times), 0))
    if period <= seasons.LONGEST_PROFILE and period % 1 == 0:
        return 1.0 * (times[:, None] % period == np.arange(1, period))
    return seasons.waves(times, period, seasons.harmonics_in([rest], period))


def are_counts(panel: Panel) -> bool:
    """Logs keep a counterfactual positive by themselves."""
    values = panel.original
    return not (panel.transform.logs or (values < 0).any() or (values % 1 > 0).any())


def is_static(covariate: Covariate) -> bool:
    return not np.nan_to_num(np.fmax.reduce(covariate.values) - np.fmin.reduce(covariate.values)).any()


class ScaledSeries(NamedTuple):
    """The series in levels, or on a log scale with a shift and a floor for each."""

    values: np.ndarray  # (T, N)
    completed: np.ndarray  # the same, with the controls' gaps filled
    logs: Logs | None

    @classmethod
    def of(cls, levels: np.ndarray, controls: np.ndarray, logs: Logs | None) -> "ScaledSeries":
        values = logs.forward(levels) if logs else levels
        completed = values.copy()
        completed[:, controls] = gaps.interpolated(values[:, controls])
        return cls(values, completed, logs)

    def log_slopes(self, series: int) -> np.ndarray:
        """(T,): the log of this scale's slope in the levels; zero where the series is missing."""
        return np.zeros(len(self.values)) if self.logs is None else -np.nan_to_num(self.values[:, series])

    def level_per_unit(self, values: np.ndarray) -> np.ndarray:
        """The levels' slope in this scale, at these values on it."""
        return np.exp(np.minimum(values, _LARGEST_LOG)) if self.logs else np.ones(values.shape)

    def to_levels(self, series: int, values: np.ndarray, usual: Any = _LARGEST_LOG) -> np.ndarray:
        return Logs(self.logs.constants[:, series]).back_below(values, usual) if self.logs else values


class Study:
    """`starts` has each series' first treated or exposed time step of the panel; here both kinds are called treated.
    Placebos cover the time steps before `end`. Without `donors`, all the other controls are. Beyond `counted_steps`,
    a pre-period's marginal likelihood grows only as the root of its length."""

    def __init__(
        self,
        panel: Panel,
        starts: np.ndarray,
        end: int,
        covariates: list[str],
        offsets: np.ndarray,
        donors: Donors | None = None,
        counted_steps: float = np.inf,
    ) -> None:
        transform = panel.transform
        self.panel = panel
        self.starts = starts + transform.steps_lost
        self.first = int(self.starts.min())
        self.end = end + transform.steps_lost
        self.is_count = are_counts(panel.head(int(starts.min())))
        self.offsets = offsets
        self.counted_steps = counted_steps
        self.controls = np.flatnonzero(starts == len(panel.times))
        self.treated: list[int] = np.flatnonzero(starts < len(panel.times)).tolist()
        self.levels = np.log(panel.original / offsets) if transform.logs else panel.original / offsets
        self.donors = donors or (lambda series: self.controls[self.controls != series])
        self._covariates = [
            np.broadcast_to(panel.covariates[name].at(panel.times), panel.values.shape)
            for name in covariates
            if not is_static(panel.covariates[name])
        ]
        self._members: dict[int, np.ndarray] = {}  # of each series that is a mean
        self.scales = self._scales(not transform.logs)

    def _scales(self, may_take_logs: bool) -> list[ScaledSeries]:
        unaffected = np.where(np.arange(len(self.levels))[:, None] < self.starts, self.levels, np.nan)
        least, sizes = np.nanmin(unaffected), np.nanmean(self.levels[: self.first], axis=0)
        choices: list[Logs | None] = [None]
        if least >= 0 and may_take_logs and np.mean(unaffected[: self.first] == 0) < _MOST_ZEROS:
            shifts = _SHIFT * np.where(sizes > 0, sizes, 1.0) * (least == 0)
            # Only a treated value can fall so low, and only the monitor reads those.
            floors = _FLOOR_SHARE * np.maximum(np.nanmin(unaffected, axis=0), _LEAST_VALUE_SHARE * abs(sizes)) + 1e-300
            choices.append(Logs(np.array([shifts, floors])))
        return [ScaledSeries.of(self.levels, self.controls, logs) for logs in choices]

    def sizes(self, group: np.ndarray) -> np.ndarray:
        """What a unit of each series' level adds to their total."""
        return np.ones(len(group)) if self.panel.transform.logs else self.offsets[self.first - 1, group]

    def _mean_of(self, group: np.ndarray) -> np.ndarray:
        """(T,). Gaps in the pre-period are filled from that alone."""
        levels = self.levels[:, group]
        filled = np.vstack([gaps.interpolated(levels[: self.first]), gaps.interpolated(levels)[self.first :]])
        mean = np.average(filled, axis=1, weights=self.sizes(group))
        return np.where(np.isnan(levels).mean(axis=1) > MOST_MISSING, np.nan, mean)

    def with_means(self, groups: list[np.ndarray], donors: np.ndarray) -> "Study":
        """With each group's mean as one more series, at the end, to be predicted from these `donors`."""
        other, nodes = copy(self), self.levels.shape[1]
        other.levels = np.column_stack([self.levels, *map(self._mean_of, groups)])
        other._members = dict(enumerate(groups, nodes))
        other.treated = list(other._members)
        other.starts = np.append(self.starts, np.full(len(groups), self.first))
        other.donors = lambda series: donors
        other._covariates = [
            np.column_stack([each, *(np.average(each[:, group], 1, self.sizes(group)) for group in groups)])
            for each in self._covariates
        ]
        other.scales = other._scales(len(self.scales) > 1)
        return other

    def _in_levels(self, covariate: np.ndarray) -> np.ndarray:
        """Those of a differenced panel act on its changes."""
        return np.pad(covariate, ((1, 0), (0, 0))).cumsum(axis=0) if self.panel.transform.steps_lost else covariate

    def covariate_contrasts(self, group: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(T, K): each covariate's mean in one group, and if it differs by series, in the other."""
        columns = [
            self._in_levels(each[:, nodes].mean(axis=1, keepdims=True))
            for each in self._covariates
            for nodes in ((group, others) if len(others) and np.ptp(each, axis=1).any() else (group,))
        ]
        return np.hstack([self.levels[:, :0], *columns])

    def equations(self, scale: ScaledSeries, series: int, start: int, most: int) -> list[Equation]:
        """One for each family, from the `series`' values before `start`."""
        donors = self.donors(series)
        known, values = self.earlier(scale, series, start), scale.completed[:, donors]
        own = [self._in_levels(each[:, [series]]) for each in self._covariates]
        if series in self.treated:
            # With no control to carry it, a season is clearer in the mean of all the series than in one.
            seasonal = known if len(self.controls) else gaps.interpolated(scale.values[: self.first]).mean(axis=1)
            own.append(own_season(seasonal, values, self.panel))
        covariates = Covariates(
            np.hstack([values[:, :0], *own]),
            [self._in_levels(each[:, donors]) for each in self._covariates if np.ptp(each, axis=1).any()],
        )
        volatility = self._volatility(scale, series, known)
        return [specifications.equation(each, known, volatility, values, covariates, most) for each in FAMILIES]

    def _volatility(self, scale: ScaledSeries, series: int, known: np.ndarray) -> float:
        """The size of the series' changes. A mean takes its members', since it has their units and less noise."""
        members = self._members.get(series, np.array([series]))
        columns = scale.values[: len(known), members].T if series in self._members else [known]
        sizes = [np.sqrt(np.mean(np.diff(each[~np.isnan(each)]) ** 2)) for each in columns]
        return float(np.average(sizes, weights=self.sizes(members))) if series in self._members else sizes[0]

    def earlier(self, scale: ScaledSeries, series: int, start: int) -> np.ndarray:
        """The values that a series is fitted to. A control leaves out the time steps at which most of its donors were
        interpolated, since it served to interpolate them."""
        known = scale.values[:start, series]
        if series in self.treated or not len(donors := self.donors(series)):
            return known
        return np.where(np.isnan(self.levels[:start, donors]).mean(axis=1) > MOST_MISSING, np.nan, known)

    def lacks_donors(self, series: int) -> np.ndarray:
        """(T,) whether none of its donors was observed."""
        donors = self.donors(series)
        return np.isnan(self.levels[:, donors]).all(axis=1) & (len(donors) > 0)

    def with_offset(self, series: int, levels: np.ndarray, start: int) -> np.ndarray:
        """(time, ...) levels from this time step on, no longer per unit of the offset."""
        offsets = self.offsets[start : start + len(levels), series]
        return (levels.T + np.log(offsets) if self.panel.transform.logs else levels.T * offsets).T

    def as_modelled(self, series: int, levels: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Some `levels`, with their offset, as the panel has them, given those one time step `before` each."""
        transform = self.panel.transform.of_nodes(np.array([series]))
        return transform.standardize(levels - before if transform.steps_lost else levels)
