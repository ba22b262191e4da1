"""Detecting a table's layout, and making it wide.

A panel's table has one of three layouts, which are tried in this order:

1. Nodes in rows: the header holds times. The table is transposed.
2. Long: the times repeat down a column, and other columns name the node and hold the value. The table is pivoted.
3. Wide: one row for each time and one column for each node. Rows and columns that hold no series are trimmed.

What the user has said in a `Layout` overrides the detection. Each inference is recorded as a note, and an ambiguous
table is refused with the option that would resolve it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.dialect import Layout, current
from spillover.data.errors import InputError, as_typed, counted, listing
from spillover.data.headers import TIME_HEADERS, is_called
from spillover.data.io import keys, margins
from spillover.data.io.time_columns import (
    DATED,
    NUMBERED,
    YEARLY,
    HeaderTimes,
    in_header,
    time_likeness,
    time_named,
    with_time_column,
)
from spillover.data.labels import are_numbers, as_names, find_column, is_blank, origin, plain_index, positions_of
from spillover.data.screening.problems import Problem
from spillover.data.time.dates import MONTH

# What a table needs to be taken as long. Lower limits accept sparser panels, and mistake more wide tables.
_LEAST_FULL = 0.3  # the share of all pairs of a time and a node that have a row
_LEAST_REPEATS = 1.8  # rows for each time, on average
_ZERO_OR_ONE = {"0": 0.0, "1": 1.0, "0.0": 0.0, "1.0": 1.0, "false": 0.0, "true": 1.0}


@dataclass
class Wide:
    """A table with its times in the index and one column a node, and how it came to be so."""

    frame: pd.DataFrame
    origin: str
    layout: Layout
    time_header: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)  # for `Panel.screen`
    left_out: list[Any] = field(default_factory=list)  # columns that are not series
    indicators: dict[str, pd.DataFrame] = field(default_factory=dict)  # a long table's 0/1 columns, like the frame
    absent: pd.DataFrame | None = None  # which cells a long table has no row for; None if the table was wide
    named_by: list[Any] = field(default_factory=list)  # the columns that hold the nodes' names
    other_names: dict[str, pd.Index] = field(default_factory=dict)  # further columns that could, in the same order
    aliases: list[pd.DataFrame] = field(default_factory=list)  # tables of the nodes' codes and names, for `Titles`
    value_header: str = ""

    def name_like(self, known: Sequence[pd.Index]) -> None:
        """Name the nodes by another column, if far more of its names are in one of these lists."""

        def matched(names: pd.Index) -> int:
            return max((int((positions_of(names, each) >= 0).sum()) for each in known), default=0)

        counts = {name: matched(names) for name, names in self.other_names.items()}
        best = max(counts, key=counts.__getitem__, default=None)
        if best is None or counts[best] <= 2 * matched(self.frame.columns):
            return
        if 2 * counts[best] > min(self.frame.shape[1], *map(len, known)):
            self.note(f": the nodes were named by '{best}' instead, which matches the other inputs")
            names = self.other_names[best]
            self.frame = self.frame.set_axis(names, axis=1)
            self.absent = None if self.absent is None else self.absent.set_axis(names, axis=1)
            self.indicators = {name: each.set_axis(names, axis=1) for name, each in self.indicators.items()}

    def note(self, remark: str) -> None:
        self.notes.append(f"{self.origin}{remark}.")

    def leave_out(self, columns: list[Any]) -> None:
        if columns:
            self.note(f": {listing(columns, 12)} not used")


class _Long(NamedTuple):
    time: Any
    nodes: list[Any]
    value: Any


def _is_grid(rows: int, times: int, nodes: int) -> bool:
    return nodes < rows >= max(_LEAST_REPEATS * times, _LEAST_FULL * times * nodes)


def _of_three(table: pd.DataFrame, where: str) -> _Long | None:
    """The roles of a long table's three columns, by their names or else by their contents. None if it is not long."""
    time, rows, distinct = find_column(table, *TIME_HEADERS, "ds"), len(table), table.nunique()
    node = next((name for name in table.columns if is_called(name, headers.NODE)), None)
    is_named = time is not None and node is not None
    if is_named and (node == find_column(table, "node") or _is_grid(rows, distinct[time], distinct[node])):
        return _Long(time, [node], *table.columns.drop([time, node]))
    ranked: dict[tuple[Any, ...], tuple[bool, ...]] = {}
    for order in permutations(table.columns):
        when, who, value = order
        if when != time and any(is_called_time for is_called_time, *_ in ranked.values()):
            continue  # it could not come first
        is_grid = _is_grid(rows, distinct[when], distinct[who])
        if is_grid and are_numbers(table[value]) and (rank := time_likeness(table[when], when)):
            is_unique = rows <= (distinct[when] + 1) * (distinct[who] + 1) and not keys.has_repeats(table, [when, who])
            if is_unique or not are_numbers(table[who]):
                ranked[order] = when == time, is_unique, rank > NUMBERED, is_called(value, headers.VALUE)
    best = [order for order, rank in ranked.items() if rank == max(ranked.values())]
    if len(best) > 1:
        raise InputError(
            f"{where} is a long table, but {listing(table.columns)} do not show which is the time, the node and the "
            "value. Name them in that order: --columns A,B,C (columns=)."
        )
    return _Long(best[0][0], [best[0][1]], best[0][2]) if best else None


