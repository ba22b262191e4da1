"""Covariates, groups and a noise covariance, aligned with a panel's times and nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.dialect import Layout
from spillover.data.errors import InputError, listing, with_near_matches
from spillover.data.headers import TIME_HEADERS, is_called
from spillover.data.io.frames import with_parsed_times
from spillover.data.io.keys import require_compact
from spillover.data.io.layouts import as_wide
from spillover.data.io.time_columns import in_header, time_named, with_time_column
from spillover.data.labels import (
    ROUNDING,
    TO_SUBSET,
    are_numbers,
    as_names,
    as_numbers,
    as_pandas,
    find_column,
    header_key,
    is_missing_code,
    is_number,
    locate_all,
    origin,
    positions_of,
    unique_names,
)
from spillover.data.time.calendar import comparable, on_grid, parse_times

_TO_CHOOSE = " To use only some of the columns, name them with --covariate-columns (covariate_columns=)."
_SYMMETRY = 1e-8  # the relative difference allowed between a covariance and its transpose, for rounding in a file


@dataclass(frozen=True, eq=False)
class Covariate:
    """Values by time, by node or both; the axis that it does not vary along has length one."""

    values: np.ndarray
    times: pd.Index | None

    def at(self, times: pd.Index) -> np.ndarray:
        """One row for each of `times`, NaN where the covariate is not known."""
        if self.times is None:
            return np.broadcast_to(self.values, (len(times), self.values.shape[1]))
        positions = self.times.get_indexer(times)
        return np.where(positions[:, None] >= 0, self.values[positions], np.nan)

    def to_frame(self, name: str, nodes: pd.Index) -> pd.DataFrame:
        keys = {"time": self.times, "node": nodes if self.times is None or self.values.shape[1] > 1 else None}
        index = pd.MultiIndex.from_product([labels.rename(key) for key, labels in keys.items() if labels is not None])
        return pd.DataFrame({name: self.values.ravel()}, index).reset_index()

    def extended(self, later: "Covariate", past: pd.Index, name: str) -> "Covariate":
        """Add `later`'s values. Those at the `past` times have been fitted, and may not change."""
        if (self.times is None, self.values.shape[1]) != (later.times is None, later.values.shape[1]):
            raise InputError(f"The new covariate '{name}' needs the same time and node columns as before.")
        old, new = self.at(past), later.at(past)
        if (~np.isnan(new) & ~np.isnan(old) & ~np.isclose(old, new, rtol=ROUNDING, atol=0)).any():
            raise InputError(
                f"The new covariate '{name}' differs at times that were already fitted. Give only later times, or fit "
                "again."
            )
        if self.times is None:
            return self
        times = self.times.union(later.times)
        fresh = later.at(times)
        keep = np.isnan(fresh) | (times <= past[-1])[:, None]
        return Covariate(np.where(keep, self.at(times), fresh), times)


class Context(NamedTuple):
    """The panel that a table is aligned with."""

    nodes: pd.Index
    excluded: pd.Index
    times: pd.Index
    notes: list[str]
    subset: bool = False  # whether to drop the table's other nodes
    chosen: Sequence[str] = ()  # the columns to use, of a table that has any of them

    def knows(self, names: Any) -> np.ndarray:
        return positions_of(as_names(names), self.nodes.append(self.excluded)) >= 0

    def wanted(self, names: pd.Index) -> np.ndarray:
        return is_wanted(names, self.nodes, self.excluded, self.subset)


def is_wanted(names: pd.Index, nodes: pd.Index, excluded: pd.Index, subset: bool) -> np.ndarray:
    positions = positions_of(names, nodes.append(excluded))
    return (positions < len(nodes)) & ((positions >= 0) | (not subset))


def named_tables(tables: Any) -> list[tuple[str | None, Any]]:
    """(name, table) pairs from one table, a list of them, or a mapping that names each."""
    if isinstance(tables, Mapping):
        return [(str(name), as_pandas(table)) for name, table in tables.items()]
    listed = [] if tables is None else tables if isinstance(tables, list | tuple) else [tables]
    return [(None, as_pandas(table)) for table in listed]


def align_covariates(tables: Any, context: Context) -> dict[str, Covariate]:
    """Each table has a time column, a node column or both; or it is laid out like a panel."""
    covariates: dict[str, Covariate] = {}
    for name, table in named_tables(tables):
        found = _align_table(table, name, context)
        if twice := found.keys() & covariates.keys():
            raise InputError(f"The covariate {listing(twice)} is given twice. Rename or remove one.")
        covariates |= found
    return covariates


