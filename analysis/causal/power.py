"""Before an experiment: the smallest effect that a counterfactual could detect."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillover.analysis.causal.counterfactual import Counterfactual, counterfactual
from spillover.analysis.causal.pooling import ring_name
from spillover.data.errors import InputError, StatisticalWarning, listing, require_level, require_whole
from spillover.data.panel import Panel
from spillover.models.counterfactual.synthetic_control import SyntheticControl

_REHEARSALS = 3  # windows; each earlier one learns from less, and so says less of the real analysis
_FEWEST_STEPS = 8  # to learn from, below which the intervals are mostly the prior's


def _averages(study: Counterfactual) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The table's rows, with their observed and their (sample, row) counterfactual values per time step."""
    sums, is_treated = study._by_series("original", study._affected), study._nodes.isin(study.treated)
    if not (counts := sums.counts[is_treated]).all():
        raise InputError(
            f"{listing(study.treated[counts == 0])} has no values from {study.times.astype(str)[0]} to "
            f"{study.times.astype(str)[-1]}, where the analysis is rehearsed. End the panel before that."
        )
    values = np.vstack([sums.observed, sums.untreated])[:, is_treated] / counts
    pooled = []
    if len(study.treated) > 1:
        pooled.append("total")
        values = np.column_stack([values, values.sum(axis=1)])
    if study._model.reach:
        rings = study._by_ring("original", "all")
        averages = np.vstack([rings.observed, rings.untreated]) / np.where(rings.counts > 0, rings.counts, np.nan)
        pooled += map(ring_name, range(study._model.reach + 1))
        values = np.column_stack([values, averages[:, :-1]])
    names = [f"{name} (series)" if name in pooled else name for name in study.treated]
    return names + pooled, values[0], values[1:]


def detectable_effect(
    panel: Panel | Any,
    *,
    treated: Sequence[str],
    rows: int,
    exposure_hops: int = 0,
    offset: str | None = None,
    level: float = 0.9,
    power: float = 0.8,
    seed: int = 0,
) -> pd.DataFrame:
    """The smallest lasting rise that `counterfactual` would find, from the data so far.

    It rehearses the analysis on up to three windows at the end of the panel, in which nothing was done. Each learns
    from fewer time steps than the real one will, so the answer errs on the large side.

    Parameters
    ----------
    panel
        The data before the experiment, as a `Panel` or anything that makes one.
    treated
        The series that will be treated. All the others are controls.
    rows
        The experiment's length.
    exposure_hops, offset
        As for `SyntheticControl`.
    level
        An effect is found if the interval of this probability, for its sum, lies above zero.
    power
        The chance with which it must be found.
    seed
        Makes the result repeatable.

    Returns
    -------
    pandas.DataFrame
        By treated series, and with several a last row ``total``: the effect per time step, ``per_row``, in the
        original units; that as a fraction, ``relative``; and ``false_alarms`` among the ``rehearsals``. With
        `exposure_hops` the rows ``direct``, ``hop 1``, ... follow, which are per node.
    """
    panel = panel if isinstance(panel, Panel) else Panel(panel)
    require_whole("rows", rows, 1)
    require_level(level)
    if not 0.5 <= power < 1:
        raise InputError(f"power must lie in [0.5, 1), such as 0.8, not {power!r}.")
    length = len(panel.times)
    if length - rows < _FEWEST_STEPS:
        raise InputError(
            f"Rehearsing {rows} time steps needs {rows + _FEWEST_STEPS}, and the panel has {length}. Give more data."
        )
    # Earlier windows are used only while they leave most of the data to learn from.
    ends = range(length, rows + max(_FEWEST_STEPS, 2 * (length - rows) // 3) - 1, -max(rows // 2, 1))[:_REHEARSALS]
    model = SyntheticControl(exposure_hops=exposure_hops, offset=offset)
    sizes, shares, alarms = [], [], []
    for end in ends:
        with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
            options = {"treated": treated, "at": panel.times[end - rows], "seed": seed, "progress": False}
            study = counterfactual(model, panel.head(end), **options)
        names, observed, untreated = _averages(study)
        lower, upper, low, median = np.quantile(untreated, [(1 - level) / 2, (1 + level) / 2, 1 - power, 0.5], axis=0)
        sizes.append(upper - low)
        shares.append((upper - low) / np.where(lower > 0, median, np.nan))
        alarms.append((observed < lower) | (observed > upper))
    table = {
        "per_row": np.ma.masked_invalid(sizes).mean(axis=0).filled(np.nan),
        "relative": np.ma.masked_invalid(shares).mean(axis=0).filled(np.nan),
        "false_alarms": np.sum(alarms, axis=0),
        "rehearsals": np.isfinite(sizes).sum(axis=0),
    }
    return pd.DataFrame(table, pd.Index(names, name="node"))