def _of_many(table: pd.DataFrame, time: Any, where: str, value: Any = None) -> _Long | None:
    """The roles of the columns, if the times repeat and some column tells their rows apart. Otherwise None."""
    is_repeated = len(table) >= _LEAST_REPEATS * table[time].nunique()
    if not (is_repeated or find_column(table, "node", "unique_id") is not None):
        return None
    others = [name for name in table.columns if name not in (time, value) and name not in time_named(table)]
    labels = keys.label_columns(table, others)
    if not any(table[name].nunique() > 1 for name in labels):
        gridded = [name for name in others if _is_grid(len(table), table[time].nunique(), table[name].nunique())]
        labels += [name for name in gridded if not keys.has_repeats(table, [time, name])]
    if not labels:
        return None
    nodes = keys.node_columns(table, list(dict.fromkeys(labels)), [time], where)
    if value is not None:
        return _Long(time, nodes, value)
    values = [name for name in others if name not in labels and not is_blank(table[name]).all()]
    values = [name for name in values if table.groupby(nodes, dropna=False)[name].nunique().max() > 1] or values
    values = [name for name in values if is_called(name, headers.VALUE)][:1] or values
    if len(values) > 1:
        fullest = max(values, key=lambda name: (~is_blank(table[name], also_marks=True)).sum())
        flag = as_typed(",".join([str(time), "+".join(map(str, nodes)), str(fullest)]))
        raise InputError(
            f"{where} is a long table with several columns of values: {listing(values, 20)}. Name the time, the node "
            f"and the one to use, as in --columns {flag} (columns=). To model several together, name them with "
            "--variables (variables=)."
        )
    return _Long(time, nodes, values[0]) if values else None


def _value_column(table: pd.DataFrame, name: str, where: str) -> Any:
    first, *others = columns = keys.named(table, name, where, "--columns")
    if others:
        flag = as_typed(",".join(map(str, columns)))
        raise InputError(
            f"{where}: '{name}' joins {len(columns)} columns of values, and only times and nodes can be joined. Name "
            f"one; or for a long table, name only the time and the node, and add --variables {flag} (variables=)."
        )
    return first


def _as_given(table: pd.DataFrame, columns: list[str], where: str) -> tuple[pd.DataFrame, _Long]:
    times, nodes = (keys.named(table, name, where, "--columns") for name in columns[:2])
    value = _value_column(table, columns[2], where)
    time = times[0]
    if len(times) > 1 or keys.has_repeats(table, [time, *nodes]):
        table, time = with_time_column(table, times)
    return table, _Long(time, nodes, value)


def _named(table: pd.DataFrame, columns: list[Any], where: str) -> pd.Series:
    names = keys.node_names(table, columns)
    if (blank := is_blank(names)).any():
        raise InputError(
            f"{where}: {table.index.name or 'row'} {blank.idxmax()} has no node. Name it, or remove the row."
        )
    return names


