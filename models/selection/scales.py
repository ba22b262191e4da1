"""The transformations on which a panel can be forecast: levels, roots, logs and ranks. Nodes are on the last axis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

_RANKS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])  # the probabilities of the rank scale's knots
_NORMAL_SHARE = 0.1  # those knots are mixed with a normal's by this much, which keeps tied ones apart
_FEWEST_RANKED_STEPS = 40  # in each half of the panel; fewer cannot show that a series keeps to a range
_MARGIN = 0.1  # the share of the earlier half's range by which a later value may pass it
_MOST_OUTSIDE = 0.1  # the share of later values that may pass even that
_LINEAR_FROM = 3.0  # times a node's maximum, past which logs are inverted linearly
_COUNT_ROOTS = np.array(0.5)  # the shift, which keeps counts positive after they are jittered by up to a half
_COUNT_LOGS = np.array([2.0, 1.0])  # the shift and the floor; a smaller shift would spread the lowest counts far apart
_LARGE_CHANGE = 0.2  # in logs; a series whose median change is larger has skewed errors
_LOG_FLOOR_RATIO = 10  # of the least value seen to the floor, which leaves room for new lows


@dataclass(frozen=True, eq=False)
class Scale(ABC):
    name: ClassVar[str]

    constants: np.ndarray

    @abstractmethod
    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the panel's own scale."""

    @abstractmethod
    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        """To the panel's own scale, given each node's largest value so far."""


class Levels(Scale):
    name = "levels"

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        return scaled


class Roots(Scale):
    """The square root of the values plus a constant. It keeps signs, so it takes any value."""

    name = "roots"

    def forward(self, values: np.ndarray) -> np.ndarray:
        shifted = values + self.constants
        return np.sign(shifted) * np.sqrt(np.abs(shifted))

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        return scaled * np.abs(scaled) - self.constants


class Logs(Scale):
    """The log of the values plus the first constant. The second is a floor, for new values far below any seen."""

    name = "logs"

    def forward(self, values: np.ndarray) -> np.ndarray:
        shift, floor = self.constants
        return np.log(np.maximum(values + shift, floor))

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        """Far above the maximum the exponential continues as its tangent, or a heavy tail would have no mean."""
        return self.back_below(scaled, self.forward(record))

    def back_below(self, scaled: np.ndarray, usual: Any) -> np.ndarray:
        """The same, with the maximum on this scale."""
        bend = usual + np.log(_LINEAR_FROM)
        return np.exp(np.minimum(scaled, bend)) * (1 + np.maximum(scaled - bend, 0)) - self.constants[0]


def _piecewise_linear(values: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Interpolate between (knot, N) points, and extrapolate linearly past the ends."""
    slopes = np.diff(outputs, axis=0) / np.diff(inputs, axis=0)
    found = outputs[0] + slopes[0] * (values - inputs[0])
    for knot, turn in zip(inputs[1:-1], np.diff(slopes, axis=0), strict=True):
        found += turn * np.maximum(values - knot, 0)
    return found


class Ranks(Scale):
    """Normal scores within each node's own distribution, whose quantiles are the constants. It suits series that keep
    to a range and crowd at one end of it, as speeds do at the limit."""

    name = "ranks"

    @classmethod
    def of(cls, values: np.ndarray) -> "Ranks | None":
        """None unless the later half of the values keep near the range of the earlier half."""
        early, later = np.split(values, [len(values) // 2])
        if len(early) < _FEWEST_RANKED_STEPS or np.isnan(early).all(axis=0).any():
            return None
        lowest, highest = np.nanmin(early, axis=0), np.nanmax(early, axis=0)
        is_outside = np.abs(later - (lowest + highest) / 2) > (0.5 + _MARGIN) * (highest - lowest)
        quantiles, sds = np.nanquantile(values, _RANKS, axis=0), np.nanstd(values, axis=0)
        if not sds.any() or is_outside.mean() > _MOST_OUTSIDE:
            return None
        normal = np.nanmedian(values, axis=0) + np.outer(ndtri(_RANKS), np.where(sds > 0, sds, sds[sds > 0].min()))
        return cls((1 - _NORMAL_SHARE) * quantiles + _NORMAL_SHARE * normal)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return _piecewise_linear(values, self.constants, ndtri(_RANKS)[:, None])

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        return _piecewise_linear(scaled, ndtri(_RANKS)[:, None], self.constants)


SCALES = {each.name: each for each in (Levels, Roots, Logs, Ranks)}


def candidates(values: np.ndarray, is_count: bool) -> list[Scale]:
    """The first is the one on which errors are modelled: roots, where zero is within their reach."""
    least, levels, roots = np.nanmin(values), Levels(np.zeros(0)), Roots(np.array(0.0))
    found: list[Scale] = [levels]
    if is_count:
        found = [Roots(_COUNT_ROOTS), Logs(_COUNT_LOGS)]
    elif least > 0:
        is_volatile = np.mean(np.abs(np.diff(np.log(values), axis=0)) > _LARGE_CHANGE) > 0.5
        found = [roots if is_volatile else levels, Logs(np.array([0.0, least / _LOG_FLOOR_RATIO]))]
    elif least == 0:
        found = [roots, levels]
    ranks = Ranks.of(values)
    return [*found, ranks] if ranks else found
