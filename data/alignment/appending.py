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


def joined(series: MultivariateSeries, later: Wide, excluded: pd.Index, revise: bool) -> Reports:
    """The reported values, old and new together. An overlap replaces incomplete time steps, and any other if it may
    `revise` them. Otherwise it must match."""
    where, fill, nodes, notes = later.origin, later.layout.fill, series.nodes, later.notes
    old, old_times = series.reports
    later.name_like([nodes.append(excluded)])
    frame = frames.numeric(later.frame.drop(columns=excluded, errors="ignore"), later)
    # A long table says nothing of a value that it has no row for, unless such values are filled.
    is_silent = np.zeros(frame.shape, dtype=bool)
    if revise and later.absent is not None and fill is None:
        is_silent = later.absent[frame.columns].to_numpy()
    frame.columns = unique_names(nodes[locate(frame.columns, nodes, where, notes)], where)
    frame.index = comparable(frame.index, series.times, where)
    is_overlap = frame.index <= old_times[-1]
    old = _revised(series, frame[is_overlap], is_silent[is_overlap], revise, where)
    if not (revise or (frame.index > old_times[-1 - series.incomplete]).any()):
        raise InputError(f"{where}: no time step is later than the last one fitted, {series.times.astype(str)[-1]}.")
    frame = frame[frame.index > old_times[-1]]
    if len(frame) and len(absent := nodes.difference(frame.columns)):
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


def _revised(
    series: MultivariateSeries, overlap: pd.DataFrame, is_silent: np.ndarray, revise: bool, where: str
) -> np.ndarray:
    values, times = series.reports
    positions = times.get_indexer(overlap.index)
    if (positions < 0).any():
        time = overlap.index.astype(str)[positions.argmin()]
        raise InputError(f"{where}: time {time} is neither a fitted time step nor a later one. Remove it.")
    cells = np.ix_(positions, series.nodes.get_indexer(overlap.columns))
    old, new = values[cells], overlap.to_numpy()
    is_open = (positions >= len(times) - series.incomplete)[:, None] | revise
    differs = _differ(old, new) & ~is_open
    if series.is_cumulative:  # a gap among the totals is filled again on reading
        differs &= ~(np.isnan(old) & (new == 0))
    if differs.any():
        row, column = np.argwhere(differs)[0]
        raise InputError(
            f"{where}: time {overlap.index.astype(str)[row]}, column '{overlap.columns[column]}' holds "
            f"{new[row, column]:g}, but {old[row, column]:g} was fitted. To revise the past, pass "
            "`revise=True`, which fits again."
        )
    values = values.copy()
    values[cells] = np.where(is_open & ~is_silent, new, old)
    return values


def _differ(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return ~np.isclose(old, new, rtol=ROUNDING, atol=0, equal_nan=True)


def revisions(before: MultivariateSeries, after: MultivariateSeries) -> str:
    """How many of the earlier reports changed, in words."""
    old, times = before.reports
    new = after.reports.values[: len(old)]
    steps, nodes = np.nonzero(is_changed := _differ(old, new))
    added = counted(len(after.reports.times) - len(times), "time step")
    if not len(steps):
        return f"The update changed no earlier value, and added {added}."
    labels = times.astype(str)
    sentence = (
        f"The update changed {counted(len(steps), 'earlier value')} of {counted(len(set(nodes)), 'series')}, "
        f"back to {labels[steps[0]]}, and added {added}."
    )
    if (sizes := np.nan_to_num(np.abs(new - old)) * is_changed).any():
        step, node = np.unravel_index(sizes.argmax(), sizes.shape)
        sentence += (
            f" The largest change is to '{before.nodes[node]}' at {labels[step]}, from {old[step, node]:,.10g} to "
            f"{new[step, node]:,.10g}."
        )
    if withdrawn := int((is_changed & np.isnan(new)).sum()):
        sentence += f" It left {counted(withdrawn, 'value')} blank, and so missing."
    return sentence