def _column_of_names(table: pd.DataFrame, time: Any, context: Context) -> Any:
    """The column that lists the nodes. If those are numbered, its header must not suggest a covariate's values."""
    is_numbered = pd.to_numeric(context.nodes, errors="coerce").notna().all()
    for name, cells in table.items():
        if name != time and (
            not is_numbered or is_called(name, r"^$|^unnamed", headers.NODE, headers.CODE, headers.PLACE)
        ):
            known = context.knows(cells.unique())
            if known.all() or known.sum() > len(context.nodes) / 2:
                return name
    return None


def _file_name(table: pd.DataFrame) -> str:
    return Path(table.attrs.get("file", "covariate")).name.partition(".")[0]


def _like_a_panel(table: pd.DataFrame, context: Context) -> Covariate:
    where = origin(table, "The covariate table")
    wide = as_wide(table, Layout(), is_file=table.index.name == "line")
    frame = with_parsed_times(wide, Layout(), where, irregular=False, like=context.times).wide.frame
    frame = frame.loc[:, context.wanted(frame.columns)]
    order = np.argsort(locate_all(frame.columns, context.nodes, where, context.notes, TO_SUBSET))
    context.notes.append(f"{where} is laid out like the panel, and was read as one covariate that differs by node.")
    return Covariate(_numbers(frame, where)[:, order], comparable(frame.index, context.times, where))


def _keyed(table: pd.DataFrame, context: Context) -> tuple[pd.DataFrame, Any, Any]:
    """The table with its labels in columns, and the names of its time column and its node column."""
    keyed = {"node", *TIME_HEADERS}
    if levels := [name for name in table.index.names if str(name).casefold() in keyed and name not in table.columns]:
        table = table.reset_index(levels)
    table = table.reset_index(drop=True) if set(table.index.names) & set(table.columns) else table
    time, node = find_column(table, *TIME_HEADERS), find_column(table, "node")
    if node is None and (node := _column_of_names(table, time, context)) is not None:
        column = f"the column '{node}'" if node else "its first column"
        context.notes.append(f"{origin(table, 'The covariate table')}: the nodes were taken from {column}.")
    if node is not None and table[node].is_unique and len(table) > 1:
        return table, find_column(table, "time", "date"), node  # then a column such as 'year' is a covariate
    if time_named(table) and (time is None or table.duplicated([time] if node is None else [time, node]).any()):
        table, found = with_time_column(table)
        context.notes.extend(table.attrs.get("undated", []))
        time = time if found in (None, node) else found
    return table, time, node


def _align_table(table: Any, name: str | None, context: Context) -> dict[str, Covariate]:
    where, (nodes, _, times, notes, *_) = origin(table, "The covariate table"), context
    if not isinstance(table, pd.DataFrame):
        raise InputError("Covariates must be a DataFrame with a 'time' column, a 'node' column or both.")
    notes += table.attrs.get("notes", [])
    is_by_column = len(nodes) > 1 and context.knows(table.columns).sum() > max(len(nodes) / 2, 1)
    if is_by_column or (not time_named(table) and "" in in_header(table.columns)):
        return {name or _file_name(table): _like_a_panel(table, context)}
    table, time, node = _keyed(table, context)
    keys = [key for key in (time, node) if key is not None]
    if not keys or len(keys) == table.shape[1] or table.empty:
        raise InputError(f"{where} needs a 'time' column, a 'node' column or both, then one a covariate.")
    rows = columns = np.zeros(len(table), dtype=int)
    known, width = None, 1
    if time is not None:
        rows, known = on_grid(comparable(parse_times(table[time], where), times, where), times).factorize(sort=True)
    if node is not None:
        wanted = context.wanted(as_names(table[node]))
        table, rows, width = table[wanted], rows[wanted], len(nodes)
        columns = locate_all(as_names(table[node]), nodes, where, notes, TO_SUBSET)
    if (repeated := pd.MultiIndex.from_arrays([rows, columns]).duplicated()).any():
        key = ", ".join(map(str, table[keys].iloc[repeated.argmax()]))
        raise InputError(
            f"{where} has two rows for {key}. Keep one, or if they are for two nodes, call their column 'node'."
        )
    cells = table.drop(columns=keys)
    is_chosen = cells.columns.map(header_key).isin(list(map(header_key, context.chosen)))
    cells = cells.loc[:, is_chosen] if is_chosen.any() else _values(cells, where, notes)
    require_compact(len(table), 1 if known is None else len(known), width, where)
    grid = np.full((cells.shape[1], 1 if known is None else len(known), width), np.nan)
    grid[:, rows, columns] = _numbers(cells, where, _TO_CHOOSE if cells.shape[1] > 1 else "").T
    names = unique_names(cells.columns, where)
    if len(names) == 1 and (name or (node == "" and names[0] == "x")):  # as R writes a bare vector
        names = as_names([name or _file_name(table)])
    return {each: Covariate(values, known) for each, values in zip(names, grid, strict=True)}


