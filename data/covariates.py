"""What a panel knows of its nodes beside their series: covariates, groups and a noise covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.calendar import TIME_HEADERS, comparable, parse_times
from spillover.data.errors import InputError, listing
from spillover.data.labels import as_names, as_numbers, find_column, locate_all, origin, unique_names


@dataclass(frozen=True, eq=False)
class Covariate:
    """Values by time, by node or both; the axis that it does not vary along has length one."""

    values: np.ndarray
    times: pd.Index | None

    def at(self, times: pd.Index) -> np.ndarray:
        """One row for each of `times`, NaN where the covariate is not known."""
        if self.times is None:
            return np.broadcast_to(self.values, (len(times), self.values.shape[1]))
        rows = self.times.get_indexer(times)
        return np.where(rows[:, None] >= 0, self.values[rows], np.nan)

    def to_frame(self, name: str, nodes: pd.Index) -> pd.DataFrame:
        keys = {"time": self.times, "node": nodes if self.times is None or self.values.shape[1] > 1 else None}
        index = pd.MultiIndex.from_product([labels.rename(key) for key, labels in keys.items() if labels is not None])
        return pd.DataFrame({name: self.values.ravel()}, index).reset_index()

    def extended(self, later: "Covariate", past: pd.Index, name: str) -> "Covariate":
        """Add `later`'s rows. Those in the `past` have been fitted, and may not change."""
        if (self.times is None, self.values.shape[1]) != (later.times is None, later.values.shape[1]):
            raise InputError(f"The new covariate '{name}' needs the same time and node columns as before.")
        old, new = self.at(past), later.at(past)
        if (~np.isnan(new) & ~np.isnan(old) & ~np.isclose(old, new, rtol=1e-9, atol=0)).any():
            raise InputError(
                f"The new covariate '{name}' differs on rows that were already fitted. Give only later "
                "rows, or fit again."
            )
        if self.times is None:
            return self
        times = self.times.union(later.times)
        fresh = later.at(times)
        keep = np.isnan(fresh) | (times <= past[-1])[:, None]
        return Covariate(np.where(keep, self.at(times), fresh), times)


def align_covariates(
    tables: Any, nodes: pd.Index, excluded: pd.Index, times: pd.Index, notes: list[str]
) -> dict[str, Covariate]:
    """Read one table or a list of them, each with a time column, a node column or both."""
    covariates: dict[str, Covariate] = {}
    for table in [] if tables is None else tables if isinstance(tables, list | tuple) else [tables]:
        found = _align_table(table, nodes, excluded, times, notes)
        if twice := found.keys() & covariates.keys():
            raise InputError(f"The covariate {listing(twice)} is given twice. Rename or remove one.")
        covariates |= found
    return covariates


def _column_of_names(table: pd.DataFrame, time: Any, nodes: pd.Index) -> Any:
    """The one that lists the nodes, if they have names that cannot be a covariate's values."""
    if pd.to_numeric(nodes, errors="coerce").notna().all():
        return None
    return next((name for name, cells in table.items() if name != time and as_names(cells).isin(nodes).all()), None)


def _align_table(
    table: Any, nodes: pd.Index, excluded: pd.Index, times: pd.Index, notes: list[str]
) -> dict[str, Covariate]:
    where = origin(table, "The covariate table")
    if not isinstance(table, pd.DataFrame):
        raise InputError("Covariates must be a DataFrame with a 'time' column, a 'node' column or both.")
    notes += table.attrs.get("notes", [])
    keyed = {"node", *TIME_HEADERS}
    if levels := [name for name in table.index.names if str(name).casefold() in keyed and name not in table.columns]:
        table = table.reset_index(levels)
    table = table.reset_index(drop=True) if set(table.index.names) & set(table.columns) else table
    time, node = find_column(table, *TIME_HEADERS), find_column(table, "node")
    if node is None and (node := _column_of_names(table, time, nodes.append(excluded))) is not None:
        notes.append(f"{where}: the nodes were taken from the column '{node}'.")
    if node is not None and table[node].is_unique and len(table) > 1:
        time = find_column(table, "time", "date")  # with one row a node, a column such as 'year' is a covariate
    keys = [key for key in (time, node) if key is not None]
    if not keys or len(keys) == table.shape[1] or table.empty:
        raise InputError(f"{where} needs a 'time' column, a 'node' column or both, then one a covariate.")
    rows = columns = np.zeros(len(table), dtype=int)
    known, width = None, 1
    if time is not None:
        rows, known = comparable(parse_times(table[time], where), times, where).factorize(sort=True)
    if node is not None:
        wanted = ~as_names(table[node]).isin(excluded)
        table, rows, width = table[wanted], rows[wanted], len(nodes)
        columns = locate_all(as_names(table[node]), nodes, where, notes)
    if (repeated := pd.MultiIndex.from_arrays([rows, columns]).duplicated()).any():
        key = ", ".join(map(str, table[keys].iloc[repeated.argmax()]))
        raise InputError(
            f"{where} has two rows for {key}. Keep one, or if they are for two nodes, call their column 'node'."
        )
    cells = table.drop(columns=keys)
    grid = np.full((cells.shape[1], 1 if known is None else len(known), width), np.nan)
    grid[:, rows, columns] = as_numbers(cells, where).T
    names = unique_names(cells.columns, where)
    return {name: Covariate(values, known) for name, values in zip(names, grid, strict=True)}


def align_groups(groups: Any, nodes: pd.Index, excluded: pd.Index, notes: list[str]) -> pd.Index:
    """Each node's group, from a mapping, a Series, or a table with columns node and group."""
    where = origin(groups, "The grouping")
    if isinstance(groups, pd.DataFrame):
        node, group = find_column(groups, "node"), find_column(groups, "group")
        if node is None or group is None:
            raise InputError(f"{where} needs the columns 'node' and 'group'.")
        groups = groups.set_index(node)[group]
    if not isinstance(groups, Mapping | pd.Series):
        raise InputError("Groups must map each node's name to its group.")
    series = pd.Series(groups).dropna()
    series = series[(series != "") & ~as_names(series.index).isin(excluded)]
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
    valid = values.shape == (len(nodes), len(nodes)) and np.allclose(values, values.T, rtol=1e-8, atol=0)
    if not valid or np.linalg.eigvalsh(values)[0] <= 0:
        raise InputError(f"{where} must be a symmetric, positive definite {len(nodes)} x {len(nodes)} matrix.")
    return values
