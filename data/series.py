"""The numeric part of a panel: its series on one calendar, on the original scale and on the modelled one."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, counted, listing
from spillover.data.io.titles import Titles
from spillover.data.labels import ROUNDING
from spillover.data.screening.screening import Screening
from spillover.data.screening.stacked import StackedScreening
from spillover.data.screening.summaries import Cells
from spillover.data.time.calendar import Calendar
from spillover.data.transforms import Transform
from spillover.data.variables import Variables


class Reports(NamedTuple):
    """Values as they were reported: perhaps as running totals, and with any that are still incomplete."""

    values: np.ndarray
    times: pd.Index


class Omissions(NamedTuple):
    """Observations that were reported, and are taken as missing because of the screening."""

    steps: np.ndarray
    nodes: np.ndarray
    values: np.ndarray

    @property
    def cells(self) -> Cells:
        return Cells(self.steps, self.nodes)


class MultivariateSeries:
    """The base of `Panel`. Its arrays are never changed in place: each method that alters one returns a copy."""

    origin: str  # what messages call the data, such as its file's name
    nodes: pd.Index
    excluded: pd.Index
    _total_name: str | None = None  # of an excluded series that is the sum of the others
    calendar: Calendar
    transform: Transform
    _variables = Variables()
    _titles = Titles()
    _omissions = Omissions(*Cells.none(), np.zeros(0))
    is_cumulative: bool = False
    incomplete: int = 0
    _reports: Reports | None = None  # None where they are the original values

    @property
    def reports(self) -> Reports:
        """The (time, node) `values` as they were given, running totals and incomplete ones too, and their `times`."""
        return self._reports or Reports(self._as_reported, self.original_times)

    @property
    def _n_pending(self) -> int:
        """How many reported time steps follow the original ones. They are the incomplete ones, in a fit's panel."""
        return 0 if self._reports is None else len(self._reports.times) - self.is_cumulative - len(self.original)

    @property
    def _pending(self) -> np.ndarray:
        """(time, node): what has been reported of those so far, on the original scale."""
        values = self.reports.values[-self._n_pending - 1 :]
        return np.diff(values, axis=0) if self.is_cumulative else values[1:]

    def _complete(self) -> Self:
        """As a fit takes it: it ends before the incomplete time steps, which its forecasts then pass through."""
        if not self.incomplete or self._n_pending:
            return self
        other = copy.copy(self)
        other._set_values(self.original[: -self.incomplete], self.original_times[: -self.incomplete])
        return other

    def _set_reports(self, values: np.ndarray, times: pd.Index) -> None:
        """Take these reported values, and derive the original ones: new counts, missing while they are incomplete."""
        lost = int(self.is_cumulative)
        if len(times) <= lost + self.incomplete:
            remedy = "Lower --incomplete (incomplete=)." if self.incomplete else "Running totals need at least two."
            raise InputError(f"{self.origin} has {counted(len(times), 'time step')}, and none would be left. {remedy}")
        if not (lost or self.incomplete):
            self._reports = None
            return self._set_values(values, times)
        self._reports = Reports(values, times)
        values.flags.writeable = False
        # A missing total leaves the next count missing too, so that no count spans several time steps.
        original = np.diff(values, axis=0) if lost else values.copy()
        original[len(original) - self.incomplete :] = np.nan
        return self._set_values(original, times[lost:])

    def _set_values(self, original: np.ndarray, times: pd.Index) -> None:
        """Take these (time, node) values on the original scale, and derive the modelled ones."""
        self._omissions = Omissions(*(each[self._omissions.steps < len(times)] for each in self._omissions))
        if not np.isnan(original[self._omissions.cells]).all():
            original = original.copy()
            original[self._omissions.cells] = np.nan
        self.original, self.original_times = original, times
        self.__dict__.pop("_screening", None)
        if self.transform.logs and (is_wrong := (original <= 0) & self.transform.logged(len(self.nodes))).any():
            first = original[is_wrong][0]
            code = "" if self.is_cumulative else f" If it stands for missing, declare `missing_values=[{first:.12g}]`."
            raise InputError(
                f"{self._first_wrong(is_wrong, original, times)}, which has no logarithm. "
                f"Choose another transform, or leave the cell empty.{code}"
            )
        if len(times) <= self.transform.steps_lost:
            raise InputError(f"{self.origin} has one time step, and differences need at least two.")
        self.values: np.ndarray = self.transform.apply(original)
        self.times: pd.Index = times[self.transform.steps_lost :]
        self.original.flags.writeable = self.values.flags.writeable = False

    @property
    def _as_reported(self) -> np.ndarray:
        """The original values, with the omitted ones put back."""
        if not len(self._omissions.steps):
            return self.original
        values = self.original.copy()
        values[self._omissions.cells] = self._omissions.values
        return values

    @cached_property
    def _screening(self) -> Screening | StackedScreening:
        if self._variables:
            return StackedScreening(self._variables.split(self._as_reported), self.is_cumulative)
        return Screening(self._as_reported, self.is_cumulative)

    @property
    def _own_screening(self) -> Screening:
        """Of a panel with one variable."""
        (found,) = self._screening.parts
        return found

    def _omitting(self, cells: Cells, since: int = 0) -> Self:
        """A copy in which these observations are missing, from the original time step `since` on. If that is the
        first, any standardisation is estimated again."""
        cells = cells.where((cells.steps >= since) & ~np.isnan(self.original[cells]))
        if not len(cells.steps):
            return self
        other = copy.copy(self)
        other._omissions = Omissions(*map(np.append, self._omissions, (*cells, self.original[cells])))
        other._set_values(self.original, self.original_times)
        if not since:
            other = other.standardized_on(self.transform.n_standardizing_steps(self.values))
        other.__dict__["_screening"] = self._screening
        return other

    def _standardized(self) -> Self:
        return self._with_transform(self.transform.unscaled.standardizing(self.original))

    def _scaled(self, spread: np.ndarray) -> Self:
        """A copy whose transformed values are divided by these (N,) scales."""
        return self._with_transform(replace(self.transform.unscaled, spread=spread))

    def _with_transform(self, transform: Transform) -> Self:
        other = copy.copy(self)
        other.transform = transform
        other._set_values(self.original, self.original_times)
        other.__dict__["_screening"] = self._screening
        return other

    def _first_wrong(self, wrong: np.ndarray, values: np.ndarray, times: pd.Index) -> str:
        t, node = np.argwhere(wrong)[0]
        return f"{self.origin}: time {times.astype(str)[t]}, column '{self.nodes[node]}' holds {values[t, node]:g}"

    def refuse_values(self, wrong: np.ndarray, reason: str) -> None:
        """Raise an error that names the first of the `wrong` modelled values, if there is one."""
        if wrong.any():
            raise InputError(f"{self._first_wrong(wrong, self.values, self.times)}, {reason}")

    @property
    def constant(self) -> np.ndarray:
        """Which series never vary, to within rounding."""
        low, high = np.fmin.reduce(self.values), np.fmax.reduce(self.values)
        return high - low <= ROUNDING * np.fmax(np.abs(low), np.abs(high))

    @property
    def _noiseless(self) -> np.ndarray:
        """Which series have no noise of their own: they are constant, run in straight lines, or have a copy."""
        return self.constant | np.isin(np.arange(len(self.nodes)), self._screening.noiseless)

    def require_variation(self) -> None:
        if (idle := self.constant | np.isnan(self.values).all(axis=0)).any():
            raise InputError(
                f"This model cannot be fitted to {listing(self.nodes[idle])}: constant or empty. Exclude them."
            )

    @property
    def gaps(self) -> np.ndarray:
        """The time elapsed before each time step, in units of the typical gap."""
        return np.append(1.0, self.calendar.gaps(self.times))

    def future_times(self, count: int) -> pd.Index:
        return self.calendar.after(self.times, count)

    def head(self, n_steps: int) -> Self:
        """Only the first `n_steps` modelled time steps."""
        other, end = copy.copy(self), n_steps + self.transform.steps_lost
        other._set_values(self.original[:end], self.original_times[:end])
        if self._reports is not None:
            kept = len(other.original) + self.is_cumulative
            other._reports = Reports(self._reports.values[:kept], self._reports.times[:kept])
            other.incomplete = max(self.incomplete - (len(self._reports.times) - kept), 0)
        return other

    def without(self, hidden: np.ndarray) -> Self:
        """A copy in which the modelled values under this (time, node) mask are missing."""
        other = copy.copy(self)
        other.values = np.where(hidden, np.nan, self.values)
        return other

    def standardized_on(self, n_steps: int) -> Self:
        """If the series are standardised, a copy that uses the means and sds of the first `n_steps` alone."""
        if self.transform.centre is None:
            return self
        other = copy.copy(self)
        other.transform = self.transform.unscaled.standardizing(self.head(max(n_steps, 1)).original)
        other._set_values(self.original, self.original_times)
        return other

    def to_frame(self, *, scale: str = "transformed") -> pd.DataFrame:
        """The values with their labels.

        Parameters
        ----------
        scale
            ``"transformed"`` (standardisation undone), ``"original"`` or ``"modelled"``.

        Returns
        -------
        pandas.DataFrame
            One row for each time step, and one column for each node.
        """
        if scale == "original":
            return pd.DataFrame(self.original, index=self.original_times, columns=self.nodes, copy=True)
        values = self.values if scale == "modelled" else self.transform.unstandardize(self.values)
        return pd.DataFrame(values, index=self.times, columns=self.nodes, copy=True)
