"""The event study: the treated series' average effect by time since each one's own start.

The leads are held out. The whole analysis runs again with every start moved back, so the time steps just before a start
are predicted without being seen. Leads that were fitted would be near zero by construction, and could not show a trend.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.analysis.causal.outcomes import LEFT_OUT, Sums, interval
from spillover.analysis.causal.pooling import PooledEffects
from spillover.data.errors import InputError, counted, require_whole

_MOST_LEADS = 10  # by default; each one leaves the leads less to learn from than the effects have
_FEWEST_STEPS = 5  # that the leads' analysis must have left to learn from
_LEAD_SHARE = 4  # by default the leads take at most one in so many of the pre-period's time steps


class Leads(NamedTuple):
    by_time: Sums  # from the earliest
    average: np.ndarray  # (sample,) over them all


def _has_levels(study: PooledEffects, count: int) -> bool:
    """Under differencing, whether each series was observed just before its start, when that is moved back so far."""
    panel, series = study.fit.panel, np.flatnonzero(study._is_affected)
    if not panel.transform.steps_lost or study._own_scale() != "original":
        return True
    return not np.isnan(panel.original[study._posterior.starts[series] - count, series]).any()


def number_of_leads(study: PooledEffects, asked: int | None) -> int:
    panel, first = study.fit.panel, study._first
    # A series that starts late must keep something to learn from too.
    seen = (~np.isnan(panel.values[:first])).cumsum(axis=0).min(axis=1)
    most = max(int((seen >= _FEWEST_STEPS).sum()) - 1, 0)
    if asked is None:
        counts = range(min(_MOST_LEADS, first // _LEAD_SHARE, most), 0, -1)
        return next((count for count in counts if _has_levels(study, count)), 0)
    require_whole("`leads`", asked, 0)
    if asked > most:
        raise InputError(f"Holding out {counted(asked, 'lead')} leaves too little to learn from. Take at most {most}.")
    return asked


def held_out(study: PooledEffects, backdated: PooledEffects, scale: str) -> Leads:
    """A lead at which its series was exposed to an earlier start is left out."""
    count = study._first - backdated._first
    steps = np.arange(backdated._first, len(backdated.fit.panel.times))[:, None]
    onsets = study._posterior.starts[backdated._is_affected]
    times = backdated._event_times
    if scale == "original" == study._own_scale() and backdated._own_scale() != scale:
        raise InputError("A series is missing just before the first lead, so it has no level there. Change `leads`.")
    sums = backdated._sums(scale, np.where((times >= 0) & (times < count) & (steps < onsets), times, LEFT_OUT), count)
    return Leads(sums, np.nansum(sums.effects, axis=1) / (sums.counts.sum() or np.nan))


def table(study: PooledEffects, leads: Leads | None, scale: str, level: float) -> pd.DataFrame:
    length = len(study.times)
    sums = study._sums(scale, study._event_times, length)
    sums = sums if leads is None else leads.by_time.joined(sums)
    index = pd.RangeIndex(length - len(sums.counts), length, name="event_time")
    return pd.DataFrame(interval(sums.averages, level) | {"nodes": sums.nodes}, index)
