"""Node names and numeric cells: matching the names, and parsing the numbers, of any kind of table."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spillover.data import dialect
from spillover.data.errors import InputError, as_typed, listing, with_near_matches

MISSING = ("", "na", "n/a", "nan", ".", "-", "#n/a", ":", "..", "...", "--", "\u2013", "n.a.", "(na)", "null")
STARS = tuple("*" * length for length in range(1, 21))  # as Fortran and statistical offices blank out a field
MARKS = {*MISSING, *map(str.upper, MISSING), *STARS, "NaN", "X"}  # an x is more likely a slip
FLAG = r"(?: +(?!bn)[bcdefinprsuvz]{1,3}| ?\([a-z]\)| ?\*+)"  # after a number, as statistical offices write them
_NUMBER = rf"(?:[-+\u2212]?[\d.,\s'\u2019]*\d[\d.,]*(?:[eE][-+]?\d+)?|:|[-+]?inf|True|False){FLAG}?"
_MARK_LIKE = r"\D{1,30}|[<>] ?\d+|#DIV/0!"  # text that may stand for a missing or suppressed value
ROUNDING = 1e-9  # two values whose relative difference is below this are the same, as after saving to a text file
_SAMPLED = 2000  # distinct cells that are inspected to tell a column's type, which bounds the cost
_LEADING = 1_000_000  # rows of a longer column in which to look for those first
_NEARLY_ALL = 0.9  # of a numeric column's cells; short of all, so that a mistyped one is reported as such
TO_SUBSET = "keep only the panel's nodes with --subset-network (subset_network=True)"
_GUARD = r"^'(?=[=+\-@])"  # what keeps a name from running as a formula in the files that we write


def as_names(labels: Iterable[Any]) -> pd.Index:
    return pd.Index([str(label) for label in labels], dtype=object)


def plain_index(labels: Any) -> pd.Index:
    """An index of the labels themselves, where they were categories."""
    index = pd.Index(labels)
    is_coded = isinstance(index, pd.CategoricalIndex) and pd.api.types.is_string_dtype(index.categories)
    return index.astype(object) if is_coded else index


def unique_names(labels: Iterable[Any], where: str) -> pd.Index:
    names = as_names(labels)
    if names.has_duplicates:
        twice = names[names.duplicated()].unique()
        raise InputError(f"{where}: {listing(twice)} appears more than once. Give each its own name.")
    if any("\0" in name for name in names):  # netCDF could not store it
        raise InputError(f"{where}: a name holds a NUL character. Remove it, or check the file's encoding.")
    return names


def _loosely(names: pd.Index) -> pd.Index:
    """The names without case, outer spaces, and the zeros that a spreadsheet takes from a code or adds to it."""
    plain = names.str.strip().str.replace(_GUARD, "", regex=True).str.casefold()
    return plain.str.replace(r"^0*(\d+)(?:\.0)?$", r"\1", regex=True)


def spelling_keys(names: Iterable[Any]) -> pd.Index:
    """The names without case, accents or a final full stop, and with single spaces."""
    names = (str(name).removesuffix(".") for name in names)
    return as_names(re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", header_key(name))) for name in names)


def positions_of(names: pd.Index, nodes: pd.Index) -> np.ndarray:
    """Each name's position in `nodes`, or -1. It may be spelt loosely, if that is unambiguous."""
    positions = nodes.get_indexer(names)
    for keys in (_loosely, spelling_keys):
        if (is_absent := positions < 0).any() and len(nodes):
            loose = pd.Series(np.arange(len(nodes)), index=keys(nodes))
            loose = loose[~loose.index.duplicated(keep=False)]
            positions[is_absent] = loose.reindex(keys(names[is_absent]), fill_value=-1).to_numpy()
    return positions


def locate(names: pd.Index, nodes: pd.Index, where: str, notes: list[str], remedy: str = "remove these") -> np.ndarray:
    """As `positions_of`, for names that must all be found."""
    positions = positions_of(names, nodes)
    if (positions < 0).any():
        raise InputError(
            f"{where} names nodes that the panel does not have: "
            f"{with_near_matches(names[positions < 0].unique(), nodes)}. Use the same names in both, or {remedy}."
        )
    if len(loose := names[names != nodes[positions]].unique()):
        ignored = "leading zeros" if loose.str.fullmatch(r"[\d.]+").all() else "case and spaces"
        if not all(map(str.isascii, [*loose, *nodes[positions[names.isin(loose)]]])):
            ignored = "case, spaces and accents"
        notes.append(f"{where}: matched {listing(loose)} by ignoring {ignored}.")
    return positions


def whole_names(text: str, nodes: Iterable[str]) -> list[str]:
    """The names in a list with commas between them. One in quotes, or one of the `nodes`, may have commas itself."""
    parts = [each.strip() for each in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])]
    known = {re.sub(r"\s*,\s*", ",", name.strip()).casefold(): name for name in nodes if "," in name}
    names = []
    while parts:
        end = next((end for end in range(len(parts), 1, -1) if ",".join(parts[:end]).casefold() in known), 1)
        names.append(known[",".join(parts[:end]).casefold()] if end > 1 else parts[0])
        parts = parts[end:]
    return [name for name in names if name]


def locate_all(
    names: pd.Index, nodes: pd.Index, where: str, notes: list[str], remedy: str = "remove these"
) -> np.ndarray:
    """As `locate`, for a table that must cover every node."""
    positions = locate(names, nodes, where, notes, remedy)
    if len(lacking := nodes.delete(np.unique(positions))):
        raise InputError(f"{where} has nothing for {listing(lacking)}. Every node of the panel is needed.")
    return positions


