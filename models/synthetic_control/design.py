"""The data of a synthetic control: the series in levels, on each scale, and each one's donors.

Differences are undone, since the error's local level takes their place. So time steps here are those of the panel's
original values.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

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

type Donors = Callable[[int], np.ndarray]  # the controls that may predict a series


def _own_season(known: np.ndarray, donors: np.ndarray, panel: Panel) -> np.ndarray:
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
    if not (period := is_noisy and seasons.clearest_period([rest], panel, harmonics)):
        return np.zeros((len(times), 0))
    if period <= seasons.LONGEST_PROFILE and period % 1 == 0:
        return 1.0 * (times[:, None] % period == np.arange(1, period))
    return seasons.waves(times, period, seasons.harmonics_in([rest], period))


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

    def to_levels(self, series: int, values: np.ndarray, usual: Any = _LARGEST_LOG) -> np.ndarray:
        return Logs(self.logs.constants[:, series]).back_below(values, usual) if self.logs else values


class Study:
    """`starts` has each series' first treated time step of the panel. Without `donors`, all the other controls are."""

    def __init__(self, panel: Panel, starts: np.ndarray, covariates: list[str], donors: Donors | None = None) -> None:
        transform = panel.transform
        self.panel = panel
        self.starts = starts + transform.steps_lost
        self.first = int(self.starts.min())
        self.controls = np.flatnonzero(starts == len(panel.times))
        self.treated: list[int] = np.flatnonzero(starts < len(panel.times)).tolist()
        self.levels = np.log(panel.original) if transform.logs else panel.original
        self.donors = donors or (lambda series: self.controls[self.controls != series])
        self._covariates = [
            np.broadcast_to(panel.covariates[name].at(panel.times), panel.values.shape) for name in covariates
        ]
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

    def with_treated_mean(self) -> "Study":
        """As if all the treated series had started at once, and with their mean as one more. A constant replaces their
        post-period, so that nothing can depend on it."""
        other, nodes = copy(self), self.levels.shape[1]
        other.levels = np.column_stack([self.levels, self.levels[:, self.treated].mean(axis=1)])
        other.treated = [*self.treated, nodes]
        other.levels[self.first :, other.treated] = np.nanmean(self.levels[: self.first, self.treated])
        other.starts = np.append(self.starts, 0)
        other.starts[other.treated] = self.first
        shared = np.unique(np.concatenate([self.donors(each) for each in self.treated]))
        other.donors = lambda series: shared if series == nodes else self.donors(series)
        other._covariates = [np.column_stack([each, each[:, self.treated].mean(axis=1)]) for each in self._covariates]
        other.scales = other._scales(len(self.scales) > 1)
        return other

    def _in_levels(self, covariate: np.ndarray) -> np.ndarray:
        """Those of a differenced panel act on its changes."""
        return np.pad(covariate, ((1, 0), (0, 0))).cumsum(axis=0) if self.panel.transform.steps_lost else covariate

    def equations(self, scale: ScaledSeries, series: int, start: int, most: int) -> list[Equation]:
        """One for each family, from the `series`' values before `start`."""
        donors = self.donors(series)
        known, values = self.earlier(scale, series, start), scale.completed[:, donors]
        own = [self._in_levels(each[:, [series]]) for each in self._covariates]
        if series in self.treated:
            own.append(_own_season(known, values, self.panel))
        covariates = Covariates(
            np.hstack([values[:, :0], *own]),
            [self._in_levels(each[:, donors]) for each in self._covariates if np.ptp(each, axis=1).any()],
        )
        return [specifications.equation(each, known, values, covariates, most) for each in FAMILIES]

    def earlier(self, scale: ScaledSeries, series: int, start: int) -> np.ndarray:
        """The values that a series is fitted to. A control leaves out the time steps at which most of its donors were
        interpolated, since it served to interpolate them."""
        known = scale.values[:start, series]
        if series in self.treated or not len(donors := self.donors(series)):
            return known
        return np.where(np.isnan(self.levels[:start, donors]).mean(axis=1) > 0.5, np.nan, known)

    def lacks_donors(self, series: int) -> np.ndarray:
        """(T,) whether none of its donors was observed."""
        donors = self.donors(series)
        return np.isnan(self.levels[:, donors]).all(axis=1) & (len(donors) > 0)

    def as_modelled(self, series: int, levels: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Some `levels` as the panel has them, given the levels one time step `before` each."""
        transform = self.panel.transform.of_nodes(np.array([series]))
        return transform.standardize(levels - before if transform.steps_lost else levels)