def _as_indicator(cells: pd.Series) -> np.ndarray | None:
    """The column as numbers, if it holds only zeros, ones and blanks."""
    codes, distinct = pd.factorize(cells.mask(is_blank(cells, also_marks=True)))
    if not 0 < len(distinct) <= len(_ZERO_OR_ONE):
        return None
    numbers = [_ZERO_OR_ONE.get(str(each).strip().casefold()) for each in distinct]
    return None if None in numbers else np.array([*numbers, np.nan])[codes]


def _pivoted(wide: Wide, table: pd.DataFrame, long: _Long) -> None:
    where, names = wide.origin, _named(table, long.nodes, wide.origin)
    (rows, times), (columns, nodes) = keys.numbered(table[long.time]), keys.numbered(names)
    keys.require_compact(len(table), len(times), len(nodes), where)
    if (is_variant := (usual := keys.merged_spellings(rows, columns, nodes)) != np.arange(len(nodes))).any():
        wide.note(f": {listing(nodes[is_variant])} taken as another spelling of {listing(nodes[usual[is_variant]])}")
        merged, kept = pd.factorize(usual)
        columns, nodes = merged[columns], nodes[kept]
    is_absent = np.ones((len(times), len(nodes)), dtype=bool)
    is_absent[rows, columns] = False
    if is_absent.size - is_absent.sum() < len(table):
        at, others = (
            pd.Index(rows.astype(np.int64) * len(nodes) + columns).duplicated().argmax(),
            table.columns.drop([long.time, *long.nodes, long.value]),
        )
        labels = keys.label_columns(table, others)
        labels += [name for name in others if name not in labels and table[name].nunique() ** 2 < len(table)]
        keys.require_one_indicator(table, keys.telling_apart(table, [long.time, *long.nodes], labels), where)
        raise InputError(
            f"{where} has two rows for time {times[rows[at]]}, node '{nodes[columns[at]]}'. Keep one, or if those are "
            "the wrong columns, name the time, the node and the value: --columns A,B,C (columns=)."
        )
    values = table[long.value]
    cells = np.full((len(times), len(nodes)), np.nan)
    cells = cells if values.dtype.kind in "biuf" else cells.astype(object)
    cells[rows, columns] = values.to_numpy(dtype=cells.dtype, na_value=np.nan)
    wide.frame, wide.time_header = pd.DataFrame(cells, times, nodes, dtype=cells.dtype), str(long.time)
    if long.nodes != ["node"] or table.shape[1] > 3:
        node = "+".join(map(str, long.nodes))
        wide.note(f" was read as long: times in '{long.time}', nodes in '{node}', values in '{long.value}'")
    others = table.columns.drop([long.time, *long.nodes, long.value])
    for name in others:
        if (indicator := _as_indicator(table[name])) is not None:
            grid = np.full(cells.shape, np.nan)
            grid[rows, columns] = indicator
            wide.indicators[str(name)] = pd.DataFrame(grid, times, nodes)
    wide.leave_out([name for name in others if str(name) != current().treatment])
    wide.absent, wide.named_by = pd.DataFrame(is_absent, times, nodes), long.nodes
    found, wide.value_header = keys.other_names(table, others, columns), str(long.value)
    wide.aliases.append(pd.DataFrame({"": as_names(nodes), **found}))
    wide.other_names = {} if wide.layout.columns else found


def _header_times(table: pd.DataFrame, layout: Layout) -> dict[str, HeaderTimes]:
    """The times in the header, by prefix. Empty unless the nodes are in the rows."""
    runs = in_header(table.columns, fewest=1) if layout.nodes_in != "columns" else {}
    if layout.nodes_in == "rows":
        return runs or {"": HeaderTimes(list(range(1, table.shape[1])), table.columns[1:], NUMBERED)}
    if not runs:
        return {}
    first, share = table.iloc[:, 0], sum(len(each.places) for each in runs.values()) / table.shape[1]
    is_worded = first.astype(str).str.contains(r"\d").mean() < 0.5
    if next(iter(runs.values())).time_likeness == NUMBERED:
        return runs if is_worded and share > 0.5 and with_time_column(table)[1] is None else {}
    if share > 0.5 and not (time_named(table.iloc[:, :1]) and time_likeness(first)):
        return runs if time_likeness(first) < YEARLY else {}
    is_dated = any(each.time_likeness == DATED and len(each.places) > 2 for each in runs.values())
    return runs if (is_worded or is_dated) and with_time_column(table)[1] is None else {}


