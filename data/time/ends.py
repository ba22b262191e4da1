"""The day on which each time step ends, by which forecast hubs date their targets."""

from typing import Any

import pandas as pd

from spillover.data.errors import InputError
from spillover.data.time.calendar import Calendar
from spillover.data.time.dates import DAY

_BY_FIRST_DAY = "weeks", "epiweeks"  # the readings of week numbers, which date each week by its first day
_FIRST_WEEKDAYS = 6, 0  # Sunday and Monday, on which epidemiological and ISO weeks begin


def as_date(date: Any) -> pd.Timestamp:
    """From a date, or from text in ISO's order, which alone is unambiguous."""
    text = str(date).strip().removesuffix(" 00:00:00")
    found = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce")
    if pd.isna(found):
        raise InputError(f"`reference_date` must be a real date, written as in 2024-11-23, not '{date}'.")
    return found


def possible_ends(times: pd.Index, calendar: Calendar, reading: str | None) -> list[pd.DatetimeIndex]:
    """The last days of these consecutive time steps. A date may be the first day of its period or the last, so there
    may be two answers, of which the likelier comes first."""
    if times.dtype.kind == "i" or calendar.is_irregular or (calendar.unit == "second" and calendar.size % DAY):
        raise InputError(
            f"A hub's file needs evenly spaced days, weeks or months, and the panel's times, such as {times[0]}, are "
            "not. Date them, or say how to read them with `dates`; or write plain `quantiles`."
        )
    if isinstance(times, pd.PeriodIndex):
        return [times.end_time.normalize()]
    following = times[1:].append(calendar.after(times, 1)) - pd.Timedelta(days=1)
    if reading in _BY_FIRST_DAY or calendar.unit == "week-of-year":
        return [following]
    is_weekly = calendar.unit == "second" and calendar.size % (7 * DAY) == 0
    is_first_day = (
        times[0].day_of_week in _FIRST_WEEKDAYS if is_weekly else calendar.unit == "month" and times[0].day == 1
    )
    return [following, times] if is_first_day else [times]
