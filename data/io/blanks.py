"""A panel's cells as numbers: which are missing, and whether the blanks among counts stand for zeros."""

import warnings

import numpy as np
import pandas as pd

from spillover.data.errors import StatisticalWarning, counted, listing
from spillover.data.io.layouts import Wide
from spillover.data.labels import STARS, as_numbers, is_missing_code
from spillover.data.screening.problems import Problem

_TO_EXCLUDE = " If the column is no series, leave it out (--exclude)."
_FEW = 3  # counts that come down to this would sometimes be zero
_BLANKS_PER_ONE = 20  # at most, if a wide table's blanks are zeros; where ones are rarer, zeros would be too


def numbers_of(frame: pd.DataFrame, wide: Wide) -> np.ndarray:
    """The values of some columns of `wide`. Declared codes are missing, and blanks are filled if that was asked for."""
    values = as_numbers(frame.rename_axis("time"), wide.origin, _TO_EXCLUDE)
    declared = list(wide.layout.missing_values or ())
    is_declared = is_missing_code(values)
    is_text = np.array([dtype.kind not in "biuf" for dtype in frame.dtypes])
    has_stars = frame.attrs.get("has_stars", False)
    if is_text.any():
        is_declared[:, is_text] |= frame.loc[:, is_text].isin(declared).to_numpy()
        has_stars = has_stars or frame.loc[:, is_text].isin(STARS).any(axis=None)
    if has_stars:
        wide.note(": cells that hold only stars were taken as missing")
    if is_declared.any():
        values[is_declared] = np.nan
        wide.note(f": {counted(int(is_declared.sum()), 'cell')} with {listing(declared)} taken as missing")
    is_open = np.isnan(values) & ~is_declared if wide.absent is None else wide.absent[frame.columns].to_numpy()
    if not is_open.any():
        return values
    cells = counted(int(is_open.sum()), "blank cell" if wide.absent is None else "absent cell")
    if wide.layout.fill is not None:
        values[is_open] = wide.layout.fill
        wide.note(f": {cells} filled with {wide.layout.fill:g}")
    elif _look_like_zeros(values, is_open, is_long=wide.absent is not None):
        detail = (
            f"{wide.origin} is a {'wide' if wide.absent is None else 'long'} table of counts with {cells} and not one "
            "zero. They were taken as missing. If they are zeros, every estimate is too high."
        )
        wide.problems.append(Problem("blanks for zeros", "", "", detail, "In that case pass --fill 0 (fill=0)."))
        warnings.warn(wide.problems[-1].message, StatisticalWarning, stacklevel=5)
    return values


def _look_like_zeros(values: np.ndarray, is_open: np.ndarray, is_long: bool) -> bool:
    """Whether these are small counts with no zero, and with blanks that no late start or early end explains."""
    is_given = ~np.isnan(values)
    given = values[is_given]
    if not (given.size and 0 < given.min() <= _FEW and (given % 1 == 0).all()):
        return False
    is_within = np.logical_or.accumulate(is_given) & np.logical_or.accumulate(is_given[::-1])[::-1]
    is_reported = is_given.any(axis=1, keepdims=True)  # a wholly blank time step was more likely skipped
    blanks = int((is_open & is_within & is_reported).sum())
    return blanks > 0 and (is_long or _BLANKS_PER_ONE * (given == 1).sum() >= min(blanks, given.size))