def _transposed(wide: Wide, table: pd.DataFrame, runs: dict[str, HeaderTimes], prefixes: list[str]) -> None:
    where, given = wide.origin, wide.layout.columns
    timed = {place for each in runs.values() for place in each.places}
    others = [name for place, name in enumerate(table.columns) if place not in timed]
    prefixed = pd.DataFrame({"prefix": list(runs)})
    prefix = keys.kept_rows(prefixed.assign(name=list(runs)), {"prefix": prefixes} if prefixes else {}, where)["name"]
    keys.require_one_indicator(prefixed, ["prefix"] if len(prefix) > 1 else [], where)
    run = runs[prefix.iloc[0]]
    if len(table) > 1 and is_blank(table.iloc[0, run.places]).all() and len(others) == 1:
        wide.note(f": the empty row {listing(table.iloc[:1, 0])} was taken as part of the header")
        table = table.iloc[1:]
    if not others:
        raise InputError(f"{where} has its times in the header, but no column of names. Add one.")
    if (is_other := margins.unnamed_rows(table[others], table.iloc[:, run.places])).any():
        wide.note(f": {counted(is_other.sum(), 'row')} of units or totals left out")
        table = table[~is_other]
    if given:
        nodes = [column for name in given for column in keys.named(table, name, where, "--columns")]
    elif table[others[0]].is_unique and not is_blank(table[others[0]]).any():
        nodes = others[:1]
    else:
        nodes = keys.node_columns(table, keys.label_columns(table, others) or others[:1], [], where)
    wide.frame = table.iloc[:, run.places].set_axis(run.labels, axis=1).set_axis(_named(table, nodes, where)).T
    wide.time_header, wide.named_by = prefix.iloc[0], nodes
    found = keys.other_names(table, others, np.arange(len(table)))
    wide.aliases.append(pd.DataFrame({"": as_names(wide.frame.columns), **found}))
    wide.other_names = {} if given else found
    named_by = f", named by '{'+'.join(map(str, nodes))}'" if len(others) > 1 else ""
    wide.note(f" has its times in the header, so each row was read as a node{named_by}")
    wide.leave_out([name for name in others if name not in nodes])


def _flattened(table: pd.DataFrame, wide: Wide) -> pd.DataFrame:
    """The table with a header of several levels reduced to one name for each column."""
    names = [str(name or f"level_{index}") for index, name in enumerate(table.columns.names)]
    levels = table.columns.to_frame(index=False, allow_duplicates=True).set_axis(names, axis=1)
    levels = keys.kept_rows(levels, wide.layout.where or {}, wide.origin)
    nodes = keys.node_columns(levels, list(levels.columns), [], wide.origin)
    wide.note(f" has several rows of headers, and the nodes were named by '{'+'.join(nodes)}'")
    return table.iloc[:, levels.index].set_axis(keys.node_names(levels, nodes), axis=1)


def _by_columns(wide: Wide, table: pd.DataFrame) -> bool:
    """Read a table whose times run down a column. Returns whether it is long."""
    where, columns, nodes_in = wide.origin, wide.layout.columns, wide.layout.nodes_in
    long = None
    if columns and len(columns) == 3 and nodes_in is None:
        table, long = _as_given(table, list(columns), where)
    elif columns:
        series = [_value_column(table, name, where) for name in columns[1:]]
        table, time = with_time_column(table, keys.named(table, columns[0], where, "--columns"))
        table = table[[time, *series]] if series else table
    elif wide.layout.variables:
        value = keys.named(table, wide.layout.variables[0], where, "--variables")[0]
        table, time = with_time_column(table)
        long = None if time is None else _of_many(table, time, where, value)
    else:
        table, time = with_time_column(table)
        rest = table.drop(columns=[name for name in table.columns if str(name) == current().treatment])
        if nodes_in is None and rest.shape[1] == 3:
            long = _of_three(rest, where)
        elif nodes_in is None and time is not None:
            long = _of_many(rest, time, where)
        if long and rest.shape != table.shape:  # so that later data are read alike
            roles = [str(long.time), "+".join(map(str, long.nodes)), str(long.value)]
            wide.layout = wide.layout._replace(columns=roles)
    wide.notes += table.attrs.get("undated", [])
    if long:
        _pivoted(wide, table, long)
        return True
    time = table.columns[0] if time is None else time
    wide.frame, wide.time_header = table.set_index(time), str(time)
    wide.frame.index = plain_index(wide.frame.index)
    return False


