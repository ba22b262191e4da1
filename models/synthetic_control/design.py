"""A study laid out for the average: its series in levels, on each scale, and who may predict whom.

Differences are undone, since the equations learn for themselves how far a level wanders. So rows here are those of the
panel's original values.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from spillover.data.panel import Panel
from spillover.models.synthetic_control import specifications
from spillover.models.synthetic_control.specifications import FAMILIES, Covariates, Equation

_SHIFT = 0.1  # of a series' mean, added before logs if the panel has zeros
_MOST_ZEROS, _LONGEST_SEASON, _SEASON_LEVEL = 0.05, 24, 0.002
_BEND, _LARGEST_LOG = 3.0, 100.0

type Donors = Callable[[int], np.ndarray]  # the controls that may predict a series


def _completed(values: np.ndarray) -> np.ndarray:
    """Across a gap a series follows the others' mean change, plus whatever joins the gap's ends."""
    if not np.isnan(values).any():
        return values
    changes = np.ma.masked_invalid(np.diff(values, axis=0))
    sizes = np.ma.masked_equal(np.sqrt((changes**2).mean(axis=0)), 0)
    common = np.append(0, (changes / sizes).mean(axis=1).filled(0).cumsum())
    steps = np.ma.array(np.diff(common)[:, None] * np.ones(changes.shape), mask=np.ma.getmaskarray(changes))
    loadings = ((changes * steps).sum(axis=0) / (steps**2).sum(axis=0)).filled(0)
    filled, rows = values.copy(), np.arange(len(values))
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        seen, shared = ~np.isnan(values[:, column]), loadings[column] * common
        filled[:, column] = shared + np.interp(rows, rows[seen], (values[:, column] - shared)[seen])
    return filled


def _own_season(known: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """(T, period - 1) indicators of phases, if what the donors leave of the series' changes has a clear season."""
    changes, shared = np.diff(known), np.diff(donors[: len(known)], axis=0).sum(axis=1)
    rows = np.flatnonzero(~np.isnan(changes))
    p_values = {}
    for period in range(2, min(len(rows) // 3, _LONGEST_SEASON) + 1):
        with_phases = np.column_stack([shared[rows], np.ones(len(rows)), rows[:, None] % period == range(1, period)])
        without, full = (
            np.sum((changes[rows] - each @ np.linalg.lstsq(each, changes[rows])[0]) ** 2)
            for each in (with_phases[:, :2], with_phases)
        )
        spare = len(rows) - period - 1
        if without - full > specifications.least_variance(known):
            # The changes of white noise vary twice as much at some frequencies as they do on average.
            p_values[period] = fdtrc(period - 1, spare, (without - full) / (period - 1) * spare / max(2 * full, 1e-300))
    period = min(p_values, key=p_values.__getitem__, default=1)
    if period == 1 or p_values[period] * len(p_values) > _SEASON_LEVEL:
        period = 1
    return 1.0 * (np.arange(len(donors))[:, None] % period == np.arange(1, period))


class Scale(NamedTuple):
    """The series as they are, or with `shifts` the logs of their sums with those."""

    values: np.ndarray  # (T, N)
    completed: np.ndarray  # the same, with the controls' gaps filled
    shifts: np.ndarray | None

    @classmethod
    def of(cls, levels: np.ndarray, controls: np.ndarray, shifts: np.ndarray | None, floors: np.ndarray) -> "Scale":
        values = levels if shifts is None else np.log(np.maximum(levels + shifts, floors))
        completed = values.copy()
        completed[:, controls] = _completed(values[:, controls])
        return cls(values, completed, shifts)

    def log_slopes(self, series: int) -> np.ndarray:
        """(T,): the log of this scale's slope in the levels; zero where the series is missing."""
        return np.zeros(len(self.values)) if self.shifts is None else -np.nan_to_num(self.values[:, series])

    def to_levels(self, series: int, values: np.ndarray, usual: np.ndarray | None = None) -> np.ndarray:
        """Far above the `usual` the exponential goes on as its tangent, or Student's t would leave it no mean."""
        if self.shifts is None:
            return values
        bend = _LARGEST_LOG if usual is None else usual + np.log(_BEND)
        return np.exp(np.minimum(values, bend)) * (1 + np.maximum(values - bend, 0)) - self.shifts[series]


class Study:
    """`starts` has each series' first affected row of the panel. Without `donors`, all the other controls are."""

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

    def _scales(self, may_take_logs: bool) -> list[Scale]:
        unaffected = np.where(np.arange(len(self.levels))[:, None] < self.starts, self.levels, np.nan)
        least, sizes = np.nanmin(unaffected), np.nanmean(self.levels[: self.first], axis=0)
        choices: list[np.ndarray | None] = [None]
        # Many ties at zero would pass for a close fit on logs.
        if least >= 0 and may_take_logs and np.mean(unaffected[: self.first] == 0) < _MOST_ZEROS:
            choices.append(_SHIFT * np.where(sizes > 0, sizes, 1.0) * (least == 0))
        # Only an affected value can fall so low, and only the monitor reads those.
        floors = 1e-3 * np.maximum(np.nanmin(unaffected, axis=0), 1e-6 * np.abs(sizes)) + 1e-300
        return [Scale.of(self.levels, self.controls, shifts, floors) for shifts in choices]

    def in_unison(self) -> "Study":
        """As if all the treated series had started at once, and with their mean as one more. In place of their later
        rows stands a constant, so that nothing can depend on those."""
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

    def equations(self, scale: Scale, series: int, start: int, most: int) -> list[Equation]:
        """One for each family, from the `series`' rows before `start`."""
        donors = self.donors(series)
        known, values = self.earlier(scale, series, start), scale.completed[:, donors]
        own = [self._in_levels(each[:, [series]]) for each in self._covariates]
        if series in self.treated:
            own.append(_own_season(known, values))
        covariates = Covariates(
            np.hstack([values[:, :0], *own]),
            [self._in_levels(each[:, donors]) for each in self._covariates if np.ptp(each, axis=1).any()],
        )
        return [specifications.equation(each, known, values, covariates, most) for each in FAMILIES]

    def earlier(self, scale: Scale, series: int, start: int) -> np.ndarray:
        """The rows that a series learns from. A control leaves out those in which most of its donors were filled in,
        since it served to fill them."""
        known = scale.values[:start, series]
        if series in self.treated or not len(donors := self.donors(series)):
            return known
        return np.where(np.isnan(self.levels[:start, donors]).mean(axis=1) > 0.5, np.nan, known)

    def blind_rows(self, series: int) -> np.ndarray:
        """(T,) those in which none of its donors was seen."""
        donors = self.donors(series)
        return np.isnan(self.levels[:, donors]).all(axis=1) & (len(donors) > 0)

    def as_modelled(self, series: int, levels: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Some `levels` as the panel has them, given those of the rows `before` each."""
        transform = self.panel.transform.of_nodes(np.array([series]))
        return transform.standardize(levels - before if transform.steps_lost else levels)
