"""A table with several variables, made wide: each variable is read as a panel of its own, and they are joined.

The variables are either columns of a long table, or the labels in one column, which tells each row's variable.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import pandas as pd

from spillover.data.dialect import Layout
from spillover.data.errors import InputError, listing, with_near_matches
from spillover.data.io import keys
from spillover.data.io.layouts import Wide, as_wide
from spillover.data.labels import as_names, header_key, origin
from spillover.data.variables import Variables

_OPTION = "--variables (variables=)"


def as_stacked(table: pd.DataFrame, layout: Layout, is_file: bool) -> Wide:
    """`as_wide`, with a series for each node and variable if the layout names several."""
    if not layout.variables:
        return as_wide(table, layout, is_file)
    if table.columns.nlevels > 1:
        raise InputError(f"{origin(table, 'The panel')} has several rows of headers. {_OPTION} needs a long table.")
    names = list(layout.variables)
    if not is_file and table.index.nlevels > 1:
        table = table.reset_index(allow_duplicates=True)
    headers = set(map(header_key, table.columns))
    if all(header_key(name) in headers for name in names):
        parts = [_from_column(table, name, layout, is_file) for name in names]
    else:
        column = _column_of_labels(table, names)
        wheres = [dict(layout.where or {}) | {str(column): [name]} for name in names]
        parts = [as_wide(table, layout._replace(where=each, variables=None), is_file) for each in wheres]
    joined = _joined(parts, Variables.of(names)) if len(parts) > 1 else parts[0]
    joined.layout = layout._replace(fills_blanks=joined.layout.fills_blanks)
    return joined


def _from_column(table: pd.DataFrame, name: str, layout: Layout, is_file: bool) -> Wide:
    where = origin(table, "The panel")
    if layout.columns and len(layout.columns) != 2:
        raise InputError(
            f"{where}: the variables are its columns of values, so --columns (columns=) names only the time and the "
            f"node, and not {listing(layout.columns)}."
        )
    others = [keys.named(table, each, where, _OPTION)[0] for each in layout.variables or () if each != name]
    own = layout._replace(columns=layout.columns and [*layout.columns, name], variables=[name])
    wide = as_wide(table.drop(columns=others), own, is_file)
    if wide.absent is None:
        raise InputError(
            f"{where} was not found to be a long table, with a row for each time and node, which {_OPTION} needs. If "
            "it is one, name its time and its node: --columns A,B (columns=)."
        )
    return wide


def _column_of_labels(table: pd.DataFrame, names: list[str]) -> Any:
    """The one that holds all the variables' names."""
    where = origin(table, "The panel")
    held = {column: as_names(table[column].unique()) for column in keys.label_columns(table, list(table.columns))}
    found = [column for column, labels in held.items() if set(names) <= set(labels)]
    if len(found) > 1:
        raise InputError(f"{where} has {listing(names)} in each of the columns {listing(found)}. Keep one of those.")
    if found:
        return found[0]
    known = max([as_names(table.columns), *held.values()], key=lambda labels: labels.isin(names).sum())
    unknown = [name for name in names if name not in known]
    raise InputError(
        f"{where} has no variable {with_near_matches(unknown, known)}. The variables are columns of a long table, or "
        f"labels in one of its columns. Correct {_OPTION}."
    )


def _joined(parts: list[Wide], variables: Variables) -> Wide:
    """On all the times and nodes that any of them has."""
    first = parts[0]
    for each in parts:
        if not (each.frame.index.is_unique and each.frame.columns.is_unique):
            raise InputError(f"{first.origin} has two rows for one time, node and variable. Keep one.")
    times, nodes = (
        reduce(lambda one, other: one.append(other).unique(), [each.frame.axes[axis] for each in parts])
        for axis in (0, 1)
    )
    series = variables.series_of(as_names(nodes))

    def stacked(frames: list[Any], **options: Any) -> pd.DataFrame:
        whole = [each.reindex(index=times, columns=nodes, **options) for each in frames]
        return pd.concat(whole, axis=1).set_axis(series, axis=1)

    frame = stacked([each.frame for each in parts])
    frame.attrs = first.frame.attrs
    has_all = len(nodes) == first.frame.shape[1]
    return replace(
        first,
        frame=frame,
        notes=list(dict.fromkeys(note for each in parts for note in each.notes)),
        warnings=list(dict.fromkeys(warning for each in parts for warning in each.warnings)),
        indicators={},
        absent=None if first.absent is None else stacked([each.absent for each in parts], fill_value=True),
        other_names={key: variables.series_of(each) for key, each in first.other_names.items() if has_all},
    )


def one_variable(wide: Wide, variables: Variables, block: slice) -> Wide:
    """A block of its series under their nodes' names. The two share their notes and problems."""
    nodes = variables.nodes_of(wide.frame.columns)
    return replace(
        wide,
        frame=wide.frame.iloc[:, block].set_axis(nodes, axis=1),
        absent=None if wide.absent is None else wide.absent.iloc[:, block].set_axis(nodes, axis=1),
        other_names={key: variables.nodes_of(each) for key, each in wide.other_names.items()},
    )
