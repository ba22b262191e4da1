"""Exponential smoothing, along the rows or along each phase of a season."""

import math

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel

_SPIKE, _FEWEST_CHANGES = 10.0, 12


@kernel
def _faded_means(values: Array, previous: Array, fade: float) -> Array:
    means, weights = np.full(values.shape, np.nan), np.zeros(values.shape)
    for t in range(len(values)):
        before = previous[t]
        for i in range(values.shape[1]):
            if before >= 0:
                means[t, i] = means[before, i]
                weights[t, i] = fade * weights[before, i]
            if math.isnan(values[t, i]):
                continue
            weights[t, i] += 1
            if math.isnan(means[t, i]):
                means[t, i] = values[t, i]
            else:
                means[t, i] += (values[t, i] - means[t, i]) / weights[t, i]
    return means


def faded_means(values: Array, fade: float, previous: Array | None = None) -> Array:
    """The weighted mean of each column of (T, N) `values` up to each row, leaving out NaN.

    A row's chain runs back through `previous`, which gives each row an earlier one or -1; by default the row before.
    Each step back multiplies the weight by `fade`.
    """
    chain = np.arange(len(values)) - 1 if previous is None else previous[: len(values)]
    return _faded_means(np.array(values, dtype=float, order="C"), np.array(chain, dtype=np.int64), fade)


@kernel
def spikes(values: Array) -> Array:
    """The cells that lie many times further from their column's last than any change before them. The next cell is
    taken as it comes, so a shift in level costs one row."""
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


def lagged(values: Array, rows: int) -> Array:
    """The first row stands in for those before it."""
    return values[np.maximum(np.arange(len(values)) - rows, 0)]


def means_around(values: Array, centres: Array, reach: int) -> Array:
    """For each row t, the mean of the rows within `reach` of `centres[t]`. The window shrinks, on both sides, so as to
    hold no row after t. NaN where the centre is -1."""
    middle = np.maximum(centres, 0)
    if reach:
        sums = np.vstack([np.zeros(values.shape[1]), values.cumsum(axis=0)])
        half = np.minimum(reach, np.minimum(np.arange(len(values)) - middle, middle))
        means = (sums[middle + half + 1] - sums[middle - half]) / (2 * half + 1)[:, None]
    else:
        means = values[middle]
    return np.where((centres >= 0)[:, None], means, np.nan)
