"""Which of a table's columns of labels name its nodes, and which tell one indicator from another."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.errors import InputError, TooLarge, as_typed, listing, with_near_matches
from spillover.data.headers import is_called
from spillover.data.labels import are_numbers, as_names, header_key, is_blank, plain_index, spelling_keys

_MOST_SPARSE = 50_000_000  # observations of a mostly absent panel; they take 400 MB, and are copied
_MOST_PER_ROW = 10  # observations for each row of its table, beyond which a panel counts as mostly absent
_CROSSED = 0.5  # the share of all pairs that occur, from which two columns are not nested


def named(table: pd.DataFrame, name: str, where: str, option: str) -> list[Any]:
    """The column of this name, or those that it joins with '+'."""
    known = {str(each): each for each in table.columns}
    known = {header_key(text): each for text, each in known.items()} | known
    parts = [name] if name in known or header_key(name) in known else [each.strip() for each in name.split("+")]
    if unknown := [each for each in parts if each not in known and header_key(each) not in known]:
        columns = list(map(str, table.columns))
        raise InputError(f"{where} has no column {with_near_matches(unknown, columns)}. Correct {option}.")
    return [known[each] if each in known else known[header_key(each)] for each in parts]


def kept_rows(table: pd.DataFrame, kept: Mapping[str, Sequence[str]], where: str) -> pd.DataFrame:
    """The rows that have the `kept` values, without the columns that then hold one value."""
    for name, values in kept.items():
        column = named(table, name, where, "--where")[0]
        codes, distinct = pd.factorize(table[column], use_na_sentinel=False)
        text = as_names(distinct).str.replace(r"(?<=\d)\.0$", "", regex=True)
        if unknown := [each for each in values if each not in text]:
            raise InputError(
                f"{where}: no row has {with_near_matches(unknown, text)} in '{column}', which holds {listing(text)}. "
                "Correct --where."
            )
        table = table[text.isin(values)[codes]]
        if len(values) == 1 and not is_called(column, headers.NODE, headers.PLACE, headers.TIME):
            table = table.drop(columns=column)
    return table


def label_columns(table: pd.DataFrame, among: Sequence[Any]) -> list[Any]:
    """The columns `among` these that hold text or codes."""
    is_code = {name: is_called(name, headers.NODE, headers.CODE) for name in among}
    return [name for name in among if is_code[name] or not are_numbers(table[name])]


def _preference(table: pd.DataFrame, name: Any) -> tuple[bool, ...]:
    return (
        is_called(name, headers.INDICATOR),
        not is_called(name, headers.NODE),
        are_numbers(table[name]),
        not is_called(name, headers.PLACE),
    )


def require_one_indicator(table: pd.DataFrame, indicators: Sequence[Any], where: str) -> None:
    if indicators:
        held = "; ".join(f"'{name}' holds {listing(table[name].unique(), 8)}" for name in indicators)
        first = " ".join(f"--where {as_typed(f'{name}={table[name].iloc[0]}')}" for name in indicators)
        raise InputError(f"{where} has several indicators: {held}. Pick one, as in {first} (where=).")


def numbered(cells: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each cell's number among the distinct ones, and those in the order that they first appear."""
    if isinstance(cells.dtype, pd.CategoricalDtype) and len(codes := cells.cat.codes.to_numpy()):
        highest, labels = np.maximum.accumulate(codes), cells.cat.categories
        if codes[0] == codes.min() == 0 and highest[-1] == len(labels) - 1 and np.diff(highest).max(initial=0) <= 1:
            return codes, labels  # numbered so already, as a large file's are
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    return codes, plain_index(labels)


def has_repeats(table: pd.DataFrame, columns: Sequence[Any]) -> bool:
    """Whether two rows agree in all these columns. Marking a grid is many times quicker than hashing the rows."""
    codes, labels = zip(*(numbered(table[name]) for name in columns), strict=True)
    sizes = list(map(len, labels))
    if math.prod(sizes) > _MOST_PER_ROW * len(table):
        return bool(table.duplicated(list(columns)).any())
    is_seen = np.zeros(sizes, dtype=bool)
    is_seen[codes] = True
    return bool(np.count_nonzero(is_seen) < len(table))


