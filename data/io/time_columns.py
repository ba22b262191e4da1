"""Where a table has its times: in one column, split over several, or in its header."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.errors import InputError, counted
from spillover.data.headers import TIME_HEADERS, is_called
from spillover.data.labels import as_names, find_column, first_distinct, is_blank, origin, plain_index
from spillover.data.time.calendar import YEARS, parse_times
from spillover.data.time.dates import MONTH, MONTHS, WEEK_LABELS, AmbiguousTimes

# How surely some labels are times; 0 if they are not.
NUMBERED = 1
YEARLY = 2
DATED = 3

_SAMPLED = 400  # distinct labels that are inspected to tell whether they are times, which bounds the cost
_MOST_BLANK = 0.25  # the share of rows that may lack a month or a quarter; annual totals beside quarters are a fifth
_MOSTLY_BY_ONE = 0.7  # the share of a time's changes that are by one; a quarter's number falls back at every fourth
_PARTS = {"month": (headers.MONTH, 12), "week": (headers.WEEK, 53), "quarter": (headers.QUARTER, 4)}
_PARTS["day"] = headers.DAY, 31
_BARE = rf"(?i)(?=.*\d)(?:[\d\-/.:, _+TZQMW]|FY|{MONTH})+"
_FLAGGED = r"(?<=\d)(?: ?\[YR\d+\]| ?[(\[][A-Za-z]{1,4}\.?[)\]]| ?\*+| ?[pre])$"  # as provisional, say
_PREFIXED = r"^(\D*?)[ ._-]?(\d.*)$"


def time_likeness(labels: pd.Series | pd.Index, header: Any = "") -> int:
    """How surely these labels are times: 0, `NUMBERED`, `YEARLY` or `DATED`.

    A few labels without any digit, such as 'Total', do not count against the others.
    """
    distinct = plain_index(first_distinct(labels, _SAMPLED)).dropna()
    if not isinstance(distinct, pd.DatetimeIndex | pd.PeriodIndex):
        is_worded = ~as_names(distinct).str.contains(r"\d")
        distinct = distinct[~is_worded] if is_worded.sum() <= len(distinct) / 2 else distinct[:0]
    try:
        times = parse_times(distinct, "", str(header)) if len(distinct) else None
    except AmbiguousTimes:
        return DATED
    except InputError:
        return 0
    if times is None or times.dtype.kind != "i":
        return 0 if times is None else DATED
    return YEARLY if YEARS[0] <= times.min() and times.max() <= YEARS[1] else NUMBERED


def _whole_numbers(cells: pd.Series, most: int) -> pd.Series | None:
    """The cells as numbers from 1 to `most`, or None if they are not. A number may follow a letter, as in Q1, or be a
    month's name. A few cells may be blank, as in a row for the whole year."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    text = as_names(distinct).str.strip().str.lower()
    if most == 12 and text.str.fullmatch(MONTH).all():
        text = text.map(lambda name: str(MONTHS.index(name[:3]) + 1))
    numbers = pd.to_numeric(text.str.extract(r"^[a-z ]{0,8}(\d{1,4})(?:\.0*)?$", expand=False))
    is_empty = is_blank(pd.Series(distinct)).to_numpy() | text.isin(["m13", "q05"])  # the BLS's annual averages
    numbers = numbers.where(~is_empty)
    if not ((numbers >= 1) & (numbers <= most) | is_empty).all() or is_empty[codes].mean() > _MOST_BLANK:
        return None
    return pd.Series(numbers.to_numpy(dtype=float)[codes], cells.index)


def _split_time(table: pd.DataFrame, names: Sequence[Any]) -> tuple[list[Any], pd.Series] | None:
    """Which of these columns hold a year and its parts, and those as one number such as 202103."""
    year = next((name for name in names if is_called(name, headers.YEAR)), None)
    if year is None or (years := _whole_numbers(table[year], YEARS[1])) is None:
        return None
    found = {}
    for part, (pattern, most) in _PARTS.items():
        for name in (each for each in names if each != year and is_called(each, pattern, r"^period$")):
            is_its_own = is_called(name, pattern) or str(table[name].iloc[0]).lower().startswith(part[0])
            if is_its_own and (numbers := _whole_numbers(table[name], most)) is not None:
                found[part] = name, numbers
    for parts in (("month", "day"), ("week",), ("month",), ("quarter",)):
        if all(part in found for part in parts):
            for part in parts:
                years = years * (10 if part == "quarter" else 100) + found[part][1]
            return [year, *(found[part][0] for part in parts)], years
    return None


def _joined(table: pd.DataFrame, names: list[Any], numbers: pd.Series) -> tuple[pd.DataFrame, Any]:
    is_dated, name = numbers.notna().to_numpy(), "+".join(map(str, names))
    joined = table.drop(columns=names)[is_dated]
    joined.insert(0, name, numbers[is_dated].to_numpy(dtype=int), allow_duplicates=True)
    if undated := len(table) - len(joined):
        note = f"{origin(table, 'The table')}: {counted(undated, 'row')} without a whole '{name}' left out."
        joined.attrs = joined.attrs | {"undated": [note]}
    return joined, name


