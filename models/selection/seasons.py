"""What the data say of their own family and season."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from spillover.data.panel import Panel

_DAYS = {"year": 365.25, "week": 7.0, "day": 1.0}
_SIGNIFICANCE = 0.001
_MOST_HARMONICS, _MISSING_TWOS = 3, 10
_MEASUREMENTS = 1000  # whole numbers that never fall below this are amounts, not counts


def family_of(panel: Panel) -> str:
    values = panel.values[~np.isnan(panel.values)]
    if not panel.transform.is_identity or (values < 0).any() or (values % 1 > 0).any() or values.min() >= _MEASUREMENTS:
        return "student-t"
    # Rare counts also stay below 2 for a while.
    is_binary = values.max() == 1 and values.size * values.mean() ** 2 / 2 > _MISSING_TWOS
    return "bernoulli" if is_binary else "negative-binomial"


def timestamps(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def calendar_periods(panel: Panel) -> dict[str, float]:
    """The lengths of the year, the week and the day, in rows; none without dates."""
    times = timestamps(panel.times)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return {}
    if panel.calendar.unit == "trading-day":
        return {"week": 5.0}
    step = (times[-1] - times[0]) / pd.Timedelta(days=1) / (len(times) - 1)
    return {name: round(days / step, 0 if step > 27 else 2) for name, days in _DAYS.items()}


def _p_value(series: np.ndarray, period: float, harmonic: int, tested: int) -> float:
    """Of the `tested` harmonics up to this one, in a regression on a trend, two own lags and the lower harmonics."""
    rows = np.arange(2, len(series))
    angles = 2 * np.pi * np.outer(rows, np.arange(1, harmonic + 1)) / period
    design = np.column_stack(
        [
            np.ones(len(rows)),
            rows,
            series[1:-1],
            series[:-2],
            *(wave(each) for each in angles.T for wave in (np.cos, np.sin)),
        ]
    )
    known = ~np.isnan(design.sum(axis=1) + series[2:])
    design, target = design[known], series[2:][known]
    if (dof := len(target) - design.shape[1]) < 3:
        return 1.0
    without, full = (
        np.sum((target - part @ np.linalg.lstsq(part, target)[0]) ** 2) for part in (design[:, : -2 * tested], design)
    )
    return float(fdtrc(2 * tested, dof, max(without - full, 0) / (2 * tested) / (full / dof))) if full > 0 else 1.0


def season_of(panel: Panel, is_count: bool) -> tuple[float | None, int]:
    """The period, if the nodes' mean has one, and how many harmonics it needs."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty rows
        return season_in([np.nanmean(np.log1p(panel.values) if is_count else panel.values, axis=1)], panel)


def season_in(series: list[np.ndarray], panel: Panel) -> tuple[float | None, int]:
    """The same for the clearest of several series on the panel's rows. Dates suggest the year, the week and the day;
    otherwise every whole period that fits three times is tried."""
    rows, suggested = len(panel.times), list(calendar_periods(panel).values())
    periods = (
        [each for each in suggested if 2 <= each <= rows / 2] if suggested else list(range(3, min(rows // 3, 400) + 1))
    )

    # A season that the calendar suggests needs less proof than one found by search.
    level = 10 * _SIGNIFICANCE if suggested else _SIGNIFICANCE
    p_values = [_least_p_value(series, each, 1) for each in periods]
    if suggested and periods and min(p_values) * len(periods) > level:
        # Two rush hours a day can leave no first harmonic.
        orders = [min(_MOST_HARMONICS, int(each / 2)) for each in periods]
        p_values = [_least_p_value(series, each, order, order) for each, order in zip(periods, orders, strict=True)]
        level = _SIGNIFICANCE
    if not periods or min(p_values) * len(periods) > level:
        return None, 1
    period = float(periods[int(np.argmin(p_values))])
    return period, harmonics_in(series, period)


def harmonics_in(series: list[np.ndarray], period: float) -> int:
    orders = range(2, min(_MOST_HARMONICS, int(period / 2)) + 1)
    return max([1, *(order for order in orders if _least_p_value(series, period, order) < 0.01)])


def _least_p_value(series: list[np.ndarray], period: float, harmonic: int, tested: int = 1) -> float:
    return len(series) * min(_p_value(each, period, harmonic, tested) for each in series)
