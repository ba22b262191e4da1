"""Exponential smoothing, over time or within each phase of a season, and other one-sided summaries of a series."""

import math

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel

# A spike or a shift is a change of over so many times the largest before it, once `_FEWEST_CHANGES` have been seen.
# Lower values would catch more of them, and take more of a series' own behaviour for one.
_SPIKE = 10.0
_SHIFT = 4.0
_FEWEST_CHANGES = 12
_AFTER_SHIFT = 1.5  # multiplies the largest change, so that jumps which keep coming soon count as usual
_TRIAL_STEPS = 24  # after which a shift is taken to have lasted


@kernel
def _exponential_means(values: Array, previous: Array, decay: float) -> Array:
    means, weights = np.full(values.shape, np.nan), np.zeros(values.shape)
    for t in range(len(values)):
        before = previous[t]
        for i in range(values.shape[1]):
            if before >= 0:
                means[t, i] = means[before, i]
                weights[t, i] = decay * weights[before, i]
            if math.isnan(values[t, i]):
                continue
            weights[t, i] += 1
            if math.isnan(means[t, i]):
                means[t, i] = values[t, i]
            else:
                means[t, i] += (values[t, i] - means[t, i]) / weights[t, i]
    return means


def exponential_means(values: Array, decay: float, previous: Array | None = None) -> Array:
    """The exponentially weighted mean of each column of (T, N) `values` up to each time step, leaving out NaN.

    `previous` gives each time step's predecessor, or -1 for none; by default it is t - 1. Each step back along that
    chain multiplies the weight by `decay`.
    """
    chain = np.arange(len(values)) - 1 if previous is None else previous[: len(values)]
    return _exponential_means(np.array(values, dtype=float, order="C"), np.array(chain, dtype=np.int64), decay)


@kernel
def jumps(values: Array, least: float) -> tuple[Array, Array]:
    """Find the spikes and the level shifts: changes far larger than any earlier one in their series, or than `least`.

    A spike is passed over. The observation after it is always accepted, so a very large shift is seen one step late.
    The second result is 1 at a shift, and -1 where the series soon undoes more than half of its latest.
    """
    is_spike, shifts = np.zeros(values.shape, dtype=np.bool_), np.zeros(values.shape, dtype=np.int8)
    for i in range(values.shape[1]):
        last, largest, changes, was_spike = math.nan, 0.0, 0, False
        before, after, deadline = 0.0, 0.0, -1
        for t, value in enumerate(values[:, i]):
            if math.isnan(value):
                continue
            change, is_judged = abs(value - last), changes >= _FEWEST_CHANGES
            is_spike[t, i] = was_spike = is_judged and not was_spike and change > _SPIKE * largest
            if was_spike:
                continue
            if t <= deadline and abs(value - before) < abs(value - after):
                shifts[t, i], deadline = -1, -1
                largest = max(largest, abs(after - before))
            elif is_judged and change > _SHIFT * max(largest, least):
                shifts[t, i], before, after, deadline = 1, last, value, t + _TRIAL_STEPS
                largest *= _AFTER_SHIFT
            elif change > largest:
                largest = change
            changes += change > 0
            last = value
    return is_spike, shifts


def lagged(values: Array, n_steps: int) -> Array:
    """The values `n_steps` time steps earlier, with the first value repeated before the start."""
    return values[np.maximum(np.arange(len(values)) - n_steps, 0)]


def means_around(values: Array, centres: Array, reach: int) -> Array:
    """For each time t, the mean of the values within `reach` of `centres[t]`; NaN where the centre is -1.

    The window shrinks on both sides so that it includes nothing after t.
    """
    middle = np.maximum(centres, 0)
    if reach:
        sums = np.vstack([np.zeros(values.shape[1]), values.cumsum(axis=0)])
        half = np.minimum(reach, np.minimum(np.arange(len(values)) - middle, middle))
        means = (sums[middle + half + 1] - sums[middle - half]) / (2 * half + 1)[:, None]
    else:
        means = values[middle]
    return np.where((centres >= 0)[:, None], means, np.nan)
