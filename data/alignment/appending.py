"""Checking later observations against a panel's series, and joining the two."""

import numpy as np
import pandas as pd

from spillover.data.alignment.assembly import on_calendar
from spillover.data.errors import InputError, counted, listing
from spillover.data.io import frames
from spillover.data.io.layouts import Wide
from spillover.data.labels import ROUNDING, locate, unique_names
from spillover.data.series import MultivariateSeries, Reports
from spillover.data.time.calendar import comparable


def joined(series: MultivariateSeries, later: Wide, excluded: pd.Index) -> Reports:
    """The reported values, old and new together. Any overlap must match, but replaces incomplete time steps."""
    where, fill, nodes, notes = later.origin, later.layout.fill, series.nodes, later.notes
    old, old_times = series.reports
    later.name_like([nodes.append(excluded)])
    frame = frames.numeric(later.frame.drop(columns=excluded, errors="ignore"), later)
    frame.columns = unique_names(nodes[locate(frame.columns, nodes, where, notes)], where)
    frame.index = comparable(frame.index, series.times, where)
    old = _revised(series, frame[frame.index <= old_times[-1]], where)
    if not (frame.index > old_times[-1 - series.incomplete]).any():
        raise InputError(f"{where}: no time step is later than the last one fitted, {series.times.astype(str)[-1]}.")
    frame = frame[frame.index > old_times[-1]]
    if len(absent := nodes.difference(frame.columns)):
        notes.append(f"{where}: no column for {listing(absent)}; taken as {'missing' if fill is None else fill}.")
    times = series.calendar.without_gaps(old_times.append(frame.index), where)
    frame = frame.reindex(columns=nodes, fill_value=np.nan if fill is None else fill)
    values = np.vstack([old, on_calendar(frame, times[len(old) :], fill, notes)])
    if series.is_cumulative and len(frame) and np.mean(2 * frame.to_numpy()[0] < old[-1]) > 0.5:
        later.warnings.append(
            f"{where}: most series fall to less than half of their last running total. The panel is cumulative, so "
            "if these are new counts, update the earlier fit with running totals instead."
        )
    return Reports(unfilled_totals(values, fill, notes) if series.is_cumulative else values, times)


def unfilled_totals(totals: np.ndarray, fill: float | None, notes: list[str]) -> np.ndarray:
    """Running totals that are filled only before they begin. A later gap would count the whole total twice."""
    if fill is None or not (is_gap := (totals == fill) & (np.fmax.accumulate(totals) > fill)).any():
        return totals
    notes.append(f"{counted(int(is_gap.sum()), 'running total')} would fall back to {fill:g}, and stayed missing.")
    return np.where(is_gap, np.nan, totals)


def _revised(series: MultivariateSeries, overlap: pd.DataFrame, where: str) -> np.ndarray:
    values, times = series.reports
    positions = times.get_indexer(overlap.index)
    if (positions < 0).any():
        time = overlap.index.astype(str)[positions.argmin()]
        raise InputError(f"{where}: time {time} is neither a fitted time step nor a later one. Remove it.")
    cells = np.ix_(positions, series.nodes.get_indexer(overlap.columns))
    old, new = values[cells], overlap.to_numpy()
    is_open = (positions >= len(times) - series.incomplete)[:, None]
    differs = ~np.isclose(old, new, rtol=ROUNDING, atol=0, equal_nan=True) & ~is_open
    if series.is_cumulative:  # a gap among the totals is filled again on reading
        differs &= ~(np.isnan(old) & (new == 0))
    if differs.any():
        row, column = np.argwhere(differs)[0]
        raise InputError(
            f"{where}: time {overlap.index.astype(str)[row]}, column '{overlap.columns[column]}' holds "
            f"{new[row, column]:g}, but {old[row, column]:g} was fitted. To revise the past, fit again."
        )
    values = values.copy()
    values[cells] = np.where(is_open, new, old)
    return values
