"""Which way a panel's table is laid out: wide, long, or with the nodes in its rows."""

from itertools import permutations

import pandas as pd

from spillover.data import dialect
from spillover.data.calendar import TIME_HEADERS, parse_times
from spillover.data.errors import InputError, listing, with_near_matches
from spillover.data.labels import MISSING, find_column, origin

_YEARS, _LEAST_FULL, _LEAST_REPEATS = (1500, 2200), 0.3, 1.8


def _times(labels: pd.Series | pd.Index) -> pd.Index | None:
    """None unless they are times. Their day and month may still be in doubt."""
    try:
        with dialect.assuming(dates="day-first"):
            return parse_times(pd.unique(labels), "") if len(labels) else None
    except InputError:
        return None


def _is_dated(times: pd.Index | None) -> bool:
    return times is not None and (times.dtype.kind != "i" or (_YEARS[0] <= times.min() and times.max() <= _YEARS[1]))


def _are_numbers(cells: pd.Series) -> bool:
    text = pd.Series(cells.unique(), dtype=object).fillna("").astype(str)
    return bool(
        (
            text.str.fullmatch(r"[-+\u2212\d.,\s'eE]*") & ~text.str.contains(r"\d-\d")
            | text.str.casefold().isin(MISSING)
        ).mean()
        > 0.9
    )


def _long_columns(table: pd.DataFrame) -> tuple | None:
    """The time's, the node's and the value's, by their names or else by their contents."""
    where, given = origin(table, "The panel"), dialect.current().columns
    if given:
        if unknown := [name for name in given if name not in table.columns]:
            raise InputError(
                f"{where} has no column {with_near_matches(unknown, list(map(str, table.columns)))}. Correct --columns."
            )
        return tuple(given)
    if table.shape[1] != 3:
        return None
    time, node = find_column(table, *TIME_HEADERS), find_column(table, "node")
    if None not in (time, node):
        return time, node, *table.columns.drop([time, node])
    sizes, ranked = table.nunique(), {}
    for order in permutations(table.columns):
        when, who, value = order
        is_grid = len(table) >= max(_LEAST_REPEATS * sizes[when], _LEAST_FULL * sizes[when] * sizes[who]) and sizes[
            who
        ] < len(table)
        if is_grid and (times := _times(table[when])) is not None and _are_numbers(table[value]):
            is_unique = not table.duplicated([when, who]).any()
            if is_unique or not _are_numbers(table[who]):
                ranked[order] = when == time, is_unique, _is_dated(times), value == find_column(table, "value")
    best = [order for order, rank in ranked.items() if rank == max(ranked.values())]
    if len(best) > 1:
        raise InputError(
            f"{where} is a long table, but {listing(table.columns)} do not show which is the time, the node and the "
            "value. Name them in that order: --columns A,B,C (columns=)."
        )
    return best[0] if best else None


def _pivoted(table: pd.DataFrame, time: object, node: object, value: object) -> pd.DataFrame:
    where = origin(table, "The panel")
    if (blank := table[node].isna() | (table[node] == "")).any():
        raise InputError(
            f"{where}: {table.index.name or 'row'} {blank.idxmax()} has no node. Name it, or remove the row."
        )
    cells = table.set_index([time, node])[value]
    if cells.index.has_duplicates:
        label, name = cells.index[cells.index.duplicated()][0]
        raise InputError(f"{where} has two rows for time {label}, node '{name}'. Keep one.")
    return cells.unstack()[table[node].unique()]


def as_wide(table: pd.DataFrame, is_labelled: bool) -> pd.DataFrame:
    """Times in the index and one column a node. Unless it `is_labelled`, the index only counts the rows."""
    where, notes = origin(table, "The panel"), []
    time = find_column(table, *(name for name in TIME_HEADERS if name != "t"))
    if (columns := _long_columns(table)) is not None and not (
        is_labelled and time is None and not dialect.current().columns
    ):
        wide = _pivoted(table, *columns)
        notes = [
            f"{where} was read as long: times in '{columns[0]}', nodes in '{columns[1]}', values in '{columns[2]}'."
        ] * (columns[1] != "node")
    elif is_labelled:
        return table
    elif time is not None and table.columns[0] != "" and not _is_dated(_times(table.iloc[:, 0])):
        wide = table.set_index(time)
    else:
        wide = table.set_index(table.columns[0])
        leading = next((at for at in range(min(4, wide.shape[1] - 1)) if _is_dated(_times(wide.columns[at:]))), None)
        if time is None and leading is not None and not _is_dated(_times(wide.index)):
            notes = [f"{where} has its times in the header, so each row was read as a node."]
            if leading:
                notes.append(f"{where}: {listing(wide.columns[:leading])} not used.")
            wide = wide.iloc[:, leading:].T
    wide = wide.rename_axis(index="row", columns=None)
    wide.attrs = table.attrs | {"notes": [*table.attrs.get("notes", []), *notes]}
    return wide