def _with_labels_as_columns(table: pd.DataFrame, layout: Layout) -> pd.DataFrame | None:
    """A DataFrame as a file would hold it. None if it is wide already, with its times in the index."""
    index, first = table.index, table.iloc[:, 0]
    if index.name is None and index.dtype.kind == "i" and (layout.nodes_in != "rows" or not are_numbers(first)):
        named = [name for name in time_named(table) if name != "T"]
        is_first = find_column(table.iloc[:, :1], *TIME_HEADERS, "unnamed: 0") is not None and first.name != "T"
        is_dated = any(time_likeness(table[name], name) > NUMBERED or table.shape[1] == 3 for name in named)
        is_coded = is_called(first.name, headers.CODE, r"id$") and table.shape[1] > 2  # then names may follow
        is_worded = not are_numbers(first) or (is_coded and not are_numbers(table.iloc[:, 1]) and not named)
        has_node = find_column(table, "node", "unique_id") is not None
        return table if layout.is_spelled_out or is_first or is_dated or is_worded or has_node else None
    if (
        index.nlevels > 1
        or is_called(index.name, headers.NODE)
        or layout.nodes_in == "rows"
        or not time_likeness(index)
    ):
        return table.reset_index(allow_duplicates=True)
    if layout.is_spelled_out or find_column(table, "node", "unique_id") is not None:
        return table.rename_axis(index.name or "time").reset_index(drop=index.name in table.columns)
    return None


def as_wide(table: pd.DataFrame, layout: Layout, is_file: bool) -> Wide:
    """A file's table has all its labels in columns. A DataFrame may have some in its index."""
    wide = Wide(table, origin(table, "The panel"), layout, notes=list(table.attrs.get("notes", [])))
    flat: pd.DataFrame | None = table
    if table.columns.nlevels > 1:
        wide.frame, flat = _flattened(table, wide), None
    elif not is_file:
        flat = _with_labels_as_columns(table, layout)
    is_by_row, is_long = flat is None, False
    if flat is None:
        wide.time_header = str(table.index.name or "")
    else:
        kept = dict(layout.where or {})
        prefixes = kept.pop("prefix", []) if "prefix" not in flat.columns else []
        flat = keys.kept_rows(flat, kept, wide.origin)
        if runs := _header_times(flat, layout):
            _transposed(wide, flat, runs, prefixes)
        else:
            is_long = _by_columns(wide, flat)
            is_by_row = not is_long
    if layout.fill is not None and not is_long:
        wide.layout = wide.layout._replace(fills_blanks=True)
    if is_by_row:
        _trim(wide)
    wide.frame = wide.frame.rename_axis(index="row", columns=None)
    wide.frame.attrs = table.attrs
    return wide


def _trim(wide: Wide) -> None:
    if sum(re.fullmatch(f"{MONTH}|q[1-4]", str(name).lower()) is not None for name in wide.frame.columns) in (4, 12):
        wide.warnings.append(
            f"{wide.origin} has a column for each part of the year, and each was read as a series. If they are one "
            "series, give it one row a month or quarter."
        )
    if (is_other := margins.other_rows(wide.frame)).any():
        wide.note(f": {counted(is_other.sum(), 'row')} without a time left out: {listing(wide.frame.index[is_other])}")
        wide.frame = wide.frame[~is_other]
    if (is_other := margins.other_columns(wide.frame)).any() and not is_other.all():
        wide.left_out = list(wide.frame.columns[is_other])
        wide.note(f": {listing(wide.left_out, 12)} left out, as times, codes or remarks and not series")
        wide.frame = wide.frame.loc[:, ~is_other]