def _with_hours(table: pd.DataFrame, day: Any) -> tuple[pd.DataFrame, Any]:
    """The table with its days and hours joined, if the days repeat and another column counts their hours."""
    hour = next((name for name in table.columns if is_called(name, headers.HOUR)), None)
    if hour is None or table[day].is_unique:
        return table, day
    hours, days = (
        pd.to_numeric(table[hour].astype(object), errors="coerce"),
        parse_times(plain_index(table[day]), origin(table, "The table")),
    )
    if not (hours.between(0, 24).all() and isinstance(days, pd.DatetimeIndex)):
        return table, day
    joined, name = table.drop(columns=[day, hour]), f"{day}+{hour}"
    joined.insert(0, name, days + pd.to_timedelta(hours.to_numpy(), unit="h"))
    return joined, name


def run_like_times(cells: pd.Series) -> bool:
    """Whether a column's cells are dates, or numbers that mostly move on by one, whatever its header."""
    if time_likeness(cells) == DATED:
        return True
    steps = np.diff(pd.to_numeric(cells.astype(object), errors="coerce").dropna().to_numpy(dtype=float))
    steps = steps[steps != 0]
    return len(steps) > 1 and max(np.mean(steps == 1), np.mean(steps == -1)) >= _MOSTLY_BY_ONE


def time_named(table: pd.DataFrame) -> list[Any]:
    """The columns that are called a time. If a name only contains such a word, the cells must bear it out."""
    named = [(place, name) for place, name in enumerate(table.columns) if is_called(name, headers.TIME)]
    return [name for at, name in named if is_called(name, headers.PLAIN_TIME) or run_like_times(table.iloc[:, at])]


def with_time_column(table: pd.DataFrame, given: Sequence[Any] = ()) -> tuple[pd.DataFrame, Any]:
    """The table with a year and its parts joined, and the name of its column of times; None if none is sure to be.
    The user may have `given` its columns."""
    named = time_named(table)
    if len(given) == 2 and is_called(given[1], headers.HOUR):
        return _with_hours(table, given[0])
    if given:
        split = _split_time(table, given if len(given) > 1 else named)
        if len(given) > 1 and split is None:
            raise InputError(f"{' and '.join(map(str, given))} are not a year and its week, month or quarter.")
        return _joined(table, *split) if split and set(given) <= set(split[0]) else (table, given[0])
    first = table.columns[0]
    usual = find_column(table, *TIME_HEADERS[:-1])
    ranks = {name: time_likeness(table[name], name) for name in [first, *filter(None, [usual]), *named]}
    varying = {name: rank for name, rank in ranks.items() if table[name].nunique() > 1}
    if any(varying.get(name) for name in named):  # then a constant date is that of the release
        ranks = dict.fromkeys(ranks, 0) | varying
    if dated := [name for name, rank in ranks.items() if rank == DATED]:
        return _with_hours(table, dated[0]) if table.shape[1] > 3 else (table, dated[0])
    if (split := _split_time(table, named)) and table[split[0][0]].duplicated().any():
        return _joined(table, *split)
    if ranks[first] == YEARLY or (ranks[first] and first in named):
        return table, first
    sure = [name for name in ranks if name in named and ranks[name] and len(str(name)) > 1]
    return table, sure[0] if sure and first != "" else None


class HeaderTimes(NamedTuple):
    places: list[int]  # of the columns
    labels: pd.Index
    time_likeness: int


def in_header(columns: pd.Index, fewest: int = 2) -> dict[str, HeaderTimes]:
    """The runs of columns whose names are times, by the prefix that precedes the time."""
    names = as_names(columns).str.strip().str.replace(_FLAGGED, "", regex=True)
    is_bare = names.str.fullmatch(_BARE) | names.str.fullmatch(WEEK_LABELS[0]) | names.str.fullmatch(WEEK_LABELS[1])
    if is_bare.sum() > 1 and (rank := time_likeness(names[is_bare])):
        return {"": HeaderTimes(list(is_bare.nonzero()[0]), names[is_bare], rank)}
    parts = names.str.extract(_PREFIXED).dropna()
    found = {}
    for prefix, run in parts.groupby(0, sort=False)[1]:
        labels = pd.Index([re.sub(r"(?<=\d)_(?=\d)", "-", each) for each in run])
        if len(run) > 2 and (rank := time_likeness(labels, prefix)):
            found[str(prefix)] = HeaderTimes(list(run.index), labels, rank)
    if not found and is_bare.sum() == fewest == 1 and (rank := time_likeness(names[is_bare])) > NUMBERED:
        return {"": HeaderTimes(list(is_bare.nonzero()[0]), names[is_bare], rank)}
    best = max((each.time_likeness for each in found.values()), default=0)
    return {prefix: each for prefix, each in found.items() if each.time_likeness == best}
