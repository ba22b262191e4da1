"""The seasons that get a full profile: those of the calendar, or without dates those that the changes repeat at."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.data.panel import Panel
from spillover.models.selection import seasons as reading

_FEWEST_CYCLES, _SMOOTHED_SHARE = 1.5, 24
_LONGEST_PERIOD, _MOST_SEARCHED_NODES, _CLEAR, _WEAKEST = 400, 100, 4.5, 0.05


class Season(NamedTuple):
    period: int
    by_day_type: bool = False  # then working days and weekends each have their own profile

    @property
    def reach(self) -> int:
        """The phases on each side over which a smoothed profile is averaged."""
        return max(self.period // _SMOOTHED_SHARE, 1)

    def previous(self, times: pd.Index) -> np.ndarray:
        """For each row, the last one before it at the same phase; -1 if there is none."""
        plain = np.maximum(np.arange(len(times)) - self.period, -1)
        if not self.by_day_type:
            return plain
        is_weekend, found = np.asarray(reading.timestamps(times).day_of_week >= 5), plain
        for _ in range(5):  # the longest run of days of the other type
            found = np.where((found >= 0) & (is_weekend[found] != is_weekend), plain[found], found)
        return np.where(found >= 0, found, plain)

    def describe(self) -> str:
        return f"{self.period} rows" + (" for working days and for weekends" if self.by_day_type else "")


def latest_at_phase(previous: np.ndarray, rows: int, horizon: int) -> np.ndarray:
    """For each origin, the last row up to it at the phase of the row `horizon` later; -1 if there is none."""
    origins = np.arange(rows)
    found = previous[origins + horizon]
    while (is_ahead := found > origins).any():
        found = np.where(is_ahead, previous[found], found)
    return found


def _repeating_periods(values: np.ndarray) -> list[int]:
    """The lag at which the changes repeat most clearly, its clearest divisor, and any multiple of it at which they
    repeat more closely still."""
    changes = np.diff(values[:, :: int(np.ceil(values.shape[1] / _MOST_SEARCHED_NODES))], axis=0)
    changes = np.nan_to_num(pd.DataFrame(changes).rank(pct=True).to_numpy() - 0.5) * np.sqrt(12)
    longest = min(len(changes) // 3, _LONGEST_PERIOD)

    def clearness(lag: int, rivals: list[int]) -> float:
        """The t statistic, by rows, of how far the correlation at this lag passes the mean of the rivals'."""
        first = max(lag, *rivals)
        own, *others = (changes[first - each : len(changes) - each] for each in (lag, *rivals))
        gains = (changes[first:] * (own - np.mean(others, axis=0))).mean(axis=1)
        return float(gains.mean() * np.sqrt(len(gains)) / gains.std()) if gains.mean() > _WEAKEST else 0.0

    # A peak stands above both its sides. A smooth fall from the first lags does not.
    peaks = {lag: min(clearness(lag, [lag - 1]), clearness(lag, [lag + 1])) for lag in range(3, longest)}
    clear = [lag for lag, statistic in peaks.items() if statistic > _CLEAR]
    if not clear:
        return []
    clearest = max(clear, key=peaks.__getitem__)
    divisors = {lag: peaks[lag] for lag in clear if lag < clearest and clearest % lag == 0}
    multiples = {lag: clearness(lag, [lag - clearest, clearest]) for lag in range(2 * clearest, longest, clearest)}
    others = [
        max(each, key=each.__getitem__) for each in (divisors, multiples) if max(each.values(), default=0) > _CLEAR
    ]
    return sorted([clearest, *others])


def candidates(panel: Panel, smooth_period: float | None) -> list[Season]:
    """A calendar's seasons need no test, since the regressions shrink away one that is not there. `smooth_period` is
    that of any wave in the panel's mean."""
    periods = reading.calendar_periods(panel)
    if not periods:
        found = _repeating_periods(panel.values)
        # A wave's period is often a fraction of the true one, or a row off.
        if smooth_period and not any(each > smooth_period - 2 for each in found):
            found.append(round(smooth_period))
        return [Season(each) for each in found]
    fitting = {name: round(each) for name, each in periods.items() if 2 <= each <= len(panel.times) / _FEWEST_CYCLES}
    seasons = [Season(each) for each in sorted(set(fitting.values()))]
    if "day" in fitting:
        seasons.append(Season(fitting["day"], by_day_type=True))
    return seasons
