"""Reading the values that a scenario assumes, onto a forecast's time steps and nodes."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.dialect import Layout, assuming
from spillover.data.errors import InputError, counted, listing, with_near_matches
from spillover.data.headers import TIME_HEADERS
from spillover.data.io import frames
from spillover.data.io.layouts import Wide
from spillover.data.io.time_columns import time_likeness
from spillover.data.io.variables import as_stacked
from spillover.data.labels import (
    are_numbers,
    as_names,
    find_column,
    header_key,
    locate,
    origin,
    positions_of,
    unique_names,
)
from spillover.data.panel import Panel
from spillover.data.readers import read_in_layout
from spillover.data.time.calendar import labels_like, on_grid

_WHERE = "The scenario"


def _by_node(given: Mapping[Any, Any], times: pd.Index) -> pd.DataFrame:
    """Each node has one value for all the time steps, a list from the first on, or values by time."""
    columns = {}
    for node, path in given.items():
        if isinstance(path, Mapping | pd.Series):
            path = pd.Series(path)
            columns[node] = path.set_axis(times[_steps(path.index, times, _WHERE)])
            continue
        values = [path] * len(times) if np.ndim(path) == 0 else list(path)
        if len(values) > len(times):
            raise InputError(
                f"{_WHERE} has {len(values)} values for '{node}', but the forecast has "
                f"{counted(len(times), 'time step')}. Lengthen the horizon."
            )
        columns[node] = pd.Series(values, times[: len(values)], dtype=object)
    return pd.DataFrame(columns, times)


def _steps(labels: pd.Index, times: pd.Index, where: str, header: str = "") -> np.ndarray:
    """The positions of time labels, or of horizons under that header."""
    if str(header or labels.name).strip().lower() == "horizon":
        steps = pd.Index(np.arange(1.0, len(times) + 1)).get_indexer(pd.to_numeric(labels, errors="coerce"))
        what, span = "horizon", f"1 to {len(times)}"
    else:
        steps = times.astype(str).get_indexer(labels.astype(str))
        if (steps < 0).any():
            steps = times.get_indexer(on_grid(labels_like(labels, times, where), times))
        what, span = "time", " to ".join(times.astype(str)[[0, -1]])
    if (steps < 0).any():
        raise InputError(
            f"{where} has the {what} {listing(labels[steps < 0].astype(str))}, but the forecast covers {span}. "
            "Remove it, or lengthen the horizon."
        )
    if (is_repeated := pd.Index(steps).duplicated()).any():
        raise InputError(f"{where} has more than one row for the {what} {labels[is_repeated][0]}. Keep one.")
    return steps


def _share_known(names: Any, nodes: pd.Index) -> float:
    return float((positions_of(as_names(pd.unique(names)), nodes) >= 0).mean()) if len(names) else 0.0


def _variables_in(panel: Panel, table: pd.DataFrame) -> tuple[list[str], list[Any]]:
    """The variables that it gives, as columns of values or as labels in one column; and those columns."""
    columns = {name: find_column(table, header_key(name)) for name in panel.variables}
    if found := {name: column for name, column in columns.items() if column is not None}:
        return list(found), list(found.values())
    for column in table.columns if panel.variables else ():
        labels = as_names(table[column].dropna().unique())
        if labels.isin(panel.variables).any():
            _refuse_variables(labels.difference(panel.variables), panel, table)
            return [name for name in panel.variables if name in labels], [column]
    return [], []


def _refuse_variables(unknown: Any, panel: Panel, table: pd.DataFrame) -> None:
    if len(unknown):
        raise InputError(
            f"{origin(table, _WHERE)} gives {with_near_matches(unknown, panel.variables)}, but the fit's variables are "
            f"{listing(panel.variables)}. Correct or remove it."
        )


def _layout(panel: Panel, table: pd.DataFrame) -> Layout:
    """A scenario may have too few rows to show its layout, so this goes by where the panel's names are. No blank is
    filled, and any of the variables may be left out."""
    plain, own = Layout(missing_values=panel.layout.missing_values), panel.layout_for(table)._replace(fill=None)
    if table.columns.nlevels > 1 or not table.columns.is_unique:
        return own
    if _share_known(table.columns, panel.nodes):
        return plain._replace(nodes_in="columns")
    present, of_variables = _variables_in(panel, table)
    if own.columns or own.where:
        return own._replace(variables=present or None)
    keys = [name for name in table.columns if name not in of_variables]
    shares = {name: _share_known(table[name], panel._sites.union(panel.nodes)) for name in keys}
    if len(keys) < 2 or not (present or (len(keys) == 3 and any(shares.values()))):
        return plain
    time = find_column(table, "horizon", *TIME_HEADERS) or max(keys, key=lambda name: time_likeness(table[name], name))
    node = max((name for name in keys if name != time), key=shares.__getitem__)
    rest = [name for name in keys if name not in (time, node)]
    if find_column(table, *map(header_key, present)) is not None:
        _refuse_variables([name for name in rest if are_numbers(table[name])], panel, table)
        rest = []
    if len(rest) > 1 or (not present and time_likeness(table.columns[1:])):
        return plain._replace(variables=present or None)
    return plain._replace(columns=[str(each) for each in (time, node, *rest)], variables=present or None)


def _of_table(given: Any, panel: Panel, times: pd.Index) -> Wide:
    if isinstance(given, pd.Series) and given.index.nlevels > 1:
        given = given.to_frame("value" if given.name is None else given.name)
    table = frames.as_table(given, _WHERE)
    if table.index.nlevels > 1:
        table = table.reset_index()
    has_times = table.index.name or table.index.dtype.kind != "i" or table.index.isin(times).all()
    if table.empty or has_times or as_names(table.columns).isin(panel.nodes).all():
        return Wide(table, _WHERE, Layout())
    table = table.rename(columns=str)
    return as_stacked(table, _layout(panel, table), is_file=True)


def _as_wide(given: Any, panel: Panel, times: pd.Index) -> Wide:
    if isinstance(given, Mapping):
        return Wide(_by_node(given, times), _WHERE, Layout())
    if isinstance(given, np.ndarray):
        if given.shape != (len(times), len(panel.nodes)):
            raise InputError(f"{_WHERE} as an array must be {len(times)} x {len(panel.nodes)}, not {given.shape}.")
        return Wide(pd.DataFrame(given, times, panel.nodes), _WHERE, Layout())
    if isinstance(given, str | os.PathLike):
        wide = read_in_layout(Path(given), partial(_layout, panel))
    else:
        wide = _of_table(given, panel, times)
    if panel.variables and len(only := wide.layout.variables or ()) == 1:
        wide.frame = wide.frame.add_suffix(f":{only[0]}")
        wide.absent = None if wide.absent is None else wide.absent.add_suffix(f":{only[0]}")
        wide.other_names = {}
    return wide


def read_scenario(given: Any, panel: Panel, times: pd.Index, notes: list[str]) -> np.ndarray:
    """(time, node) values, NaN where they are free."""
    found = np.full((len(times), len(panel.nodes)), np.nan)
    with assuming(dates=panel.date_order):
        wide = _as_wide(given, panel, times)
        if wide.frame.empty:
            return found
        where = wide.origin
        steps = _steps(wide.frame.index, times, where, wide.time_header)
    wide.name_like([panel.nodes])
    if panel.variables and len(bare := as_names(wide.frame.columns).intersection(panel._sites)):
        raise InputError(
            f"{where} does not say which of the variables of '{bare[0]}' it gives. Name the series, as in "
            f"'{bare[0]}:{panel.variables[0]}'."
        )
    nodes = locate(unique_names(wide.frame.columns, where), panel.nodes, where, notes)
    unique_names(panel.nodes[nodes], where)
    values = frames.numeric(wide.frame, wide).to_numpy()
    found[np.ix_(steps, nodes)] = values if wide.absent is None else np.where(wide.absent, np.nan, values)
    return found
