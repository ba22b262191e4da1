"""A 0/1 treatment indicator, read into each treated series' first and last treated time."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.dialect import Layout
from spillover.data.errors import InputError, listing
from spillover.data.io.frames import as_table, numeric, with_parsed_times
from spillover.data.io.layouts import as_wide
from spillover.data.labels import locate, origin, positions_of
from spillover.data.panel import Panel
from spillover.data.readers import read_keyed
from spillover.data.time.calendar import comparable


def _of_table(source: Any, panel: Panel) -> np.ndarray:
    """A table like a panel, wide or long. It may leave out the series that are never treated."""
    if isinstance(source, np.ndarray):
        if source.shape != panel.original.shape:
            raise InputError(f"A treatment array needs the panel's shape, {panel.original.shape}, not {source.shape}.")
        return source.astype(float)
    is_file = isinstance(source, str | os.PathLike)
    table = read_keyed(source) if is_file else as_table(source, "The treatment")
    where = origin(table, "The treatment")
    wide = as_wide(table, Layout(), is_file)
    wide.warnings.clear()  # they are about counts
    frame = with_parsed_times(wide, Layout(), where, panel.calendar.is_irregular, panel.times).wide.frame
    frame = numeric(frame.loc[:, positions_of(frame.columns, panel.excluded) < 0], wide)
    frame = frame.set_axis(comparable(frame.index, panel.original_times, where))
    if (frame.loc[frame.index < panel.original_times[0]] == 1).any(axis=None):
        raise InputError(f"{where} has a treatment before the panel starts. Exclude that series, or give earlier data.")
    found = np.zeros(panel.original.shape)
    found[:, locate(frame.columns, panel.nodes, where, [])] = frame.reindex(panel.original_times)
    return found if (frame == 0).any(axis=None) else np.nan_to_num(found)  # then it lists only the treated


def _indicator(treatment: Any, panel: Panel) -> np.ndarray:
    """(T, N) over the panel's original time steps."""
    if isinstance(treatment, str):
        if (found := panel._indicator(treatment)) is not None:
            return found
        if not Path(treatment).exists():
            known = [*panel._indicators, *panel.covariates]
            raise InputError(
                f"The treatment '{treatment}' is neither a column of zeros and ones in a long panel, nor a covariate, "
                f"nor a file.{f' The panel has {listing(known)}.' if known else ''}"
            )
    return _of_table(treatment, panel)


def spells(treatment: Any, panel: Panel) -> dict[str, Any]:
    """The options `at` and `until`. Where an observation is missing, its indicator may be too."""
    given, labels = _indicator(treatment, panel), panel.original_times.astype(str)
    is_treated = (given == 1).any(axis=0)
    is_wrong = np.where(np.isnan(given), is_treated & ~np.isnan(panel.original), (given != 0) & (given != 1))
    if is_wrong.any():
        step, node = np.argwhere(is_wrong)[0]
        value = "missing" if np.isnan(given[step, node]) else f"{given[step, node]:g}"
        raise InputError(f"The treatment of '{panel.nodes[node]}' at {labels[step]} is {value}. It must be 0 or 1.")
    if not is_treated.any():
        raise InputError("The treatment is never 1, so no series was treated. Check the column.")
    filled = pd.DataFrame(given).ffill().to_numpy() == 1
    at, until = {}, {}
    for node in np.flatnonzero(is_treated):
        name, steps = panel.nodes[node], np.flatnonzero(filled[:, node])
        if steps[0] <= panel.transform.steps_lost:
            raise InputError(f"'{name}' is treated from the start, so nothing shows it untreated. Exclude it.")
        if len(pauses := np.flatnonzero(np.diff(steps) > 1)):
            raise InputError(
                f"'{name}' is treated again at {labels[steps[pauses[0] + 1]]}, after a pause. A series may have one "
                "spell: mark the pause as treated, or end the panel before the second."
            )
        at[name] = labels[steps[0]]
        if steps[-1] < len(labels) - 1:
            until[name] = labels[steps[-1]]
    return {"at": at, "until": until or None}
