"""Values that are not measurements: codes for missing, and negative corrections among counts."""

import re

import numpy as np

from spillover.data.screening.summaries import Cells, Summaries

_NINES = re.compile(r"-9(\.9+)?|-?9{2,}(\.9+)?|-?9{2,}[78]|-([678])\2+")  # as in -99.99, 9999, 9998 and -88
_SMALL_CODES = (-1.0, -2.0, -8.0)  # which are codes only where nothing else is negative
_CLEAR_GAP = 0.5  # between a code and its series' other values, as a share of their range
_REPEATED = 5  # times, for a small code, or in a panel that has other extremes
_LONE_GAP = 3.0  # the gap, likewise, for a code that is seen less often than that
_MOST_CODES = 3  # are looked for, one beyond another
_MOST_NEGATIVE = 0.01  # of the counts, beyond which the values are signed amounts
_MOST_NEGATIVE_SUM = 0.05  # of the positive values' sum, likewise


def _is_code(found: Summaries, code: float) -> bool:
    """Whether it stands apart in most of the series that it is an extreme of."""
    series = found.values[:, (found.lowest == code) | (found.highest == code)]
    rest = np.where(series == code, np.nan, series)
    counts, lowest, highest = (series == code).sum(axis=0), np.fmin.reduce(rest), np.fmax.reduce(rest)
    is_repeated = counts.sum() >= _REPEATED
    # Corrections to counts would take other negative values too, and so would signed amounts, unless they are small.
    is_only_negative = code < 0 and not (np.append(found.lowest[found.lowest != code], lowest) < 0).any()
    if is_only_negative and is_repeated and (code not in _SMALL_CODES or (highest > _REPEATED).any()):
        return True
    if code in _SMALL_CODES:
        return False
    gaps = np.fmax(lowest - code, code - highest)
    is_apart = np.isnan(gaps) | (gaps > (_CLEAR_GAP if is_repeated else _LONE_GAP) * (highest - lowest))
    return bool(counts @ is_apart > counts.sum() / 2 and (is_apart & (highest > lowest)).any())


def missing_codes(found: Summaries) -> tuple[dict[float, Cells], Summaries]:
    """Each code with its observations, and the values without them."""
    codes: dict[float, Cells] = {}
    for _ in range(_MOST_CODES):
        extremes = np.unique(np.concatenate([found.lowest, found.highest])).tolist()
        likely = [each for each in extremes if each in _SMALL_CODES or _NINES.fullmatch(f"{each:.12g}")]
        if (code := next((each for each in likely if _is_code(found, each)), None)) is None:
            break
        codes[code] = Cells(*np.nonzero(found.values == code))
        found = found.without(codes[code])
    return codes, found


def negative_counts(found: Summaries) -> Cells:
    """The negative values, if they are few and all the values are whole numbers."""
    if not found.has_negatives or (found.sample < 0).mean() > _REPEATED * _MOST_NEGATIVE or not found.is_whole:
        return Cells.none()
    cells = Cells(*np.nonzero(found.values < 0))
    negative = -found.values[cells].sum()
    is_few = len(cells.steps) <= max(_MOST_NEGATIVE * (~np.isnan(found.values)).sum(), 1)
    return cells if is_few and negative <= _MOST_NEGATIVE_SUM * (np.nansum(found.values) + negative) else Cells.none()
