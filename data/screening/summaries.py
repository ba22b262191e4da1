"""What several checks need to know of a (time, node) array. A large one is sampled wherever that is enough."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

AMOUNTS = 1000  # whole numbers that never fall below this are amounts, which a count's variance does not suit
_SAMPLED_STEPS = 200  # enough for a scale to within about a tenth
BLOCK = 2**15  # values at once, so that they stay in the processor's cache
_MOST_DECIMALS = 6  # beyond which values are taken as not rounded
_FLOAT_ERROR = 1e-9  # relative, in a value that has been through a text file


class Cells(NamedTuple):
    """Some observations, by position."""

    steps: np.ndarray
    nodes: np.ndarray

    @classmethod
    def none(cls) -> "Cells":
        return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int))

    def where(self, is_kept: np.ndarray) -> "Cells":
        return Cells(self.steps[is_kept], self.nodes[is_kept])

    def joined(self, other: "Cells") -> "Cells":
        return Cells(*np.hstack([self, other.apart_from(self)]))

    def apart_from(self, other: "Cells") -> "Cells":
        width = max(self.nodes.max(initial=0), other.nodes.max(initial=0)) + 1
        return self.where(~np.isin(self.steps * width + self.nodes, other.steps * width + other.nodes))


def evenly(length: int, most: int) -> np.ndarray:
    """At most so many of the positions up to `length`."""
    return np.linspace(0, length - 1, min(max(length, 0), most)).round().astype(int)


def mean_of(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Of those that are not missing; NaN, without a warning, if all are."""
    counts = (~np.isnan(values)).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan)


def quantile_of(values: np.ndarray, share: float, axis: int = 0) -> np.ndarray:
    """Likewise the nearest order statistic, far faster than NumPy's `nanquantile`."""
    if not values.shape[axis]:
        return mean_of(values, axis)
    ranks = (share * np.maximum((~np.isnan(values)).sum(axis=axis, keepdims=True) - 1, 0)).round().astype(int)
    return np.take_along_axis(np.sort(values, axis=axis), ranks, axis).squeeze(axis)


class Summaries:
    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.lowest = np.fmin.reduce(values)
        self.highest = np.fmax.reduce(values)
        self.sample = values[evenly(len(values), _SAMPLED_STEPS)]

    def without(self, cells: Cells) -> "Summaries":
        if not len(cells.steps):
            return self
        values = self.values.copy()
        values[cells] = np.nan
        return Summaries(values)

    @cached_property
    def changes(self) -> np.ndarray:
        """Some of the changes from one time step to the next."""
        steps = evenly(len(self.values) - 1, _SAMPLED_STEPS)
        return self.values[steps + 1] - self.values[steps]

    @cached_property
    def change_sizes(self) -> np.ndarray:
        """(node,) mean absolute changes."""
        return mean_of(np.abs(self.changes))

    @cached_property
    def is_whole(self) -> bool:
        blocks = np.array_split(self.values, self.values.size // BLOCK + 1)
        return not any((np.rint(each) < each).any() or (np.rint(each) > each).any() for each in (self.sample, *blocks))

    @property
    def has_negatives(self) -> bool:
        return bool((self.lowest < 0).any())

    @cached_property
    def resolutions(self) -> np.ndarray:
        """(node,) the power of ten that each series is rounded to, or else the error of its arithmetic."""
        sample = self.sample[evenly(len(self.sample), _SAMPLED_STEPS // 5)]
        errors = _FLOAT_ERROR * np.nan_to_num(np.fmax(np.abs(self.lowest), np.abs(self.highest)))
        found = errors.copy()
        for decimals in range(_MOST_DECIMALS, -1, -1):
            is_rounded = ~(np.abs(sample.round(decimals) - sample) > errors / 1000).any(axis=0)
            found = np.where(is_rounded, np.maximum(10.0**-decimals, errors), found)
        return found