def _numbers(cells: pd.DataFrame, where: str, remedy: str = "") -> np.ndarray:
    values = as_numbers(cells, where, remedy)
    return np.where(is_missing_code(values), np.nan, values)


def require_chosen(chosen: Sequence[str], covariates: Mapping[str, Covariate], tables: Any) -> None:
    found = set(map(header_key, covariates))
    if unknown := [name for name in chosen if header_key(name) not in found]:
        known = [str(name) for _, table in named_tables(tables) for name in table.columns]
        raise InputError(
            f"No covariate table has a column of values called {with_near_matches(unknown, known)}. Correct "
            "--covariate-columns (covariate_columns=), or give its table (--covariates)."
        )


def _values(cells: pd.DataFrame, where: str, notes: list[str]) -> pd.DataFrame:
    """The columns of values, without any that hold further names or codes of the nodes."""
    labels = [
        name
        for name, each in cells.items()
        if not (are_numbers(each) or is_number(each).any()) or is_called(name, headers.NODE, r"fips|geoid")
    ]
    if not labels or len(labels) == cells.shape[1]:
        return cells
    notes.append(f"{where}: {listing(labels)} not used, as text or codes.")
    return cells.drop(columns=labels)


def _groups_in(table: pd.DataFrame, nodes: pd.Index, where: str) -> pd.Series:
    """The column that names the nodes may be called anything, and so may the groups' if there is no third."""
    node, group = find_column(table, "node"), find_column(table, "group")
    if node is None:
        known = {name: len(set(positions_of(as_names(table[name]), nodes)) - {-1}) for name in table if name != group}
        node = max(known, key=known.__getitem__) if any(known.values()) else None
    if group is None and node is not None and table.shape[1] == 2:
        (group,) = table.columns.drop(node)
    if node is None or group is None:
        raise InputError(f"{where} needs the columns 'node' and 'group', with the panel's names in the first.")
    # Spaces that look alike must not split a group.
    return table.set_index(node)[group].map(lambda name: " ".join(name.split()) if isinstance(name, str) else name)


def align_groups(groups: Any, nodes: pd.Index, excluded: pd.Index, notes: list[str], subset: bool = False) -> pd.Index:
    """Each node's group, from a mapping, a Series, or a table with columns node and group."""
    where, groups = origin(groups, "The grouping"), as_pandas(groups)
    if isinstance(groups, pd.DataFrame):
        groups = _groups_in(groups, nodes, where)
    if not isinstance(groups, Mapping | pd.Series):
        raise InputError("Groups must map each node's name to its group.")
    series = pd.Series(groups).dropna()
    series = series[(series != "") & is_wanted(as_names(series.index), nodes, excluded, subset)]
    positions = locate_all(unique_names(series.index, where), nodes, where, notes)
    return as_names(series)[np.argsort(positions)]


def align_covariance(matrix: Any, nodes: pd.Index, excluded: pd.Index, notes: list[str]) -> np.ndarray:
    where = origin(matrix, "The noise covariance")
    if isinstance(matrix, pd.DataFrame):
        matrix = matrix.loc[~as_names(matrix.index).isin(excluded), ~as_names(matrix.columns).isin(excluded)]
        rows, columns = (np.argsort(locate_all(unique_names(axis, where), nodes, where, notes)) for axis in matrix.axes)
        values = as_numbers(matrix, where)[np.ix_(rows, columns)]
    else:
        values = np.array(matrix, dtype=np.float64)
    valid = values.shape == (len(nodes), len(nodes)) and np.allclose(values, values.T, rtol=_SYMMETRY, atol=0)
    if not valid or np.linalg.eigvalsh(values)[0] <= 0:
        raise InputError(f"{where} must be a symmetric, positive definite {len(nodes)} x {len(nodes)} matrix.")
    return values
