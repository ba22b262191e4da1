"""Filling the gaps of a (T, N) panel where a complete one is needed, as for regressors or principal components.

    carried_forward     from earlier values alone, so that a forecast sees nothing of the future
    by_two_way_means    from node and time means, for series that keep to their level
    interpolated        from both ends of a gap, for series that trend

None of these enters a likelihood as an observation.
"""

from typing import Any

import numpy as np

from spillover.filters.numerics.regressions import NodeRegressions
from spillover.filters.numerics.smoothing import exponential_means


def first_observed(values: np.ndarray) -> np.ndarray:
    """(N,), NaN for a series that is never observed."""
    return values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]


def carried_forward(values: np.ndarray, default: Any, decay: float = 0.0) -> np.ndarray:
    """A gap takes its series' exponentially weighted mean so far, which at a `decay` of zero is its last value. Before
    a series starts, it takes the `default`."""
    recent = exponential_means(values, decay)
    return np.where(np.isnan(values), np.where(np.isnan(recent), default, recent), values)


def by_two_way_means(values: np.ndarray) -> np.ndarray:
    """A gap takes its node's mean plus its time step's mean deviation."""
    seen = ~np.isnan(values)
    if seen.all():
        return values
    means = NodeRegressions(values[:, None][:, :0], seen).coefficients(np.nan_to_num(values))[0]
    common = np.nansum(values - means, axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    return np.where(seen, values, means + common)


def interpolated(values: np.ndarray) -> np.ndarray:
    """Across a gap a series follows the others' mean change, plus a straight line that joins the gap's ends."""
    if not np.isnan(values).any():
        return values
    changes = np.ma.masked_invalid(np.diff(values, axis=0))
    sizes = np.ma.masked_equal(np.sqrt((changes**2).mean(axis=0)), 0)
    common = np.append(0, (changes / sizes).mean(axis=1).filled(0).cumsum())
    steps = np.ma.array(np.diff(common)[:, None] * np.ones(changes.shape), mask=np.ma.getmaskarray(changes))
    loadings = ((changes * steps).sum(axis=0) / (steps**2).sum(axis=0)).filled(0)
    filled, times = values.copy(), np.arange(len(values))
    for node in np.flatnonzero(np.isnan(values).any(axis=0)):
        seen, shared = ~np.isnan(values[:, node]), loadings[node] * common
        filled[:, node] = shared + np.interp(times, times[seen], (values[:, node] - shared)[seen])
    return filled
