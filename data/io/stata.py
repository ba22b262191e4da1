"""Stata's files, with their value labels and their days counted from 1960."""

import io
from contextlib import suppress
from pathlib import Path

import pandas as pd

from spillover.data import dialect, headers
from spillover.data.headers import is_called

_DAYS = 3653, 30_000  # 1970 to 2042; higher numbers are more likely a spreadsheet's days, which count from 1900
_FIRST_UNASKED = 20_000  # under a header such as 'time', lower numbers are more likely steps


def read_stata(content: bytes, path: Path, notes: list[str]) -> pd.DataFrame:
    try:
        frame = pd.read_stata(io.BytesIO(content))
    except ValueError:  # pandas refuses a label that two codes share, so such a column keeps its codes
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        for name in frame.select_dtypes("number"):
            with suppress(ValueError):
                frame[name] = pd.read_stata(io.BytesIO(content), columns=[name])[name]
    for name, cells in frame.select_dtypes("number").items():
        if _counts_days(str(name), cells.dropna()):
            frame[name] = pd.to_datetime(cells.astype(float), unit="D", origin="1960-01-01")
            notes.append(
                f"{path}: '{name}' was read as Stata's days from 1960; for step numbers, pass --dates numbers."
            )
    return frame


def _counts_days(name: str, cells: pd.Series) -> bool:
    """Whether a column of numbers holds dates, though it was saved without a date's format."""
    if not is_called(name, headers.PLAIN_TIME) or dialect.current().dates in ("numbers", "serial-days", "quarters"):
        return False
    first = _DAYS[0] if is_called(name, headers.DATE) else _FIRST_UNASKED
    if cells.empty or not (cells.between(first, _DAYS[1]) & (cells % 1 == 0)).all():
        return False
    is_quarterly = cells.min() // 10 < cells.max() // 10 and (cells % 10).between(1, 4).all()  # as in 20201
    return not is_quarterly
