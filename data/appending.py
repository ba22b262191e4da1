"""Checking later observations against a panel's series, and joining the two."""

import numpy as np
import pandas as pd

from spillover.data.assembly import on_calendar
from spillover.data.errors import InputError, listing
from spillover.data.io import frames
from spillover.data.io.layouts import Wide
from spillover.data.labels import ROUNDING, locate, unique_names
from spillover.data.series import MultivariateSeries
from spillover.data.time.calendar import comparable


def joined(
    series: MultivariateSeries, later: Wide, excluded: pd.Index, notes: list[str]
) -> tuple[np.ndarray, pd.Index]:
    """The values on the original scale and their times, old and new together. Any overlap must match."""
    where, fill, nodes, last = later.origin, later.layout.fill, series.nodes, series.times[-1]
    frame = frames.numeric(later.frame.drop(columns=excluded, errors="ignore"), where)
    frame.columns = unique_names(nodes[locate(frame.columns, nodes, where, notes)], where)
    frame.index = comparable(frame.index, series.times, where)
    _require_matching(series, frame[frame.index <= last], where)
    frame = frame[frame.index > last]
    if frame.empty:
        raise InputError(f"{where}: no time step is later than the last one fitted, {series.times.astype(str)[-1]}.")
    if len(absent := nodes.difference(frame.columns)):
        notes.append(f"{where}: no column for {listing(absent)}; taken as {'missing' if fill is None else fill}.")
    times = series.calendar.without_gaps(series.original_times.append(frame.index), where)
    frame = frame.reindex(columns=nodes, fill_value=np.nan if fill is None else fill)
    return np.vstack([series.original, on_calendar(frame, times[len(series.original) :], fill, notes)]), times


def _require_matching(series: MultivariateSeries, overlap: pd.DataFrame, where: str) -> None:
    positions = series.original_times.get_indexer(overlap.index)
    if (positions < 0).any():
        time = overlap.index.astype(str)[positions.argmin()]
        raise InputError(f"{where}: time {time} is neither a fitted time step nor a later one. Remove it.")
    old, new = series.original[np.ix_(positions, series.nodes.get_indexer(overlap.columns))], overlap.to_numpy()
    if (differs := ~np.isclose(old, new, rtol=ROUNDING, atol=0, equal_nan=True)).any():
        row, column = np.argwhere(differs)[0]
        raise InputError(
            f"{where}: time {overlap.index.astype(str)[row]}, column '{overlap.columns[column]}' holds "
            f"{new[row, column]:g}, but {old[row, column]:g} was fitted. To revise the past, fit again."
        )
