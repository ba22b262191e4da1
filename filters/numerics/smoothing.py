"""Exponential smoothing, over time or within each phase of a season, and other one-sided summaries of a series."""

import math

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel

# A spike is a change of over `_SPIKE` times the largest before it, once `_FEWEST_CHANGES` have been seen. Lower values
# would catch more recording errors, and discard more real jumps.
_SPIKE = 10.0
_FEWEST_CHANGES = 12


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
def spikes(values: Array) -> Array:
    """Flag each observation whose change from the last is many times larger than any earlier change in its series.

    The observation after a spike is always accepted, so a shift in level costs one time step.
    """
    is_spike = np.zeros(values.shape, dtype=np.bool_)
    for i in range(values.shape[1]):
        last, largest, changes, was_spike = math.nan, 0.0, 0, False
        for t in range(len(values)):
            if math.isnan(values[t, i]):
                continue
            change = abs(values[t, i] - last)
            was_spike = not was_spike and changes >= _FEWEST_CHANGES and change > _SPIKE * largest
            is_spike[t, i] = was_spike
            if not was_spike:
                last = values[t, i]
                if change > 0:
                    largest, changes = max(largest, change), changes + 1
    return is_spike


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