def header_key(header: Any) -> str:
    """A header without its case, and with one space for each line break or run of spaces."""
    return " ".join(str(header).split()).casefold()


def find_column(frame: pd.DataFrame, *candidates: str) -> Any:
    """The first column called one of `candidates`, whatever its case; None if there is none."""
    folded = {header_key(column): column for column in frame.columns}
    return next((folded[name] for name in candidates if name in folded), None)


def _as_code(mark: str) -> float | None:
    try:
        code = float(mark.replace("\u2212", "-").replace(",", "."))
    except ValueError:
        return None
    return None if np.isnan(code) else code


def missing_marks() -> set[str]:
    """The text that stands for a missing value: the usual marks, and those of the user's that are not numbers."""
    return MARKS | {mark for mark in dialect.current().missing_values or () if _as_code(mark) is None}


def is_missing_code(values: np.ndarray) -> np.ndarray:
    """Which of these numbers the user has declared to stand for a missing value."""
    codes = [code for mark in dialect.current().missing_values or () if (code := _as_code(mark)) is not None]
    with np.errstate(over="ignore"):  # a file of single precision holds -99.99 as -99.98999786
        rounded = [float(np.float32(code)) for code in codes if not code.is_integer() or abs(code) > 2**53]
    return np.isin(values, codes + rounded)


def is_blank(cells: pd.Series, also_marks: bool = False) -> pd.Series:
    """Whether each cell is empty, or with `also_marks` holds a mark for a missing value."""
    if cells.dtype.kind in "biufM":
        return cells.isna()
    return cells.isna() | cells.isin(missing_marks() if also_marks else {""})


def is_number(cells: pd.Series) -> pd.Series:
    """Whether each cell is a number, in any of the ways that a file may write one."""
    if cells.dtype.kind in "biuf":
        return cells.notna()
    text = cells.astype(object).map(str).astype(object).str.strip()
    return (
        text.str.fullmatch(_NUMBER).astype(bool) & (text != ":") & ~text.str.fullmatch(r"\d+\.\d\d?\.\d+").astype(bool)
    )


def first_distinct(labels: pd.Series | pd.Index, most: int) -> Any:
    """Up to `most` distinct labels, in their order. The leading rows often hold them, which spares a pass over all."""
    if len(labels) <= _LEADING:
        return labels.unique()[:most]
    first = pd.Series(labels).iloc[:_LEADING].unique()
    is_all = isinstance(labels.dtype, pd.CategoricalDtype) and len(first) == len(labels.dtype.categories)
    return (first if is_all or len(first) >= most else labels.unique())[:most]


def are_numbers(cells: pd.Series) -> bool:
    """Whether nearly all of a column's distinct cells are numbers or missing."""
    if cells.dtype.kind in "biuf":
        return not cells.empty
    distinct = pd.Series(first_distinct(cells, _SAMPLED))
    return bool((is_number(distinct) | is_blank(distinct, also_marks=True)).mean() > _NEARLY_ALL)


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The cells as floats in one fast conversion, or None if they must be parsed one by one."""
    cells = np.where(is_blank(pd.Series(cells, dtype=object), also_marks=True), np.nan, cells)
    try:
        return None if any("_" in each for each in cells if type(each) is str) else cells.astype(np.float64)
    except (TypeError, ValueError):
        return None


def as_numbers(frame: pd.DataFrame, where: str, remedy: str = "") -> np.ndarray:
    """A float64 copy of the cells, with NaN for the missing ones."""

    def refuse(row: int, column: int, problem: str) -> InputError:
        cell = str(frame.iat[row, column]).strip()
        flag = as_typed(f'"{cell}"' if "," in cell else cell)
        declare = f" If it stands for a missing value, pass --missing-values {flag} (missing_values=)."
        return InputError(
            f"{where}: {frame.index.name or 'row'} {frame.index.astype(str)[row]}, column '{frame.columns[column]}' "
            f"holds '{cell}', which is {problem}. Correct it, or leave the cell empty."
            f"{declare if re.fullmatch(_MARK_LIKE, cell) else ''}{remedy}"
        )

    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif (plain := _plain_numbers(frame.to_numpy(dtype=object).ravel())) is not None:
        values = plain.reshape(frame.shape)
    else:
        text = pd.Series(frame.to_numpy(dtype=object).ravel())
        blank = text.isna()
        text = text.astype(str).str.strip().replace({"True": "1", "False": "0"})
        text = text.mask(blank | text.str.casefold().isin(MISSING) | text.isin(missing_marks()))
        wrong = pd.to_numeric(text, errors="coerce").isna() & text.notna()
        if wrong.any():
            row, column = divmod(int(wrong.argmax()), frame.shape[1])
            raise refuse(row, column, "not a number")
        # Python's own parser rounds correctly; to_numeric can be off in the last digit.
        values = text.to_numpy(dtype=object, na_value=np.nan).astype(np.float64).reshape(frame.shape)
    if (is_infinite := np.isinf(values)).any() and (is_infinite := is_infinite & ~is_missing_code(values)).any():
        row, column = np.argwhere(is_infinite)[0]
        raise refuse(row, column, "not finite")
    return np.ascontiguousarray(values)


def origin(source: Any, default: str) -> str:
    """What to call a table in a message: its file if it came from one."""
    return source.attrs.get("file", default) if isinstance(source, pd.DataFrame) else default


def as_pandas(table: Any) -> Any:
    """A Polars table as a DataFrame, and anything else as it is."""
    if not type(table).__module__.startswith("polars"):
        return table
    table = table.collect() if hasattr(table, "collect") else table
    return pd.DataFrame({name: table[name].to_list() for name in table.columns})
