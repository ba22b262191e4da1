"""Time labels: parsing them, finding their step, and extending them into the future."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.dialect import assuming
from spillover.data.errors import InputError
from spillover.data.time.dates import DAY, ISO_DATE, as_iso, on_one_clock

_PERIODS = {"M": r"\d{4}-(0[1-9]|1[0-2])", "Q": r"\d{4}-?[Qq][1-4]"}
YEARS = 1500, 2200  # whole numbers in this range are taken as years, and others as step numbers
_BUSINESS_MONTHS = ("month-last-weekday", "month-first-weekday")
_OFFSETS: dict[str, Any] = {
    "month": lambda step: pd.DateOffset(months=step),
    "month-end": pd.offsets.MonthEnd,
    "month-last-weekday": pd.offsets.BMonthEnd,
    "month-first-weekday": pd.offsets.BMonthBegin,
    "trading-day": pd.offsets.BDay,
}
# The seconds by which a label may be off its grid, by the step: a change of the clocks, or that and a holiday.
_MOST_MOVED = {DAY: 3600, 7 * DAY: 3 * DAY + 3600}
_LEAST_ON_GRID = 0.7  # the share of weekly dates on one weekday, below which the others are not put down to holidays
_FEWEST_FOR_GRID = 4  # distinct times, below which no grid is inferred
_NAMES = {3600: "hour", DAY: "day", 7 * DAY: "week", 60: "minute", 1: "second"}
_WEEKS = 52  # in each of Stata's years; the last has eight or nine days
_LONGEST_HOLIDAY = 14  # days; a longer break in trading days is a run of missing time steps
_MOST_GAPS = 3  # skipped periods for each given time step; more are taken as irregular spacing, and not as gaps


class NotTimes(InputError):
    def __init__(self, message: str, is_worded: bool = False) -> None:
        super().__init__(message)
        self.is_worded = is_worded  # whether the labels are names


class Times(NamedTuple):
    index: pd.Index
    reading: str | None = None  # the choice of `dates` that reads later labels alike
    note: str | None = None


def parse_times(labels: Iterable[Any], where: str, header: str | None = None) -> pd.Index:
    return read_times(labels, where, header).index


def read_times(labels: Iterable[Any], where: str, header: str | None = None) -> Times:
    """Whole numbers, dates, or months and quarters as periods. Their `header` may resolve an ambiguity."""
    index = pd.Index(labels)
    if index.hasnans:
        raise InputError(f"{where}: a row has no time label. Fill it in or remove the row.")
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        local = index.tz_localize(None)
        dates, clock, note = on_one_clock(local, (local - index.tz_convert(None)).total_seconds().to_numpy(dtype=int))
        return Times(dates.rename("time"), clock, note)
    if isinstance(index, pd.DatetimeIndex):
        return Times(index.round("s").as_unit("s").rename("time"))
    if isinstance(index, pd.PeriodIndex):
        return Times(index.rename("time"))
    codes, distinct = pd.factorize(index)
    text = pd.Index(distinct).astype(str).astype(object).str.strip()
    if (text == "").any():
        raise InputError(f"{where}: a row has no time label. Fill it in or remove the row.")
    text, reading, note = as_iso(text, str(index.name or "") if header is None else header, where)
    for kind, pattern in {"whole": r"-?\d{1,15}(\.0*)?", "date": ISO_DATE, **_PERIODS}.items():
        if re.fullmatch(pattern, text[0]):
            if (odd := next(filterfalse(re.compile(pattern).fullmatch, text), None)) is None:
                return Times(_convert(text, kind, where)[codes].rename("time"), reading, note)
            raise InputError(
                f"{where}: the time label '{odd}' is not written like the first, "
                f"'{text[0]}'. Write every label the same way."
            )
    is_worded = not text.str.match(r"\d").any()
    raise NotTimes(
        f"{where}: cannot read '{text[0]}' as a time. Use whole numbers, dates (2020-01-31), "
        "weeks (2020-W05), months (2020-01) or quarters (2020Q1)."
        + (" If this table describes the nodes, give it as --covariates or --groups." if is_worded else ""),
        is_worded,
    )


def _convert(text: pd.Index, kind: str, where: str) -> pd.Index:
    if kind == "whole":
        return text.astype(float).astype(np.int64)
    if kind in _PERIODS:
        return pd.PeriodIndex(text.str.upper(), freq=kind)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if dates.hasnans:
        raise InputError(f"{where}: '{text[dates.isna()][0]}' is not a real date. Correct it.")
    return dates.round("s").as_unit("s")


def _restart_each_year(dates: pd.DatetimeIndex) -> bool:
    """Whether these are weeks that are counted from each 1 January, and so change their weekday."""
    weeks, days = np.divmod(dates.day_of_year.to_numpy() - 1, 7)
    return bool(not days.any() and 0 < weeks.max() < _WEEKS and dates.day_of_week.nunique() > 1 and dates.is_normalized)


def on_grid(times: pd.Index, like: pd.Index | None = None) -> pd.Index:
    """The times moved to the regular grid that most of `like` are on, by default the times themselves.

    This corrects weekly dates that a holiday moved by a few days, and daily times that a change of the clocks moved.
    """
    usual = (times if like is None else like).unique().sort_values()
    if (
        not (isinstance(times, pd.DatetimeIndex) and isinstance(usual, pd.DatetimeIndex))
        or len(usual) < _FEWEST_FOR_GRID
    ):
        return times
    step = int(np.median(np.diff(usual.asi8)))
    if step not in _MOST_MOVED or _restart_each_year(usual):
        return times
    phases, counts = np.unique(usual.asi8 % step, return_counts=True)
    moved = (times.asi8 - phases[counts.argmax()] + step // 2) % step - step // 2
    stepped = times - pd.to_timedelta(moved, unit="s").as_unit("s")
    is_holiday = step == DAY or counts.max() >= _LEAST_ON_GRID * len(usual)
    is_slight = np.abs(moved).max() <= _MOST_MOVED[step] and stepped.nunique() == times.nunique()
    return stepped if is_holiday and is_slight else times


def comparable(times: pd.Index, like: pd.Index, where: str) -> pd.Index:
    """`times` as the same kind of label as `like`. A year is taken as its first day."""
    if times.dtype == like.dtype:
        return times
    if times.dtype.kind == "i" and like.dtype.kind != "i" and times.min() >= 1000 and times.max() <= 9999:
        times = pd.to_datetime(times.astype(str), format="%Y")
    if "i" in (times.dtype.kind, like.dtype.kind):
        raise InputError(
            f"{where}: times such as '{times[0]}' cannot be matched to the panel's, such as "
            f"'{like[0]}'. Write both the same way."
        )
    dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return dates.to_period(like.freq) if isinstance(like, pd.PeriodIndex) else dates.as_unit("s")


def as_coordinate(times: pd.Index) -> pd.Index:
    """The labels in a form that netCDF can hold, which periods are not."""
    return times.astype(str).astype(object) if isinstance(times, pd.PeriodIndex) else times


@dataclass(frozen=True)
class Calendar:
    """The length of a time step: `size` units of number, period, or one of the date offsets above."""

    unit: str
    size: int = 1
    is_irregular: bool = False  # then `size` is the typical gap, and no skipped period is inserted

    @classmethod
    def of(cls, times: pd.Index, irregular: bool = False) -> "Calendar":
        """The coarsest regular calendar that holds all of these sorted times, or one with their median gap."""
        if isinstance(times, pd.PeriodIndex):
            unit = "period"
        elif not isinstance(times, pd.DatetimeIndex):
            unit = "number"
        elif not times.is_normalized:
            unit = "second"
        elif times.is_month_end.all():
            unit = "month-end"
        elif times.day.nunique() == 1:
            unit = "month"
        elif _restart_each_year(times):
            unit = "week-of-year"
        else:
            fitting = (name for name in _BUSINESS_MONTHS if all(map(_OFFSETS[name](1).is_on_offset, times)))
            unit = next(fitting, "second")
        steps = np.diff(cls(unit)._ticks(times))
        if irregular:
            return cls(unit, int(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 1, True)
        size = int(np.gcd.reduce(steps, initial=0)) or 1
        is_daily = unit == "second" and size == DAY and steps.min() == DAY and np.median(steps) <= 3 * DAY
        if is_daily and times.day_of_week.max() < 5 and (times[-1] - times[0]).days >= 7:
            return cls("trading-day")
        return cls(unit, size)

    def describe(self, times: pd.Index) -> str:
        """The step in words, such as 'every 2 weeks'."""
        unit, size = self._in_units(times)
        return f"{'about ' if self.is_irregular else ''}every {unit if size == 1 else f'{size} {unit}s'}"

    def noun(self, times: pd.Index) -> str:
        """What to call one time step in a message: the calendar's own word, such as 'quarter', if it has one."""
        unit, size = self._in_units(times)
        return unit if size == 1 and unit != "step" and not self.is_irregular else "time step"

    def _in_units(self, times: pd.Index) -> tuple[str, int]:
        unit, size = "month" if self.unit.startswith("month") else self.unit.replace("-", " "), self.size
        if self.unit == "second":
            length = max(each for each in _NAMES if size % each == 0)
            unit, size = _NAMES[length], size // length
        elif self.unit == "week-of-year":
            unit = "week"
        elif self.unit == "period":
            unit = {"M": "month", "Q": "quarter", "Y": "year", "W": "week", "D": "day"}.get(times.freqstr[0], unit)
        elif self.unit == "number":
            unit = "year" if YEARS[0] <= times[0] <= times[-1] <= YEARS[1] else "step"
        for longer, months in (("year", 12), ("quarter", 3)):
            if unit == "month" and size % months == 0:
                unit, size = longer, size // months
        return unit, size

    def _ticks(self, times: pd.Index) -> np.ndarray:
        if self.unit.startswith("month"):
            return np.asarray(12 * times.year + times.month, dtype=np.int64)
        if self.unit == "week-of-year":
            return np.asarray(_WEEKS * times.year + (times.day_of_year - 1) // 7, dtype=np.int64)
        return np.asarray(times if self.unit == "number" else times.asi8, dtype=np.int64)

    def gaps(self, times: pd.Index) -> np.ndarray:
        """The time from each label to the next, in units of the typical gap."""
        return np.diff(self._ticks(times)) / self.size if self.is_irregular else np.ones(len(times) - 1)

    def after(self, times: pd.Index, count: int) -> pd.Index:
        """The `count` labels that follow the last of `times`."""
        last, steps = times[-1], self.size * np.arange(1, count + 1)
        ticks = self._ticks(times[-1:]) + steps
        labels: Any
        if self.unit in ("number", "second"):
            labels = ticks if self.unit == "number" else ticks.astype("datetime64[s]")
        elif self.unit == "week-of-year":
            labels = (ticks // _WEEKS - 1970).astype("datetime64[Y]") + ticks % _WEEKS * np.timedelta64(7 * DAY, "s")
        elif self.unit == "period":
            labels = [last + step for step in steps.tolist()]
        else:
            labels = [last + _OFFSETS[self.unit](step) for step in steps.tolist()]
        return pd.Index(labels, dtype=times.dtype, name="time")

    def without_gaps(self, times: pd.Index, where: str) -> pd.Index:
        """The sorted `times`, with every skipped period inserted."""
        if self.is_irregular:
            if not self.gaps(times).all():
                raise InputError(f"{where}: two times fall in one of the panel's periods. Fit again with all the data.")
            return times
        if self.unit == "trading-day":
            if len(weekend := times[times.day_of_week >= 5]):
                raise InputError(f"{where}: {weekend[0]:%Y-%m-%d} is at a weekend, but the panel has trading days.")
            breaks = np.flatnonzero(np.diff(times.asi8) > _LONGEST_HOLIDAY * DAY)
            skipped = [pd.bdate_range(*times[[at, at + 1]], unit="s", name="time") for at in breaks]
            return times.append(skipped).unique().sort_values()
        ticks = self._ticks(times)
        span = int(ticks[-1] - ticks[0]) // self.size
        if span > (1 + _MOST_GAPS) * len(times):
            widest = int(np.diff(ticks).argmax())
            raise InputError(
                f"{where}: the times are not regularly spaced; the widest gap is from {times[widest]} to "
                f"{times[widest + 1]}. Correct the labels, pass --irregular (irregular=True), or number the rows "
                "1, 2, 3 to treat them as consecutive."
            )
        regular = times[:1].append(self.after(times[:1], span))
        if len(stray := times.difference(regular)):
            raise InputError(f"{where}: {stray[0]} falls between two of the panel's periods. Correct it.")
        return regular


def labels_like(labels: Iterable[Any], times: pd.Index, what: str) -> pd.Index:
    """A few labels, too few to show their calendar, read in that of `times`."""
    reading = "numbers" if times.dtype.kind == "i" else None
    if isinstance(times, pd.PeriodIndex):
        reading = "quarters" if times.freqstr.startswith("Q") else "months"
    elif isinstance(times, pd.DatetimeIndex) and times.day_of_week.nunique() == 1:
        reading = "epiweeks" if times[0].day_of_week == 6 else "weeks"
    labels = list(labels)
    if reading == "numbers" and not all(str(each).isdecimal() for each in labels):
        reading = "fiscal-years"
    with assuming(dates=reading):
        return comparable(parse_times(labels, what), times, what)


def position_of(label: Any, times: pd.Index, what: str) -> int:
    """The position of a label among `times`."""
    if len(as_written := np.flatnonzero(times.astype(str) == str(label))):  # far quicker than parsing it
        return int(as_written[0])
    position = int(times.get_indexer(labels_like([label], times, what))[0])
    if position < 0:
        first, last = times.astype(str)[[0, -1]]
        raise InputError(
            f"{what}, {label}, is outside the data or between two time steps. Choose a time from {first} to {last}."
        )
    return position
