"""Node names and numeric cells: what every kind of table has in common."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing, with_near_matches

MISSING = ("", "na", "n/a", "nan", ".", "-", "#n/a")
_GUARD = r"^'(?=[=+\-@])"  # what keeps a name from running as a formula in the files that we write


def as_names(labels: Iterable[Any]) -> pd.Index:
    return pd.Index([str(label) for label in labels], dtype=object)


def unique_names(labels: Iterable[Any], where: str) -> pd.Index:
    names = as_names(labels)
    if names.has_duplicates:
        twice = names[names.duplicated()].unique()
        raise InputError(f"{where}: {listing(twice)} appears more than once. Give each its own name.")
    if any("\0" in name for name in names):  # netCDF could not store it
        raise InputError(f"{where}: a name holds a NUL character. Remove it, or check the file's encoding.")
    return names


def locate(names: pd.Index, nodes: pd.Index, where: str, notes: list[str]) -> np.ndarray:
    """Where each name stands in `nodes`. Case and outer spaces are ignored when that is unambiguous."""
    positions = nodes.get_indexer(names)
    absent = np.flatnonzero(positions < 0)
    if not absent.size:
        return positions
    loose = pd.Series(np.arange(len(nodes)), index=nodes.str.strip().str.casefold())
    loose = loose[~loose.index.duplicated(keep=False)]
    found = loose.reindex(names[absent].str.strip().str.replace(_GUARD, "", regex=True).str.casefold()).to_numpy()
    if np.isnan(found).any():
        unknown = names[absent][np.isnan(found)].unique()
        raise InputError(
            f"{where} names nodes that the panel does not have: {with_near_matches(unknown, nodes)}. "
            "Use the same names in both, or remove these."
        )
    positions[absent] = found
    notes.append(f"{where}: matched {listing(names[absent].unique())} by ignoring case and spaces.")
    return positions


def locate_all(names: pd.Index, nodes: pd.Index, where: str, notes: list[str]) -> np.ndarray:
    """As `locate`, for a table that must cover every node."""
    positions = locate(names, nodes, where, notes)
    if len(lacking := nodes.delete(np.unique(positions))):
        raise InputError(f"{where} has nothing for {listing(lacking)}. Every node of the panel is needed.")
    return positions


def find_column(frame: pd.DataFrame, *candidates: str) -> Any:
    """The first column called one of `candidates`, whatever its case; None if there is none."""
    folded = {str(column).strip().casefold(): column for column in frame.columns}
    return next((folded[name] for name in candidates if name in folded), None)


def as_numbers(frame: pd.DataFrame, where: str) -> np.ndarray:
    """A float64 copy of the cells, with NaN for the missing ones."""

    def refuse(row: int, column: int, problem: str) -> InputError:
        return InputError(
            f"{where}: {frame.index.name or 'row'} {frame.index[row]}, column '{frame.columns[column]}' "
            f"holds '{frame.iat[row, column]}', which is {problem}. Correct it, or leave the cell empty."
        )

    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        text = pd.Series(frame.to_numpy(dtype=object).ravel())
        blank = text.isna()
        text = text.astype(str).str.strip().replace({"True": "1", "False": "0"})
        text = text.mask(blank | text.str.casefold().isin(MISSING))
        wrong = pd.to_numeric(text, errors="coerce").isna() & text.notna()
        if wrong.any():
            row, column = divmod(int(wrong.argmax()), frame.shape[1])
            raise refuse(row, column, "not a number")
        # Python's own parser rounds correctly; to_numeric can be off in the last digit.
        values = text.to_numpy(dtype=object, na_value=np.nan).astype(np.float64).reshape(frame.shape)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise refuse(row, column, "not finite")
    return np.ascontiguousarray(values)


def origin(source: Any, default: str) -> str:
    """What to call a table in a message: its file if it came from one."""
    return source.attrs.get("file", default) if isinstance(source, pd.DataFrame) else default
