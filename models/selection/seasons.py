"""Seasons: the one place that finds a panel's periods, for harmonics, seasonal profiles and synthetic controls.

1. The candidates are the calendar's year, week and day. Without dates, every whole period that fits three times is one.
2. Each is tested by an F test of its harmonics, in a regression on a trend and two own lags, with Bonferroni's
   correction over the candidates and the series.
3. Without dates, a wave of a few cycles fixes its period only roughly, or at a fraction of the true one. So the period
   is refined to a lag at which the nodes' changes repeat, if their rank autocorrelation has a clear peak there.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from spillover.data.panel import Panel

_DAYS = {"year": 365.25, "week": 7.0, "day": 1.0}
_SHORTEST_MONTH = 27  # days; with time steps of whole months, a period is a whole number
_SIGNIFICANCE = 0.001  # strict, since a false season costs every node several coefficients
_CALENDAR_SIGNIFICANCE = 0.01  # a season that the calendar suggests, or a further harmonic, needs less proof
_FEWEST_DOF = 3  # of the residuals, below which nothing is tested
MOST_HARMONICS = 3  # enough for two peaks a cycle; sharper shapes are left to profiles
LONGEST_PROFILE = 24  # the longest period that is worth a coefficient for each phase
FEWEST_SEARCHED_CYCLES = 3  # of a period that no calendar suggests
_LONGEST_SEARCHED = 400  # just over a year of days
_MOST_SEARCHED_NODES = 100  # for the autocorrelation, whose cost is linear in them
_CLEAR_PEAK = 4.5  # a t statistic, which about one in 300,000 lags would reach by chance
_WEAKEST_PEAK = 0.05  # in correlation; a lower peak is of no use to a forecast, however clear
SAME_PERIOD = 2  # time steps, by less than which a wave's estimated period may miss the true one


def timestamps(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def calendar_periods(panel: Panel) -> dict[str, float]:
    """The lengths of the year, the week and the day, in time steps; none without dates."""
    times = timestamps(panel.times)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return {}
    if panel.calendar.unit == "trading-day":
        return {"week": 5.0}
    step = (times[-1] - times[0]) / pd.Timedelta(days=1) / (len(times) - 1)
    return {name: round(days / step, 0 if step > _SHORTEST_MONTH else 2) for name, days in _DAYS.items()}


def waves(times: np.ndarray, period: float, harmonics: int) -> np.ndarray:
    """(T, 2 harmonics): the cosine and the sine of each harmonic in turn."""
    angles = 2 * np.pi * np.outer(times, np.arange(1, harmonics + 1)) / period
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), -1)


def _p_value(series: np.ndarray, period: float, harmonics: int, tested: int) -> float:
    """Of the last `tested` harmonics, given the lower ones, a trend and two own lags."""
    times = np.arange(2, len(series))
    design = np.column_stack([np.ones(len(times)), times, series[1:-1], series[:-2], waves(times, period, harmonics)])
    known = ~np.isnan(design.sum(axis=1) + series[2:])
    design, target = design[known], series[2:][known]
    if (dof := len(target) - design.shape[1]) < _FEWEST_DOF:
        return 1.0
    without, full = (
        np.sum((target - part @ np.linalg.lstsq(part, target)[0]) ** 2) for part in (design[:, : -2 * tested], design)
    )
    return float(fdtrc(2 * tested, dof, max(without - full, 0) / (2 * tested) / (full / dof))) if full > 0 else 1.0


def _least_p_value(series: list[np.ndarray], period: float, harmonics: int, tested: int) -> float:
    return len(series) * min(_p_value(each, period, harmonics, tested) for each in series)


def clearest_period(
    series: list[np.ndarray],
    panel: Panel,
    harmonics: Callable[[float], int],
    level: float | None = None,
    cycles: int = FEWEST_SEARCHED_CYCLES,
) -> float | None:
    """The candidate whose first so many `harmonics` are jointly the most significant in any of the series, if any is.
    The series have the panel's calendar, and may end earlier."""
    length, suggested = len(series[0]), calendar_periods(panel).values()
    periods = [each for each in suggested if 2 <= each <= length / 2]
    if not suggested:
        periods = list(range(3, min(length // cycles, _LONGEST_SEARCHED) + 1))
    orders = [min(harmonics(each), int(each / 2)) for each in periods]
    p_values = [_least_p_value(series, each, order, order) for each, order in zip(periods, orders, strict=True)]
    if not periods or min(p_values) * len(periods) > (
        level or (_CALENDAR_SIGNIFICANCE if suggested else _SIGNIFICANCE)
    ):
        return None
    return float(periods[int(np.argmin(p_values))])


def repeating_periods(values: np.ndarray) -> list[int]:
    """The lag at which the (T, N) values' changes repeat most clearly, its clearest divisor, and any multiple of it at
    which they repeat more closely still."""
    changes = np.diff(values[:, :: int(np.ceil(values.shape[1] / _MOST_SEARCHED_NODES))], axis=0)
    changes = np.nan_to_num(pd.DataFrame(changes).rank(pct=True).to_numpy() - 0.5) * np.sqrt(12)
    longest = min(len(changes) // FEWEST_SEARCHED_CYCLES, _LONGEST_SEARCHED)

    def clearness(lag: int, rivals: list[int]) -> float:
        """The t statistic, clustered by time step, of how far the correlation at this lag exceeds the rivals' mean."""
        first = max(lag, *rivals)
        own, *others = (changes[first - each : len(changes) - each] for each in (lag, *rivals))
        gains = (changes[first:] * (own - np.mean(others, axis=0))).mean(axis=1)
        return float(gains.mean() * np.sqrt(len(gains)) / gains.std()) if gains.mean() > _WEAKEST_PEAK else 0.0

    # A peak is above both its sides, which a smooth decay from the first lags is not.
    peaks = {lag: min(clearness(lag, [lag - 1]), clearness(lag, [lag + 1])) for lag in range(3, longest)}
    clear = [lag for lag, statistic in peaks.items() if statistic > _CLEAR_PEAK]
    if not clear:
        return []
    clearest = max(clear, key=peaks.__getitem__)
    divisors = {lag: peaks[lag] for lag in clear if lag < clearest and clearest % lag == 0}
    multiples = {lag: clearness(lag, [lag - clearest, clearest]) for lag in range(2 * clearest, longest, clearest)}
    others = [each for each in (divisors, multiples) if max(each.values(), default=0) > _CLEAR_PEAK]
    return sorted([clearest, *(max(each, key=each.__getitem__) for each in others)])


def season_in(series: list[np.ndarray], panel: Panel) -> tuple[float | None, int]:
    """The period of the clearest season in any of these summaries of the panel, and how many harmonics it needs."""
    period = clearest_period(series, panel, lambda _: 1)
    if calendar_periods(panel):  # two rush hours a day can leave no first harmonic
        period = period or clearest_period(series, panel, lambda _: MOST_HARMONICS, _SIGNIFICANCE)
    elif period:
        wave, orders = period, np.arange(1, MOST_HARMONICS + 1)
        exact = (each for each in repeating_periods(panel.values) if np.abs(each / orders - wave).min() < SAME_PERIOD)
        period = float(next(exact, wave))
    return (period, harmonics_in(series, period)) if period else (None, 1)


def season_of(panel: Panel, is_count: bool) -> tuple[float | None, int]:
    """The same for the nodes' mean, of each variable."""
    parts = panel._variables.split(np.log1p(panel.values) if is_count else panel.values)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # time steps with no value
        return season_in([np.nanmean(each, axis=1) for each in parts], panel)


def harmonics_in(series: list[np.ndarray], period: float) -> int:
    orders = range(2, min(MOST_HARMONICS, int(period / 2)) + 1)
    return max([1, *(each for each in orders if _least_p_value(series, period, each, 1) < _CALENDAR_SIGNIFICANCE)])


def whole_season_shifts(period: float, shortest: int, longest: int) -> np.ndarray:
    """The time shifts within these bounds that keep a series in phase. A placebo that shifts the neighbours by one of
    them keeps their levels and seasons, and loses whatever spills over."""
    shifts = np.round(period * np.arange(longest // period + 2)).astype(int)
    return shifts[(shifts >= shortest) & (shifts <= longest)]