def telling_apart(table: pd.DataFrame, chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The fewest of the `others` that, beside the `chosen` columns, leave as few repeated rows as all of them would."""

    def repeats(names: Sequence[Any]) -> int:
        return int(table.duplicated([*chosen, *names]).sum())

    needed = [name for name in others if not is_called(name, headers.REMARK)]
    fewest = repeats(needed)
    for name in reversed(needed):
        if repeats(rest := [each for each in needed if each != name]) == fewest:
            needed = rest
    return needed


def node_columns(table: pd.DataFrame, labels: Sequence[Any], time: Sequence[Any], where: str) -> list[Any]:
    """The columns among `labels` whose values name the nodes, so that each has one row, or one for each `time`."""
    varying = [name for name in labels if table[name].nunique(dropna=False) > 1] or list(labels)
    ranked = sorted(varying, key=lambda name: _preference(table, name))
    ranked = [name for name in ranked if not is_called(name, headers.REMARK)] or ranked
    whole = [name for name in ranked if not is_blank(table[name]).any()] or ranked
    for name in whole:
        if not has_repeats(table, [*time, name]):
            return [name]
    best = [name for name in whole if _preference(table, name) == _preference(table, whole[0])]
    node = max(reversed(best), key=lambda name: table[name].nunique())
    needed = telling_apart(table, [*time, node], [name for name in ranked if name != node])

    def is_indicator(name: Any) -> bool:
        share = len(table[[node, name]].drop_duplicates()) / table[node].nunique() / table[name].nunique(dropna=False)
        return is_called(name, headers.INDICATOR) or (share >= _CROSSED and not is_called(name, headers.PLACE))

    require_one_indicator(table, list(filter(is_indicator, needed)), where)
    return [name for name in labels if name == node or name in needed]


def require_compact(rows: int, times: int, nodes: int, where: str) -> None:
    """Refuse a long table that would be far larger made wide, before the memory is taken."""
    if times * nodes > max(_MOST_SPARSE, _MOST_PER_ROW * rows):
        raise TooLarge(
            f"{where} has {rows:,} rows, but its {times:,} times and {nodes:,} nodes make {times * nodes:,} "
            f"observations. The limit for so sparse a table is {_MOST_SPARSE:,}. If it lists events, count them by "
            "period and place first. If those are the wrong columns, name the right ones (--columns)."
        )


def merged_spellings(rows: np.ndarray, columns: np.ndarray, nodes: pd.Index) -> np.ndarray:
    """Each node's position, or that of its commonest spelling. Names that share a time are different nodes."""
    positions, keys = np.arange(len(nodes)), spelling_keys(nodes)
    if not (is_variant := keys.duplicated(keep=False)).any():
        return positions
    among = is_variant[columns]
    seen = pd.DataFrame({"key": pd.factorize(keys)[0][columns[among]], "time": rows[among], "node": columns[among]})
    for _, group in seen.groupby("key"):
        if group["time"].is_unique:
            counts = group["node"].value_counts(sort=False)
            positions[counts.index] = counts.idxmax()
    return positions


def other_names(table: pd.DataFrame, among: Sequence[Any], nodes: np.ndarray) -> dict[str, pd.Index]:
    """The columns `among` these that give each node one name of its own, as a code does. `nodes` numbers each row's."""
    found, example = {}, np.zeros(nodes.max(initial=-1) + 1, dtype=int)
    if len(among):
        example[nodes] = np.arange(len(nodes))
    for name in among:
        cells = node_names(table.iloc[example], [name])
        if cells.is_unique and not is_blank(cells).any():
            codes = numbered(table[name])[0]
            if (codes[example][nodes] == codes).all():
                found[str(name)] = as_names(cells)
    return found


def node_names(table: pd.DataFrame, columns: Sequence[Any]) -> pd.Series:
    """Each row's node: its labels in these columns, joined."""
    if len(columns) == 1:
        cells = table[columns[0]]
        return cells.astype(int) if cells.dtype.kind == "f" and (cells % 1 == 0).all() else cells
    codes, distinct = pd.MultiIndex.from_frame(table[list(columns)].astype(object).fillna("")).factorize()
    names = as_names(", ".join(str(part) for part in each if part != "") for each in distinct)
    return pd.Series(names[codes], table.index, dtype=object)
