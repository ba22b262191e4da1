"""Finding what surrounds the series in a wide table: rows of units, columns of codes, and totals."""

import re

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.headers import is_called
from spillover.data.io.time_columns import NUMBERED, run_like_times, time_likeness
from spillover.data.labels import is_blank, is_number

_MOST_ROWS = 12  # at either end that may be units or totals; a limit keeps mislabelled data from being dropped
_SAMPLED = 5  # rows in which to look for text; more cost time on a wide table
_SUMMED = 50  # rows in which to look for a total, likewise
_MOSTLY_COUNTING = 0.8  # of an index column's differences must be one; short of all, to allow for gaps and restarts
_MOSTLY_TOTAL = 0.9  # of a total's rows must add up; short of all, to allow for missing values
_AMBIGUOUS = r"^(t|q|mo|mes|kw|ds|day|tag|dia|step|period|id|no|row|index)$"  # also the names of places and firms
_HIGHEST = {headers.WEEK: 53, headers.MONTH: 12, headers.QUARTER: 4}  # unless they count on across the years
_SUMMARY = r"\b(totals?|sum|mean|average|median|min|max|change|units?)\b"
_AMOUNT = r"[<>($€£~+ -]*\d[\d., ]*[%)€]+|[<>$€£~] ?-?\d[\d., ]*"  # which are refused later, by their cell
_ROUNDING = 0.005  # the relative error allowed in a total, since published figures are rounded


def _adds_up(cells: pd.DataFrame, row: int) -> bool:
    numbers = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    return bool(np.allclose(2 * numbers[row], np.nansum(numbers, axis=0), rtol=_ROUNDING))


def _is_summary(frame: pd.DataFrame, label: str, row: int) -> bool:
    return is_called(label, headers.TOTAL, _SUMMARY) or not is_number(frame.iloc[row]).any() or _adds_up(frame, row)


def _has_digit(label: object) -> bool:
    return re.search(r"\d", str(label)) is not None


def other_rows(frame: pd.DataFrame) -> np.ndarray:
    """Which rows have no time, and hold units or codes at the top, or totals at the bottom."""
    found = np.zeros(len(frame), dtype=bool)
    if frame.index.dtype.kind not in "OT" or isinstance(frame.index, pd.PeriodIndex):
        return found
    labels = frame.index.fillna("")
    if not any(map(_has_digit, labels)):
        return found
    for row in range(min(len(frame), _MOST_ROWS)):
        if _has_digit(labels[row]) or (not str(labels[row]).strip() and is_number(frame.iloc[row]).any()):
            break
        found[row] = True
    for row in range(len(frame) - 1, -1, -1)[:_MOST_ROWS]:
        if _has_digit(labels[row]) or not _is_summary(frame, labels[row], row):
            break
        found[row] = True
    return found


def unnamed_rows(labels: pd.DataFrame, cells: pd.DataFrame) -> np.ndarray:
    """With the nodes in rows: a first row of units, and a last one of totals that lacks the labels of the others."""
    found = np.zeros(len(cells), dtype=bool)
    if len(cells) > 2:
        first, last = cells.iloc[0], labels.iloc[-1]
        is_unnamed = is_blank(labels.iloc[0]).all()
        found[0] = not is_number(first).any() and (is_unnamed or not is_blank(first, also_marks=True).all())
        is_total = any(is_called(each, headers.TOTAL) for each in last) and _adds_up(cells, -1)
        found[-1] = is_total and is_blank(last).any()
    return found


def _counts_on(cells: pd.Series) -> bool:
    """Whether a column counts in steps of one, as an index does."""
    steps = np.abs(np.diff(pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)))
    return len(steps) > 3 and bool(np.mean(steps == 1) >= _MOSTLY_COUNTING)


def _is_no_series(name: object, cells: pd.Series) -> bool:
    given = cells[~is_blank(cells, also_marks=True)]
    has_amounts = is_number(given).any() or given.astype(str).str.fullmatch(_AMOUNT).any()
    if not has_amounts and (len(given) > 1 or is_called(name, headers.REMARK)):
        return True
    is_fixed = len(given) > 1 and given.nunique() == 1 and str(given.iloc[0]) not in ("0", "0.0")
    if is_called(name, headers.CODE, headers.LATITUDE, headers.LONGITUDE):
        return is_fixed or _counts_on(cells)
    if is_called(name, _AMBIGUOUS):
        return _counts_on(cells)
    if not is_called(name, headers.TIME):
        return False
    if not is_called(name, headers.PLAIN_TIME):
        return run_like_times(given)
    numbers = pd.to_numeric(given, errors="coerce")
    most = next((most for pattern, most in _HIGHEST.items() if is_called(name, pattern)), np.inf)
    is_possible = not (numbers > most).any() or time_likeness(given, name) > NUMBERED or run_like_times(given)
    return bool(((numbers % 1 == 0).all() and is_possible) or is_called(name, headers.DATE))


def other_columns(frame: pd.DataFrame) -> np.ndarray:
    """Which columns hold text, further times, or codes or coordinates that never change."""
    patterns = headers.TIME, headers.CODE, headers.LATITUDE, headers.LONGITUDE, headers.REMARK
    is_suspect = np.array([is_called(name, *patterns) for name in frame.columns])
    if any(dtype.kind not in "biuf" for dtype in set(frame.dtypes)):
        sample = frame.iloc[:: len(frame) // _SAMPLED + 1].to_numpy(dtype=object)
        cells = pd.Series(sample.ravel(), dtype=object)
        is_suspect |= (~(is_number(cells) | is_blank(cells, also_marks=True))).to_numpy().reshape(sample.shape).any(0)
    found = np.zeros(frame.shape[1], dtype=bool)
    for place in np.flatnonzero(is_suspect):
        found[place] = _is_no_series(frame.columns[place], frame.iloc[:, place])
    return found


def sum_of_others(values: np.ndarray) -> int | None:
    """The column that is, in nearly every row, the sum of three or more others."""
    if values.shape[1] < 4 or len(values) < 3:
        return None
    rows = values[:: len(values) // _SUMMED + 1]
    totals = np.nansum(rows, axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        shares = np.mean(np.abs(2 * rows - totals) <= _ROUNDING * np.abs(rows), axis=0)
    place = int(shares.argmax())
    is_shared = (np.nan_to_num(rows) != 0).sum(axis=1).max() > 3
    is_total = shares[place] > _MOSTLY_TOTAL and is_shared and np.count_nonzero(totals) > len(rows) / 2
    return place if is_total else None
