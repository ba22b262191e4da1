"""Turning a DataFrame, an array or an xarray object into a wide table of numbers, with parsed and sorted times."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.dialect import Layout, assuming
from spillover.data.errors import InputError, StatisticalWarning, counted, listing
from spillover.data.headers import TIME_HEADERS, is_called
from spillover.data.io import blanks, margins
from spillover.data.io.layouts import Wide
from spillover.data.io.variables import as_stacked
from spillover.data.labels import as_names, as_pandas, origin, unique_names
from spillover.data.time.calendar import on_grid, read_times

_LONGEST_TOTAL = 11  # characters in a name such as 'Grand total'; skipping longer ones saves a search for each


class TimedTable(NamedTuple):
    """A wide table with sorted, distinct times and distinct names. Its cells may still be text."""

    wide: Wide
    reading: str | None  # how its times were read, so that a few later labels can be read alike


def _from_xarray(data: Any) -> pd.DataFrame:
    if hasattr(data, "data_vars"):
        arrays = list(data.data_vars.values())
        data = arrays[0] if len(arrays) == 1 and arrays[0].ndim == 2 else data.to_dataarray("node").T
    if data.ndim != 2:
        raise InputError(f"An xarray panel needs two dimensions, time and node, not {listing(data.dims)}.")
    return (data.T if data.dims[1] in TIME_HEADERS else data).to_pandas()


def as_table(data: Any, where: str) -> pd.DataFrame:
    data = _from_xarray(data) if hasattr(data, "dims") else as_pandas(data)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("A panel is made from data in memory. To read a file, use read_panel.")
    try:
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"{where} must have two dimensions, times and nodes: {error}") from error
    frame.attrs = {"file": where} | getattr(data, "attrs", {})
    return frame


def with_parsed_times(
    data: Any, layout: Layout, where: str, irregular: bool, like: pd.Index | None = None
) -> TimedTable:
    """Make `data` wide, if it is not yet, and parse its times. Dates are aligned with the grid of those in `like`."""
    if not isinstance(data, Wide):
        table = as_table(data, origin(data, where))
        _require_cells(table, origin(data, where))
        if table.columns.nlevels == 1:
            unique_names(table.columns, origin(data, where))
        with assuming(missing_values=layout.missing_values):
            data = as_stacked(table, layout, is_file=False)
    wide, where = data, data.origin
    _require_cells(wide.frame, where)
    times, reading, note = read_times(wide.frame.index, where, wide.time_header)
    if note:
        wide.note(f": {note}" if note.startswith("the") else f": times such as '{wide.frame.index[0]}' were {note}")
    if not irregular and (is_moved := (stepped := on_grid(times, like)) != times).any():
        moved = listing(times[is_moved].astype(str), 3)
        wide.note(f": {counted(is_moved.sum(), 'row')} moved back to the regular grid, as after a holiday: {moved}")
        times = stepped
    if times.has_duplicates:
        raise InputError(
            f"{where} has more than one row for time {times[times.duplicated()].astype(str)[0]}. Keep one. If it is a "
            "long table, name its time, node and value (--columns A,B,C), or keep only those three columns. For "
            "several columns of values, use --variables."
        )
    names = unique_names(wide.frame.columns, where)

    def labelled(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.set_axis(names, axis=1).set_axis(times.rename("time")).sort_index()

    wide.frame = labelled(wide.frame)
    wide.indicators = {name: labelled(each) for name, each in wide.indicators.items()}
    wide.absent = None if wide.absent is None else labelled(wide.absent)
    for message in wide.warnings:
        warnings.warn(message, StatisticalWarning, stacklevel=3)
    return TimedTable(wide, reading)


def _require_cells(frame: pd.DataFrame, where: str) -> None:
    if frame.empty:
        raise InputError(f"{where} has no rows or no series. Give one row a time and one column a node.")


def numeric(frame: pd.DataFrame, wide: Wide) -> pd.DataFrame:
    """Some columns of `wide`, as numbers."""
    with assuming(missing_values=wide.layout.missing_values):
        return pd.DataFrame(blanks.numbers_of(frame, wide), frame.index, frame.columns, copy=False)


def totals(frame: pd.DataFrame, where: str, notes: list[str]) -> pd.Index:
    """The series to leave out because it is called a total and is the sum of the others. Either alone gets a note."""
    place = margins.sum_of_others(frame.to_numpy())
    is_called_so = np.array([len(name) <= _LONGEST_TOTAL and is_called(name, headers.TOTAL) for name in frame.columns])
    if place is not None and is_called_so[place]:
        notes.append(f"{where}: '{frame.columns[place]}' is the sum of the other series, and was left out.")
        return frame.columns[[place]]
    if place is not None:
        is_called_so[place] = True
    if is_called_so.any():
        notes.append(
            f"{where}: {listing(frame.columns[is_called_so])} seems to be a total of the other series, and was kept. "
            "If it is, leave it out (--exclude)."
        )
    return as_names([])
