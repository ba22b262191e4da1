"""The seasons that get a full profile: the calendar's, or without dates the periods at which the changes repeat."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.data.panel import Panel
from spillover.models.selection import seasons

_FEWEST_CYCLES = 1.5  # one to learn a profile from, and some time steps to learn its coefficient
_SMOOTHED_SHARE = 24  # a smoothed profile averages one part in so many of a cycle on each side: an hour of a day
_WORKING_DAYS = 5  # pandas numbers them 0 to 4; also the longest run of days of one type


def is_weekend(times: pd.Index) -> np.ndarray:
    return np.asarray(seasons.timestamps(times).day_of_week >= _WORKING_DAYS)


class Season(NamedTuple):
    period: int
    by_day_type: bool = False  # then working days and weekends each have their own profile

    @property
    def reach(self) -> int:
        """The phases on each side over which a smoothed profile is averaged."""
        return max(self.period // _SMOOTHED_SHARE, 1)

    def previous(self, times: pd.Index) -> np.ndarray:
        """For each time step, the last one before it at the same phase; -1 if there is none."""
        plain = np.maximum(np.arange(len(times)) - self.period, -1)
        if not self.by_day_type:
            return plain
        day_type, found = is_weekend(times), plain
        for _ in range(_WORKING_DAYS):
            found = np.where((found >= 0) & (day_type[found] != day_type), plain[found], found)
        return np.where(found >= 0, found, plain)


def latest_at_phase(previous: np.ndarray, n_steps: int, horizon: int) -> np.ndarray:
    """For each origin, the last time step up to it that has the phase of its target; -1 if there is none."""
    origins = np.arange(n_steps)
    found = previous[origins + horizon]
    while (is_ahead := found > origins).any():
        found = np.where(is_ahead, previous[found], found)
    return found


def candidates(panel: Panel, smooth_period: float | None) -> list[Season]:
    """A calendar's seasons need no test, since the regressions shrink away one that is not there. `smooth_period` is
    that of any wave in the panel's mean."""
    periods = seasons.calendar_periods(panel)
    if not periods:
        found = seasons.repeating_periods(panel.values)
        if smooth_period and not any(each > smooth_period - seasons.SAME_PERIOD for each in found):
            found.append(round(smooth_period))
        return [Season(each) for each in found]
    fitting = {name: round(each) for name, each in periods.items() if 2 <= each <= len(panel.times) / _FEWEST_CYCLES}
    chosen = [Season(each) for each in sorted(set(fitting.values()))]
    if "day" in fitting:
        chosen.append(Season(fitting["day"], by_day_type=True))
    return chosen
